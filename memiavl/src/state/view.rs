use std::{
    fmt,
    sync::{
        Arc, LazyLock, Weak,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use snapshot_format::{Hash, Version};

use super::{Fork, State, Store};
use crate::Result;

/// All stores at one committed version.
///
/// Taking or cloning one counts a reference, and reading takes no lock. It stays valid whatever
/// happens to the database, and so keeps memory and deleted files alive until it is dropped.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true).stores(["bank"]))?;
/// let mut block = db.fork();
/// block.set("bank", "alice", "100")?;
/// db.commit(block)?;
///
/// let view = db.view();
/// db.close()?;
/// assert_eq!(view.store("bank")?.get("alice")?, Some(&b"100"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct View(Arc<Shown>);

/// A state as the database hands it out. The database's own references are not counted as views.
pub(crate) struct Shown {
    pub state: Arc<State>,
    views: AtomicUsize,
    /// When `views` last rose from zero, in milliseconds after `EPOCH`.
    held_since: AtomicU64,
}

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

fn now() -> u64 {
    u64::try_from(EPOCH.elapsed().as_millis()).unwrap_or(u64::MAX)
}

impl View {
    pub(crate) fn new(shown: Arc<Shown>) -> Self {
        if shown.views.fetch_add(1, Relaxed) == 0 {
            shown.held_since.store(now(), Relaxed);
        }
        Self(shown)
    }

    pub(crate) fn state(&self) -> &Arc<State> {
        &self.0.state
    }

    /// The version; 0 before the first commit.
    pub fn version(&self) -> Version {
        self.state().version
    }

    /// The hash of all stores.
    pub fn app_hash(&self) -> Hash {
        self.state().app_hash
    }

    /// The store of this name.
    pub fn store(&self, name: &str) -> Result<Store<'_>> {
        self.state().store(name)
    }

    /// All stores, sorted by name.
    pub fn stores(&self) -> impl ExactSizeIterator<Item = Store<'_>> {
        self.state().stores()
    }

    /// A writable copy. It can be committed as long as this view is the latest.
    pub fn fork(&self) -> Fork {
        Fork::new(self.clone())
    }
}

impl Clone for View {
    fn clone(&self) -> Self {
        Self::new(self.0.clone())
    }
}

impl Drop for View {
    fn drop(&mut self) {
        self.0.views.fetch_sub(1, Relaxed);
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View")
            .field("version", &self.version())
            .field("app_hash", &self.app_hash())
            .finish()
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
pub(crate) struct ViewRegistry(Mutex<Vec<Weak<Shown>>>);

impl ViewRegistry {
    pub(crate) fn show(&self, state: Arc<State>) -> Arc<Shown> {
        let shown = Arc::new(Shown { state, views: 0.into(), held_since: now().into() });
        let mut known = self.0.lock();
        // Sweeping only when full keeps a commit's cost constant, even while views leak.
        if known.len() == known.capacity() {
            known.retain(|shown| shown.strong_count() > 0);
            let live = known.len();
            known.reserve(live);
        }
        known.push(Arc::downgrade(&shown));
        shown
    }

    /// Oldest first.
    pub(crate) fn live(&self) -> Vec<LiveViews> {
        let known: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        let live = known.iter().map(|shown| LiveViews {
            version: shown.state.version,
            count: shown.views.load(Relaxed),
            age: Duration::from_millis(now().saturating_sub(shown.held_since.load(Relaxed))),
        });
        let mut live: Vec<_> = live.filter(|views| views.count > 0).collect();
        live.sort_by_key(|views| std::cmp::Reverse(views.age));
        live
    }
}
