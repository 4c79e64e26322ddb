//! The files that old versions are read from.
//!
//! A view must stay valid whatever happens to the database, but mapping all that it may need
//! would take longer than its first read. So the writer's views map each file when they need it,
//! and the rest just before the writer removes it.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use snapshot_format::{Version, incremental::LayerId, settings::IavlRules};

use super::{replay::Replays, version::PastVersion};
use crate::{
    Error, HybridSnapshotManager, Result,
    history::{Index, recent::Recent},
    layer::Layer,
    simulation::{self, Threshold},
    snapshot::{Description, LayerCache, dir, load_tree},
    state::State,
    tree::Tree,
    wal::{Log, SegmentFile},
};

const OPEN_SEGMENTS: Threshold<usize> = Threshold::new("open segments", 256, 3);
/// Each has up to five maps.
const OPEN_LAYERS: Threshold<usize> = Threshold::new("open layers of old versions", 512, 4);

/// Loads a version without the index.
pub(crate) type LoadWhole = Box<dyn Fn(Version, IavlRules) -> Result<State> + Send + Sync>;

/// Which segments a view must hold. Packed ones go only with a rollback, or with the archive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hold {
    LiveSegments,
    AllSegments,
}

pub(crate) struct Sources {
    pub manager: HybridSnapshotManager,
    pub index: Index,
    pub(super) replays: Replays,
    pub(super) load_whole: LoadWhole,
    segments: Recent<Version, SegmentFile>,
    layers: Recent<LayerId, Layer>,
    views: Mutex<Views>,
}

#[derive(Default)]
struct Views {
    /// Those that do not hold all their files.
    exposed: Vec<Weak<PastVersion>>,
    removals: Removals,
}

/// For each kind of [`Hold`], how many removals have asked for it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Removals {
    begun: [u64; 2],
    ended: [u64; 2],
}

impl Removals {
    /// The most that any removal has asked for which was under way at `earlier`, or since.
    pub(crate) fn since(self, earlier: Self) -> Option<Hold> {
        let has_run = |&hold: &Hold| self.begun[hold as usize] != earlier.ended[hold as usize];
        [Hold::AllSegments, Hold::LiveSegments].into_iter().find(has_run)
    }
}

/// While it lives, each new view holds its files from the start.
#[must_use]
pub(crate) struct Removal<'a>(&'a Sources, Hold);

impl Drop for Removal<'_> {
    fn drop(&mut self) {
        self.0.views.lock().removals.ended[self.1 as usize] += 1;
    }
}

impl Sources {
    /// The replayed stores that stay in memory are at most `max_trees`, of `max_bytes` in all.
    pub(crate) fn new(
        manager: HybridSnapshotManager,
        load_whole: LoadWhole,
        max_trees: usize,
        max_bytes: u64,
    ) -> Self {
        Self {
            index: Index::new(manager.dir()),
            manager,
            replays: Replays::new(max_trees, max_bytes),
            load_whole,
            segments: Recent::new(OPEN_SEGMENTS),
            layers: Recent::new(OPEN_LAYERS),
            views: Mutex::default(),
        }
    }

    /// The segment that starts at `first`. The last one grows, so it is opened anew if it was
    /// shorter than `len`.
    pub(crate) fn segment(&self, log: &Log, first: Version, len: u64) -> Result<Arc<SegmentFile>> {
        if first < log.first_version {
            return Err(Error::corrupt(&self.index.dir, "it names a segment before the first"));
        }
        if let Some(segment) = self.segments.get(&first).filter(|it| it.len() >= len) {
            return Ok(segment);
        }
        self.segments.remove(&first);
        let segment = Arc::new(SegmentFile::hold(&log.segment_for(first.into()).path)?);
        // Descriptors are scarcer than maps.
        Ok(match segment.is_mapped() {
            true => self.segments.insert(first, segment),
            false => {
                self.segments.learn(first, &segment);
                segment
            }
        })
    }

