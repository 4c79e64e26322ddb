//! The versions that are in memory.

use std::{collections::VecDeque, sync::Arc};

use arc_swap::ArcSwap;
use parking_lot::RwLock;
use snapshot_format::{Version, control::Control};

use crate::state::{PastStore, PublishedState, State, ViewRegistry};

/// How often a database has been rolled back. While it stays the same, a version number always
/// means the same state.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct RollbackCount(u64);

impl RollbackCount {
    pub(crate) fn of(control: &Control) -> Self {
        Self(control.rollbacks)
    }
}

/// The latest version at one moment.
#[derive(Clone)]
pub(crate) struct Latest {
    pub published: Arc<PublishedState>,
    pub rollbacks: RollbackCount,
}

/// One thread publishes versions here. Any thread reads the latest one without a lock.
pub(crate) struct Timeline {
    latest: ArcSwap<Latest>,
    /// The versions right before the latest, oldest first. The latest changes only under this lock.
    earlier: RwLock<VecDeque<Arc<PublishedState>>>,
    /// How many of those stay.
    keep: usize,
    pub views: ViewRegistry,
}

impl Timeline {
    /// `past` is as in [`PublishedState`].
    pub(crate) fn new(
        state: State,
        past: Option<Vec<PastStore>>,
        rollbacks: RollbackCount,
        keep: usize,
    ) -> Self {
        let views = ViewRegistry::default();
        let latest = Latest { published: views.register_past(Arc::new(state), past), rollbacks };
        Self { latest: ArcSwap::from_pointee(latest), earlier: RwLock::default(), keep, views }
    }

    pub(crate) fn latest(&self) -> Arc<PublishedState> {
        self.latest.load().published.clone()
    }

    pub(crate) fn now(&self) -> Latest {
        Latest::clone(&self.latest.load())
    }

    pub(crate) fn state(&self) -> Arc<State> {
        self.latest.load().published.state.clone()
    }

    pub(crate) fn rollbacks(&self) -> RollbackCount {
        self.latest.load().rollbacks
    }

    pub(crate) fn oldest(&self) -> Arc<State> {
        self.earlier.read().front().map_or_else(|| self.state(), |oldest| oldest.state.clone())
    }

    /// A version that is in memory, or else the latest one at that moment.
    pub(crate) fn find(&self, version: Version) -> Result<Arc<PublishedState>, Latest> {
        let earlier = self.earlier.read();
        let latest = self.latest.load();
        match earlier.binary_search_by_key(&version, |published| published.state.version) {
            Ok(position) => Ok(earlier[position].clone()),
            Err(_) if latest.published.state.version == version => Ok(latest.published.clone()),
            Err(_) => Err(Latest::clone(&latest)),
        }
    }

    /// Makes `state` the latest, and returns the versions that no longer stay, oldest first.
    pub(crate) fn publish(
        &self,
        state: State,
        rollbacks: RollbackCount,
    ) -> Vec<Arc<PublishedState>> {
        let version = state.version;
        let latest = Latest { published: self.views.register(Arc::new(state)), rollbacks };
        let mut earlier = self.earlier.write();
        let old = self.latest.swap(Arc::new(latest));
        let (before, is_same_history) = (old.published.state.version, old.rollbacks == rollbacks);
        if is_same_history && version == before {
            return vec![old.published.clone()];
        }
        earlier.push_back(old.published.clone());
        let is_next = is_same_history && before > 0 && before.checked_add(1) == Some(version);
        let excess = earlier.len().saturating_sub(if is_next { self.keep } else { 0 });
        earlier.drain(..excess).collect()
    }
}
