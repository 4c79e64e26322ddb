//! When snapshot jobs start, and how the latest version moves onto their files.

use std::time::{Duration, Instant};

use super::{
    Upkeep,
    search_indexer::SearchIndexer,
    snapshotter::{Occasion, STEP_BYTES},
};
use crate::{
    Error, JobStatus, Result, SnapshotKind, SnapshotReport, compaction::make_room_for_snapshot,
    simulation, snapshot::JobHandle, state::State,
};

impl Upkeep {
    /// The one that the embedder may start.
    pub(in crate::db) fn snapshot_due(&self) -> Option<SnapshotKind> {
        let is_idle = self.stands_on_newest_snapshot() && self.snapshotter.job_aside().is_none();
        self.snapshotter.due(&self.latest).filter(|_| is_idle)
    }

    /// If memory was at the ceiling before the block and still is, the commit writes the whole
    /// snapshot itself. Then this returns how long that took.
    pub(super) fn start_due_snapshot(&mut self, memory_before: u64) -> Result<Option<Duration>> {
        let state = self.latest.clone();
        self.snapshotter.resume_unfinished(&state, &self.durability);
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
        let rollbacks = self.parts.history.timeline.rollbacks().0;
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

    pub(in crate::db) fn start_snapshot(
        &mut self,
        kind: Option<SnapshotKind>,
    ) -> Result<JobHandle> {
        self.snapshotter.collect_aside(self.latest.version, true);
        if kind == Some(SnapshotKind::Full) {
            // It may replace the directory in which an index is built.
            self.indexer = SearchIndexer::default();
        }
        self.start_job(Occasion::Request(kind))
    }

    fn start_job(&mut self, occasion: Occasion) -> Result<JobHandle> {
        self.durability.check()?;
        self.rebase_onto_finished_snapshot()?;
        if self.snapshotter.saving().is_none() {
            // The job's layers must stay in place, and an earlier compaction would replace them.
            self.compactor.cancel();
            let mut state = State::clone(&self.latest);
            if make_room_for_snapshot(&mut state)? {
                self.publish(state);
            }
        }
        self.snapshotter.start(self.latest.clone(), occasion, &self.durability)
    }

    pub(in crate::db) fn finish_snapshot(&mut self) -> Result<Option<SnapshotReport>> {
        let finished = self.finish_jobs();
        if self.indexer.is_running() && self.stands_on_newest_snapshot() {
            let mut state = State::clone(&self.latest);
            self.compactor.cancel();
            self.indexer.finish(&mut state);
            self.publish(state);
        }
        finished
    }

    /// Of two reports it returns that of the full snapshot, which ends last.
    fn finish_jobs(&mut self) -> Result<Option<SnapshotReport>> {
        let jobs = [self.snapshotter.job(), self.snapshotter.job_aside().cloned()];
        let [first, second] = jobs.map(|job| match job.map(|job| self.run_to_end(&job)) {
            None => self.rebase_onto_finished_snapshot().map(|()| None),
            Some(Err(Error::Cancelled)) => Ok(None),
            Some(finished) => finished.map(Some),
        });
        self.snapshotter.collect_aside(self.latest.version, true);
        first.and_then(|first| Ok(second?.or(first)))
    }

    /// Takes all steps of a job that are left, and moves the latest version onto its files.
    pub(in crate::db) fn run_to_end(&mut self, job: &JobHandle) -> Result<SnapshotReport> {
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
    pub(super) fn rebase_onto_finished_snapshot(&mut self) -> Result<()> {
        let current = self.latest.clone();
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
}
