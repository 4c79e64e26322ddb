use std::{collections::VecDeque, fmt, sync::Arc};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use snapshot_format::{Version, control::Control};

use super::{health::Vitals, history::History, load::earliest_version};
use crate::{
    Health, HybridSnapshotManager, LiveViews, Options, Result, View,
    state::{Shown, State, ViewRegistry},
};

/// Gives any thread the latest view of a database, and older ones. Cheap to clone.
///
/// It outlives the [`Db`](crate::Db), and then stays at the last version.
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
pub struct Reader(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub options: Options,
    pub manager: HybridSnapshotManager,
    pub timeline: ArcSwap<Timeline>,
    pub views: ViewRegistry,
    pub history: History,
    pub vitals: Mutex<Vitals>,
}

/// The versions that are in memory.
pub(super) struct Timeline {
    pub latest: Arc<Shown>,
    /// The versions right before the latest, oldest first, without a gap.
    pub recent: VecDeque<Arc<Shown>>,
    pub branch: Branch,
}

/// Within one branch, a version always means the same state.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Branch(u64);

impl Branch {
    pub(super) fn of(control: &Control) -> Self {
        Self(control.branch)
    }
}

impl Reader {
    pub(super) fn new(
        options: Options,
        manager: HybridSnapshotManager,
        state: State,
        branch: Branch,
    ) -> Self {
        let views = ViewRegistry::default();
        let timeline =
            Timeline { latest: views.show(Arc::new(state)), recent: VecDeque::new(), branch };
        let timeline = ArcSwap::from_pointee(timeline);
        Self(Arc::new(Shared {
            options,
            manager,
            timeline,
            views,
            history: History::default(),
            vitals: Mutex::default(),
        }))
    }

    /// The latest version.
    pub fn view(&self) -> View {
        View::new(self.0.timeline.load().latest.clone())
    }

    /// Any version from [`earliest_version`](Self::earliest_version) to the latest.
    ///
    /// Recent ones are in memory. An older one is loaded from a snapshot and the log, on this
    /// thread and one at a time, and then cached.
    pub fn view_at(&self, version: Version) -> Result<View> {
        let timeline = self.0.timeline.load_full();
        let position = timeline.recent.binary_search_by_key(&version, |shown| shown.state.version);
        match position {
            Ok(position) => Ok(View::new(timeline.recent[position].clone())),
            Err(_) if version == timeline.latest.state.version => {
                Ok(View::new(timeline.latest.clone()))
            }
            Err(_) => self.load_old(version, &timeline).map(View::new),
        }
    }

    /// The oldest version that [`view_at`](Self::view_at) can give.
    pub fn earliest_version(&self) -> Result<Version> {
        if self.0.options.read_only {
            self.0.manager.rescan()?;
        }
        let timeline = self.0.timeline.load();
        let in_memory = timeline.oldest().version;
        Ok(earliest_version(&self.0.manager)?.min(in_memory))
    }

    /// The versions that views and forks hold, the one held longest first. A leak shows here.
    pub fn live_views(&self) -> Vec<LiveViews> {
        self.0.views.live()
    }

    /// What an operator should know. It reads no file.
    pub fn health(&self) -> Health {
        Health::of(&self.0)
    }

    pub(super) fn state(&self) -> Arc<State> {
        self.0.timeline.load().latest.state.clone()
    }

    /// Makes `state` the latest, and returns the timeline that it replaces.
    pub(super) fn publish(&self, state: State, branch: Branch) -> Arc<Timeline> {
        let old = self.0.timeline.load_full();
        let before = old.latest.state.version;
        let mut recent = VecDeque::new();
        if old.branch != branch {
            self.0.history.clear();
        } else if state.version == before {
            recent.clone_from(&old.recent);
        } else if before > 0 && before.checked_add(1) == Some(state.version) {
            recent.extend(old.recent.iter().chain([&old.latest]).cloned());
            recent.drain(..recent.len().saturating_sub(self.0.options.recent_versions));
        }
        self.0.timeline.store(Arc::new(Timeline {
            latest: self.0.views.show(Arc::new(state)),
            recent,
            branch,
        }));
        old
    }
}

impl Timeline {
    pub(super) fn oldest(&self) -> &State {
        &self.recent.front().unwrap_or(&self.latest).state
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader")
            .field("dir", &self.0.manager.dir())
            .field("version", &self.state().version)
            .finish()
    }
}
