//! Starts snapshot jobs, runs them in the background and collects their results.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use snapshot_format::Version;

use crate::{
    Error, HealthProblem, JobStatus, Reader, Result, SnapshotKind,
    snapshot::{JobHandle, JobHooks, JobOutcome},
    state::{Rebase, State},
    task::{Stop, Task},
    wal::Durability,
};

/// A step takes a few milliseconds, which is how long cancelling waits.
pub(super) const STEP_BYTES: u64 = 4 << 20;
// A failed snapshot is tried again after this many blocks, doubling up to the maximum.
const FIRST_RETRY_BLOCKS: Version = 8;
const MAX_RETRY_BLOCKS: Version = 1024;

pub(super) struct Snapshotter {
    reader: Reader,
    running: Option<Running>,
    /// Off for a maintenance run that has not been told what to keep.
    pub may_prune: Arc<AtomicBool>,
    retry_blocks: Version,
    not_before: Version,
}

struct Running {
    job: JobHandle,
    state: Arc<State>,
    background: Option<Task<()>>,
}

struct Hooks {
    reader: Reader,
    log: Arc<Durability>,
    may_prune: Arc<AtomicBool>,
}

impl JobHooks for Hooks {
    fn sync_log(&self) -> Result<()> {
        self.log.sync()
    }

    fn published(&self) {
        if self.may_prune.load(Ordering::Acquire) {
            // The snapshot stands either way, and `health` shows the failure.
            let _ = self.reader.prune();
        }
        let mut vitals = self.reader.0.vitals.lock();
        (vitals.running_snapshot, vitals.failed_snapshot, vitals.fallback) = (None, None, None);
    }

    fn failed(&self, version: Version, error: &Error) {
        let mut vitals = self.reader.0.vitals.lock();
        vitals.running_snapshot = None;
        vitals.failed_snapshot =
            Some(HealthProblem::SnapshotFailed { version, error: error.to_string() });
    }
}

impl Snapshotter {
    pub(super) fn new(reader: Reader, may_prune: bool) -> Self {
        Self {
            reader,
            running: None,
            may_prune: Arc::new(may_prune.into()),
            retry_blocks: FIRST_RETRY_BLOCKS,
            not_before: 0,
        }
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
        let (manager, budget) = (&self.reader.0.manager, self.reader.0.options.memory_budget);
        if self.running.is_some() || state.version < self.not_before {
            return None;
        }
        let early = || {
            manager
                .plan(state.version, None)
                .filter(|_| budget > 0 && state.memory_bytes() > budget)
        };
        manager.due(state.version).or_else(|| early().map(|plan| plan.kind()))
    }

    pub(super) fn start(
        &mut self,
        state: Arc<State>,
        kind: Option<SnapshotKind>,
        log: &Arc<Durability>,
    ) -> Result<JobHandle> {
        if let Some(running) = &self.running {
            return Err(Error::SnapshotRunning { version: running.job.version() });
        }
        let manager = &self.reader.0.manager;
        let Some(plan) = manager.plan(state.version, kind) else {
            let newest = manager
                .newest()
                .ok_or_else(|| Error::NotFound { path: manager.dir().to_owned() })?;
            return JobHandle::existing(manager, &newest);
        };
        manager.check_unpinned_from(state.version)?;
        let hooks = Hooks {
            reader: self.reader.clone(),
            log: log.clone(),
            may_prune: self.may_prune.clone(),
        };
        let job = JobHandle::start(manager, state.clone(), plan, Box::new(hooks));
        self.reader.0.vitals.lock().running_snapshot = Some(state.version);
        self.running = Some(Running { job: job.clone(), state, background: None });
        Ok(job)
    }

    /// Hands the running job to a thread.
    pub(super) fn run_in_background(&mut self) -> Result<()> {
        let Some(running) = &mut self.running else { return Ok(()) };
        let (job, rate) = (running.job.clone(), self.reader.0.options.snapshot_bytes_per_second);
        match Task::spawn("memiavl-snapshot", move |stop| drive(&job, rate, stop)) {
            Ok(task) => running.background = Some(task),
            Err(error) => {
                self.cancel();
                return Err(error);
            }
        }
        Ok(())
    }

    /// Takes the result of a job that has ended. `version` is the latest.
    pub(super) fn collect(&mut self, version: Version, wait_for_step: bool) -> Option<Rebase> {
        let outcome = self.running.as_ref()?.job.outcome(wait_for_step)?;
        self.forget();
        match outcome {
            JobOutcome::Written(rebase) => {
                self.forget_failures();
                return Some(rebase);
            }
            JobOutcome::Failed => {
                self.not_before = version.saturating_add(self.retry_blocks);
                self.retry_blocks = MAX_RETRY_BLOCKS.min(2 * self.retry_blocks);
            }
            JobOutcome::Nothing => {}
        }
        None
    }

    pub(super) fn forget_failures(&mut self) {
        (self.retry_blocks, self.not_before) = (FIRST_RETRY_BLOCKS, 0);
    }

    pub(super) fn cancel(&mut self) {
        self.running.iter().for_each(|running| running.job.cancel());
        self.forget();
    }

    fn forget(&mut self) {
        self.running = None;
        self.reader.0.vitals.lock().running_snapshot = None;
    }
}

impl Drop for Snapshotter {
    fn drop(&mut self) {
        self.cancel();
    }
}

fn drive(job: &JobHandle, bytes_per_second: u64, stop: &Stop) -> Result<()> {
    let started = Instant::now();
    let budget =
        if bytes_per_second == 0 { STEP_BYTES } else { STEP_BYTES.min(bytes_per_second / 10) };
    while let JobStatus::Running(progress) = job.step(budget)? {
        let earned = progress
            .done
            .saturating_mul(1000)
            .checked_div(bytes_per_second)
            .map(Duration::from_millis);
        stop.check()?;
        while let Some(ahead) = earned.and_then(|earned| earned.checked_sub(started.elapsed())) {
            thread::park_timeout(ahead);
            stop.check()?;
        }
    }
    Ok(())
}
