//! One snapshot from start to publication, shared by the database and whoever drives it.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::Serialize;
use snapshot_format::Version;

use super::{
    Description, HybridSnapshotManager, LayerCache, SnapshotKind, SnapshotPlan, SnapshotWriter,
    dir, load_state,
};
use crate::{
    Error, Progress, Result, simulation,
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

/// A finished snapshot.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SnapshotReport {
    /// Its version.
    pub version: Version,
    /// Whether it is full or incremental.
    pub kind: SnapshotKind,
    /// The version of the base, if the snapshot is incremental.
    pub base_version: Option<Version>,
    /// How many nodes were written for it. Hard-linked stores are not counted.
    pub modified_nodes: u64,
    /// The size of the files in its directory.
    pub bytes: u64,
    /// Whether it was there already, so that nothing was written now.
    pub existed: bool,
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

/// What a job needs of the rest of the database.
pub(crate) trait JobHooks: Send {
    /// Called before the first file is written. Makes the log durable through the job's version.
    fn prepare(&self) -> Result<()>;
    /// Called once the snapshot is current.
    fn published(&self);
    fn failed(&self, version: Version, error: &Error);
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
    phase: Mutex<Phase>,
    /// After the last step. Apart from the phase, which is locked throughout a step.
    progress: Mutex<Option<Progress>>,
}

enum Phase {
    Running(Box<Running>),
    /// The database takes the saved state, so that a finished job holds no layers.
    Finished(SnapshotReport, Option<State>),
    Failed(String),
    Cancelled,
}

struct Running {
    writer: SnapshotWriter,
    manager: HybridSnapshotManager,
    hooks: Box<dyn JobHooks>,
    started: Option<Instant>,
}

impl JobHandle {
    pub(crate) fn start(
        manager: &HybridSnapshotManager,
        state: Arc<State>,
        plan: SnapshotPlan,
        hooks: Box<dyn JobHooks>,
    ) -> Self {
        let version = state.version;
        let writer = SnapshotWriter::new(manager.dir(), state, plan, manager.config());
        Self::in_phase(
            version,
            Phase::Running(Box::new(Running {
                writer,
                manager: manager.clone(),
                hooks,
                started: None,
            })),
        )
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
            phase: Mutex::new(phase),
            progress: Mutex::new(None),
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

    /// Work in the background leaves the other cores to the commits.
    pub(crate) fn step(&self, budget: u64) -> Result<JobStatus> {
        self.step_as(budget, !is_in_background())
    }

    fn step_as(&self, budget: u64, is_awaited: bool) -> Result<JobStatus> {
        if self.0.cancelled.load(Ordering::Acquire) {
            self.cancel();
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
        let (next, status) = match unwinding_as_error(|| running.step(budget.max(1), is_awaited)) {
            Ok(None) => {
                let progress = running.writer.progress();
                *self.0.progress.lock() = Some(progress);
                (Phase::Running(running), Ok(JobStatus::Running(progress)))
            }
            Ok(Some((report, saved))) => {
                (Phase::Finished(report.clone(), Some(saved)), Ok(JobStatus::Finished(report)))
            }
            Err(error) => {
                telemetry::error("snapshot", &error);
                running.hooks.failed(self.version(), &error);
                running.abandon();
                (Phase::Failed(error.to_string()), Err(error))
            }
        };
        *phase = next;
        status
    }

    /// Waits for at most the step that is under way.
    pub(crate) fn cancel(&self) {
        self.0.cancelled.store(true, Ordering::Release);
        let mut phase = simulation::lock(&self.0.phase);
        match std::mem::replace(&mut *phase, Phase::Cancelled) {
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

impl Running {
    fn step(&mut self, budget: u64, is_awaited: bool) -> Result<Option<(SnapshotReport, State)>> {
        if self.started.is_none() {
            self.started = Some(Instant::now());
            self.hooks.prepare()?;
        }
        let Some(description) = self.writer.step(budget, is_awaited)?.map(Arc::new) else {
            return Ok(None);
        };
        let state = &self.writer.state;
        // A snapshot of this version that is replaced may hold other files under the same names.
        self.manager.check_unpinned_from(state.version)?;
        let cache = LayerCache::of(state).before(state.version);
        self.manager.publish(description.clone())?;
        let saved = load_state(
            &description,
            &dir::path(self.manager.dir(), state.version),
            state.chain,
            &cache,
        )
        .inspect_err(|error| self.manager.mark_broken(state.version, error))?;
        let report = report(&self.manager, &description)?;
        let SnapshotReport { version, kind, base_version, modified_nodes, bytes, .. } = report;
        let took = self.started.map_or(Duration::ZERO, |started| started.elapsed());
        tracing::info!(version, %kind, base_version, modified_nodes, bytes, ?took, "wrote a snapshot");
        telemetry::snapshot_written(kind.to_string(), took, bytes, modified_nodes);
        telemetry::chain_depth(saved.chain_depth());
        self.hooks.published();
        Ok(Some((report, saved)))
    }

    fn abandon(self) {
        let staging = self.writer.staging.clone();
        drop(self);
        if let Err(error) = dir::remove_staged(&staging) {
            tracing::warn!(%error, "an unfinished snapshot stays on disk until the next open");
        }
    }
}

fn report(manager: &HybridSnapshotManager, description: &Description) -> Result<SnapshotReport> {
    let info = manager.info(description)?;
    Ok(SnapshotReport {
        version: info.version,
        kind: info.kind,
        base_version: info.base_version,
        modified_nodes: description.trees.iter().map(|tree| tree.modified_nodes).sum(),
        bytes: info.bytes,
        existed: false,
    })
}
