//! Starts snapshot jobs, runs them in the background and collects their results.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use snapshot_format::Version;

use super::{
    job_hooks::{Hooks, report_failure},
    memory_budget::{MemoryBudget, Pace},
    prune::Pruner,
    retry::Retry,
};
use crate::{
    Error, HybridSnapshotManager, JobStatus, Result, SnapshotKind,
    compaction::Rebase,
    db::{health::HealthMonitor, parts::Parts},
    simulation::{self, Threshold},
    snapshot::{
        JobHandle, JobOutcome, JobWork, LayerCache, Passage, SnapshotPlan, SnapshotWriter,
        Unfinished, dir, has_overgrown_chain, is_long, load_state, rewritten_bytes,
    },
    state::State,
    task::{Stop, Task},
    telemetry,
    wal::Durability,
};

/// A step takes a few milliseconds, which is how long cancelling waits.
pub(super) const STEP_BYTES: Threshold<u64> =
    Threshold::new("bytes of a job's step", 4 << 20, 3000);
/// Saving its source pays for a full snapshot that is this many times the nodes in memory.
const FULL_PER_SOURCE: Threshold<u64> = Threshold::new("full bytes for a source's", 4, 0);
/// How often a full snapshot that is written looks whether the one beside it has ended.
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(20);

pub(super) struct Snapshotter {
    manager: HybridSnapshotManager,
    health: Arc<HealthMonitor>,
    pruner: Arc<Pruner>,
    budget: MemoryBudget,
    /// Whether due snapshots get a thread, and how fast that may write.
    pub in_background: bool,
    bytes_per_second: u64,
    /// That of the last job. It holds until the rebase onto its snapshot is complete.
    pub pace: Pace,
    running: Option<Running>,
    aside: Aside,
    retry: Retry,
    /// For a full snapshot that has failed aside. Incremental ones go on meanwhile.
    full_retry: Retry,
}

/// A full snapshot that the latest version does not wait for. Incremental ones run beside it.
#[derive(Default)]
enum Aside {
    #[default]
    None,
    /// An earlier writer has left it. It goes on after the first commit.
    Unfinished(Unfinished),
    Running {
        job: JobHandle,
        _driver: Driver,
    },
    /// It is published. The next snapshot moves the latest version onto it.
    AwaitsGraft,
}

struct Running {
    job: JobHandle,
    state: Arc<State>,
    driver: Driver,
    /// Whether it is a full snapshot that could have incremental ones beside it.
    may_go_aside: bool,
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

/// Why a snapshot is started.
pub(super) enum Occasion {
    Request(Option<SnapshotKind>),
    /// It is due. A commit that must wait for it `is_awaited`.
    Due {
        beside: Option<Passage>,
        is_awaited: bool,
        rollbacks: u64,
    },
}

impl Snapshotter {
    pub(super) fn new(parts: &Parts, pruner: Arc<Pruner>, unfinished: Option<Unfinished>) -> Self {
        let Parts { manager, health, options, .. } = parts;
        let budget = MemoryBudget(options.memory_budget);
        Self {
            manager: manager.clone(),
            health: health.clone(),
            pruner,
            budget,
            in_background: options.background_snapshots && options.threads,
            bytes_per_second: options.snapshot_bytes_per_second,
            pace: budget.pace(0),
            running: None,
            aside: unfinished.map_or(Aside::None, Aside::Unfinished),
            retry: Retry::default(),
            full_retry: Retry::default(),
        }
    }

    /// The state that is being written, and that the latest version will be moved onto.
    pub(super) fn saving(&self) -> Option<&State> {
        self.running.as_ref().map(|running| &*running.state)
    }

    pub(super) fn job(&self) -> Option<JobHandle> {
        self.running.as_ref().map(|running| running.job.clone())
    }

    pub(super) fn job_aside(&self) -> Option<&JobHandle> {
        match &self.aside {
            Aside::Running { job, .. } => Some(job),
            _ => None,
        }
    }

    fn is_graft_due(&self) -> bool {
        matches!(self.aside, Aside::AwaitsGraft)
    }

    fn take_unfinished(&mut self, is_wanted: impl Fn(&Unfinished) -> bool) -> Option<Unfinished> {
        match std::mem::take(&mut self.aside) {
            Aside::Unfinished(unfinished) if is_wanted(&unfinished) => return Some(unfinished),
            other => self.aside = other,
        }
        None
    }

