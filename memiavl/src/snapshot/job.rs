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
use snapshot_format::{Version, checkpoint::Checkpoint};

use super::{
    Description, HybridSnapshotManager, LayerCache, SnapshotKind, SnapshotPlan, SnapshotWriter,
    Unfinished, dir,
    gate::{Gate, Passage},
    load_state,
    unfinished::{load_source, remove_scaffolding},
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
    fn published(&self, version: Version, kind: SnapshotKind);
    fn failed(&self, version: Version, error: &Error, was_aside: bool);
}

/// What a job begins with.
pub(crate) struct JobWork {
    writer: SnapshotWriter,
    /// If `writer` only saves the source of a full snapshot: the plan of that, and the rollback count.
    then: Option<(SnapshotPlan, u64)>,
    /// If it runs beside a full snapshot.
    pub passage: Option<Passage>,
}

impl JobWork {
    pub(crate) fn plain(writer: SnapshotWriter) -> Self {
        Self { writer, then: None, passage: None }
    }

    /// A full snapshot that holds no memory after its first steps, and [can be resumed](Unfinished).
    pub(crate) fn long(
        manager: &HybridSnapshotManager,
        state: Arc<State>,
        [source, full]: [SnapshotPlan; 2],
        rollbacks: u64,
    ) -> Self {
        let writer = SnapshotWriter::of_source(manager.dir(), state, source);
        Self { writer, then: Some((full, rollbacks)), passage: None }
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

struct Running {
    work: JobWork,
    /// The budget that the source has taken.
    spent_before: u64,
    /// While it waits for its turn to be published.
    written: Option<Arc<Description>>,
    manager: HybridSnapshotManager,
    hooks: Box<dyn JobHooks>,
    started: Option<Instant>,
}

impl JobHandle {
    pub(crate) fn start(
        manager: &HybridSnapshotManager,
        work: JobWork,
        hooks: Box<dyn JobHooks>,
    ) -> Self {
        let (version, manager) = (work.writer.state.version, manager.clone());
        let running =
            Running { work, spent_before: 0, written: None, manager, hooks, started: None };
        Self::in_phase(version, Phase::Running(Box::new(running)))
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
        let step = || running.step(&self.0, budget.max(1), is_awaited);
        let (next, status) = match unwinding_as_error(step) {
            Ok(None) => {
                let progress = running.progress();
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
            Phase::Running(running) if may_resume && running.work.writer.can_be_resumed() => {}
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
    fn progress(&self) -> Progress {
        let Progress { stage, done, total } = self.work.writer.progress();
        Progress { stage, done: self.spent_before + done, total: self.spent_before + total }
    }

    fn step(
        &mut self,
        shared: &Shared,
        budget: u64,
        is_awaited: bool,
    ) -> Result<Option<(SnapshotReport, State)>> {
        if self.started.is_none() {
            self.started = Some(Instant::now());
            self.hooks.prepare()?;
        }
        if self.written.is_none() {
            self.written = self.work.writer.step(budget, is_awaited)?.map(Arc::new);
        }
        let Some(description) = self.written.clone() else { return Ok(None) };
        if let Some((plan, rollbacks)) = self.work.then.take() {
            self.copy_from(description, plan, rollbacks)?;
            shared.has_left_memory.store(true, Ordering::Release);
            return Ok(None);
        } else if !shared.gate.ask_to_publish() {
            simulation::note("full snapshot waits for the one beside it");
            return Ok(None);
        }
        self.publish(description, shared.gate.is_aside()).map(Some)
    }

    /// Begins the full snapshot, now that its source is written.
    fn copy_from(
        &mut self,
        source: Arc<Description>,
        plan: SnapshotPlan,
        rollbacks: u64,
    ) -> Result<()> {
        simulation::note("full snapshot copied from a source on disk");
        let (manager, db) = (&self.manager, self.manager.dir());
        let state = Arc::new(load_source(db, &source, &self.work.writer.state)?);
        manager.spare_unfinished(source.version, Some(source));
        (self.spent_before, self.written) = (self.progress().done, None);
        let writer = SnapshotWriter::new(db, state, plan, manager.config());
        self.work.writer = writer.resume_from(Checkpoint { rollbacks, ..Checkpoint::default() });
        Ok(())
    }

    fn publish(
        &mut self,
        description: Arc<Description>,
        is_aside: bool,
    ) -> Result<(SnapshotReport, State)> {
        let SnapshotWriter { state, staging, .. } = &self.work.writer;
        let is_current =
            !is_aside || self.manager.newest().is_none_or(|newest| newest.version < state.version);
        if is_current {
            // A snapshot of this version that is replaced may hold other files under the same names.
            self.manager.check_unpinned_from(state.version)?;
        }
        if self.work.writer.can_be_resumed() {
            remove_scaffolding(staging)?;
        }
        let cache = LayerCache::of(state).before(state.version);
        self.manager.publish(description.clone(), is_current)?;
        self.manager.release_unfinished(state.version);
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
        self.hooks.published(version, kind);
        Ok((report, saved))
    }

    fn abandon(self) {
        let Self { work: JobWork { writer, passage: _held_to_the_end, .. }, manager, .. } = self;
        let (staging, version) = (writer.staging.clone(), writer.state.version);
        drop(writer);
        if let Err(error) = dir::remove_staged(&staging) {
            tracing::warn!(%error, "an unfinished snapshot stays on disk until the next open");
        }
        manager.release_unfinished(version);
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
