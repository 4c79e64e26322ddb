//! Removes the snapshots, stores and log segments that no kept snapshot needs.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use parking_lot::Mutex;
use serde::Serialize;
use snapshot_format::Version;

use super::keeper::Chores;
use crate::{
    Error, HealthProblem, HybridSnapshotManager, Result,
    db::{health::HealthMonitor, parts::Parts},
    directory::Inventory,
    history::{History, Hold},
    simulation,
    snapshot::{Retention, dir},
    telemetry,
    wal::Log,
};

/// What a prune removes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PruneReport {
    /// Snapshots whose directories are removed.
    pub dropped_snapshots: Vec<Version>,
    /// Snapshots that keep only the stores that later snapshots need.
    pub trimmed_snapshots: Vec<Version>,
    /// How many log segments are removed.
    pub dropped_log_segments: usize,
    /// The size of the removed files. A file that has another hard link frees no space yet.
    pub dropped_bytes: u64,
    /// The oldest snapshot that is kept with all the log after it.
    pub oldest_kept: Version,
}

fn log_of(manager: &HybridSnapshotManager) -> Log {
    Log::new(manager.dir(), manager.newest().map_or(0, |newest| newest.initial_version))
}

pub(crate) fn preview(
    manager: &HybridSnapshotManager,
    retention: &Retention,
) -> Result<PruneReport> {
    let mut report = PruneReport {
        dropped_snapshots: Vec::new(),
        trimmed_snapshots: Vec::new(),
        dropped_log_segments: 0,
        dropped_bytes: 0,
        oldest_kept: retention.oldest_kept,
    };
    for dropped in retention.drops.iter().rev() {
        if let Some(bytes) = dropped.bytes(manager.dir())? {
            report.dropped_bytes += bytes;
            let list = if dropped.needed_stores.is_empty() {
                &mut report.dropped_snapshots
            } else {
                &mut report.trimmed_snapshots
            };
            list.push(dropped.version);
        }
    }
    if !manager.is_archive() {
        for segment in log_of(manager).segments_through(retention.oldest_kept)? {
            report.dropped_log_segments += 1;
            report.dropped_bytes += dir::bytes(&segment.path)?;
        }
    }
    Ok(report)
}

/// The writer's, shared with its threads.
pub(super) struct Pruner {
    manager: HybridSnapshotManager,
    history: Arc<History>,
    health: Arc<HealthMonitor>,
    chores: Arc<Chores>,
    memory_budget: u64,
    /// Off for a maintenance run that has not been told what to keep.
    is_automatic: AtomicBool,
    /// The last writer may have stopped between publishing a snapshot and pruning.
    is_overdue: AtomicBool,
    /// Files go missing while a node is stopped, so an archive is checked once.
    has_checked_log: AtomicBool,
    /// A prune runs beside no other one, and beside no snapshot job but one that is set aside.
    running: Mutex<()>,
}

impl Pruner {
    pub(super) fn new(parts: &Parts, chores: Arc<Chores>, is_automatic: bool) -> Self {
        Self {
            manager: parts.manager.clone(),
            history: parts.history.clone(),
            health: parts.health.clone(),
            chores,
            memory_budget: parts.options.memory_budget,
            is_automatic: is_automatic.into(),
            is_overdue: AtomicBool::default(),
            has_checked_log: AtomicBool::default(),
            running: Mutex::default(),
        }
    }

    /// From now on, each snapshot is followed by a prune.
    pub(super) fn make_automatic(&self) {
        self.is_automatic.store(true, Ordering::Release);
    }

    /// Only while no snapshot job runs.
    pub(super) fn mark_overdue(&self) {
        self.is_overdue.store(true, Ordering::Release);
    }

    /// Does the overdue prune, or waits for the thread that is doing it. `health` shows a failure.
    pub(super) fn prune_if_overdue(&self) {
        let _alone = simulation::lock(&self.running);
        if self.is_overdue.load(Ordering::Acquire) {
            let _ = self.prune_and_report();
        }
    }

    /// The snapshot stands either way, and `health` shows a failure.
    pub(super) fn after_snapshot(&self, may_prune: bool) {
        if may_prune && self.is_automatic.load(Ordering::Acquire) {
            let _ = self.prune();
        } else {
            // A full snapshot may have replaced an incremental one.
            self.history.evict_removed();
            self.chores.ask_for_survey();
        }
    }

    pub(super) fn prune(&self) -> Result<PruneReport> {
        let _alone = simulation::lock(&self.running);
        self.prune_and_report()
    }

    fn prune_and_report(&self) -> Result<PruneReport> {
        self.is_overdue.store(false, Ordering::Release);
        let pruned = self.remove_unneeded();
        self.history.evict_removed();
        self.chores.ask_for_survey();
        self.report(pruned.as_ref().err());
        pruned
    }

    /// For a writer that has just opened. `health` shows what cannot be removed.
    pub(super) fn remove_leftovers(&self) {
        self.report(self.manager.remove_leftovers().as_ref().err());
    }

    fn report(&self, failure: Option<&Error>) {
        let problem = failure.map(|error| {
            telemetry::error("prune", error);
            let advice = match error.is_permission_denied() {
                true => "; give the whole database to the node's user with `chown -R`",
                false => "",
            };
            HealthProblem::PruneFailed { error: format!("{error}{advice}") }
        });
        self.health.vitals().failed_prune = problem;
    }

    fn remove_unneeded(&self) -> Result<PruneReport> {
        let manager = &self.manager;
        dir::settle_replacements(manager.dir())?;
        if manager.is_archive() && !self.has_checked_log.load(Ordering::Acquire) {
            Inventory::of(manager)?.check_recent_log()?;
            self.has_checked_log.store(true, Ordering::Release);
        }
        let retention = manager.begin_prune(self.memory_budget)?;
        let is_archive = manager.is_archive();
        let loses_log = |snapshot| !is_archive && snapshot < retention.oldest_kept;
        let _removal = self.history.past.protection.begin_removal(Hold::LiveSegments, |snapshot| {
            loses_log(snapshot) || manager.usable_at(snapshot).is_none()
        });
        let report = preview(manager, &retention)?;
        // A snapshot of another user's must not make the log grow for ever.
        let forbidden = match manager.finish_prune(&retention) {
            Err(error) if error.is_permission_denied() => Err(error),
            removed => Ok(removed?),
        };
        match is_archive {
            true => self.chores.ask_to_pack_through(retention.oldest_kept),
            false => log_of(manager).prune_through(retention.oldest_kept)?,
        }
        if report.dropped_bytes > 0 {
            let PruneReport {
                dropped_snapshots: dropped,
                trimmed_snapshots: trimmed,
                dropped_log_segments,
                ..
            } = &report;
            tracing::info!(?dropped, ?trimmed, dropped_log_segments, "pruned");
        }
        forbidden.and(manager.remove_leftovers()).map(|()| report)
    }
}