    /// The full snapshot beside which an incremental one could start now.
    fn full_that_makes_way(&self) -> Option<&JobHandle> {
        let Some(Running { job, state, driver, may_go_aside }) = &self.running else {
            return self.job_aside();
        };
        let holds_little = job.has_left_memory() || self.budget.is_little(state.memory_bytes());
        (*may_go_aside && holds_little && matches!(driver, Driver::Thread { .. })).then_some(job)
    }

    /// The snapshot that the schedule or the memory budget asks for.
    pub(super) fn due(&self, state: &State) -> Option<SnapshotKind> {
        let (version, is_over_budget) =
            (state.version, || self.budget.is_exceeded_by(state.memory_bytes()));
        let full_waits = self.running.is_none() && self.full_retry.holds_back(version);
        let full = self.full_that_makes_way().map(JobHandle::version).or(full_waits.then_some(0));
        if self.retry.holds_back(version) {
            return None;
        } else if let Some(full) = full {
            let is_due = is_over_budget() || self.manager.is_due_beside(full, version);
            let is_possible = || version > full && self.incremental_plan(version).is_some();
            return (is_due && is_possible()).then_some(SnapshotKind::Incremental);
        } else if self.running.is_some() {
            return None;
        }
        let early =
            || self.manager.plan(version, None).filter(|_| is_over_budget() || self.is_graft_due());
        self.manager.due(version).or_else(|| early().map(|plan| plan.kind()))
    }

    fn incremental_plan(&self, version: Version) -> Option<SnapshotPlan> {
        let plan = self.manager.plan(version, Some(SnapshotKind::Incremental))?;
        let is_allowed = self.manager.config().incremental_interval > 0;
        let plan = SnapshotPlan { insist_on_deltas: false, ..plan };
        (is_allowed && plan.base_version.is_some()).then_some(plan)
    }

    /// For a due snapshot. Sets a running full one aside, or returns `Err` if that is about to end.
    pub(super) fn make_way(&mut self) -> Result<Option<Passage>, ()> {
        let Some(full) = self.full_that_makes_way() else { return Ok(None) };
        let passage = full.make_way(&self.manager).ok_or(())?;
        if let Some(Running { job, driver, .. }) = self.running.take() {
            simulation::note("full snapshot set aside");
            self.aside = Aside::Running { job, _driver: driver };
        }
        Ok(Some(passage))
    }

    fn plan(&self, state: &State, occasion: &Occasion) -> Option<SnapshotPlan> {
        let (manager, version) = (&self.manager, state.version);
        let (beside, is_awaited) = match occasion {
            Occasion::Request(kind) => return manager.plan(version, *kind),
            Occasion::Due { beside, is_awaited, .. } => (beside, is_awaited),
        };
        let scheduled = manager.plan(version, None)?;
        if !self.in_background {
            return Some(scheduled);
        }
        let is_graft = self.is_graft_due() || manager.has_unused_full();
        let plan = if beside.is_some()
            || self.full_retry.holds_back(version)
            || (*is_awaited && is_long(rewritten_bytes(state)))
        {
            self.incremental_plan(version).unwrap_or(scheduled)
        } else if !is_awaited && !is_graft && has_overgrown_chain(state) {
            simulation::note("full snapshot for a long chain");
            manager.plan(version, Some(SnapshotKind::Full))?
        } else {
            scheduled
        };
        Some(SnapshotPlan { defers_rewrites: true, ..plan })
    }

    /// The last full snapshot, if the plan stands on it and a store of `state` does not yet.
    fn full_to_graft_onto(&self, state: &State, plan: SnapshotPlan) -> Result<Option<State>> {
        let version = plan.last_full_version;
        let is_needed = plan.base_version == Some(version)
            && state
                .trees()
                .filter_map(|tree| tree.full_layer())
                .any(|it| it.1.id.version < version);
        let Some(full) = self.manager.usable_at(version).filter(|_| is_needed) else {
            return Ok(None);
        };
        let path = dir::path(self.manager.dir(), version);
        let loaded = load_state(&full, &path, state.chain, &LayerCache::of(state));
        loaded.inspect_err(|error| self.manager.mark_broken(&full, error)).map(Some)
    }

    fn hooks(&self, log: &Arc<Durability>, may_prune: bool) -> Box<Hooks> {
        let (health, pruner) = (self.health.clone(), self.pruner.clone());
        Box::new(Hooks { health, log: log.clone(), pruner, may_prune })
    }

