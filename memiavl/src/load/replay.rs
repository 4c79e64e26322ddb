//! Applies log entries to a state, many blocks at once.

use std::path::Path;

use snapshot_format::{Version, seal::Seal};

use super::Window;
use crate::{
    Error, Result, Stage,
    compaction::compact_now,
    progress::Observer,
    simulation::{self, Threshold},
    state::State,
    wal::{LogEntry, LogReader},
};

const WINDOW_BYTES: Threshold<usize> = Threshold::new("replayed bytes", 256 << 20, 8000);

#[derive(Clone)]
pub(crate) struct Replayed {
    pub state: State,
    /// The first of the last versions that no seal vouches for.
    pub unverified_from: Option<Version>,
}

impl Replayed {
    pub(crate) fn new(state: State) -> Self {
        Self { state, unverified_from: None }
    }

    /// Goes on to `until`, or to the end of the log.
    pub(crate) fn replay(
        self,
        log: &mut LogReader,
        until: Option<Version>,
        observer: &Observer,
    ) -> Result<Self> {
        let Self { mut state, mut unverified_from } = self;
        let total = if observer.is_listening() { log.bytes_read + log.bytes_left()? } else { 0 };
        let (log_dir, start) = (log.dir().to_owned(), state.version);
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
                state = apply(full, &log_dir, start)?;
                compact_now(&mut state)?;
            }
            let (window, seal) =
                open.get_or_insert_with(|| (Window::after(&state, WINDOW_BYTES.get()), None));
            add(window, &entry)?;
            (*seal, time) = (entry.seal, content.time);
            unverified_from = (!is_sealed).then(|| unverified_from.unwrap_or(entry.version));
            observer.report(Stage::Replaying, log.bytes_read, total);
        }
        let state = open.map_or(Ok(state), |last| apply(last, &log_dir, start))?;
        Ok(Self { state: State { time, ..state }, unverified_from })
    }
}

/// Only the first entry of a window may have upgrades.
fn add(window: &mut Window, entry: &LogEntry<'_>) -> Result<()> {
    let unusable = |why: &dyn std::fmt::Display| {
        Error::corrupt(entry.path, format!("the entry of version {}: {why}", entry.version))
    };
    for upgrade in &entry.content.upgrades {
        window.block.upgrade(upgrade).map_err(|error| unusable(&error))?;
    }
    for &(name, changes) in &entry.content.change_sets {
        let position = window.block.position(name).map_err(|error| unusable(&error))?;
        window.add(position, changes, window.block.stamp(position)?, unusable)?;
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
