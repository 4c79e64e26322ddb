use std::{fmt, path::PathBuf, sync::Arc};

use parking_lot::Mutex;
use snapshot_format::Version;

use super::{
    Description,
    catalog::{Catalog, PinKind},
    dir,
};
use crate::{Result, disk};

/// Keeps a snapshot, its bases and the log after it from being pruned until it is dropped.
///
/// It affects only the handle that created it, so a pin from a read-only handle does not stop a
/// writer from pruning.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true).stores(["bank"]))?;
/// db.commit(db.fork())?;
/// db.snapshot(None)?;
/// let pin = db.snapshot_manager().pin(db.version()).unwrap();
/// assert!(pin.files()?.iter().all(|file| dir.path().join(file).is_file()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct SnapshotPin {
    pub(super) db: PathBuf,
    pub(super) catalog: Arc<Mutex<Catalog>>,
    pub(super) kind: PinKind,
    pub(crate) description: Arc<Description>,
}

impl SnapshotPin {
    /// The version of the snapshot.
    pub fn version(&self) -> Version {
        self.description.version
    }

    /// Every file that the snapshot needs, relative to the database's directory, sorted.
    pub fn files(&self) -> Result<Vec<PathBuf>> {
        let own = PathBuf::from(dir::name(self.version()));
        let stores = self
            .description
            .layers()
            .map(|layer| PathBuf::from(dir::name(layer.version)).join(&layer.store));
        let mut files = Vec::new();
        for parent in stores.chain([own]) {
            let mut names = disk::list(&self.db.join(&parent))?;
            // An index may be under way.
            names.retain(|name| !name.ends_with("-tmp"));
            let found = names.into_iter().map(|name| parent.join(name));
            files.extend(found.filter(|file| self.db.join(file).is_file()));
        }
        files.sort();
        Ok(files)
    }
}

impl Drop for SnapshotPin {
    fn drop(&mut self) {
        let pins = &mut self.catalog.lock().pins;
        if let Some(own) = pins.iter().position(|&pin| pin == (self.description.version, self.kind))
        {
            pins.swap_remove(own);
        }
    }
}

impl fmt::Debug for SnapshotPin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SnapshotPin").field("version", &self.version()).finish_non_exhaustive()
    }
}
