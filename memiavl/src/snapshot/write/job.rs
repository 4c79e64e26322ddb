//! A snapshot that is being written, shared by the database and whoever drives it.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::Mutex;
use snapshot_format::Version;

use super::{
    gate::{Gate, Passage},
    job_work::{JobHooks, JobWork, Running, SnapshotReport, report},
    unfinished::load_source,
};
use crate::{
    Error, Progress, Result, simulation,
    snapshot::{Description, HybridSnapshotManager, SnapshotPlan, SnapshotWriter, Unfinished},
    state::State,
    task::{is_in_background, unwinding_as_error},
    telemetry,
};

/// A snapshot that is being written.
///
/// [`Db::start_snapshot`](crate::Db::start_snapshot) starts one without touching a file. Step it
/// on any thread; the commit after it has finished moves the database onto the new files.
/// Dropping it unfinished cancels it. If it falls so far behind that the
/// [memory budget](crate::Options::memory_budget) is at risk, commits also run its steps.
///
/// ```
/// use memiavl::{Db, JobStatus, Options};
/// # let dir = tempfile::tempdir()?;
/// let mut db = Db::open(&dir, Options::default().create_if_missing(true).threads(false))?;
/// db.commit(db.fork())?;
///
/// let mut job = db.start_snapshot(None)?;
/// while let JobStatus::Running(_) = job.step(1 << 20)? {
///     db.commit(db.fork())?;
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "dropping a job cancels it"]
pub struct SnapshotJob(pub(crate) JobHandle);

/// The status of a [`SnapshotJob`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum JobStatus {
    /// More steps are needed.
    Running(Progress),
    /// The snapshot is durable and current.
    Finished(SnapshotReport),
}

impl SnapshotJob {
    /// The version that is being written.
    pub fn version(&self) -> Version {
        self.0.version()
    }

    /// Writes about `budget` bytes, and at least one node. The first step also syncs the log, a
    /// step that ends a store syncs its files, and the last one publishes and prunes.
    pub fn step(&mut self, budget: u64) -> Result<JobStatus> {
        self.0.step_as(budget, false)
    }

    /// Stops the job and removes its files. Does nothing to a finished one.
    pub fn cancel(self) {}
}

impl Drop for SnapshotJob {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

impl fmt::Debug for SnapshotJob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SnapshotJob").field("version", &self.version()).finish_non_exhaustive()
    }
}

pub(crate) enum JobOutcome {
    /// The job's state, as the new snapshot holds it.
    Written(State),
    Failed,
    /// Cancelled, or there was nothing to write.
    Nothing,
}

#[derive(Clone)]
pub(crate) struct JobHandle(Arc<Shared>);

struct Shared {
    version: Version,
    cancelled: AtomicBool,
    may_resume: AtomicBool,
    phase: Mutex<Phase>,
    /// After the last step. Apart from the phase, which is locked throughout a step.
    progress: Mutex<Option<Progress>>,
    /// Whether it reads only files from now on.
    has_left_memory: AtomicBool,
    gate: Arc<Gate>,
}

enum Phase {
    Running(Box<Running>),
    /// The database takes the saved state, so that a finished job holds no layers.
    Finished(SnapshotReport, Option<State>),
    Failed(String),
    Cancelled,
}

impl JobHandle {
    pub(crate) fn start(
        manager: &HybridSnapshotManager,
        work: JobWork,
        hooks: Box<dyn JobHooks>,
    ) -> Self {
        let running = Running::new(manager, work, hooks);
        Self::in_phase(running.version(), Phase::Running(Box::new(running)))
    }

    /// Goes on with the full snapshot of an earlier writer. It is aside from the start.
    pub(crate) fn resume(
        manager: &HybridSnapshotManager,
        unfinished: &Unfinished,
        latest: &State,
        hooks: Box<dyn JobHooks>,
    ) -> Result<Self> {
        let source = Arc::new(load_source(manager.dir(), &unfinished.source, latest)?);
        let writer =
            SnapshotWriter::new(manager.dir(), source, SnapshotPlan::FULL, manager.config());
        let writer = writer.resume_from(unfinished.checkpoint.clone());
        let job = Self::start(manager, JobWork::plain(writer), hooks);
        job.0.gate.set_aside();
        Ok(job)
    }

    /// The job for a snapshot that exists.
    pub(crate) fn existing(
        manager: &HybridSnapshotManager,
        description: &Description,
    ) -> Result<Self> {
        let report = SnapshotReport { existed: true, ..report(manager, description)? };
        Ok(Self::in_phase(description.version, Phase::Finished(report, None)))
    }