    pub(super) fn tree(&self, snapshot: &Description, store: &str) -> Result<Tree> {
        let path = dir::path(self.manager.dir(), snapshot.version);
        let manifest = snapshot.trees.iter().find(|tree| tree.name == store);
        let manifest = manifest
            .ok_or_else(|| Error::corrupt(&path, format!("it lacks the store {store:?}")))?;
        let mut mapped = LayerCache::default();
        manifest
            .layers
            .iter()
            .filter_map(|id| self.layers.get(id))
            .for_each(|it| mapped.insert(it));
        let tree = load_tree(snapshot, &path, manifest, &mapped)?;
        for (id, layer) in manifest.layers.iter().zip(&tree.layers) {
            if !mapped.contains(id) {
                self.layers.insert(id.clone(), layer.clone());
            }
        }
        Ok(tree)
    }

    /// Closes all that no view holds, because a deleted file takes its space while it is mapped.
    pub(crate) fn close_files(&self) {
        self.index.close_runs();
        self.replays.clear();
        self.segments.clear();
        self.layers.clear();
    }

    /// Lets old versions use the layers of `latest`, whose pages are mapped in already.
    pub(crate) fn share_layers(&self, latest: &State) {
        for layer in latest.trees().flat_map(|tree| &tree.layers) {
            layer.origin().inspect(|origin| self.layers.learn(origin.id.clone(), layer));
        }
    }

    /// Waits for the replays that nobody waits for any more.
    pub(crate) fn end_overdue_replays(&self) {
        self.replays.spare_time.close();
    }

    pub(crate) fn close_segments(&self) {
        self.segments.clear();
    }

    /// Call this before files are removed. The views on a snapshot that `is_at_risk` take hold of
    /// theirs.
    pub(crate) fn begin_removal(
        &self,
        hold: Hold,
        is_at_risk: impl Fn(Version) -> bool,
    ) -> Removal<'_> {
        self.protect(hold, |view| is_at_risk(view.snapshot.version))
    }

    /// The same for a rollback to `version`, which keeps the snapshots up to `base`. It changes
    /// no byte of the log that a view up to `version` reads.
    pub(crate) fn begin_rollback(&self, version: Version, base: Version) -> Removal<'_> {
        self.protect(Hold::AllSegments, |it| it.version > version || it.snapshot.version > base)
    }

    fn protect(&self, hold: Hold, is_at_risk: impl Fn(&PastVersion) -> bool) -> Removal<'_> {
        let mut views = self.views.lock();
        views.removals.begun[hold as usize] += 1;
        let exposed = Vec::from_iter(views.exposed.iter().filter_map(Weak::upgrade));
        drop(views);
        let mut failures = exposed.iter().filter(|view| is_at_risk(view)).filter_map(|view| {
            simulation::note("old view takes hold of its files");
            view.hold_files(hold).err()
        });
        if let Some(error) = failures.next() {
            let views = 1 + failures.count();
            tracing::warn!(views, %error, "some old views cannot keep their files");
        }
        Removal(self, hold)
    }

    /// For a handle that is not, or no longer, the writer: files may go at any time.
    pub(crate) fn expect_other_writers(&self) {
        std::mem::forget(self.begin_removal(Hold::LiveSegments, |_| true));
    }

    pub(crate) fn removals(&self) -> Removals {
        self.views.lock().removals
    }

    /// `since` is from before the view chose its files. Returns what it must hold at once,
    /// unless they are sure to stay until it is told.
    pub(super) fn watch_over(&self, view: &Arc<PastVersion>, since: Removals) -> Option<Hold> {
        let Views { exposed, removals } = &mut *self.views.lock();
        if exposed.len() == exposed.capacity() {
            exposed.retain(|view| view.strong_count() > 0);
            exposed.reserve(exposed.len());
        }
        exposed.push(Arc::downgrade(view));
        removals.since(since)
    }
}