    pub(super) fn start(
        &mut self,
        state: Arc<State>,
        occasion: Occasion,
        log: &Arc<Durability>,
    ) -> Result<JobHandle> {
        let is_beside = matches!(occasion, Occasion::Due { beside: Some(_), .. });
        if let Some(job) = self.job().as_ref().or(self.job_aside().filter(|_| !is_beside)) {
            return Err(Error::SnapshotRunning { version: job.version() });
        }
        let (manager, version) = (self.manager.clone(), state.version);
        let Some(plan) = self.plan(&state, &occasion) else {
            let newest = manager
                .newest()
                .ok_or_else(|| Error::NotFound { path: manager.dir().to_owned() })?;
            return JobHandle::existing(&manager, &newest);
        };
        manager.check_unpinned_from(version)?;
        let full = self.full_to_graft_onto(&state, plan)?;
        // Where commits wait for it, a snapshot does no more than it must.
        let is_urgent = is_beside || matches!(occasion, Occasion::Due { is_awaited: true, .. });
        let plan = if is_urgent || full.is_some() { plan } else { manager.thin_out(plan, version) };
        let is_full = plan.kind() == SnapshotKind::Full;
        if let Some(old) = self.take_unfinished(|old| is_full || old.version() == version) {
            old.discard(&manager);
        }
        state.trees().for_each(|tree| tree.layers.freeze());

        let plain = || {
            let mut writer =
                SnapshotWriter::new(manager.dir(), state.clone(), plan, manager.config());
            full.iter().for_each(|full| writer.graft_onto(full));
            JobWork::plain(writer)
        };
        let (work, may_go_aside, may_prune) = match occasion {
            Occasion::Request(_) => (plain(), false, true),
            // An embedder that takes its own snapshots has not asked to lose history now.
            Occasion::Due { beside, is_awaited, rollbacks } => {
                let source = self.incremental_plan(version).filter(|_| is_full && !is_awaited);
                let mut work = match source.filter(|_| self.needs_source(&state)) {
                    Some(source) => {
                        let source = SnapshotPlan { defers_rewrites: true, ..source };
                        JobWork::long(&manager, state.clone(), [source, plan], rollbacks)
                    }
                    None => plain(),
                };
                work.passage = beside;
                (work, source.is_some(), self.in_background && (is_full || !self.awaits_full()))
            }
        };
        let job = JobHandle::start(&manager, work, self.hooks(log, may_prune));
        self.health.vitals().running_snapshots.push(version);
        self.pace = self.budget.pace(state.memory_bytes());
        self.running =
            Some(Running { job: job.clone(), state, driver: Driver::Caller, may_go_aside });
        Ok(job)
    }

    /// Whether a full snapshot is worth resuming, or would hold much memory for long.
    fn needs_source(&self, state: &State) -> bool {
        let (bytes, in_memory) = (rewritten_bytes(state), state.memory_bytes());
        bytes > in_memory.saturating_mul(FULL_PER_SOURCE.get())
            && (is_long(bytes) || !self.budget.is_little(in_memory))
    }

    fn spawn(&self, job: &JobHandle) -> Result<Driver> {
        let (job, bytes_per_second) = (job.clone(), self.bytes_per_second);
        let task = Task::spawn("memiavl-snapshot", move |stop| drive(&job, bytes_per_second, stop));
        task.map(|_task| Driver::Thread { _task })
    }

