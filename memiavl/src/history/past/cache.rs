//! The old versions that stay loaded, within limits on their number, memory and file maps.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use parking_lot::Mutex;
use snapshot_format::Version;

use crate::{
    history::timeline::RollbackCount,
    simulation::{self, Threshold},
    state::PublishedState,
};

/// An eighth of what Linux allows a process by default.
const MAX_FILE_MAPS: Threshold<usize> = Threshold::new("maps of old versions", 8192, 20);

#[derive(Clone)]
pub(crate) struct CachedVersion {
    pub published: Arc<PublishedState>,
    /// The snapshot whose files it maps.
    pub snapshot: Version,
    pub rollbacks: RollbackCount,
}

pub(crate) struct HistoryCache {
    /// The most recently used last. Unmapping can take long, so nothing is dropped under this lock.
    versions: Mutex<VecDeque<CachedVersion>>,
    max_versions: usize,
    max_bytes: u64,
}

impl HistoryCache {
    pub(in crate::history) fn new(max_versions: usize, max_bytes: u64) -> Self {
        Self { versions: Mutex::default(), max_versions, max_bytes }
    }

    pub(in crate::history) fn all(&self, rollbacks: RollbackCount) -> Vec<CachedVersion> {
        self.versions
            .lock()
            .iter()
            .filter(|cached| cached.rollbacks == rollbacks)
            .cloned()
            .collect()
    }

    /// The newest version that is not past `version`. It counts as used.
    pub(in crate::history) fn nearest(
        &self,
        rollbacks: RollbackCount,
        version: Version,
    ) -> Option<CachedVersion> {
        let mut versions = self.versions.lock();
        let usable = versions.iter().enumerate().filter(|(_, cached)| {
            cached.rollbacks == rollbacks && cached.published.state.version <= version
        });
        let (position, _) = usable.max_by_key(|(_, cached)| cached.published.state.version)?;
        let found = versions.remove(position)?;
        Some(versions.push_back_mut(found).clone())
    }

    /// The new version stays whatever its size: else each query of it would load it again.
    pub(in crate::history) fn insert(&self, version: CachedVersion) {
        let mut versions = self.versions.lock();
        versions.push_back(version);
        let excess = versions.len() - self.how_many_fit(&versions);
        let evicted: Vec<_> = versions.drain(..excess).collect();
        drop(versions);
        drop(evicted);
    }

    /// Counts from the most recently used, and each layer that versions share once.
    fn how_many_fit(&self, versions: &VecDeque<CachedVersion>) -> usize {
        let (mut seen, mut bytes, mut maps) = (HashMap::new(), 0, 0);
        for (count, cached) in versions.iter().rev().take(self.max_versions).enumerate() {
            for layer in cached.published.state.trees().flat_map(|tree| &tree.layers) {
                let counted = seen.entry(layer.memory_id()).or_insert_with(|| {
                    maps += layer.file_maps();
                    0
                });
                // The largest version of an arena covers the others.
                let in_memory = if layer.origin().is_none() { layer.bytes() } else { 0 };
                bytes += in_memory.saturating_sub(*counted);
                *counted = in_memory.max(*counted);
            }
            if count > 0 && (bytes > self.max_bytes || maps > MAX_FILE_MAPS.get()) {
                simulation::note(match bytes > self.max_bytes {
                    true => "old version evicted for its bytes",
                    false => "old version evicted for its maps",
                });
                return count;
            }
        }
        versions.len().min(self.max_versions)
    }

    pub(in crate::history) fn retain(&self, keep: impl Fn(&CachedVersion) -> bool) {
        let mut versions = self.versions.lock();
        let (kept, evicted): (VecDeque<_>, VecDeque<_>) = versions.drain(..).partition(keep);
        *versions = kept;
        drop(versions);
        if !evicted.is_empty() {
            simulation::note("old version evicted with its files");
        }
    }
}
