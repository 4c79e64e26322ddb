use std::{
    fmt,
    ops::{Bound, RangeBounds},
    sync::Arc,
};

use snapshot_format::Version;

use crate::{
    Health, KeyHistory, LiveViews, Result, View,
    db::{health::HealthMonitor, parts::Parts},
    directory::{Versions, retry_beside_writer},
    history::History,
};

/// Gives any thread the latest view of a database, and older ones. Cheap to clone.
///
/// It stays valid after the [`Db`](crate::Db) is closed, and then stays at the last version.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true))?;
/// let reader = db.reader();
/// db.commit(db.fork())?;
/// let seen = std::thread::spawn(move || reader.view().version()).join().unwrap();
/// assert_eq!(seen, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Reader {
    history: Arc<History>,
    health: Arc<HealthMonitor>,
}

impl Reader {
    pub(in crate::db) fn new(parts: &Parts) -> Self {
        Self { history: parts.history.clone(), health: parts.health.clone() }
    }

    /// The latest version.
    pub fn view(&self) -> View {
        View::new(self.history.timeline.latest())
    }

    /// Any version from [`earliest_version`](Self::earliest_version) to the latest, but for those
    /// that an archive has [lost](crate::ArchiveInfo::lost_versions).
    ///
    /// Recent ones are in memory. An older one is read and proved from the history index and the
    /// snapshot below it. Only what needs a store's whole tree replays the log: an export, a diff,
    /// a fork or a lookup by index. A version that the index lacks is replayed by this call.
    pub fn view_at(&self, version: Version) -> Result<View> {
        self.history.view_at(version)
    }

    /// The changes of a key within `versions`, oldest first: each block that has set it, also to
    /// the value that it had, or removed it.
    ///
    /// The store is whichever has this name at the time, so an upgrade can change the key too. If
    /// the key has a value at the earliest version on disk, that counts as a change. So does
    /// another value after versions that an archive has lost.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true).stores(["bank"]))?;
    /// for (name, balance) in [("alice", "100"), ("bob", "5"), ("alice", "70")] {
    ///     let mut block = db.fork();
    ///     block.set("bank", name, balance)?;
    ///     db.commit(block)?;
    /// }
    /// let changes = db.reader().history("bank", "alice", ..)?.collect::<Result<Vec<_>, _>>()?;
    /// assert_eq!(changes.iter().map(|change| change.version).collect::<Vec<_>>(), [1, 3]);
    /// assert_eq!(changes[1].value.as_deref(), Some(&b"70"[..]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn history(
        &self,
        store: &str,
        key: impl AsRef<[u8]>,
        versions: impl RangeBounds<Version>,
    ) -> Result<KeyHistory> {
        let first = match versions.start_bound() {
            Bound::Included(&first) => first,
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let last = match versions.end_bound() {
            Bound::Included(&last) => last,
            Bound::Excluded(after) => after.saturating_sub(1),
            Bound::Unbounded => Version::MAX,
        };
        let wanted = Versions { first, last };
        // A prune may take the earliest version before its value is read.
        retry_beside_writer(self.history.dir(), || {
            KeyHistory::new(self.history.clone(), (store, key.as_ref()), wanted)
        })
    }

    /// The oldest version that [`view_at`](Self::view_at) can give.
    pub fn earliest_version(&self) -> Result<Version> {
        self.history.earliest_version()
    }

    /// The versions that views and forks hold, the one held longest first. Use it to find leaked
    /// views.
    pub fn live_views(&self) -> Vec<LiveViews> {
        self.history.timeline.views.live()
    }

    /// What an operator should know. It reads no file.
    pub fn health(&self) -> Health {
        self.health.report(&self.history)
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader")
            .field("dir", &self.history.dir())
            .field("version", &self.history.timeline.latest().version)
            .finish()
    }
}
