//! The one handle that changes a database: commits, snapshots and rollback.

mod reload;

use std::{path::Path, sync::Arc, time::Instant};

use serde::Serialize;
use snapshot_format::{Hash, Version, control::Control};

use super::{
    archive,
    health::fallback_problem,
    open::{
        create,
        startup::{begin_rollback, lock_and_spare, recover},
    },
    parts::Parts,
    upkeep::Upkeep,
};
use crate::{
    Error, Fork, HybridSnapshotManager, Options, Result,
    compaction::Rebase,
    directory::{RollbackCount, read_control, write_control},
    disk::WriterLock,
    history::{Hold, Past},
    layer::ValuePlaces,
    load::Loader,
    simulation,
    snapshot::Unfinished,
    state::{ChainParams, State, warn_of_padded_names},
    telemetry,
    tree::Tree,
    wal::{Log, LogWriter},
};

/// A committed block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Commit {
    /// Its version.
    pub version: Version,
    /// The hash of all stores after it.
    pub app_hash: Hash,
}

pub(super) struct Writer {
    parts: Arc<Parts>,
    pub upkeep: Upkeep,
    pub log: LogWriter,
    control: Control,
    has_committed: bool,
    /// Last, so that it is released only once every thread above has ended.
    _lock: WriterLock,
}

impl Writer {
    pub(super) fn open(db: &Path, options: Options) -> Result<(Arc<Parts>, Self)> {
        let (lock, unfinished) = lock_and_spare(db, &options, Unfinished::find)?;
        let mut control = read_control(db)?;
        let manager = HybridSnapshotManager::open_lazily(db, options.snapshot_settings(&control))?;
        let loader = Loader { may_write: true, ..Loader::new(&manager, &control, &options) };
        let mut loaded = loader.load(options.rollback_to)?;
        if let Some(version) = options.rollback_to {
            loaded.check_rollback()?;
            // The record must not outlast the blocks that lead to its target.
            LogWriter::sync_through(&loaded.log)?;
            begin_rollback(db, &mut control, version)?;
        }
        let fallback = fallback_problem(&loaded);
        let (mut state, log) = recover(&manager, &options, &mut control, loaded)?;
        if state.version == 0 {
            let stores =
                options.stores.iter().map(|name| (name.as_str().into(), Arc::new(Tree::empty())));
            state = State::new(0, state.chain, stores.collect());
        }

        let unfinished =
            unfinished.and_then(|it| it.keep_if_valid(&manager, &state, control.rollbacks));
        let initial_version = options.initial_version.filter(|_| state.version == 0);
        let may_prune = options.says_what_to_keep(&control);
        archive::settle(&manager, &options, state.version)?;
        let (past, state) = (Past::new(&manager, &options), Arc::new(state));
        let parts = Parts::new(options, past, state.clone().into(), RollbackCount::of(&control));
        parts.health.vitals().fallback = fallback;
        let upkeep = Upkeep::new(&parts, state, &log.durability, unfinished, may_prune);
        let mut writer =
            Self { parts: parts.clone(), upkeep, log, control, has_committed: false, _lock: lock };
        if let Some(version) = initial_version {
            writer.set_initial_version(version)?;
        }
        writer.upkeep.start();
        Ok((parts, writer))
    }

    pub(super) fn parts(&self) -> &Arc<Parts> {
        &self.parts
    }

    fn db(&self) -> &Path {
        self.parts.manager.dir()
    }

    pub(super) fn state(&self) -> Arc<State> {
        self.upkeep.latest.clone()
    }

    pub(super) fn set_initial_version(&mut self, version: Version) -> Result<()> {
        let state = self.state();
        if state.version > 0 {
            return Err(Error::invalid_options(
                "the initial version can be set only before the first commit",
            ));
        }
        if version.max(1) == state.chain.first_version() {
            return Ok(());
        }
        self.poisoned_by_failure(|writer| {
            let initial_version = if version > 1 { version } else { 0 };
            create::set_initial_version(writer.db(), initial_version)?;
            writer.parts.manager.rescan()?;
            writer.log.restart_at(Log::new(writer.db(), initial_version));
            writer.upkeep.publish(State::new(
                0,
                ChainParams { initial_version, ..state.chain },
                state.stores.clone(),
            ));
            Ok(())
        })
    }

