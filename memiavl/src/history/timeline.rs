//! The versions that are in memory.

use std::{collections::VecDeque, sync::Arc};

use arc_swap::ArcSwap;
use parking_lot::RwLock;
use snapshot_format::Version;

use crate::{
    directory::RollbackCount,
    state::{Committed, Published, State, ViewRegistry},
};

/// The latest version at one moment.
#[derive(Clone)]
pub(crate) struct Latest {
    pub published: Arc<Published>,
    pub rollbacks: RollbackCount,
}

/// One thread publishes versions here. Any thread reads the latest one without a lock.
pub(crate) struct Timeline {
    latest: ArcSwap<Latest>,
    /// The versions right before the latest, oldest first. The latest changes only under this lock.
    earlier: RwLock<VecDeque<Arc<Published>>>,
    /// How many of those stay.
    keep: usize,
    pub views: ViewRegistry,
}

impl Timeline {
    pub(super) fn new(first: Committed, rollbacks: RollbackCount, keep: usize) -> Self {
        let views = ViewRegistry::default();
        let latest = Latest { published: views.register(Published::new(first)), rollbacks };
        Self { latest: ArcSwap::from_pointee(latest), earlier: RwLock::default(), keep, views }
    }

    pub(crate) fn latest(&self) -> Arc<Published> {
        self.latest.load().published.clone()
    }

    pub(crate) fn now(&self) -> Latest {
        Latest::clone(&self.latest.load())
    }

    pub(crate) fn rollbacks(&self) -> RollbackCount {
        self.latest.load().rollbacks
    }

    pub(crate) fn oldest(&self) -> Arc<Published> {
        self.earlier.read().front().cloned().unwrap_or_else(|| self.latest())
    }

    /// A version that is in memory, or else the latest one at that moment.
    pub(super) fn find(&self, version: Version) -> Result<Arc<Published>, Latest> {
        let earlier = self.earlier.read();
        let latest = self.latest.load();
        match earlier.binary_search_by_key(&version, |published| published.version) {
            Ok(position) => Ok(earlier[position].clone()),
            Err(_) if latest.published.version == version => Ok(latest.published.clone()),
            Err(_) => Err(Latest::clone(&latest)),
        }
    }

    /// Makes `state` the latest, and returns the versions that no longer stay, oldest first.
    pub(super) fn publish(
        &self,
        state: Arc<State>,
        rollbacks: RollbackCount,
    ) -> Vec<Arc<Published>> {
        let version = state.version;
        let latest = Latest { published: self.views.register(Published::new(state)), rollbacks };
        let mut earlier = self.earlier.write();
        let old = self.latest.swap(Arc::new(latest));
        let (before, is_same_history) = (old.published.version, old.rollbacks == rollbacks);
        if is_same_history && version == before {
            return vec![old.published.clone()];
        }
        earlier.push_back(old.published.clone());
        let is_next = is_same_history && before > 0 && before.checked_add(1) == Some(version);
        let excess = earlier.len().saturating_sub(if is_next { self.keep } else { 0 });
        earlier.drain(..excess).collect()
    }
}
