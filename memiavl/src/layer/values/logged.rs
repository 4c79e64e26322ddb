//! Large values that are read from the log's file, once their block is in it. They then take no
//! memory of their own, and the kernel may drop their pages.

use std::{
    collections::HashMap,
    ops::Range,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use snapshot_format::{Version, log::NewEntry};

use super::pair;
use crate::{
    Error,
    disk::Appender,
    layer::Journal,
    memory::{Counted, GuardedMap, Tally, descriptor_limit},
    simulation::Threshold,
};

/// Fewer bytes of large values in a block are not worth a map.
const MAPPED_FROM: Threshold<u64> = Threshold::new("bytes of values worth a map", 1 << 20, 100);
/// For the whole process, of the 65,530 maps that Linux allows it by default.
const MAX_MAPS: usize = 8192;
/// Each map may keep a segment open. They get one in this many of the process's descriptors.
const DESCRIPTOR_SHARE: usize = 8;

static ENTRY_MAPS: Tally = Tally::new();

/// Whether one log has failed. The kernel may then drop pages that the disk lacks, so each read
/// of a value in that log checks it.
#[derive(Clone, Default)]
pub(crate) struct LogFailure(Arc<AtomicBool>);

impl LogFailure {
    pub(crate) fn set(&self) {
        self.0.store(true, Relaxed);
    }
}

fn count_map(maps: &'static Tally, descriptor_limit: usize) -> Option<Counted> {
    maps.add_within(MAX_MAPS.min(descriptor_limit / DESCRIPTOR_SHARE))
}

/// The body of one log entry.
pub(crate) struct MappedEntry {
    bytes: GuardedMap,
    version: Version,
    segment: PathBuf,
    failure: LogFailure,
    _counted: Counted,
}

#[derive(Clone)]
pub(crate) struct LoggedValue {
    pub entry: Arc<MappedEntry>,
    pub range: Range<usize>,
    /// Of the value as it was set.
    pub crc: u32,
}

impl MappedEntry {
    #[inline(always)]
    pub(super) fn must_check_reads(&self) -> bool {
        self.failure.0.load(Relaxed)
    }

    pub(super) fn start(&self) -> usize {
        self.bytes.as_ptr().addr()
    }
}

impl LoggedValue {
    pub(super) fn bytes(&self) -> &[u8] {
        self.entry.bytes.get(self.range.clone()).unwrap_or_default()
    }

    pub(in crate::layer) fn place_in_log(&self) -> (Version, usize) {
        (self.entry.version, self.range.start)
    }

    pub(in crate::layer) fn check(&self) -> Result<(), Error> {
        if crc32fast::hash(self.bytes()) == self.crc {
            return Ok(());
        }
        let detail = format!(
            "a value of version {} is not as it was committed; stop the node, and run `memiavl verify`",
            self.entry.version
        );
        Err(Error::corrupt(&self.entry.segment, detail))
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
        failure: &LogFailure,
    ) -> Option<LoggedValues> {
        let _counted = count_map(&ENTRY_MAPS, descriptor_limit())?;
        let start = end.checked_sub(self.body_len as u64)?;
        let bytes = GuardedMap::of_entry(segment, start, self.body_len)?;
        let (segment, failure) = (segment.path().into(), failure.clone());
        let entry = Arc::new(MappedEntry { bytes, version, segment, failure, _counted });
        Some(LoggedValues { places: self, entry })
    }
}

impl LoggedValues {
    /// The log's copy of a value that the block's journal has.
    pub(in crate::layer) fn copy_of(&self, value: &[u8]) -> Option<LoggedValue> {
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
            static COUNT: Tally = Tally::new();
            let count = || count_map(&COUNT, descriptors);
            let mut counted = Vec::from_iter((0..most).map(|_| count().unwrap()));
            assert!(count().is_none());
            counted.pop();
            assert!(count().is_some());
        }
    }
}
