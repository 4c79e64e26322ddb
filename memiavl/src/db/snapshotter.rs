//! Starts snapshot jobs, runs them in the background and collects their results.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use snapshot_format::Version;

use super::{
    health::HealthMonitor,
    memory_budget::{MemoryBudget, Pace},
    prune::Pruner,
};
use crate::{
    Error, HealthProblem, HybridSnapshotManager, JobStatus, Result, SnapshotKind,
    compaction::Rebase,
    simulation::{self, Threshold},
    snapshot::{JobHandle, JobHooks, JobOutcome},
    state::State,
    task::{Stop, Task},
    telemetry,
    wal::Durability,
};

/// A step takes a few milliseconds, which is how long cancelling waits.
pub(super) const STEP_BYTES: Threshold<u64> =
    Threshold::new("bytes of a job's step", 4 << 20, 3000);
// A failed snapshot is tried again after this many blocks, doubling up to the maximum.
const FIRST_RETRY_BLOCKS: Version = 8;
const MAX_RETRY_BLOCKS: Version = 1024;

pub(super) struct Snapshotter {
    manager: HybridSnapshotManager,
    health: Arc<HealthMonitor>,
    pruner: Arc<Pruner>,
    budget: MemoryBudget,
    /// That of the last job. It holds until the rebase onto its snapshot is complete.
    pub pace: Pace,
    running: Option<Running>,
    retry_blocks: Version,
    not_before: Version,
}

struct Running {
    job: JobHandle,
    state: Arc<State>,
    driver: Driver,
}

/// Who takes a job's steps.
enum Driver {
    Caller,
    Thread {
        _task: Task<()>,
    },
    /// No thread could be started.
    Commits,
}

struct Hooks {
    health: Arc<HealthMonitor>,
    log: Arc<Durability>,
    pruner: Arc<Pruner>,
    may_prune: bool,
}

impl JobHooks for Hooks {
    fn prepare(&self) -> Result<()> {
        self.pruner.prune_if_overdue();
        self.log.sync()
    }

    fn published(&self) {
        self.pruner.after_snapshot(self.may_prune);
        let mut vitals = self.health.vitals();
        (vitals.running_snapshot, vitals.failed_snapshot, vitals.fallback) = (None, None, None);
    }

    fn failed(&self, version: Version, error: &Error) {
        report_failure(&self.health, version, error);
    }
}

fn report_failure(health: &HealthMonitor, version: Version, error: &Error) {
    let mut vitals = health.vitals();
    vitals.running_snapshot = None;
    vitals.failed_snapshot =
        Some(HealthProblem::SnapshotFailed { version, error: error.to_string() });
}

impl Snapshotter {
    pub(super) fn new(
        manager: HybridSnapshotManager,
        health: Arc<HealthMonitor>,
        pruner: Arc<Pruner>,
        budget: MemoryBudget,
    ) -> Self {
        let (pace, retry_blocks) = (budget.pace(0), FIRST_RETRY_BLOCKS);
        Self { manager, health, pruner, budget, pace, running: None, retry_blocks, not_before: 0 }
    }

    /// The state that is being written.
    pub(super) fn saving(&self) -> Option<&State> {
        self.running.as_ref().map(|running| &*running.state)
    }

    pub(super) fn job(&self) -> Option<JobHandle> {
        self.running.as_ref().map(|running| running.job.clone())
    }

    /// The snapshot that the schedule or the memory budget asks for.
    pub(super) fn due(&self, state: &State) -> Option<SnapshotKind> {
        if self.running.is_some() || state.version < self.not_before {
            return None;
        }
        let early = || {
            let plan = self.manager.plan(state.version, None);
            plan.filter(|_| self.budget.is_exceeded_by(state.memory_bytes()))
        };
        self.manager.due(state.version).or_else(|| early().map(|plan| plan.kind()))
    }

