//! The one handle that changes a database: commits, snapshots and rollback.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use serde::Serialize;
use snapshot_format::{
    Hash, Version,
    control::Control,
    log::{ChangeSet, NewEntry},
};

use super::{
    control::{read_control, write_control},
    create,
    indexer::Indexer,
    load::{Loaded, Loader, earliest_version},
    memory_budget::MemoryBudget,
    parts::Parts,
    prune::Pruner,
    release::{Releaser, shed_bytes},
    snapshotter::{Occasion, STEP_BYTES, Snapshotter},
    startup::{begin_rollback, lock_and_spare, recover},
    timeline::RollbackCount,
};
use crate::{
    Error, Fork, HealthProblem, HybridSnapshotManager, JobStatus, Options, PruneReport, Result,
    SnapshotKind, SnapshotReport,
    compaction::{Compactor, Rebase, make_room_for_snapshot},
    disk::WriterLock,
    layer::{Prefaulter, ValuePlaces},
    simulation,
    snapshot::{Description, JobHandle, LayerCache, Unfinished, dir},
    state::{ChainParams, State},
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
        let manager = HybridSnapshotManager::open(db, options.snapshot_settings(&control))?;
        let load = |until| {
            Loader {
                manager: &manager,
                control: &control,
                options: &options,
                cache: LayerCache::default(),
                may_write: true,
            }
            .load(until)
        };
        if let (Some(requested), Some(latest)) = (options.rollback_to, control.rollback_to)
            && requested > latest
        {
            return Err(Error::VersionUnavailable {
                requested,
                earliest: earliest_version(&manager)?,
                latest,
            });
        }
        let loaded = load(options.rollback_to.or(control.rollback_to))?;
        if let Some(version) = options.rollback_to {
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
        let parts = Arc::new(Parts::new(options, manager, state, RollbackCount::of(&control)));
        let Parts { options, manager, history, health, .. } = &*parts;
        health.vitals().fallback = fallback;
        health.vitals().durability = Some(log.durability.clone());
        let pruner =
            Arc::new(Pruner::new(manager.clone(), history.clone(), health.clone(), may_prune));
        pruner.remove_leftovers();
        let snapshotter =
            Snapshotter::new(manager.clone(), health.clone(), pruner.clone(), options, unfinished);
        let mut writer = Self {
            snapshotter,
            indexer: Indexer::default(),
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
        Ok((parts, writer))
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
        if self.snapshotter.saving().is_some() {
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
        self.pruner.prune()
    }

    /// The one that the embedder may start.
    pub(super) fn snapshot_due(&self) -> Option<SnapshotKind> {
        let is_idle = self.stands_on_newest_snapshot() && self.snapshotter.job_aside().is_none();
        self.snapshotter.due(&self.state()).filter(|_| is_idle)
    }

    /// If memory was at the ceiling before the block and still is, the commit writes the whole
    /// snapshot itself. Then this returns how long that took.
    fn start_due_snapshot(&mut self, memory_before: u64) -> Result<Option<Duration>> {
        let state = self.state();
        self.snapshotter.resume_unfinished(&state, &self.log.durability);
        if self.snapshotter.due(&state).is_none() || self.compactor.is_rebasing_onto_snapshot() {
            return Ok(None);
        }
        let is_awaited = self.budget().is_at_ceiling(memory_before.min(state.memory_bytes()));
        drop(state);
        if !is_awaited && !self.snapshotter.in_background {
            return Ok(None);
        }
        let started = Instant::now();
        let Ok(beside) = self.snapshotter.make_way() else {
            if !is_awaited {
                return Ok(None);
            }
            // The full snapshot has only to be published. `health` shows a failure.
            let _ = self.finish_jobs();
            return self.start_due_snapshot(memory_before).map(|_| Some(started.elapsed()));
        };
        let rollbacks = self.control.rollbacks;
        let job = self.start_job(Occasion::Due { beside, is_awaited, rollbacks })?;
        if !is_awaited {
            self.snapshotter.run_in_background();
            return Ok(None);
        }
        simulation::note("snapshot written by a commit");
        // `health` shows a failure.
        while let Ok(JobStatus::Running(_)) = job.step(STEP_BYTES.get()) {}
        self.rebase_onto_finished_snapshot()?;
        Ok(Some(started.elapsed()))
    }

    pub(super) fn start_snapshot(&mut self, kind: Option<SnapshotKind>) -> Result<JobHandle> {
        self.snapshotter.collect_aside(self.state().version, true);
        if kind == Some(SnapshotKind::Full) {
            // It may replace the directory in which an index is built.
            self.indexer = Indexer::default();
        }
        self.start_job(Occasion::Request(kind))
    }

    fn start_job(&mut self, occasion: Occasion) -> Result<JobHandle> {
        self.log.durability.check()?;
        self.rebase_onto_finished_snapshot()?;
        if self.snapshotter.saving().is_none() {
            // The job's layers must stay in place, and an earlier compaction would replace them.
            self.compactor.cancel();
            let mut state = State::clone(&self.state());
            if make_room_for_snapshot(&mut state)? {
                self.publish(state);
            }
        }
        self.snapshotter.start(self.state(), occasion, &self.log.durability)
    }

    pub(super) fn finish_snapshot(&mut self) -> Result<Option<SnapshotReport>> {
        let finished = self.finish_jobs();
        if self.indexer.is_running() && self.stands_on_newest_snapshot() {
            let mut state = State::clone(&self.state());
            self.compactor.cancel();
            self.indexer.finish(&mut state);
            self.publish(state);
        }
        finished
    }

    /// Of two reports it returns that of the full snapshot, which ends last.
    fn finish_jobs(&mut self) -> Result<Option<SnapshotReport>> {
        let jobs = [self.snapshotter.job(), self.snapshotter.job_aside()];
        let [first, second] = jobs.map(|job| match job.map(|job| self.run_to_end(&job)) {
            None => self.rebase_onto_finished_snapshot().map(|()| None),
            Some(Err(Error::Cancelled)) => Ok(None),
            Some(finished) => finished.map(Some),
        });
        self.snapshotter.collect_aside(self.state().version, true);
        first.and_then(|first| Ok(second?.or(first)))
    }

    /// Takes all steps of a job that are left, and moves the latest version onto its files.
    pub(super) fn run_to_end(&mut self, job: &JobHandle) -> Result<SnapshotReport> {
        let finished = loop {
            match job.step(STEP_BYTES.get()) {
                Ok(JobStatus::Running(at)) => {
                    self.parts.options.observer.report(at.stage, at.done, at.total);
                }
                Ok(JobStatus::Finished(report)) => break Ok(report),
                Err(error) => break Err(error),
            }
        };
        self.rebase_onto_finished_snapshot()?;
        finished
    }

    /// Moves the latest version onto a snapshot that has finished, without waiting for a commit.
    fn rebase_onto_finished_snapshot(&mut self) -> Result<()> {
        let current = self.state();
        let snapshot = self.snapshotter.collect(current.version, true);
        if snapshot.is_none() && !self.compactor.is_rebasing_onto_snapshot() {
            return Ok(());
        }
        let mut state = State::clone(&current);
        drop(current);
        if let Some(snapshot) = snapshot {
            self.indexer.look_again();
            self.compactor.rebase_onto_snapshot(snapshot, &mut state)?;
        }
        self.compactor.finish_rebase_onto_snapshot(&mut state)?;
        self.publish(state);
        Ok(())
    }

    pub(super) fn rollback(&mut self, version: Version) -> Result<()> {
        self.log.durability.check()?;
        let (parts, latest) = (self.parts.clone(), self.state().version);
        let manager = &parts.manager;
        if version == latest {
            return Ok(());
        }
        // It would remove files beside the rollback. Dropping the task waits for it.
        self.first_prune = None;
        let earliest = earliest_version(manager)?;
        if !(earliest..latest).contains(&version) {
            return Err(Error::VersionUnavailable {
                requested: version,
                earliest: earliest.min(latest),
                latest,
            });
        }
        let _no_new_pins = manager.refuse_pins_after(version)?;
        // A job that finishes now would prune, so it must not until the target is loaded.
        let pin = manager.pin(version);
        // The one aside goes first, because it would take its turn once the other has ended.
        let jobs = [self.snapshotter.job_aside(), self.snapshotter.job()];
        jobs.into_iter().flatten().for_each(|job| job.cancel());
        self.snapshotter.collect_aside(latest, true);
        self.snapshotter.discard_unfinished();
        self.rebase_onto_finished_snapshot()?;
        self.indexer = Indexer::default();
        dir::settle_replacements(manager.dir())?;
        let loaded = self.load(version)?;
        drop(pin);

        self.compactor.cancel();
        self.poisoned_by_failure(|writer| {
            writer.log.close()?;
            begin_rollback(manager.dir(), &mut writer.control, version)?;
            writer.go_on_from(loaded)
        })
    }

    fn load(&self, version: Version) -> Result<Loaded> {
        let options = Options { warm_up: false, ..self.parts.options.clone() };
        let (manager, cache) = (&self.parts.manager, LayerCache::default());
        Loader { manager, control: &self.control, options: &options, cache, may_write: true }
            .load(Some(version))
    }

    /// The log must be closed.
    fn go_on_from(&mut self, loaded: Loaded) -> Result<()> {
        let Parts { manager, options, health, .. } = &*self.parts.clone();
        let (state, log) = recover(manager, options, &mut self.control, loaded)?;
        health.vitals().durability = Some(log.durability.clone());
        self.log = log;
        self.snapshotter.forget_failures();
        self.publish(state);
        Ok(())
    }

    pub(super) fn parts(&self) -> &Arc<Parts> {
        &self.parts
    }

    /// Makes a staged snapshot the first version. `entry` is its block, if that is to be logged.
    pub(super) fn commit_staged(
        &mut self,
        description: Description,
        entry: Option<&NewEntry<'_, impl ChangeSet + Sync>>,
    ) -> Result<Commit> {
        let (version, app_hash) = (description.version, description.app_hash());
        let chain = self.state().chain;
        self.poisoned_by_failure(|writer| {
            writer.control = writer.settings_to_remember(chain);
            write_control(writer.db(), &writer.control)?;
            if let Some(entry) = entry {
                writer.log.append(version, entry, chain.engine.workers, || Ok((app_hash, ())))?;
            }
            writer.log.close()?;
            writer.parts.manager.publish(Arc::new(description), true)?;
            writer.parts.manager.rescan()?;
            writer.go_on_from(writer.load(version)?)
        })?;
        Ok(Commit { version, app_hash })
    }

    pub(super) fn close(&mut self) -> Result<()> {
        self.snapshotter.suspend();
        self.indexer = Indexer::default();
        self.compactor.cancel();
        self.first_prune = None;
        self.prefaulter = Prefaulter::default();
        self.log.close()
    }
}
