//! Applies log entries to a state, many blocks at once.

use std::path::Path;

use snapshot_format::{Version, seal::Seal};

use super::{Excerpt, LogMaps, Window};
use crate::{
    Error, Result, Stage,
    compaction::compact_now,
    progress::Observer,
    simulation::{self, Threshold},
    state::State,
    wal::{Log, LogEntry, LogReader},
};

const MAX_WINDOW_BYTES: Threshold<u64> = Threshold::new("replayed bytes", 256 << 20, 8000);
/// Shorter windows would save little memory, and hash the top of each tree more often.
const MIN_WINDOW_BYTES: Threshold<u64> = Threshold::new("fewest replayed bytes", 2 << 20, 2000);
/// Applying a window takes several times its size, in branches and in their copies.
const WINDOWS_IN_BUDGET: u64 = 8;
/// A smaller state counts as this large.
const SMALL_STATE_BYTES: u64 = 16 << 20;

#[derive(Clone)]
pub(crate) struct Replayed {
    pub state: State,
    /// The first of the last versions that no seal vouches for.
    pub unverified_from: Option<Version>,
    pub maps: LogMaps,
    /// 0 for none.
    memory_budget: u64,
}

impl Replayed {
    pub(crate) fn new(state: State) -> Self {
        Self { state, unverified_from: None, maps: LogMaps::default(), memory_budget: 0 }
    }

    /// For a replay of more than one block at a time.
    pub(crate) fn within(self, memory_budget: u64) -> Self {
        Self { memory_budget, ..self }
    }

    /// Goes on to `until`, or to the end of the log.
    pub(crate) fn replay(
        self,
        log: &mut LogReader,
        until: Option<Version>,
        observer: &Observer,
    ) -> Result<Self> {
        let Self { mut state, mut unverified_from, mut maps, memory_budget } = self;
        let total = if observer.is_listening() { log.bytes_read + log.bytes_left()? } else { 0 };
        let (files, start) = (log.log.clone(), state.version);
        // With the seal of its last block, whose app hash covers all before it.
        let mut open: Option<(Window, Option<Seal>)> = None;
        let mut time = state.time;
        while until.is_none_or(|until| {
            open.as_ref().map_or(state.version, |(window, _)| window.block.parent_version) < until
        }) && let Some(entry) = log.next()?
        {
            let (content, is_sealed) = (&entry.content, entry.seal.is_some());
            if let Some(full) = open.take_if(|(window, seal)| {
                let is_plain = content.upgrades.is_empty() && (is_sealed || seal.is_none());
                !(is_plain && window.takes(content.has_shape()))
            }) {
                simulation::note("replay in several windows");
                state = apply(full, &files.dir, start)?;
                compact_now(&mut state)?;
            }
            let (window, seal) = open.get_or_insert_with(|| {
                let (mapped, in_memory) = (state.mapped_bytes(), state.memory_bytes());
                (Window::after(&state, window_bytes(mapped, in_memory, memory_budget)), None)
            });
            add(window, &entry, &files, &mut maps)?;
            (*seal, time) = (entry.seal, content.time);
            unverified_from = (!is_sealed).then(|| unverified_from.unwrap_or(entry.version));
            observer.report(Stage::Replaying, log.bytes_read, total);
        }
        let state = open.map_or(Ok(state), |last| apply(last, &files.dir, start))?;
        Ok(Self { state: State { time, ..state }, unverified_from, maps, memory_budget })
    }
}

/// For a state with these bytes in files and in memory. A window saves the work on the nodes that
/// its blocks have in common, so one that is larger than the state gains little more.
fn window_bytes(mapped: u64, in_memory: u64, budget: u64) -> usize {
    let room = if budget == 0 { u64::MAX } else { budget.saturating_sub(in_memory) };
    let wanted = (room / WINDOWS_IN_BUDGET).min(SMALL_STATE_BYTES.max(mapped + in_memory));
    let bytes = wanted.max(MIN_WINDOW_BYTES.get()).min(MAX_WINDOW_BYTES.get());
    bytes.try_into().unwrap_or(usize::MAX)
}

/// Only the first entry of a window may have upgrades.
fn add(window: &mut Window, entry: &LogEntry<'_>, log: &Log, maps: &mut LogMaps) -> Result<()> {
    let LogEntry { place, bytes, .. } = *entry;
    let read = Excerpt { log, segment: place.segment, offset: place.span.offset, bytes };
    let unusable = |why: &dyn std::fmt::Display| {
        Error::corrupt(entry.path, format!("the entry of version {}: {why}", entry.version))
    };
    for upgrade in &entry.content.upgrades {
        window.block.upgrade(upgrade).map_err(|error| unusable(&error))?;
    }
    for &(name, changes) in &entry.content.change_sets {
        let position = window.block.position(name).map_err(|error| unusable(&error))?;
        let stamp = window.block.stamp(position)?;
        window.add(position, changes, stamp, |value| maps.find(read, value), unusable)?;
    }
    window.block.advance()
}

/// `start` is the version at which the replay began.
fn apply((window, seal): (Window, Option<Seal>), log_dir: &Path, start: Version) -> Result<State> {
    let state = window.apply(log_dir)?;
    let found = state.app_hash;
    match seal.filter(|seal| seal.app_hash != found) {
        None => Ok(state),
        Some(Seal { version, app_hash, .. }) => Err(Error::corrupt(
            log_dir,
            format!(
                "replaying it from version {start} gives app hash {found} at version {version}, where {app_hash} was \
                 committed; `memiavl verify` shows whether the snapshot is damaged"
            ),
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn window_is_bounded_by_the_state_and_by_what_is_left_of_the_budget() {
        // MiB in files, in memory, of the budget, and of the window.
        let table = [
            (0, 0, 2048, 16),
            (30, 10, 2048, 40),
            (9000, 0, 2048, 256),
            (9000, 9000, 0, 256),
            (9000, 0, 128, 16),
            (9000, 64, 128, 8),
            (9000, 200, 128, 2),
        ];
        for (mapped, in_memory, budget, window) in table {
            assert_eq!(window_bytes(mapped << 20, in_memory << 20, budget << 20), window << 20);
        }
    }
}
