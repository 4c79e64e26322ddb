//! Builds the state at a version from a snapshot and the log, falling back to older snapshots.

use std::{iter::successors, path::Path, sync::Arc};

use snapshot_format::{Version, control::Control};

use super::{replay::Replayed, search_index::index_if_little, warm_up::warm_up};
use crate::{
    Error, HybridSnapshotManager, Options, Result,
    directory::{Fingerprint, Inventory, rules},
    snapshot::{Description, LayerCache, check_against_log, check_log_reaches, dir, load_state},
    state::{ChainParams, State},
    wal::{Log, LogReader, peek_time},
};

// A fault in the log fails the replay from every snapshot, and each replay is longer than the last.
const MAX_REPLAYS: usize = 3;

pub(crate) struct Loader<'a> {
    pub inventory: Inventory,
    pub options: &'a Options,
    pub cache: LayerCache,
    /// Only the holder of the lock may.
    pub may_write: bool,
}

pub(crate) struct Loaded {
    pub replayed: Replayed,
    /// Just past the state's version.
    pub log: LogReader,
    /// The snapshot that the state stands on.
    pub base: Version,
    /// Whether the log need not lead up to that.
    is_beside_loss: bool,
    /// The snapshot that should have served, and why it did not.
    pub fallback: Option<(Version, String)>,
}

/// A snapshot from which a version could not be loaded.
struct Failure {
    base: Version,
    /// As the manager had it before the try.
    snapshot: Option<Arc<Description>>,
    error: Error,
}

impl Loaded {
    /// Fails unless the log leads up to the state, so that a writer can append to it.
    pub(crate) fn check_log(&mut self) -> Result<()> {
        let base = Description::read_in(self.log.log.db(), self.base)?;
        match self.is_beside_loss {
            true => self.log.skip_unwanted(),
            false => check_log_reaches(&mut self.log, &base),
        }
    }

    /// Fails where a rollback to it would meet damage. That cannot be taken back once it has begun.
    pub(crate) fn check_rollback(&mut self) -> Result<()> {
        self.check_log()?;
        self.log.log.try_unpacking(self.log.from, &self.log.position)
    }
}

impl<'a> Loader<'a> {
    /// One that changes no file, and has no layers mapped yet.
    pub(crate) fn new(
        manager: &HybridSnapshotManager,
        control: &Control,
        options: &'a Options,
    ) -> Self {
        let inventory = Inventory::new(manager, control);
        Self { inventory, options, cache: LayerCache::default(), may_write: false }
    }

    fn db(&self) -> &Path {
        self.inventory.db()
    }

    /// Loads `until`, or the latest version.
    pub(crate) fn load(&self, until: Option<Version>) -> Result<Loaded> {
        let (inventory, seen) =
            (&self.inventory, (!self.may_write).then(|| Fingerprint::of(self.db())));
        let (until, newest) =
            (until.or(inventory.rollback_target()), inventory.newest_published()?);
        until.map(|until| inventory.check(until)).transpose()?;
        let candidate_through = |version| {
            inventory.snapshot_through(version).map(|it| it.map(|found| found.version)).transpose()
        };
        let older = successors(candidate_through(until.unwrap_or(Version::MAX)), |last| {
            candidate_through(last.as_ref().ok()?.checked_sub(1)?)
        });
        let mut older = older.peekable();
        // It is tried even if it is known to be unusable, so that its error is the one given.
        let first = (until.is_none() || older.peek().is_none()).then_some(newest);
        let candidates = first
            .map(Ok)
            .into_iter()
            .chain(older.filter(|it| !it.as_ref().is_ok_and(|&it| Some(it) == first)));

        let (mut failures, mut replays) = (Vec::<Failure>::new(), 0);
        for base in candidates {
            let base = base?;
            let snapshot = inventory.manager.usable_at(base);
            let attempt = self.load_snapshot(base).and_then(|state| {
                replays += 1;
                let log = Log::new(self.db(), state.chain.initial_version);
                let mut log = inventory.reader_after(&log, base)?;
                let mut start = Replayed::new(state).within(self.options.memory_budget);
                (start.maps.spared, start.maps.will_be_synced) = (until, self.may_write);
                let mut replayed = start.replay(&mut log, until, &self.options.observer)?;
                let state = &mut replayed.state;
                // Go writes no time into its snapshots, and ours may have lost it.
                if state.version == base && state.time.is_none() {
                    state.time = peek_time(&log.log, base, state.app_hash)?;
                }
                Ok((replayed, log))
            });
            match attempt {
                Ok((replayed, log))
                    if until.map_or(replayed.state.version >= newest, |until| {
                        replayed.state.version == until
                    }) =>
                {
                    let fallback = self.note_fallback(&failures, base, seen.as_ref());
                    let is_beside_loss = inventory.is_beside_loss(&log.log, base)?;
                    return Ok(Loaded { replayed, log, base, is_beside_loss, fallback });
                }
                Ok(_) => break,
                Err(error @ (Error::NewerFormat { .. } | Error::InvalidOptions { .. })) => {
                    return Err(error);
                }
                Err(error) if error.is_shortage() => return Err(error),
                Err(error) => failures.push(Failure { base, snapshot, error }),
            }
            if replays == MAX_REPLAYS {
                break;
            }
        }
        match failures.into_iter().next() {
            Some(first) => Err(first.error),
            None => Err(inventory.unavailable(until.unwrap_or(newest))?),
        }
    }

    /// Takes the snapshots that have failed out of use, and returns the first with its error.
    /// A reader has `seen` the directory before they were tried.
    fn note_fallback(
        &self,
        failures: &[Failure],
        base: Version,
        seen: Option<&Fingerprint>,
    ) -> Option<(Version, String)> {
        let (unreadable, error) = failures.first().map(|it| (it.base, it.error.to_string()))?;
        // A writer that changes the files under a reader makes a sound snapshot fail.
        let is_rolling_back = self.inventory.rollback_target().is_some();
        if seen.is_some_and(|seen| is_rolling_back || *seen != Fingerprint::of(self.db())) {
            return None;
        }
        for Failure { snapshot, error, .. } in failures {
            snapshot.iter().for_each(|it| self.inventory.manager.mark_broken(it, error));
        }
        tracing::warn!(unreadable, base, error, "loaded an older snapshot and replayed the log");
        Some((unreadable, error))
    }

    pub(crate) fn chain_of(&self, description: &Description) -> Result<ChainParams> {
        // Go's snapshots and the empty one record none, but a later one may.
        let recorded = description
            .rules
            .or_else(|| self.inventory.manager.usable().iter().find_map(|other| other.rules));
        let rules = rules(self.db(), &self.inventory.control, recorded, self.options)?;
        let initial_version = description.initial_version;
        Ok(ChainParams { initial_version, rules, engine: self.options.engine() })
    }

    pub(crate) fn load_snapshot(&self, version: Version) -> Result<State> {
        let description = Description::read_in(self.db(), version)?;
        check_against_log(&dir::path(self.db(), version), &description)?;
        let chain = self.chain_of(&description)?;
        let mut state =
            load_state(&description, &dir::path(self.db(), version), chain, &self.cache)?;
        if self.may_write {
            index_if_little(&mut state, &self.options.observer)?;
        }
        if self.options.warm_up {
            warm_up(&state, &self.options.observer)?;
        }
        Ok(state)
    }
}
