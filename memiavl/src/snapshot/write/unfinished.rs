//! A long full snapshot, which a later writer can go on with.
//!
//! It first saves its version as an incremental snapshot inside its own directory, and copies from
//! that. So it holds no memory, and needs no log.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use snapshot_format::{Version, checkpoint::Checkpoint};

use crate::{
    Result, disk,
    snapshot::{
        Description, HybridSnapshotManager, LayerCache, check_against_log, dir, load::open_base,
        load_state,
    },
    state::State,
};

const SOURCE: &str = "__source";
pub(super) const CHECKPOINT: &str = "__checkpoint";

pub(super) fn source_dir(db: &Path, version: Version) -> PathBuf {
    dir::staging(db, version).join(SOURCE)
}

/// Leaves only the stores and the metadata in the directory.
pub(super) fn remove_scaffolding(staging: &Path) -> Result<()> {
    let checkpoint = staging.join(CHECKPOINT);
    for path in [disk::temporary(&checkpoint), checkpoint, staging.join(SOURCE)] {
        disk::remove_all(&path)?;
    }
    disk::sync_dir(staging)
}

pub(crate) struct Unfinished {
    pub(super) source: Arc<Description>,
    pub(super) checkpoint: Checkpoint,
}

impl Unfinished {
    /// The newest one in a database. Whatever cannot be read is a leftover like any other.
    pub(crate) fn find(db: &Path) -> Option<Self> {
        let names = disk::list(db).ok()?;
        let mut versions =
            names.iter().rev().filter_map(|name| dir::parse(name.strip_suffix("-tmp")?));
        versions.find_map(|version| {
            let checkpoint = disk::read_record(&dir::staging(db, version).join(CHECKPOINT)).ok()?;
            let source = Description::read(&source_dir(db, version)).ok()?;
            (source.version == version).then(|| Self { source: Arc::new(source), checkpoint })
        })
    }

    pub(crate) fn version(&self) -> Version {
        self.source.version
    }

    /// Keeps it from being pruned, if it is still due and `latest` descends from it.
    pub(crate) fn keep_if_valid(
        self,
        manager: &HybridSnapshotManager,
        latest: &State,
        rollbacks: u64,
    ) -> Option<Self> {
        let (version, path) = (self.version(), dir::path(manager.dir(), self.version()));
        let is_valid = self.checkpoint.rollbacks == rollbacks
            && manager.last_full() < version
            && version <= latest.version
            && self.source.initial_version == latest.chain.initial_version
            && !path.exists()
            && check_against_log(&path, &self.source).is_ok();
        is_valid.then(|| manager.spare_unfinished(version, Some(self.source.clone())))?;
        Some(self)
    }

    pub(crate) fn discard(self, manager: &HybridSnapshotManager) {
        if let Err(error) = dir::clear(&dir::staging(manager.dir(), self.version())) {
            tracing::warn!(%error, "an unfinished snapshot stays on disk until the next prune");
        }
        manager.release_unfinished(self.version());
    }
}

/// Opens what the full snapshot is copied from. It shares the layers that `other` has too.
pub(super) fn load_source(db: &Path, source: &Description, other: &State) -> Result<State> {
    let (path, mut cache) = (source_dir(db, source.version), LayerCache::of(other));
    for tree in &source.trees {
        for (position, id) in tree.layers.iter().enumerate() {
            if id.version < source.version && !cache.contains(id) {
                cache.insert(Arc::new(open_base(&path, db, id, position == 0)?));
            }
        }
    }
    load_state(source, &path, other.chain, &cache.before(source.version))
}
