//! What a writer and a read-only handle both have.

use std::sync::Arc;

use super::health::HealthMonitor;
use crate::{
    HybridSnapshotManager, Options,
    directory::RollbackCount,
    history::{History, Past},
    state::Committed,
};

/// Only the handle holds all of these. It gives each piece of work the ones that it needs.
pub(super) struct Parts {
    pub options: Options,
    pub manager: HybridSnapshotManager,
    pub history: Arc<History>,
    pub health: Arc<HealthMonitor>,
}

impl Parts {
    pub(super) fn new(
        options: Options,
        past: Past,
        latest: Committed,
        rollbacks: RollbackCount,
    ) -> Arc<Self> {
        let manager = past.sources.manager.clone();
        let history = Arc::new(History::new(&options, past, latest, rollbacks));
        let health = Arc::new(HealthMonitor::new(manager.clone(), options.sync));
        Arc::new(Self { options, manager, history, health })
    }
}
