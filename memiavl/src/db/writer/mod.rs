//! The one handle that changes a database: commits, snapshots and rollback.

mod reload;
mod snapshots;

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use serde::Serialize;
use snapshot_format::{Hash, Version, control::Control};

use super::{
    archive,
    open::{
        create,
        startup::{begin_rollback, lock_and_spare, recover},
    },
    parts::Parts,
    upkeep::{
        keeper::{Chores, Keeper},
        memory_budget::MemoryBudget,
        prune::Pruner,
        release::{Releaser, shed_bytes},
        search_indexer::Indexer,
        snapshotter::Snapshotter,
    },
};
use crate::{
    Error, Fork, HealthProblem, HybridSnapshotManager, Options, PruneReport, Result,
    compaction::{Compactor, Rebase},
    directory::{read_control, write_control},
    disk::WriterLock,
    history::{Hold, RollbackCount, new_sources},
    layer::{Prefaulter, ValuePlaces},
    load::Loader,
    simulation,
    snapshot::Unfinished,
    state::{ChainParams, State, warn_of_padded_names},
    task::Task,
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
    snapshotter: Snapshotter,
    compactor: Compactor,
    pruner: Arc<Pruner>,
    /// The prune that follows the first commit.
    first_prune: Option<Task<()>>,
    releaser: Releaser,
    prefaulter: Prefaulter,
    indexer: Indexer,
    pub keeper: Keeper,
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
        let fallback = loaded.fallback_problem();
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
        let sources = new_sources(&options, &manager);
        let parts =
            Arc::new(Parts::new(options, sources, (state, None), RollbackCount::of(&control)));
        let Parts { options, manager, health, .. } = &*parts;
        health.vitals().fallback = fallback;
        health.vitals().durability = Some(log.durability.clone());
        let chores = Arc::<Chores>::default();
        let pruner = Arc::new(Pruner::new(&parts, chores.clone(), may_prune));
        pruner.remove_leftovers();
        let snapshotter =
            Snapshotter::new(manager.clone(), health.clone(), pruner.clone(), options, unfinished);
        let mut writer = Self {
            snapshotter,
            indexer: Indexer::default(),
            keeper: Keeper::new(parts.clone(), chores),
            parts: parts.clone(),
            compactor: Compactor::default(),
            pruner,
            first_prune: None,
            releaser: Releaser::default(),
            prefaulter: Prefaulter::default(),
            log,
            control,
            has_committed: false,
            _lock: lock,
        };
        if let Some(version) = initial_version {
            writer.set_initial_version(version)?;
        }
        writer.index_if_needed(&writer.state());
        // Before the first block there is no history, and the initial version may yet change.
        if writer.state().version > 0 {
            writer.keeper.start();
        }
        Ok((parts, writer))
    }

    pub(super) fn parts(&self) -> &Arc<Parts> {
        &self.parts
    }

    fn db(&self) -> &Path {
        self.parts.manager.dir()
    }

    fn state(&self) -> Arc<State> {
        self.parts.timeline.state()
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
            writer.publish(State::new(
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
        let mut state = fork.commit_with(&current, |block, entry| {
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

        // The block is committed. What follows is upkeep, and its failure does not undo that.
        let commit = Commit { version: state.version, app_hash: state.app_hash };
        let mut delay = self.wait_for_snapshot(memory_before);
        if let Err(error) = self.compact(&mut state, memory_before, delay.is_some()) {
            // The name of this label is released.
            telemetry::error("fold", &error);
            self.log.durability.fail(&error);
        }
        if self.parts.options.threads {
            self.prefaulter.prepare_next_block(state.trees().filter_map(|tree| tree.layers.last()));
        }
        self.publish(state);
        if is_first {
            self.note_first_commit();
        }
        match self.start_due_snapshot(memory_before) {
            Ok(took) => delay = delay.into_iter().chain(took).reduce(|a, b| a + b),
            Err(error) => self.snapshotter.fail_to_start(commit.version, &error),
        }
        self.keeper.note(&self.parts.timeline.state(), self.log.last_place);
        self.report_delay(delay, memory_before);
        telemetry::committed(commit.version, started.elapsed(), self.state().memory_bytes());
        Ok(commit)
    }

    fn settings_to_remember(&self, chain: ChainParams) -> Control {
        let snapshots = Some(self.parts.manager.config().to_stored());
        Control { rules: Some(chain.rules), snapshots, ..self.control.clone() }
    }

    fn budget(&self) -> MemoryBudget {
        MemoryBudget(self.parts.options.memory_budget)
    }

    /// The memory before the block decides, so that no block waits because of its own size.
    fn wait_for_snapshot(&self, memory_before: u64) -> Option<Duration> {
        let started = Instant::now();
        self.snapshotter.keep_pace(memory_before).then(|| started.elapsed())
    }

    fn compact(&mut self, state: &mut State, memory_before: u64, has_waited: bool) -> Result<()> {
        if let Some(snapshot) = self.snapshotter.collect(state.version, has_waited) {
            self.indexer.look_again();
            self.compactor.rebase_onto_snapshot(snapshot, state)?;
        }
        self.snapshotter.collect_aside(state.version, false);
        if self.snapshotter.pace.is_at_ceiling(memory_before) {
            self.compactor.finish_rebase_onto_snapshot(state)?;
        }
        if self.indexer.has_ended() && self.stands_on_newest_snapshot() {
            self.compactor.cancel();
            self.indexer.finish(state);
        }
        self.index_if_needed(state);
        // The layers that a rebase has replaced take memory until their last version is released.
        let replaced = shed_bytes(&self.parts.timeline.oldest(), state);
        let room = self.budget().room_for_copies(state.memory_bytes()).saturating_sub(replaced);
        let room = self.releaser.fit_into(room);
        self.compactor.compact_if_due(state, self.snapshotter.saving(), room)
    }

    fn stands_on_newest_snapshot(&self) -> bool {
        self.snapshotter.saving().is_none() && !self.compactor.is_rebasing_onto_snapshot()
    }

    fn index_if_needed(&mut self, state: &State) {
        if self.stands_on_newest_snapshot() && self.snapshotter.job_aside().is_none() {
            self.indexer.start_if_needed(state, &self.parts.manager, &self.parts.options.observer);
        }
    }

    fn report_delay(&self, delay: Option<Duration>, memory_bytes: u64) {
        let (budget, mut vitals) = (self.budget(), self.parts.health.vitals());
        if let Some(delay) = delay {
            let problem = HealthProblem::CommitsSlowed { memory_bytes, budget: budget.0 };
            vitals.slowed = Some(problem);
            // The embedder's recorder may ask for the health.
            drop(vitals);
            simulation::note("commit slowed by the memory budget");
            telemetry::commit_delayed(delay);
        } else if self.snapshotter.saving().is_none() && !budget.is_exceeded_by(memory_bytes) {
            vitals.slowed = None;
        }
    }

    fn publish(&mut self, state: State) {
        let replaced = self.parts.publish(state, RollbackCount::of(&self.control));
        self.releaser.release(replaced, &self.parts.timeline.oldest());
    }

    /// A writer that has committed knows what to keep. A running job prunes when it ends.
    pub(super) fn note_first_commit(&mut self) {
        self.has_committed = true;
        self.pruner.make_automatic();
        if self.snapshotter.saving().is_some() || self.snapshotter.awaits_full() {
            return;
        }
        self.pruner.mark_overdue();
        // An embedder that drives the snapshots expects files to be removed only within its calls.
        if !(self.parts.options.threads && self.parts.options.background_snapshots) {
            return self.pruner.prune_if_overdue();
        }
        let pruner = self.pruner.clone();
        self.first_prune = Some(Task::spawn_or_run("memiavl-prune", move |_| {
            pruner.prune_if_overdue();
            Ok(())
        }));
    }

    pub(super) fn prune(&mut self) -> Result<PruneReport> {
        self.finish_snapshot()?;
        self.log.durability.check()?;
        self.snapshotter.discard_unfinished();
        let report = self.pruner.prune()?;
        self.keeper.tidy_up().map(|()| report)
    }

    pub(super) fn leave_archive(&mut self) -> Result<()> {
        // Neither a prune nor a packing may run beside this. `health` shows a failure.
        let _ = self.finish_snapshot();
        self.log.durability.check()?;
        self.first_prune = None;
        self.keeper.stop_packing();
        let Parts { manager, history, .. } = &*self.parts;
        if manager.is_archive() {
            let _removal = history.sources.begin_removal(Hold::AllSegments, |_| true);
            archive::leave(manager).inspect(|()| history.evict_removed())?;
        }
        Ok(())
    }

    pub(super) fn close(&mut self) -> Result<()> {
        self.snapshotter.suspend();
        self.indexer = Indexer::default();
        self.compactor.cancel();
        self.first_prune = None;
        self.prefaulter = Prefaulter::default();
        let closed = self.log.close();
        self.keeper.close();
        closed
    }
}
