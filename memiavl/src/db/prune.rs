//! Removes the snapshots, stores and log segments that no kept snapshot needs.

use serde::Serialize;
use snapshot_format::Version;

use crate::{
    HealthProblem, HybridSnapshotManager, Reader, Result,
    snapshot::{Retention, dir},
    telemetry,
    wal::Log,
};

/// What a prune removes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PruneReport {
    /// Snapshots whose directories go.
    pub dropped_snapshots: Vec<Version>,
    /// Snapshots that keep only the stores that later ones stand on.
    pub trimmed_snapshots: Vec<Version>,
    /// How many log segments go.
    pub dropped_log_segments: usize,
    /// The size of the files that go. Hard-linked ones free nothing yet.
    pub dropped_bytes: u64,
    /// The oldest snapshot that is kept with all the log after it.
    pub oldest_kept: Version,
}

fn log_of(manager: &HybridSnapshotManager) -> Log {
    Log::new(manager.dir(), manager.newest().map_or(0, |newest| newest.initial_version))
}

pub(super) fn preview(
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
    for segment in log_of(manager).segments_through(retention.oldest_kept)? {
        report.dropped_log_segments += 1;
        report.dropped_bytes += dir::bytes(&segment.path)?;
    }
    Ok(report)
}

impl Reader {
    /// Only the writer calls this, and never beside another prune or a snapshot job.
    pub(super) fn prune(&self) -> Result<PruneReport> {
        let pruned = prune(&self.0.manager).inspect_err(|error| telemetry::error("prune", error));
        let failure = pruned
            .as_ref()
            .err()
            .map(|error| HealthProblem::PruneFailed { error: error.to_string() });
        self.0.vitals.lock().failed_prune = failure;
        pruned
    }
}

fn prune(manager: &HybridSnapshotManager) -> Result<PruneReport> {
    let retention = manager.begin_prune();
    let report = preview(manager, &retention)?;
    manager.finish_prune(&retention)?;
    let log = log_of(manager);
    log.remove(&log.segments_through(retention.oldest_kept)?)?;
    if report.dropped_bytes > 0 {
        let PruneReport {
            dropped_snapshots: dropped,
            trimmed_snapshots: trimmed,
            dropped_log_segments,
            ..
        } = &report;
        tracing::info!(?dropped, ?trimmed, dropped_log_segments, "pruned");
    }
    Ok(report)
}