    fn in_phase(version: Version, phase: Phase) -> Self {
        Self(Arc::new(Shared {
            version,
            cancelled: false.into(),
            may_resume: false.into(),
            phase: Mutex::new(phase),
            progress: Mutex::new(None),
            has_left_memory: false.into(),
            gate: Arc::default(),
        }))
    }

    pub(crate) fn version(&self) -> Version {
        self.0.version
    }

    /// `None` before the first step has ended. Does not wait for a step.
    pub(crate) fn progress(&self) -> Option<Progress> {
        *self.0.progress.lock()
    }

    /// Does not wait for a step.
    pub(crate) fn has_ended(&self) -> bool {
        self.0.phase.try_lock().is_some_and(|phase| !matches!(*phase, Phase::Running(_)))
    }

    pub(crate) fn has_left_memory(&self) -> bool {
        self.0.has_left_memory.load(Ordering::Acquire)
    }

    /// For a full snapshot: lets an incremental one run beside it, unless it is about to end.
    pub(crate) fn make_way(&self, manager: &HybridSnapshotManager) -> Option<Passage> {
        let passage = self.0.gate.open_for_incremental()?;
        manager.spare_staging(self.version());
        Some(passage)
    }

    /// Whether its steps do nothing until the snapshot beside it has ended.
    pub(crate) fn is_held_up(&self) -> bool {
        self.0.gate.holds_up()
    }

    /// Work in the background leaves the other cores to the commits.
    pub(crate) fn step(&self, budget: u64) -> Result<JobStatus> {
        self.step_as(budget, !is_in_background())
    }

    fn step_as(&self, budget: u64, is_awaited: bool) -> Result<JobStatus> {
        if self.0.cancelled.load(Ordering::Acquire) {
            self.carry_out_stop();
        }
        let mut phase = simulation::lock(&self.0.phase);
        let mut running = match std::mem::replace(&mut *phase, Phase::Cancelled) {
            Phase::Running(running) => running,
            ended => {
                *phase = ended;
                return match &*phase {
                    Phase::Finished(report, _) => Ok(JobStatus::Finished(report.clone())),
                    Phase::Failed(cause) => {
                        Err(Error::SnapshotFailed { version: self.version(), cause: cause.clone() })
                    }
                    _ => Err(Error::Cancelled),
                };
            }
        };
        let step = || running.step(&self.0.gate, budget.max(1), is_awaited);
        let (next, status) = match unwinding_as_error(step) {
            Ok(None) => {
                let progress = running.progress();
                self.0.has_left_memory.store(running.can_be_resumed(), Ordering::Release);
                *self.0.progress.lock() = Some(progress);
                (Phase::Running(running), Ok(JobStatus::Running(progress)))
            }
            Ok(Some((report, saved))) => {
                (Phase::Finished(report.clone(), Some(saved)), Ok(JobStatus::Finished(report)))
            }
            Err(error) => {
                telemetry::error("snapshot", &error);
                running.hooks.failed(self.version(), &error, self.0.gate.is_aside());
                running.abandon();
                (Phase::Failed(error.to_string()), Err(error))
            }
        };
        *phase = next;
        status
    }

    /// Waits for at most the step that is under way.
    pub(crate) fn cancel(&self) {
        self.stop(false);
    }

    /// Like [`cancel`](Self::cancel), but leaves the files of a snapshot that can be resumed.
    pub(crate) fn suspend(&self) {
        self.stop(true);
    }

    fn stop(&self, may_resume: bool) {
        self.0.may_resume.store(may_resume, Ordering::Release);
        self.0.cancelled.store(true, Ordering::Release);
        self.carry_out_stop();
    }

    fn carry_out_stop(&self) {
        let mut phase = simulation::lock(&self.0.phase);
        let may_resume = self.0.may_resume.load(Ordering::Acquire);
        match std::mem::replace(&mut *phase, Phase::Cancelled) {
            Phase::Running(running) if may_resume && running.can_be_resumed() => {}
            Phase::Running(running) => running.abandon(),
            ended => *phase = ended,
        }
    }

    /// How the job ended, if it has.
    pub(crate) fn outcome(&self, wait_for_step: bool) -> Option<JobOutcome> {
        let mut phase = if wait_for_step {
            simulation::lock(&self.0.phase)
        } else {
            self.0.phase.try_lock()?
        };
        match &mut *phase {
            Phase::Running(_) => None,
            Phase::Finished(_, saved) => {
                Some(saved.take().map_or(JobOutcome::Nothing, JobOutcome::Written))
            }
            Phase::Failed(_) => Some(JobOutcome::Failed),
            Phase::Cancelled => Some(JobOutcome::Nothing),
        }
    }
}
