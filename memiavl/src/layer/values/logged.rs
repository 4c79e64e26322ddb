//! Large values that are read from the log's file, once their block is in it. They then take no
//! memory of their own, and the kernel may drop their pages.

use std::{
    fs::File,
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use snapshot_format::Version;

use crate::{
    Error,
    disk::Appender,
    memory::{Counted, GuardedMap, Tally, descriptor_limit},
};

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

/// The body of the entry that a commit has appended, or a whole segment that is replayed.
pub(crate) struct MappedEntries {
    bytes: GuardedMap,
    /// That of the first entry.
    version: Version,
    segment: PathBuf,
    failure: LogFailure,
    _counted: Counted,
}

#[derive(Clone)]
pub(crate) struct LoggedValue {
    pub entry: Arc<MappedEntries>,
    pub range: Range<usize>,
    /// Of the value as it was set.
    pub crc: u32,
}

impl MappedEntries {
    /// The `len` bytes before `end`. `None` if they cannot be mapped.
    pub(super) fn new(
        version: Version,
        segment: &Arc<Appender>,
        end: u64,
        len: usize,
        failure: &LogFailure,
    ) -> Option<Self> {
        let _counted = count_map(&ENTRY_MAPS, descriptor_limit())?;
        let bytes = GuardedMap::of_entry(segment, end.checked_sub(len as u64)?, len)?;
        let (segment, failure) = (segment.path().into(), failure.clone());
        Some(Self { bytes, version, segment, failure, _counted })
    }

    /// A segment that takes no more entries, and begins with `version`. `None` if it cannot be mapped.
    pub(crate) fn of_segment(version: Version, path: &Path, failure: LogFailure) -> Option<Self> {
        let _counted = count_map(&ENTRY_MAPS, descriptor_limit())?;
        let bytes = GuardedMap::of_finished_segment(File::open(path).ok()?)?;
        Some(Self { bytes, version, segment: path.into(), failure, _counted })
    }

    /// The same bytes as `value`, at `start`. `None` if others are there, as after a rollback.
    pub(crate) fn find(self: Arc<Self>, start: usize, value: &[u8]) -> Option<LoggedValue> {
        let range = start..start.checked_add(value.len())?;
        (self.bytes.get(range.clone())? == value).then(|| LoggedValue {
            entry: self,
            range,
            crc: crc32fast::hash(value),
        })
    }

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
            "a value of version {} or later is not as it was committed; stop the node, and run `memiavl verify`",
            self.entry.version
        );
        Err(Error::corrupt(&self.entry.segment, detail))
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