    /// Hands the running job to a thread or, if there is none to be had, to the next commits.
    pub(super) fn run_in_background(&mut self) {
        let Some(job) = self.job() else { return };
        let driver = self.spawn(&job).unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot start a snapshot thread, so each commit writes one step of the snapshot");
            Driver::Commits
        });
        if let Some(running) = &mut self.running {
            running.driver = driver;
        }
    }

    /// After a commit: goes on with the full snapshot that an earlier writer has left.
    pub(super) fn resume_unfinished(&mut self, latest: &State, log: &Arc<Durability>) {
        let is_idle = self.running.is_none();
        let Some(unfinished) = self.take_unfinished(|_| is_idle) else { return };
        let (manager, version) = (&self.manager, unfinished.version());
        if !self.in_background || self.incremental_plan(latest.version).is_none() {
            return unfinished.discard(manager);
        }
        let job = JobHandle::resume(manager, &unfinished, latest, self.hooks(log, true));
        self.health.vitals().running_snapshots.push(version);
        match job.and_then(|job| Ok((self.spawn(&job)?, job))) {
            Ok((driver, job)) => {
                simulation::note("full snapshot resumed");
                tracing::info!(version, "going on with an unfinished full snapshot");
                self.aside = Aside::Running { job, _driver: driver };
            }
            Err(error) => {
                tracing::warn!(version, %error, "an unfinished full snapshot must begin again");
                self.health.vitals().running_snapshots.clear();
                unfinished.discard(manager);
            }
        }
    }

    pub(super) fn discard_unfinished(&mut self) {
        self.take_unfinished(|_| true).into_iter().for_each(|old| old.discard(&self.manager));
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
        let is_behind = || {
            self.full_that_makes_way().is_none()
                && self.pace.is_behind(job.progress(), memory_bytes)
        };
        let was_behind = is_behind() && !job.has_ended();
        while was_behind && step(STEP_BYTES.get() / 4) && is_behind() {}
        was_behind
    }

    /// Takes the result of a job that has ended. `version` is the latest.
    pub(super) fn collect(&mut self, version: Version, wait_for_step: bool) -> Option<Rebase> {
        let outcome = self.running.as_ref()?.job.outcome(wait_for_step)?;
        let ended = self.running.take()?;
        let saved = Self::note_end(&self.health, &ended.job, outcome, version, &mut self.retry)?;
        if self.is_graft_due() {
            self.aside = Aside::None;
        }
        if self.manager.last_full() == saved.version {
            self.full_retry = Retry::default();
        }
        Some(Rebase::between(&ended.state, &saved))
    }

    /// The same for the job that is aside.
    pub(super) fn collect_aside(&mut self, version: Version, wait_for_step: bool) {
        let Some(job) = self.job_aside().cloned() else { return };
        let Some(outcome) = job.outcome(wait_for_step) else { return };
        // This waits for its thread.
        self.aside = Aside::None;
        self.manager.release_unfinished(job.version());
        if Self::note_end(&self.health, &job, outcome, version, &mut self.full_retry).is_some() {
            self.aside = Aside::AwaitsGraft;
        }
    }

    fn note_end(
        health: &HealthMonitor,
        job: &JobHandle,
        outcome: JobOutcome,
        latest: Version,
        retry: &mut Retry,
    ) -> Option<State> {
        health.vitals().running_snapshots.retain(|&version| version != job.version());
        match outcome {
            JobOutcome::Written(saved) => {
                *retry = Retry::default();
                return Some(saved);
            }
            JobOutcome::Failed => {
                simulation::note("snapshot failed");
                retry.postpone(latest);
            }
            JobOutcome::Nothing => simulation::note("snapshot cancelled"),
        }
        None
    }

    /// For a due snapshot that could not even be started.
    pub(super) fn fail_to_start(&mut self, version: Version, error: &Error) {
        telemetry::error("snapshot", error);
        report_failure(&self.health, version, error, false);
        self.retry.postpone(version);
    }

    pub(super) fn forget_failures(&mut self) {
        (self.retry, self.full_retry) = Default::default();
    }

    /// Whether snapshots have gone on past a full one that is yet to succeed. It may find damage, so
    /// they must not prune what can repair that.
    pub(super) fn awaits_full(&self) -> bool {
        let is_under_way = matches!(self.aside, Aside::Unfinished(_) | Aside::Running { .. });
        self.in_background
            && (is_under_way || self.full_retry.has_failed() || self.manager.lacks_due_full())
    }

    /// The one aside goes first, because it would take its turn once the other has ended.
    fn stop_jobs(&self, stop: fn(&JobHandle)) {
        self.job_aside().into_iter().chain(&self.job()).for_each(stop);
    }

    /// Ends all jobs. One that has finished first is left for [`collect`](Self::collect).
    pub(super) fn cancel(&mut self, latest: Version) {
        self.stop_jobs(JobHandle::cancel);
        self.collect_aside(latest, true);
        self.discard_unfinished();
    }

    /// Ends all jobs. A long full snapshot leaves its files for the next writer.
    pub(super) fn suspend(&mut self) {
        self.stop_jobs(JobHandle::suspend);
        (self.running, self.aside) = (None, Aside::None);
        self.health.vitals().running_snapshots.clear();
    }
}

impl Drop for Snapshotter {
    fn drop(&mut self) {
        self.suspend();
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
        if job.is_held_up() {
            stop.sleep(Some(ASK_AGAIN_AFTER))?;
        }
        while let Some(ahead) = earned.and_then(|earned| earned.checked_sub(started.elapsed())) {
            stop.sleep(Some(ahead))?;
        }
    }
    Ok(())
}
