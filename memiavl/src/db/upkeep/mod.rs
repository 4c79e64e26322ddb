//! The one owner of the work that a writer does beside its commits. It starts, pauses and stops all of it.

mod gauges;
mod job_hooks;
mod jobs;
mod keeper;
pub(super) mod memory_budget;
pub(super) mod prune;
mod release;
mod retry;
mod search_indexer;
mod snapshotter;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use gauges::Gauges;
use keeper::{Chores, Keeper};
use memory_budget::MemoryBudget;
use prune::Pruner;
use release::{Releaser, shed_bytes};
use search_indexer::SearchIndexer;
use snapshotter::Snapshotter;

use super::parts::Parts;
use crate::{
    HealthProblem, PruneReport, Result,
    compaction::Compactor,
    directory::RollbackCount,
    layer::Prefaulter,
    simulation,
    snapshot::Unfinished,
    state::State,
    task::Task,
    telemetry,
    wal::{Durability, EntryPlace},
};

pub(super) struct Upkeep {
    parts: Arc<Parts>,
    snapshotter: Snapshotter,
    compactor: Compactor,
    pruner: Arc<Pruner>,
    /// The prune that follows the first commit.
    first_prune: Option<Task<()>>,
    releaser: Releaser,
    prefaulter: Prefaulter,
    indexer: SearchIndexer,
    keeper: Keeper,
    gauges: Gauges,
    durability: Arc<Durability>,
    /// The one that was published last.
    pub latest: Arc<State>,
}

impl Upkeep {
    /// No work begins before [`start`](Self::start).
    pub(super) fn new(
        parts: &Arc<Parts>,
        latest: Arc<State>,
        log: &Arc<Durability>,
        unfinished: Option<Unfinished>,
        may_prune: bool,
    ) -> Self {
        parts.health.vitals().durability = Some(log.clone());
        let chores = Arc::<Chores>::default();
        let pruner = Arc::new(Pruner::new(parts, chores.clone(), may_prune));
        pruner.remove_leftovers();
        Self {
            parts: parts.clone(),
            snapshotter: Snapshotter::new(parts, pruner.clone(), unfinished),
            compactor: Compactor::default(),
            pruner,
            first_prune: None,
            releaser: Releaser::default(),
            prefaulter: Prefaulter::default(),
            indexer: SearchIndexer::default(),
            keeper: Keeper::new(parts.clone(), chores, &latest),
            gauges: Gauges::default(),
            durability: log.clone(),
            latest,
        }
    }

    pub(super) fn start(&mut self) {
        self.index_if_needed(&self.latest.clone());
        self.start_history();
    }

    pub(super) fn start_history(&mut self) {
        // Before the first block there is no history, and the initial version may yet change.
        if self.latest.version > 0 {
            self.keeper.start();
        }
    }

    /// Waits for the prune that may run. Dropping its task does that.
    pub(super) fn await_prune(&mut self) {
        self.first_prune = None;
    }

    fn stop_tasks(&mut self) {
        self.indexer = SearchIndexer::default();
        self.compactor.cancel();
        self.gauges.stop_survey();
        self.await_prune();
        self.prefaulter = Prefaulter::default();
    }

    /// Stops all that reads or changes files, until the next commit. The jobs must have ended.
    pub(super) fn pause(&mut self) {
        self.stop_tasks();
        self.keeper.stop();
    }

    /// The same, and no packing is left to do.
    pub(super) fn pause_for_leaving_archive(&mut self) {
        self.pause();
        self.keeper.forget_packing();
    }

    /// Also ends the jobs, and removes what they have written.
    pub(super) fn cancel(&mut self) -> Result<()> {
        self.snapshotter.cancel(self.latest.version);
        self.rebase_onto_finished_snapshot()?;
        self.pause();
        Ok(())
    }

    /// A long full snapshot leaves its files for the next writer. The log is closed before the
    /// history index, which may take a while and can be built again.
    pub(super) fn close(&mut self, close_log: impl FnOnce() -> Result<()>) -> Result<()> {
        self.snapshotter.suspend();
        self.stop_tasks();
        let closed = close_log();
        self.keeper.close();
        closed
    }

    /// Indexes the blocks that wait, which would else have to be replayed for that.
    pub(super) fn flush_history(&mut self) {
        self.keeper.flush();
    }

    #[cfg(feature = "backup")]
    pub(super) fn defer_history(&mut self, defers: bool) {
        match defers {
            true => self.keeper.ignore_blocks(),
            false => self.keeper.restart(&self.latest),
        }
    }

    pub(super) fn finish_history(&mut self) -> Result<()> {
        self.keeper.finish()
    }

    /// After a pause, for a state and a log that have been loaded anew.
    pub(super) fn go_on_from(
        &mut self,
        state: State,
        rollbacks: RollbackCount,
        log: &Arc<Durability>,
    ) {
        self.durability = log.clone();
        self.parts.health.vitals().durability = Some(log.clone());
        self.snapshotter.forget_failures();
        self.publish_in(state, rollbacks);
        self.keeper.restart(&self.latest);
    }

    pub(super) fn publish(&mut self, state: State) {
        self.publish_in(state, self.parts.history.timeline.rollbacks());
    }

    fn publish_in(&mut self, state: State, rollbacks: RollbackCount) {
        self.latest = Arc::new(state);
        let replaced = self.parts.history.publish(self.latest.clone(), rollbacks);
        self.releaser.release(replaced, &self.oldest());
    }

    /// The oldest version that stays in memory.
    fn oldest(&self) -> Arc<State> {
        self.parts.history.timeline.oldest().loaded().unwrap_or(&self.latest).clone()
    }

    /// Publishes the state of a block that is in the log. No failure here undoes that block.
    /// The memory before the block decides, so that no block waits because of its own size.
    pub(super) fn after_commit(
        &mut self,
        mut state: State,
        entry: EntryPlace,
        memory_before: u64,
        is_first: bool,
    ) {
        let started = Instant::now();
        let mut delay = self.snapshotter.keep_pace(memory_before).then(|| started.elapsed());
        if let Err(error) = self.compact(&mut state, memory_before, delay.is_some()) {
            // The name of this label is released.
            telemetry::error("fold", &error);
            self.durability.fail(&error);
        }
        if self.parts.options.threads {
            self.prefaulter.prepare_next_block(state.trees().filter_map(|tree| tree.layers.last()));
        }
        let before = self.latest.clone();
        self.publish(state);
        if is_first {
            self.note_first_commit();
        }
        match self.start_due_snapshot(memory_before) {
            Ok(took) => delay = delay.into_iter().chain(took).reduce(|a, b| a + b),
            Err(error) => self.snapshotter.fail_to_start(self.latest.version, &error),
        }
        self.keeper.note([&before, &self.latest], entry);
        self.report_delay(delay, memory_before);
        self.gauges.report_if_due(&self.parts, &self.latest, started);
    }

    fn budget(&self) -> MemoryBudget {
        MemoryBudget(self.parts.options.memory_budget)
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
        let replaced = shed_bytes(&self.oldest(), state);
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

    /// A writer that has committed knows what to keep. A running job prunes when it ends.
    pub(super) fn note_first_commit(&mut self) {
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
        self.durability.check()?;
        self.snapshotter.discard_unfinished();
        let report = self.pruner.prune()?;
        self.keeper.tidy_up().map(|()| report)
    }
}
