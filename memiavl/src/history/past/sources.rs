//! What all old versions of a database share: open files, replayed trees and turns for replays.

use std::sync::Arc;

use parking_lot::{Mutex, ReentrantMutex};
use snapshot_format::{Version, incremental::LayerId};

use super::{
    cache::{Cached, ReplayCache},
    turns::Turns,
};
use crate::{
    Error, HybridSnapshotManager, Options, Result,
    history::{HistoryIndex, recent::Recent},
    layer::Layer,
    simulation::Threshold,
    snapshot::{Description, LayerCache, dir, load_tree},
    state::Committed,
    task::cores,
    telemetry::OldQueries,
    tree::Tree,
    wal::{Log, SegmentFile},
};

const OPEN_SEGMENTS: Threshold<usize> = Threshold::new("open segments", 256, 3);
/// Each has up to five maps.
const OPEN_LAYERS: Threshold<usize> = Threshold::new("open layers of old versions", 512, 4);

pub(crate) struct Sources {
    pub manager: HybridSnapshotManager,
    pub index: HistoryIndex,
    pub(super) options: Options,
    pub(super) cache: ReplayCache,
    /// One load of a whole version at a time bounds what a burst of queries can take. A progress
    /// callback may ask for another version, so the loading thread can take the lock again.
    pub(super) loading: ReentrantMutex<()>,
    pub(super) turns: Turns,
    pub queries: OldQueries,
    /// The last proof that the index has failed to give, with the newest snapshot at that time.
    wrong_proof: Mutex<Option<(Version, Version, String)>>,
    /// The newest snapshot when runs were last given up for wrong pages under sound checksums.
    pages_rebuilt_at: Mutex<Option<Version>>,
    segments: Recent<Version, SegmentFile>,
    layers: Recent<LayerId, Layer>,
}

impl Sources {
    pub(super) fn new(manager: &HybridSnapshotManager, options: &Options) -> Self {
        let budget = Some(options.memory_budget).filter(|&budget| budget > 0);
        let cache_bytes = budget.unwrap_or(Options::DEFAULT_MEMORY_BUDGET) / 4;
        Self {
            manager: manager.clone(),
            index: HistoryIndex::new(manager.dir()),
            // A view must not keep the embedder's callback.
            options: Options { observer: Default::default(), ..options.clone().warm_up(false) },
            cache: ReplayCache::new(options.history_cache, cache_bytes),
            loading: ReentrantMutex::default(),
            turns: Turns::new(cores()),
            queries: OldQueries::default(),
            wrong_proof: Mutex::default(),
            pages_rebuilt_at: Mutex::default(),
            segments: Recent::new(OPEN_SEGMENTS),
            layers: Recent::new(OPEN_LAYERS),
        }
    }

    /// The segment that starts at `first`. The last one grows, so it is opened anew if it was
    /// shorter than `len`.
    pub(crate) fn segment(&self, log: &Log, first: Version, len: u64) -> Result<Arc<SegmentFile>> {
        if first < log.first_version {
            return Err(Error::corrupt(
                &self.index.folder.dir,
                "it names a segment before the first",
            ));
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

    pub(super) fn note_wrong_proof(&self, version: Version, error: &Error) {
        let snapshot = self.newest_snapshot();
        let last = self.wrong_proof.lock().replace((snapshot, version, error.to_string()));
        if last.is_none_or(|last| last.0 != snapshot) {
            tracing::warn!(version, %error, "the history index gave no sound proof");
        }
    }

    /// Once for each snapshot. Pages may have copied damage from one, and would do so again.
    pub(super) fn may_rebuild_pages(&self) -> bool {
        let snapshot = self.newest_snapshot();
        self.pages_rebuilt_at.lock().replace(snapshot) != Some(snapshot)
    }

    fn newest_snapshot(&self) -> Version {
        self.manager.newest().map_or(0, |it| it.version)
    }

    /// The version and the error of the last one, if that was since the newest snapshot.
    pub(crate) fn wrong_proof(&self) -> Option<(Version, String)> {
        let (snapshot, version, error) = self.wrong_proof.lock().clone()?;
        (snapshot == self.newest_snapshot()).then_some((version, error))
    }

    /// Closes all that no view holds, because a deleted file takes its space while it is mapped.
    pub(crate) fn close_files(&self) {
        self.index.close_runs();
        self.cache.retain(|it| matches!(it, Cached::Version(_)));
        self.segments.clear();
        self.layers.clear();
    }

    /// Lets old versions use the layers of `latest`, whose pages are mapped in already.
    pub(crate) fn share_layers(&self, latest: &Committed) {
        let trees = latest.loaded().into_iter().flat_map(|state| state.trees());
        for layer in trees.flat_map(|tree| &tree.layers) {
            layer.origin().inspect(|origin| self.layers.learn(origin.id.clone(), layer));
        }
    }

    pub(crate) fn close_segments(&self) {
        self.segments.clear();
    }
}
