//! Large values that are read from the log's file, once their block is in it. They then take no
//! memory of their own, and the kernel may drop their pages.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
};

use snapshot_format::{Version, log::NewEntry};

use super::{Journal, Region, pair, process_limits::descriptor_limit};
use crate::{Error, disk::Appender, simulation::Threshold};

/// Fewer bytes of large values in a block are not worth a map.
const MAPPED_FROM: Threshold<u64> = Threshold::new("bytes of values worth a map", 1 << 20, 100);
/// For the whole process, of the 65,530 maps that Linux allows it by default.
const MAX_MAPS: usize = 8192;
/// Each map may keep a segment open. They get one in this many of the process's descriptors.
const DESCRIPTOR_SHARE: usize = 8;

static MAPS: MapCount = MapCount(AtomicUsize::new(0));
static HAS_LOG_FAILED: AtomicBool = AtomicBool::new(false);

/// After a failed sync the kernel may drop pages that the disk lacks. So from now on, each read
/// checks its value.
pub(crate) fn distrust_logged_values() {
    HAS_LOG_FAILED.store(true, Relaxed);
}

#[inline(always)]
pub(super) fn must_check_reads() -> bool {
    HAS_LOG_FAILED.load(Relaxed)
}

struct MapCount(AtomicUsize);

/// Counts as one map until it is dropped.
struct MapPermit<'a>(&'a MapCount);

impl MapCount {
    fn permit(&self, descriptor_limit: usize) -> Option<MapPermit<'_>> {
        let (before, permit) = (self.0.fetch_add(1, Relaxed), MapPermit(self));
        (before < MAX_MAPS.min(descriptor_limit / DESCRIPTOR_SHARE)).then_some(permit)
    }
}

impl Drop for MapPermit<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}

/// The body of one log entry.
pub(super) struct MappedEntry {
    bytes: Region,
    version: Version,
    /// It stays open, and so guarded. On overlayfs a map alone would not keep its lock.
    segment: Arc<Appender>,
    _permit: MapPermit<'static>,
}

#[derive(Clone)]
pub(super) struct LoggedValue {
    pub entry: Arc<MappedEntry>,
    pub range: Range<usize>,
    /// Of the value as it was set.
    pub crc: u32,
}

impl MappedEntry {
    pub(super) fn start(&self) -> usize {
        self.bytes.as_ptr().addr()
    }
}

impl LoggedValue {
    pub(super) fn bytes(&self) -> &[u8] {
        self.entry.bytes.get(self.range.clone()).unwrap_or_default()
    }

    pub(super) fn place_in_log(&self) -> (Version, usize) {
        (self.entry.version, self.range.start)
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        if crc32fast::hash(self.bytes()) == self.crc {
            return Ok(());
        }
        let detail = format!(
            "a value of version {} is not as it was committed; stop the node, and run `memiavl verify`",
            self.entry.version
        );
        Err(Error::corrupt(self.entry.segment.path(), detail))
    }
}

/// Where the large values of a block are in the body of its entry, and their checksums.
pub(crate) struct ValuePlaces {
    /// By the address of each value in memory.
    places: HashMap<usize, (Range<usize>, u32)>,
    body_len: usize,
}

/// The same, once the entry is in the log.
pub(crate) struct LoggedValues {
    places: ValuePlaces,
    entry: Arc<MappedEntry>,
}

impl ValuePlaces {
    /// `None` if the values are to stay in memory.
    pub(crate) fn of(entry: &NewEntry<'_, Journal>) -> Option<Self> {
        let bytes: u64 = entry.change_sets.iter().map(|(_, journal)| journal.large_bytes()).sum();
        if bytes < MAPPED_FROM.get() {
            return None;
        }
        let large = entry.values().filter(|(_, value)| pair::is_large(value));
        let places = large.map(|(at, value)| {
            (value.as_ptr().addr(), (at..at + value.len(), crc32fast::hash(value)))
        });
        Some(Self { places: places.collect(), body_len: entry.body_len() })
    }

    /// The entry of `version` ends at `end`. `None` if it cannot be mapped.
    pub(crate) fn map(
        self,
        version: Version,
        segment: &Arc<Appender>,
        end: u64,
    ) -> Option<LoggedValues> {
        let (_permit, start) =
            (MAPS.permit(descriptor_limit())?, end.checked_sub(self.body_len as u64)?);
        let bytes = Region::map_appended(segment, start, self.body_len)?;
        let entry = Arc::new(MappedEntry { bytes, version, segment: segment.clone(), _permit });
        Some(LoggedValues { places: self, entry })
    }
}

impl LoggedValues {
    /// The log's copy of a value that the block's journal has.
    pub(super) fn copy_of(&self, value: &[u8]) -> Option<LoggedValue> {
        let (range, crc) = self.places.places.get(&value.as_ptr().addr())?.clone();
        Some(LoggedValue { entry: self.entry.clone(), range, crc })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn map_past_the_last_is_refused_until_one_is_dropped() {
        for (descriptors, most) in [(1024, 128), (1 << 20, MAX_MAPS)] {
            let count = MapCount(AtomicUsize::new(0));
            let mut permits = Vec::from_iter((0..most).map(|_| count.permit(descriptors).unwrap()));
            assert!(count.permit(descriptors).is_none());
            permits.pop();
            assert!(count.permit(descriptors).is_some());
        }
    }
}
