//! Keeps the history index up to date and packs an archive's log, off the commit path.

mod backfill;
mod chores;
mod coverage;
mod run_files;
mod worker;

use std::sync::Arc;

pub(super) use chores::Chores;
use coverage::{Pace, is_batch_full};
use parking_lot::{Mutex, MutexGuard};
use worker::Worker;

use crate::{
    Result,
    db::parts::Parts,
    history::{BlockSummary, Roots},
    simulation::{self, Threshold},
    state::State,
    task::{Stop, Task},
    wal::EntryPlace,
};

/// Without a thread, a commit takes so many steps. More than one lets old blocks catch up.
const STEPS_PER_COMMIT: usize = 8;

/// The task makes the pages of new blocks at once if their entries have so many bytes.
const PAGES_DUE_BYTES: u64 = 64 << 10;
const MAX_AWAITED_BYTES: Threshold<u64> =
    Threshold::new("bytes whose pages are awaited", 8 << 20, 500);

/// For the blocks that have no pages yet. Only the `recent` ones may wait for the task, because their
/// trees are in memory anyway. Returns whether the task should be woken for them.
fn limit_held_trees(blocks: &[BlockSummary], recent: usize) -> bool {
    let (overdue, left) = blocks.split_at(blocks.len().saturating_sub(recent.max(1)));
    // The task may be at the oldest. That is worth waiting for unless it is large.
    let helped = blocks.iter().find(|block| !overdue.is_empty() && !block.pages.is_begun());
    let is_soon_done =
        |block: &&BlockSummary| !block.pages.is_begun() || block.bytes() < MAX_AWAITED_BYTES.get();
    for block in helped.into_iter().chain(overdue.iter().filter(is_soon_done)) {
        simulation::note("pages made by a commit");
        // Writing the run meets a failure again.
        drop(block.pages.records());
    }
    are_pages_due((left.len(), left.iter().map(BlockSummary::bytes).sum()), recent)
}

fn are_pages_due((blocks, bytes): (usize, u64), recent: usize) -> bool {
    2 * blocks >= recent || bytes >= PAGES_DUE_BYTES
}

pub(super) struct Keeper {
    parts: Arc<Parts>,
    chores: Arc<Chores>,
    /// Locked by the task for as long as that runs.
    worker: Arc<Mutex<Worker>>,
    task: Option<Task<()>>,
    /// Those of the latest version; `None` if the database keeps no index.
    roots: Option<Arc<Roots>>,
    is_closed: bool,
}

impl Keeper {
    /// It does nothing until it is [started](Self::start) or told of a block.
    pub(super) fn new(parts: Arc<Parts>, chores: Arc<Chores>, state: &State) -> Self {
        parts.history.past.sources.index.release();
        chores.reset(state.version);
        let worker = Worker::new(&parts, chores.clone(), state);
        let roots = worker.keeps_index().then(|| Arc::new(Roots::of(state)));
        Self {
            parts,
            chores,
            worker: Arc::new(Mutex::new(worker)),
            task: None,
            roots,
            is_closed: false,
        }
    }

    /// For the block that has just led from one state to the other.
    pub(super) fn note(&mut self, states: [&State; 2], place: EntryPlace) {
        let (index, version) = (&self.parts.history.past.sources.index, states[1].version);
        let mut needs_pages = false;
        if let Some(roots) = &mut self.roots {
            if !index.push(BlockSummary::new(states, place, roots)) {
                self.chores.ask_for_survey();
            }
            needs_pages =
                limit_held_trees(&index.without_pages(), self.parts.options.recent_versions);
            self.chores.note_commit(version);
        }
        if !self.start() {
            let mut worker = self.idle_worker();
            let _ =
                (0..STEPS_PER_COMMIT).all(|_| worker.step_and_report(Pace::Batched, &Stop::NEVER));
            worker.free_scratch();
        } else if needs_pages || is_batch_full(self.parts.history.past.sources.index.waiting()) {
            self.task.iter().for_each(Task::wake);
        }
    }

    /// Only while no task runs. It brings the worker up to date.
    fn idle_worker(&self) -> MutexGuard<'_, Worker> {
        let mut worker = self.worker.lock();
        worker.follow(self.parts.history.timeline.latest().chain);
        worker
    }

    /// Returns whether a thread does the work, if there is any.
    pub(super) fn start(&mut self) -> bool {
        if !self.parts.options.threads {
            return false;
        }
        if !self.chores.claim() {
            return true;
        }
        // The last one has nothing left to do but to end.
        self.task = None;
        drop(self.idle_worker());
        let worker = self.worker.clone();
        let task = Task::spawn("memiavl-history", move |stop| simulation::lock(&worker).run(stop));
        self.task = task.inspect_err(|_| self.chores.give_up_claim()).ok();
        self.task.is_some()
    }

    /// Waits for the step that is under way.
    pub(super) fn stop(&mut self) {
        self.task = None;
        self.chores.give_up_claim();
    }

    /// Does all that is left, on this thread.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.stop();
        self.idle_worker().finish(&self.parts.options.observer)
    }

    /// Does what a prune has left to do, on this thread.
    pub(super) fn tidy_up(&mut self) -> Result<()> {
        self.stop();
        let tidied = self.idle_worker().tidy_up();
        self.start();
        tidied
    }

    /// Only while it is stopped.
    pub(super) fn forget_packing(&mut self) {
        self.chores.pack_through().inspect(|&through| self.chores.end_packing(through));
    }

    pub(super) fn flush(&mut self) {
        self.stop();
        self.idle_worker().flush();
    }

    /// Until it is restarted. It still packs the log.
    #[cfg(feature = "backup")]
    pub(super) fn ignore_blocks(&mut self) {
        self.flush();
        self.roots = None;
    }

    /// For a writer that has loaded another state.
    pub(super) fn restart(&mut self, state: &State) {
        self.stop();
        *self = Self::new(self.parts.clone(), self.chores.clone(), state);
    }

    pub(super) fn close(&mut self) {
        if !std::mem::replace(&mut self.is_closed, true) {
            self.flush();
            self.parts.history.past.sources.index.release();
            self.parts.history.past.protection.expect_other_writers();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn task_is_woken_for_half_of_the_recent_versions_or_for_large_blocks() {
        let waiting = [(3, (64 << 10) - 1), (4, 0), (1, 64 << 10)];
        assert_eq!(waiting.map(|it| are_pages_due(it, 8)), [false, true, true]);
    }
}