    /// After a failed change to the files, only reopening tells what they hold.
    fn poisoned_by_failure<T>(&mut self, change: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.log.durability.check()?;
        change(self).inspect_err(|error| self.log.durability.fail(error))
    }

    pub(super) fn commit(&mut self, fork: Fork) -> Result<Commit> {
        let started = Instant::now();
        self.log.durability.check()?;
        let current = self.state();
        let (is_first, memory_before) = (!self.has_committed, current.memory_bytes());
        let (db, durability) = (self.parts.manager.dir(), self.log.durability.clone());
        let settings = is_first.then(|| self.settings_to_remember(current.chain));
        let settings = settings.filter(|settings| *settings != self.control);
        let state = fork.commit_with(&current, |block, entry| {
            // A fork that was held across a rebase must not bring the old layers back.
            let rebase = Rebase::between(block.base, &current);
            rebase.freeze_originals();
            let workers = current.chain.engine.workers;
            let (mut state, places) = self.log.append(block.version, entry, workers, || {
                let mut state = block.seal()?;
                if !rebase.is_empty() {
                    simulation::note("held fork rebased");
                    rebase.apply(&mut state)?;
                }
                if let Some(settings) = settings {
                    match write_control(db, &settings) {
                        Err(error) if error.lacks_descriptors() => return Err(error),
                        written => written.inspect_err(|error| durability.fail(error))?,
                    }
                    self.control = settings;
                }
                Ok((state.app_hash, (state, ValuePlaces::of(entry))))
            })?;
            warn_of_padded_names(entry.upgrades);
            if let Some(logged) = places.and_then(|places| self.log.map_last_entry(places)) {
                state.move_values_to_log(&logged);
            }
            Ok(state)
        })?;
        drop(current);

        let commit = Commit { version: state.version, app_hash: state.app_hash };
        self.has_committed = true;
        self.upkeep.after_commit(state, self.log.last_place, memory_before, is_first);
        telemetry::committed(commit.version, started.elapsed(), self.state().memory_bytes());
        Ok(commit)
    }

    fn settings_to_remember(&self, chain: ChainParams) -> Control {
        let snapshots = Some(self.parts.manager.config().to_stored());
        Control { rules: Some(chain.rules), snapshots, ..self.control.clone() }
    }

    #[cfg(feature = "backup")]
    pub(super) fn withhold_commits(&mut self) -> Result<()> {
        self.log.durability.sync()?;
        let (db, version) = (self.db().to_owned(), self.state().version);
        self.poisoned_by_failure(|writer| begin_rollback(&db, &mut writer.control, version))
    }

    #[cfg(feature = "backup")]
    pub(super) fn release_commits(&mut self) -> Result<()> {
        self.log.durability.sync()?;
        self.control.rollback_to = None;
        self.poisoned_by_failure(|writer| write_control(writer.db(), &writer.control))
    }

    pub(super) fn leave_archive(&mut self) -> Result<()> {
        // Neither a prune nor a packing may run beside this. `health` shows a failure.
        let _ = self.upkeep.finish_snapshot();
        self.log.durability.check()?;
        self.upkeep.pause_for_leaving_archive();
        let Parts { manager, history, .. } = &*self.parts;
        if manager.is_archive() {
            let _removal = history.past.protection.begin_removal(Hold::AllSegments, |_| true);
            archive::leave(manager).inspect(|()| history.evict_removed())?;
        }
        Ok(())
    }

    pub(super) fn close(&mut self) -> Result<()> {
        self.upkeep.close(|| self.log.close())
    }
}
