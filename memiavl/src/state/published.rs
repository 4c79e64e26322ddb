//! Counts the views and forks that hold each version, so that a leak can be found.

use std::{
    sync::{
        Arc, LazyLock, Weak,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use snapshot_format::Version;

use super::State;
use crate::{Result, tree::PastTree};

pub(crate) type PastStore = Box<dyn PastTree>;

/// A state as the database hands it out. The database's own references are not counted as views.
pub(crate) struct PublishedState {
    pub state: Arc<State>,
    /// For an old version that is read without its trees: what stands for each store of `state`.
    /// The trees there are then empty.
    pub past: Option<Vec<PastStore>>,
    views: AtomicUsize,
    /// When `views` last rose from zero, in milliseconds after `EPOCH`.
    held_since: AtomicU64,
}

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

fn now() -> u64 {
    u64::try_from(EPOCH.elapsed().as_millis()).unwrap_or(u64::MAX)
}

/// The reference of one view or fork.
pub(super) struct HeldState(Arc<PublishedState>);

impl HeldState {
    pub(super) fn new(published: Arc<PublishedState>) -> Self {
        if published.views.fetch_add(1, Relaxed) == 0 {
            published.held_since.store(now(), Relaxed);
        }
        Self(published)
    }

    pub(super) fn state(&self) -> &Arc<State> {
        &self.0.state
    }

    #[inline]
    pub(super) fn past(&self) -> Option<&[PastStore]> {
        self.0.past.as_deref()
    }

    /// For an old version, this replays the log.
    pub(super) fn with_trees(&self) -> Result<Arc<State>> {
        let Some(past) = self.past() else { return Ok(self.state().clone()) };
        let mut state = State::clone(self.state());
        for ((_, tree), past) in state.stores.iter_mut().zip(past) {
            *tree = past.tree()?;
        }
        Ok(Arc::new(state))
    }
}

impl Clone for HeldState {
    fn clone(&self) -> Self {
        Self::new(self.0.clone())
    }
}

impl Drop for HeldState {
    fn drop(&mut self) {
        self.0.views.fetch_sub(1, Relaxed);
    }
}

/// The views and forks of one version that are alive.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LiveViews {
    /// The version that they hold.
    pub version: Version,
    /// How many there are.
    pub count: usize,
    /// How long the version has been held without a break.
    pub age: Duration,
}

/// Knows every state of a database that may still have views.
#[derive(Default)]
pub(crate) struct ViewRegistry(Mutex<Vec<Weak<PublishedState>>>);

impl ViewRegistry {
    pub(crate) fn register(&self, state: Arc<State>) -> Arc<PublishedState> {
        self.register_past(state, None)
    }

    pub(crate) fn register_past(
        &self,
        state: Arc<State>,
        past: Option<Vec<PastStore>>,
    ) -> Arc<PublishedState> {
        let published =
            Arc::new(PublishedState { state, past, views: 0.into(), held_since: now().into() });
        let mut known = self.0.lock();
        // Sweeping only when full keeps a commit's cost constant, even while views leak.
        if known.len() == known.capacity() {
            known.retain(|published| published.strong_count() > 0);
            let live = known.len();
            known.reserve(live);
        }
        known.push(Arc::downgrade(&published));
        published
    }

    /// Oldest first.
    pub(crate) fn live(&self) -> Vec<LiveViews> {
        let known: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        let live = known.iter().map(|published| LiveViews {
            version: published.state.version,
            count: published.views.load(Relaxed),
            age: Duration::from_millis(now().saturating_sub(published.held_since.load(Relaxed))),
        });
        let mut live: Vec<_> = live.filter(|views| views.count > 0).collect();
        live.sort_by_key(|views| std::cmp::Reverse(views.age));
        live
    }
}
