//! Finds the large values of a block in its log entry.

use std::{collections::HashMap, ops::Range, sync::Arc};

use snapshot_format::{Version, log::NewEntry};

use super::{
    journal::Journal,
    logged::{LogFailure, LoggedValue, MappedEntries},
    pair,
};
use crate::{disk::Appender, simulation::Threshold};

/// Fewer bytes of large values in a block are not worth a map.
pub(crate) const MAPPED_FROM: Threshold<u64> =
    Threshold::new("bytes of values worth a map", 1 << 20, 100);

/// Where the large values of a block are in the body of its entry, and their checksums.
pub(crate) struct ValuePlaces {
    /// By the address of each value in memory.
    places: HashMap<usize, (Range<usize>, u32)>,
    body_len: usize,
}

/// The same, once the entry is in the log.
pub(crate) struct LoggedValues {
    places: ValuePlaces,
    entry: Arc<MappedEntries>,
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
        let entry = Arc::new(MappedEntries::new(version, segment, end, self.body_len, failure)?);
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
