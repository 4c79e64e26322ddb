use std::{fmt, sync::Arc};

use snapshot_format::Version;

use super::{health::HealthMonitor, history::History, timeline::Timeline};
use crate::{Health, LiveViews, Result, View};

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
    timeline: Arc<Timeline>,
    history: Arc<History>,
    health: Arc<HealthMonitor>,
}

impl Reader {
    pub(super) fn new(
        timeline: Arc<Timeline>,
        history: Arc<History>,
        health: Arc<HealthMonitor>,
    ) -> Self {
        Self { timeline, history, health }
    }

    /// The latest version.
    pub fn view(&self) -> View {
        View::new(self.timeline.latest())
    }

    /// Any version from [`earliest_version`](Self::earliest_version) to the latest.
    ///
    /// Recent ones are in memory. An older one is loaded from a snapshot and the log, on this
    /// thread and one at a time, and then cached.
    pub fn view_at(&self, version: Version) -> Result<View> {
        let in_memory = self.timeline.find(version);
        in_memory.or_else(|latest| self.history.load(version, &latest)).map(View::new)
    }

    /// The oldest version that [`view_at`](Self::view_at) can give.
    pub fn earliest_version(&self) -> Result<Version> {
        self.history.earliest_version()
    }

    /// The versions that views and forks hold, the one held longest first. Use it to find leaked
    /// views.
    pub fn live_views(&self) -> Vec<LiveViews> {
        self.timeline.views.live()
    }

    /// What an operator should know. It reads no file.
    pub fn health(&self) -> Health {
        self.health.report(&self.timeline.state())
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader")
            .field("dir", &self.history.dir())
            .field("version", &self.timeline.state().version)
            .finish()
    }
}
