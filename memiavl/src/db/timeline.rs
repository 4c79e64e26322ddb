//! The versions that are in memory.

use std::{collections::VecDeque, sync::Arc};

use arc_swap::ArcSwap;
use snapshot_format::{Version, control::Control};

use crate::state::{PublishedState, State, ViewRegistry};

/// How often a database has been rolled back. While it stays the same, a version number always
/// means the same state.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RollbackCount(u64);

impl RollbackCount {
    pub(super) fn of(control: &Control) -> Self {
        Self(control.rollbacks)
    }
}

/// The latest version and those right before it, at one moment.
pub(super) struct RecentVersions {
    pub latest: Arc<PublishedState>,
    /// Oldest first, without a gap.
    earlier: VecDeque<Arc<PublishedState>>,
    pub rollbacks: RollbackCount,
}

impl RecentVersions {
    pub(super) fn oldest(&self) -> &State {
        &self.earlier.front().unwrap_or(&self.latest).state
    }

    pub(super) fn at(&self, version: Version) -> Option<&Arc<PublishedState>> {
        match self.earlier.binary_search_by_key(&version, |published| published.state.version) {
            Ok(position) => self.earlier.get(position),
            Err(_) => Some(&self.latest).filter(|latest| latest.state.version == version),
        }
    }
}

/// One thread publishes versions here, and any thread reads them without a lock.
pub(super) struct Timeline {
    recent: ArcSwap<RecentVersions>,
    /// How many versions before the latest stay.
    keep: usize,
    pub views: ViewRegistry,
}

impl Timeline {
    pub(super) fn new(state: State, rollbacks: RollbackCount, keep: usize) -> Self {
        let views = ViewRegistry::default();
        let latest = views.register(Arc::new(state));
        let recent = RecentVersions { latest, earlier: VecDeque::new(), rollbacks };
        Self { recent: ArcSwap::from_pointee(recent), keep, views }
    }

    pub(super) fn recent(&self) -> Arc<RecentVersions> {
        self.recent.load_full()
    }

    pub(super) fn latest(&self) -> Arc<PublishedState> {
        self.recent.load().latest.clone()
    }

    pub(super) fn state(&self) -> Arc<State> {
        self.recent.load().latest.state.clone()
    }

    /// Makes `state` the latest, and returns the versions that were there before.
    pub(super) fn publish(&self, state: State, rollbacks: RollbackCount) -> Arc<RecentVersions> {
        let old = self.recent();
        let (before, mut earlier) = (old.latest.state.version, VecDeque::new());
        if old.rollbacks == rollbacks && state.version == before {
            earlier.clone_from(&old.earlier);
        } else if old.rollbacks == rollbacks
            && before > 0
            && before.checked_add(1) == Some(state.version)
        {
            earlier.extend(old.earlier.iter().chain([&old.latest]).cloned());
            earlier.drain(..earlier.len().saturating_sub(self.keep));
        }
        let latest = self.views.register(Arc::new(state));
        self.recent.store(Arc::new(RecentVersions { latest, earlier, rollbacks }));
        old
    }
}
