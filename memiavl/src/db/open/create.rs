//! A new database, and a copied one whose `current` has become a directory.

use std::path::Path;

use snapshot_format::{Version, full::FullMetadata};

use crate::{
    Error, Result, disk,
    snapshot::{Description, dir},
};

/// Go's first snapshot: no stores, which arrive with the first log entry.
pub(super) fn create(db: &Path) -> Result<()> {
    let staging = dir::staging(db, 0);
    disk::create_dir(&staging)?;
    Description::full(0, 0, None, Vec::new()).write(&staging)?;
    dir::publish(db, 0)
}

pub(crate) fn set_initial_version(db: &Path, initial_version: Version) -> Result<()> {
    let metadata = FullMetadata { version: 0, initial_version, stores: Vec::new() };
    disk::replace(&dir::path(db, 0).join(dir::METADATA), &metadata.encode())
}

/// Where a copy has only `current/`, gives that snapshot its own name back.
pub(super) fn adopt_dereferenced_current(db: &Path) -> Result<()> {
    let copy = db.join(dir::CURRENT);
    if copy.is_symlink() || !copy.is_dir() {
        return Ok(());
    }
    match Description::read(&copy) {
        Ok(description) if !disk::exists(&dir::path(db, description.version))? => {
            disk::rename(&copy, &dir::path(db, description.version))?;
            dir::set_current(db, description.version)
        }
        Err(error @ Error::NewerFormat { .. }) => Err(error),
        _ => Ok(()),
    }
}
