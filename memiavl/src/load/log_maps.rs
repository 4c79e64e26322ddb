//! Maps the segments whose large values a replay leaves in the log.

use std::sync::{Arc, Weak};

use snapshot_format::Version;

use crate::{
    layer::{LogFailure, LoggedValue, MAPPED_FROM, MappedEntries},
    simulation,
    wal::{Log, peek_seal},
};

#[derive(Clone, Default)]
pub(crate) struct LogMaps {
    /// The segment with this version stays unmapped, so that a rollback to it needs no copy.
    pub spared: Option<Version>,
    /// Whether the whole log is synced before the state is used, as a writer does it.
    pub will_be_synced: bool,
    /// The segment that was tried last, by its first version. Only its values keep its map.
    last: Option<(u64, Option<Weak<MappedEntries>>)>,
}

/// Bytes that have been read from the log and checked.
#[derive(Clone, Copy)]
pub(crate) struct Excerpt<'a> {
    pub log: &'a Log,
    /// The first version of their segment.
    pub segment: u64,
    pub offset: u64,
    pub bytes: &'a [u8],
}

impl LogMaps {
    /// The log's own copy of `value`, which is a part of `read`. `None` if it must be allocated.
    pub(crate) fn find(&mut self, read: Excerpt<'_>, value: &[u8]) -> Option<LoggedValue> {
        let within = value.as_ptr().addr().checked_sub(read.bytes.as_ptr().addr())?;
        let start = usize::try_from(read.offset).ok()?.checked_add(within)?;
        let found = self.map_of(read)?.find(start, value);
        match found {
            Some(_) => simulation::note("replayed value left in the log"),
            None => self.last = Some((read.segment, None)),
        }
        found
    }

    fn map_of(&mut self, read: Excerpt<'_>) -> Option<Arc<MappedEntries>> {
        if let Some((_, tried)) = self.last.as_ref().filter(|(first, _)| *first == read.segment)
            && let Some(map) = tried.as_ref()?.upgrade()
        {
            return Some(map);
        } else if (read.bytes.len() as u64) < MAPPED_FROM.get() {
            return None;
        }
        let map = self.map(read.log, read.segment).map(Arc::new);
        self.last = Some((read.segment, map.as_ref().map(Arc::downgrade)));
        map
    }

    /// The newest segment is never mapped. A writer takes failed entries back from it without
    /// asking for locks, and must be able to cut a torn write off it on a full disk.
    fn map(&self, log: &Log, first: u64) -> Option<MappedEntries> {
        let live = log.live_segments().ok()?;
        let [segment, next] = live.array_windows().find(|[it, _]| it.first == first)?;
        if self.spared.is_some_and(|spared| next.first > spared.into()) {
            return None;
        }
        let failure = LogFailure::default();
        // Nothing would tell this handle that the writer's sync has failed.
        if !self.will_be_synced && synced_through(log, live.last()?.first) < next.first - 1 {
            failure.set();
        }
        MappedEntries::of_segment(first.try_into().ok()?, &segment.path, failure)
    }
}

/// A version that is surely synced. `newest` begins the last segment.
fn synced_through(log: &Log, newest: u64) -> u64 {
    let by_marker = log.marker().ok().flatten().map(|marker| marker.synced);
    let seal = Version::try_from(newest).ok().and_then(|newest| peek_seal(log, newest).ok()?);
    by_marker.max(seal.map(|seal| seal.synced)).unwrap_or(0).into()
}
