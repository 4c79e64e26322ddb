//! What a writer and a read-only handle both have.

use std::sync::Arc;

use super::health::HealthMonitor;
use crate::{
    HybridSnapshotManager, Options, Reader,
    history::{History, RollbackCount, Sources, Timeline},
    state::{PastStore, PublishedState, State},
};

/// Only the handle holds all of these. It gives each piece of work the ones that it needs.
pub(super) struct Parts {
    pub options: Options,
    pub manager: HybridSnapshotManager,
    pub timeline: Arc<Timeline>,
    pub history: Arc<History>,
    pub health: Arc<HealthMonitor>,
}

impl Parts {
    pub(super) fn new(
        options: Options,
        sources: Arc<Sources>,
        (state, past): (State, Option<Vec<PastStore>>),
        rollbacks: RollbackCount,
    ) -> Self {
        let timeline = Arc::new(Timeline::new(state, past, rollbacks, options.recent_versions));
        let manager = sources.manager.clone();
        Self {
            history: Arc::new(History::new(&options, sources, timeline.clone())),
            health: Arc::new(HealthMonitor::new(manager.clone(), options.sync)),
            options,
            manager,
            timeline,
        }
    }

    pub(super) fn reader(&self) -> Reader {
        Reader::new(self.timeline.clone(), self.history.clone(), self.health.clone())
    }

    /// Makes `state` the latest, and returns the versions that no longer stay, oldest first.
    pub(super) fn publish(
        &self,
        state: State,
        rollbacks: RollbackCount,
    ) -> Vec<Arc<PublishedState>> {
        let is_rolled_back = self.timeline.rollbacks() != rollbacks;
        let replaced = self.timeline.publish(state, rollbacks);
        if is_rolled_back {
            self.history.evict_removed();
        }
        replaced
    }
}
