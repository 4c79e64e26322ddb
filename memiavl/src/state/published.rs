//! Counts the views and forks that hold each version, so that a leak can be found.

use std::{
    ops::Deref,
    sync::{
        Arc, LazyLock, Weak,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use snapshot_format::Version;

use super::Committed;

/// A version as the database hands it out. The database's own references are not counted as views.
pub(crate) struct Published {
    committed: Committed,
    views: AtomicUsize,
    /// When `views` last rose from zero, in milliseconds after `EPOCH`.
    held_since: AtomicU64,
    is_registered: AtomicBool,
}

impl Published {
    pub(crate) fn new(committed: impl Into<Committed>) -> Arc<Self> {
        let (views, is_registered) = Default::default();
        Arc::new(Self {
            committed: committed.into(),
            views,
            held_since: now().into(),
            is_registered,
        })
    }
}

impl Deref for Published {
    type Target = Committed;

    fn deref(&self) -> &Committed {
        &self.committed
    }
}

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

fn now() -> u64 {
    u64::try_from(EPOCH.elapsed().as_millis()).unwrap_or(u64::MAX)
}

/// The reference of one view or fork.
pub(super) struct Held(Arc<Published>);

impl Held {
    pub(super) fn new(published: Arc<Published>) -> Self {
        if published.views.fetch_add(1, Relaxed) == 0 {
            published.held_since.store(now(), Relaxed);
        }
        Self(published)
    }
}

impl Deref for Held {
    type Target = Committed;

    #[inline]
    fn deref(&self) -> &Committed {
        &self.0.committed
    }
}

impl Clone for Held {
    fn clone(&self) -> Self {
        Self::new(self.0.clone())
    }
}

impl Drop for Held {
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
pub(crate) struct ViewRegistry(Mutex<Vec<Weak<Published>>>);

impl ViewRegistry {
    pub(crate) fn register(&self, published: Arc<Published>) -> Arc<Published> {
        if published.is_registered.swap(true, Relaxed) {
            return published;
        }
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
            version: published.version,
            count: published.views.load(Relaxed),
            age: Duration::from_millis(now().saturating_sub(published.held_since.load(Relaxed))),
        });
        let mut live: Vec<_> = live.filter(|views| views.count > 0).collect();
        live.sort_by_key(|views| std::cmp::Reverse(views.age));
        live
    }
}
