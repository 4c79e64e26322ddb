//! What a snapshot job does to the rest of its database.

use std::sync::Arc;

use snapshot_format::Version;

use super::prune::Pruner;
use crate::{
    Error, HealthProblem, Result, SnapshotKind, db::health::HealthMonitor, snapshot::JobHooks,
    wal::Durability,
};

pub(super) struct Hooks {
    pub health: Arc<HealthMonitor>,
    pub log: Arc<Durability>,
    pub pruner: Arc<Pruner>,
    pub may_prune: bool,
}

impl JobHooks for Hooks {
    fn prepare(&self) -> Result<()> {
        self.pruner.prune_if_overdue();
        self.log.sync()
    }

    fn published(&self, version: Version, kind: SnapshotKind) {
        self.pruner.after_snapshot(self.may_prune);
        let mut vitals = self.health.vitals();
        vitals.running_snapshots.retain(|&running| running != version);
        (vitals.failed_snapshot, vitals.fallback) = (None, None);
        vitals.failed_full.take_if(|_| kind == SnapshotKind::Full);
    }

    fn failed(&self, version: Version, error: &Error, was_aside: bool) {
        report_failure(&self.health, version, error, was_aside);
    }
}

pub(super) fn report_failure(
    health: &HealthMonitor,
    version: Version,
    error: &Error,
    was_aside: bool,
) {
    let mut vitals = health.vitals();
    vitals.running_snapshots.retain(|&running| running != version);
    let slot = if was_aside { &mut vitals.failed_full } else { &mut vitals.failed_snapshot };
    *slot = Some(HealthProblem::SnapshotFailed { version, error: error.to_string() });
}
