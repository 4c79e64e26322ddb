//! What repair needs of a log that may be damaged.

use std::path::PathBuf;

use snapshot_format::{
    Hash, Version,
    control::WriterMarker,
    seal::{SEAL_FIELD_LEN, SEAL_TAG, Seal},
    wire::{take_uvarint, uvarint_len},
};

use super::{
    Log, LogReader,
    damage::{is_go_log, read_from},
    reader::Position,
};
use crate::{
    Result, disk,
    error::{damage, undamaged},
};

/// Claims nothing of the log.
const BLANK_MARKER: WriterMarker = WriterMarker { synced: 0, sealed: false, open_writer: None };

/// The place of one entry, from which the log can be made to start.
#[derive(Clone)]
pub(crate) struct Start {
    version: u64,
    /// `None` where the log has no usable entry.
    place: Option<Position>,
}

impl LogReader {
    /// The place of the first entry that the caller wants. Ask before reading it.
    pub(crate) fn start(&mut self) -> Result<Start> {
        self.skip_unwanted()?;
        let place = Some(self.position.clone()).filter(|place| place.version == self.from);
        Ok(Start { version: self.from, place })
    }
}

impl Log {
    /// Reads on as if there were no marker, if it is damaged or Go has written past it.
    /// Returns why.
    pub(crate) fn distrust_marker(&mut self) -> Result<Option<String>> {
        let reason = match damage(self.marker())? {
            Err(error) => Some(error.to_string()),
            Ok(Some(WriterMarker { synced, open_writer: Some(_), .. })) => self
                .go_has_continued(synced)?
                .then(|| "Go MemIAVL has continued the log after a crash of ours".into()),
            Ok(_) => None,
        };
        self.assumed_marker = reason.as_ref().map(|_| BLANK_MARKER);
        Ok(reason)
    }

    fn go_has_continued(&self, synced: Version) -> Result<bool> {
        let Some(mut reader) =
            undamaged(LogReader::after(self, synced.max(self.before_oldest()?)))?
        else {
            return Ok(false);
        };
        while undamaged(reader.next())?.flatten().is_some() {}
        let place = &reader.position;
        Ok(place.version > synced.into()
            && is_go_log(&read_from(&place.segment.path, place.offset)?))
    }

    /// Stores the marker that has been assumed.
    pub(crate) fn store_assumed_marker(&self) -> Result<()> {
        self.assumed_marker.map_or(Ok(()), |marker| self.set_marker(marker))
    }

    /// The version that the oldest segment follows.
    pub(crate) fn before_oldest(&self) -> Result<Version> {
        let before = self.segments()?.first().map_or(0, |oldest| oldest.first - 1);
        Ok(Version::try_from(before).unwrap_or(Version::MAX))
    }

    /// The version of index 1, if the first seals of all segments agree on it.
    pub(crate) fn sealed_initial_version(&self) -> Result<Option<Version>> {
        let mut told = Vec::new();
        for segment in self.segments()? {
            let bytes = read_from(&segment.path, 0)?;
            let first = take_entry(&mut bytes.as_slice());
            let index = segment.first - u64::from(self.first_version);
            told.extend(first.map(|seal| u64::from(seal.version).checked_sub(index)));
        }
        told.dedup();
        Ok(match told[..] {
            [Some(0 | 1)] => Some(0),
            [Some(initial)] => Version::try_from(initial).ok(),
            _ => None,
        })
    }

    /// The app hash that the entry of `version` is sealed with.
    pub(crate) fn sealed_app_hash(&self, version: Version) -> Result<Option<Hash>> {
        let Some(before) = version.checked_sub(1) else { return Ok(None) };
        let seal = LogReader::after(self, before).and_then(|mut reader| {
            let entry = reader.next()?.filter(|entry| entry.version == version);
            Ok(entry.and_then(|entry| entry.seal))
        });
        Ok(undamaged(seal)?.flatten().map(|seal| seal.app_hash))
    }

    /// The last version that the log shows any sign of.
    pub(crate) fn last_sign(&self) -> Result<Version> {
        let synced = undamaged(self.marker())?.flatten().map_or(0, |marker| marker.synced);
        let Some(last) = self.segments()?.pop() else { return Ok(synced) };
        let bytes = read_from(&last.path, 0)?;
        let before = Version::try_from(last.first - 1).unwrap_or(Version::MAX);
        Ok(seals(&bytes).map(|(_, seal)| seal.version).fold(synced.max(before), Version::max))
    }

    /// A reader of the entries after `version` that trusts no length before them.
    pub(crate) fn search_after(&self, version: Version) -> Result<Option<LogReader>> {
        let Some(mut reader) = undamaged(LogReader::after(self, version))? else { return Ok(None) };
        let (bytes, from) = (read_from(&reader.position.segment.path, 0)?, reader.from);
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

    /// A start right after `version`, with no entries.
    pub(crate) fn empty_start(&self, version: Version) -> Start {
        Start { version: self.after(version), place: None }
    }

    /// The segments that making the log begin at `start` replaces.
    pub(crate) fn segments_up_to(&self, start: &Start) -> Result<Vec<PathBuf>> {
        let replaced = self.segments()?.into_iter().filter(|found| found.first <= start.version);
        Ok(replaced.map(|segment| segment.path).collect())
    }

    /// The segments that may hold something after `version`.
    pub(crate) fn segments_past(&self, version: Version) -> Result<Vec<PathBuf>> {
        let spent = self.segments_through(version)?.len();
        Ok(self.segments()?.into_iter().skip(spent).map(|segment| segment.path).collect())
    }

    /// Makes the log begin at `start`, as Go does: in one step, which the next writer completes.
    pub(crate) fn begin_at(&self, start: &Start) -> Result<()> {
        let bytes = match &start.place {
            Some(place) => read_from(&place.segment.path, place.offset)?,
            None => Vec::new(),
        };
        disk::ensure_dir(&self.dir)?;
        disk::replace(&self.segment_for(start.version).path.with_extension("START"), &bytes)
    }
}

/// Takes a whole sealed entry off the front of `bytes`, or nothing.
fn take_entry(bytes: &mut &[u8]) -> Option<Seal> {
    let mut rest = *bytes;
    let len = usize::try_from(take_uvarint(&mut rest)?).ok()?;
    let seal = Seal::decode(rest.split_off(..len)?).ok()??;
    *bytes = rest;
    Some(seal)
}

/// Each intact seal, with the offset at which its entry's length should stand.
fn seals(bytes: &[u8]) -> impl Iterator<Item = (usize, Seal)> {
    memchr::memmem::find_iter(bytes, &[SEAL_TAG, SEAL_FIELD_LEN]).filter_map(|at| {
        let (seal, len) = Seal::decode_unframed(&bytes[at..])?;
        Some((at.saturating_sub(uvarint_len(len as u64)), seal))
    })
}
