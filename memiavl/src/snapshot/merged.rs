use std::{fmt, path::Path, sync::Arc};

use snapshot_format::{Hash, Version};

use super::{
    Description, IncrementalSnapshotMetadata, LayerCache, SnapshotKind, check_against_log,
    complete_time, dir, load_state,
};
use crate::{
    Result, Store, View,
    state::{ChainParams, Published, State},
};

/// One `snapshot-N` directory, full or incremental, read in place.
///
/// Opening maps the snapshot and the bases beside it, in time that grows with their number and
/// not their size. It needs no log and takes no lock.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true).stores(["bank"]))?;
/// for account in ["alice", "bob"] {
///     let mut block = db.fork();
///     block.set("bank", account, "100")?;
///     db.commit(block)?;
///     db.snapshot(Some(memiavl::SnapshotKind::Incremental))?;
/// }
/// let snapshot = memiavl::MergedSnapshot::open(dir.path().join("current"))?;
/// assert_eq!(snapshot.incremental_metadata().map(|metadata| metadata.base_version), Some(1));
/// assert_eq!(snapshot.store("bank")?.get("alice")?, Some(&b"100"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct MergedSnapshot {
    pub(crate) description: Arc<Description>,
    pub(crate) state: Arc<State>,
}

impl MergedSnapshot {
    /// Opens the snapshot in this directory. If a log is beside it and has another app hash for its
    /// version, it is refused.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let mut description = Description::read(path)?;
        check_against_log(path, &description)?;
        complete_time(path, &mut description)?;
        let chain =
            ChainParams { rules: description.rules.unwrap_or_default(), ..ChainParams::default() };
        let state = load_state(&description, path, chain, &LayerCache::default())?;
        Ok(Self { description: Arc::new(description), state: Arc::new(state) })
    }

    /// Whether `path` is a snapshot's directory, whole or not, rather than a database's.
    pub fn is_at(path: impl AsRef<Path>) -> bool {
        let path = path.as_ref();
        let named =
            path.file_name().and_then(|name| dir::parse(name.to_str()?)).is_some() && path.is_dir();
        named
            || [dir::METADATA, dir::TRIMMED, dir::HEADER]
                .iter()
                .any(|file| path.join(file).exists())
    }

    /// The version of the snapshot.
    pub fn version(&self) -> Version {
        self.state.version
    }

    /// The hash of all stores.
    pub fn app_hash(&self) -> Hash {
        self.state.app_hash
    }

    /// Whether the snapshot is full or incremental.
    pub fn kind(&self) -> SnapshotKind {
        self.description.kind()
    }

    /// What an incremental snapshot holds; `None` for a full one.
    pub fn incremental_metadata(&self) -> Option<IncrementalSnapshotMetadata> {
        IncrementalSnapshotMetadata::of(&self.description)
    }

    /// The snapshot as a view, to prove, export or fork.
    pub fn view(&self) -> View {
        View::new(Published::new(self.state.clone()))
    }

    /// The store of this name.
    pub fn store(&self, name: &str) -> Result<Store<'_>> {
        self.state.store(name)
    }

    /// All stores, sorted by name.
    pub fn stores(&self) -> impl ExactSizeIterator<Item = Store<'_>> {
        self.state.stores()
    }
}

impl fmt::Debug for MergedSnapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MergedSnapshot")
            .field("version", &self.version())
            .field("kind", &self.kind())
            .finish_non_exhaustive()
    }
}
