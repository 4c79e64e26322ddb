//! Cuts the log into ranges, where possible as an earlier backup has, so that they go up once.
//!
//! The log is read and not mapped, because a rollback truncates its files.

use std::collections::{BTreeSet, HashMap};

use snapshot_format::{Hash, Version, wire::put_uvarint};

use super::{
    capture::Capture,
    manifest::{LogRange, Manifest},
    object::{LOG, parse_range_name, range_name},
    uploader::Uploader,
};
use crate::{Error, Result, sha, wal::LogReader};

// A range ends with the entry that takes it to this size.
pub(super) const RANGE_BYTES: usize = 16 << 20;

/// The first version, last version and hash of each range in the bucket.
struct Known(BTreeSet<(Version, Version, Hash)>);

impl Known {
    /// Those from `first` that end at `last` or later, the shortest first.
    fn reaching(&self, first: Version, last: Version) -> impl Iterator<Item = (Version, Hash)> {
        let later = self.0.range((first, last, Hash::from([0; 32]))..);
        later.take_while(move |range| range.0 == first).map(|&(_, last, hash)| (last, hash))
    }

    fn has(&self, first: Version, last: Version, content: &[&[u8]]) -> bool {
        // Another branch or database has ranges of the same versions.
        self.reaching(first, last).next().is_some_and(|(end, _)| end == last)
            && self.0.contains(&(first, last, sha::digest(content).into()))
    }
}

/// The newest backup of this very database, whose blocks need not be read again.
fn forerunner<'a>(
    capture: &Capture,
    source: &str,
    uploader: &'a Uploader<'_>,
) -> Result<Option<&'a Manifest>> {
    let mut earlier = uploader.earlier.iter();
    let Some(last) = earlier.find(|it| it.source == source && it.branch == capture.branch) else {
        return Ok(None);
    };
    // Another database may have taken the directory's place.
    let own = capture.app_hash_at(last.version)?;
    Ok((own.is_some() && own == last.app_hash).then_some(last))
}

/// Sends the entries after the oldest snapshot. Returns them, and the last version's app hash.
pub(super) fn send(
    capture: &Capture,
    source: &str,
    uploader: &Uploader<'_>,
) -> Result<(Vec<LogRange>, Option<Hash>)> {
    let known = Known(uploader.present().filter_map(|it| parse_range_name(LOG, it)).collect());
    let forerunner = forerunner(capture, source, uploader)?;
    let sent = forerunner.iter().flat_map(|manifest| &manifest.log).filter(|range| {
        // Only the last entry tells the app hash.
        range.last < capture.version && capture.gaps.range(range.first..range.last).next().is_none()
    });
    let sent: HashMap<_, _> = sent.map(|range| (u64::from(range.first), range)).collect();
    let mut reached = capture.snapshots.keys().next().copied().unwrap_or(0);
    let mut reader = None;
    let (mut ranges, mut pending, mut first, mut sealed) = (Vec::new(), Vec::new(), None, None);
    while reached < capture.version {
        if let Some(&snapshot) = capture.gaps.get(&reached) {
            (reached, reader) = (snapshot, None);
            continue;
        }
        if let Some(range) = sent.get(&capture.log.after(reached)).filter(|_| first.is_none())
            && let Some(blob) = uploader.recall(&range.name(), range.blob)?
        {
            uploader.advance(blob.len);
            ranges.push(LogRange { blob, ..(*range).clone() });
            (reached, reader) = (range.last, None);
            continue;
        }
        let reader = match &mut reader {
            Some(reader) => reader,
            none => none.insert(LogReader::after(&capture.log, reached)?),
        };
        let Some(entry) = reader.next()? else {
            let detail = format!("it ends at version {reached}, before {}", capture.version);
            return Err(Error::corrupt(&capture.log.dir, detail));
        };
        (reached, sealed) = (entry.version, entry.seal.map(|seal| seal.app_hash));
        let snapshot = capture.snapshots.get(&reached);
        if sealed.zip(snapshot).is_some_and(|(sealed, snapshot)| sealed != *snapshot) {
            let detail = format!("its app hash at version {reached} is not the snapshot's");
            return Err(Error::corrupt(&capture.log.dir, detail));
        }

        let (start, entry) = (*first.get_or_insert(reached), reader.last_entry());
        put_uvarint(&mut pending, entry.len() as u64);
        let content = [&pending[..], entry];
        let next = reached.saturating_add(1);
        // A later backup starts after a snapshot, and a known range is worth falling in with.
        let is_good_end = snapshot.is_some() || known.reaching(next, next).next().is_some();
        if reached == capture.version
            || capture.gaps.contains_key(&reached)
            || pending.len() + entry.len() >= RANGE_BYTES
            || known.has(start, reached, &content)
            || (is_good_end && known.reaching(start, next).next().is_none())
        {
            let blob = uploader.store(&content, |hash| range_name(LOG, start..=reached, hash))?;
            ranges.push(LogRange { first: start, last: reached, blob, is_tail: false });
            pending.clear();
            first = None;
        } else {
            pending.extend_from_slice(entry);
        }
    }
    Ok((ranges, capture.snapshots.get(&capture.version).copied().or(sealed)))
}
