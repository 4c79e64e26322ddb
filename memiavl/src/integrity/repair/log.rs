//! What repair needs of a log that may be damaged.

use snapshot_format::{
    Version,
    control::WriterMarker,
    seal::{SEAL_FIELD_LEN, SEAL_TAG, Seal},
    wire::uvarint_len,
};

use crate::{
    Error, Result,
    error::{none_if_damaged, separate_damage},
    wal::{Log, LogReader, is_go_log, read_from, read_past_damage, take_entry},
};

/// Claims nothing of the log.
const BLANK_MARKER: WriterMarker = WriterMarker { synced: 0, sealed: false, open_writer: None };

/// Refuses an end that only the lack of a marker excuses.
pub(super) fn check_end(reader: &LogReader) -> Result<()> {
    match reader.torn.as_ref().filter(|_| reader.log.assumed_marker.is_some()) {
        Some(torn) => Err(Error::corrupt(&reader.log.dir, torn)),
        None => Ok(()),
    }
}

/// Reads on as if there were no marker, if it is damaged or Go has written past it.
/// Returns why.
pub(super) fn distrust_marker(log: &mut Log) -> Result<Option<String>> {
    let reason = match separate_damage(log.marker())? {
        Err(error) => Some(error.to_string()),
        Ok(Some(WriterMarker { synced, open_writer: Some(_), .. })) => {
            go_has_continued(log, synced)?
                .then(|| "Go MemIAVL has continued the log after memiavl crashed".into())
        }
        Ok(_) => None,
    };
    log.assumed_marker = reason.as_ref().map(|_| BLANK_MARKER);
    Ok(reason)
}

fn go_has_continued(log: &Log, synced: Version) -> Result<bool> {
    let Some(mut reader) = none_if_damaged(LogReader::after(log, synced.max(before_oldest(log)?)))?
    else {
        return Ok(false);
    };
    while none_if_damaged(reader.next())?.flatten().is_some() {}
    let place = &reader.position;
    let rest = none_if_damaged(read_from(&place.segment.path, place.offset))?;
    Ok(place.version > synced.into() && rest.is_some_and(|rest| is_go_log(&rest)))
}

/// Stores the marker that has been assumed.
pub(super) fn store_assumed_marker(log: &Log) -> Result<()> {
    log.assumed_marker.map_or(Ok(()), |marker| log.set_marker(marker))
}

/// The version that the oldest segment follows.
fn before_oldest(log: &Log) -> Result<Version> {
    let before = log.segments()?.first().map_or(0, |oldest| oldest.first - 1);
    Ok(Version::try_from(before).unwrap_or(Version::MAX))
}

/// The last version that the log shows any sign of.
pub(super) fn last_sign(log: &Log) -> Result<Version> {
    let synced = none_if_damaged(log.marker())?.flatten().map_or(0, |marker| marker.synced);
    let Some(last) = log.segments()?.pop() else { return Ok(synced) };
    let bytes = read_past_damage(&last.path)?;
    let before = Version::try_from(last.first - 1).unwrap_or(Version::MAX);
    Ok(seals(&bytes).map(|(_, seal)| seal.version).fold(synced.max(before), Version::max))
}

/// A reader of the entries after `version` that trusts no length before them.
pub(super) fn search_after(log: &Log, version: Version) -> Result<Option<LogReader>> {
    let Some(mut reader) = none_if_damaged(LogReader::after(log, version))? else {
        return Ok(None);
    };
    let (bytes, from) = (read_past_damage(&reader.position.segment.path)?, reader.from);
    // An entry forged inside a stored value cannot lead to the segment's end.
    let leads_to_end = |&offset: &usize| {
        let mut rest = &bytes[offset..];
        while take_entry(&mut rest).is_some() {}
        rest.is_empty()
    };
    let wanted = seals(&bytes).filter(|(_, seal)| u64::from(seal.version) == from);
    let offset = wanted.map(|(offset, _)| offset).find(leads_to_end);
    Ok(offset.map(|offset| {
        (reader.position.offset, reader.position.version) = (offset as u64, from);
        reader
    }))
}

/// Each intact seal, with the offset at which its entry's length should stand.
fn seals(bytes: &[u8]) -> impl Iterator<Item = (usize, Seal)> {
    memchr::memmem::find_iter(bytes, &[SEAL_TAG, SEAL_FIELD_LEN]).filter_map(|at| {
        let (seal, len) = Seal::decode_unframed(&bytes[at..])?;
        Some((at.saturating_sub(uvarint_len(len as u64)), seal))
    })
}