    pub(super) fn start(
        &mut self,
        state: Arc<State>,
        kind: Option<SnapshotKind>,
        log: &Arc<Durability>,
        may_prune: bool,
    ) -> Result<JobHandle> {
        if let Some(running) = &self.running {
            return Err(Error::SnapshotRunning { version: running.job.version() });
        }
        let manager = &self.manager;
        let Some(plan) = manager.plan(state.version, kind) else {
            let newest = manager
                .newest()
                .ok_or_else(|| Error::NotFound { path: manager.dir().to_owned() })?;
            return JobHandle::existing(manager, &newest);
        };
        manager.check_unpinned_from(state.version)?;
        state.trees().for_each(|tree| tree.layers.freeze());
        let (health, pruner) = (self.health.clone(), self.pruner.clone());
        let hooks = Hooks { health, log: log.clone(), pruner, may_prune };
        let job = JobHandle::start(manager, state.clone(), plan, Box::new(hooks));
        self.health.vitals().running_snapshot = Some(state.version);
        self.pace = self.budget.pace(state.memory_bytes());
        self.running = Some(Running { job: job.clone(), state, driver: Driver::Caller });
        Ok(job)
    }

    /// Hands the running job to a thread or, if there is none to be had, to the next commits.
    pub(super) fn run_in_background(&mut self, bytes_per_second: u64) {
        let Some(running) = &mut self.running else { return };
        let job = running.job.clone();
        let task = Task::spawn("memiavl-snapshot", move |stop| drive(&job, bytes_per_second, stop));
        running.driver = match task {
            Ok(_task) => Driver::Thread { _task },
            Err(error) => {
                tracing::warn!(%error, "cannot start a snapshot thread, so each commit writes one step of the snapshot");
                Driver::Commits
            }
        };
    }

    /// Takes the steps of the running job that a commit must, with `memory_bytes` in memory.
    /// Returns whether the memory budget asked for any.
    ///
    /// Waiting for the job's driver instead could wait for the very thread that commits.
    pub(super) fn keep_pace(&self, memory_bytes: u64) -> bool {
        let Some(Running { job, driver, .. }) = &self.running else { return false };
        // A failure stays with the job, and `collect` finds it there.
        let step = |bytes| matches!(job.step(bytes), Ok(JobStatus::Running(_)));
        if matches!(driver, Driver::Commits) {
            simulation::note("snapshot without a thread");
            step(STEP_BYTES.get());
        }
        let is_behind = || self.pace.is_behind(job.progress(), memory_bytes);
        let was_behind = is_behind() && !job.has_ended();
        while was_behind && step(STEP_BYTES.get() / 4) && is_behind() {}
        was_behind
    }

    /// Takes the result of a job that has ended. `version` is the latest.
    pub(super) fn collect(&mut self, version: Version, wait_for_step: bool) -> Option<Rebase> {
        let outcome = self.running.as_ref()?.job.outcome(wait_for_step)?;
        let ended = self.forget()?;
        match outcome {
            JobOutcome::Written(saved) => {
                self.forget_failures();
                return Some(Rebase::between(&ended.state, &saved));
            }
            JobOutcome::Failed => {
                simulation::note("snapshot failed");
                self.postpone(version);
            }
            JobOutcome::Nothing => simulation::note("snapshot cancelled"),
        }
        None
    }

    /// For a due snapshot that could not even be started.
    pub(super) fn fail_to_start(&mut self, version: Version, error: &Error) {
        telemetry::error("snapshot", error);
        report_failure(&self.health, version, error);
        self.postpone(version);
    }

    fn postpone(&mut self, version: Version) {
        self.not_before = version.saturating_add(self.retry_blocks);
        self.retry_blocks = MAX_RETRY_BLOCKS.min(2 * self.retry_blocks);
    }

    pub(super) fn forget_failures(&mut self) {
        (self.retry_blocks, self.not_before) = (FIRST_RETRY_BLOCKS, 0);
    }

    pub(super) fn cancel(&mut self) {
        if let Some(running) = &self.running {
            running.job.cancel();
        }
        self.forget();
    }

    fn forget(&mut self) -> Option<Running> {
        self.health.vitals().running_snapshot = None;
        self.running.take()
    }
}

impl Drop for Snapshotter {
    fn drop(&mut self) {
        self.cancel();
    }
}

fn drive(job: &JobHandle, bytes_per_second: u64, stop: &Stop) -> Result<()> {
    let (started, step) = (Instant::now(), STEP_BYTES.get());
    let budget = if bytes_per_second == 0 { step } else { step.min(bytes_per_second / 10) };
    while let JobStatus::Running(progress) = job.step(budget)? {
        let earned = progress
            .done
            .saturating_mul(1000)
            .checked_div(bytes_per_second)
            .map(Duration::from_millis);
        stop.check()?;
        while let Some(ahead) = earned.and_then(|earned| earned.checked_sub(started.elapsed())) {
            stop.sleep(Some(ahead))?;
        }
    }
    Ok(())
}
