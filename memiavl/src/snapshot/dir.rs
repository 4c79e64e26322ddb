//! The names in a database directory, which are Go's, and how a snapshot gets or loses one.

use std::{
    fs,
    path::{Path, PathBuf},
};

use snapshot_format::Version;

use crate::{
    Result, disk,
    error::{IoContext, optional},
};

pub(crate) const CURRENT: &str = "current";
pub(crate) const METADATA: &str = "__metadata";
pub(crate) const EXTRAS: &str = "__extras";
pub(crate) const HEADER: &str = "incremental_metadata";
/// What `__metadata` is renamed to when a snapshot keeps only the stores that later snapshots need.
pub(crate) const TRIMMED: &str = "__base";

pub(crate) fn name(version: Version) -> String {
    format!("snapshot-{version:020}")
}

pub(crate) fn path(db: &Path, version: Version) -> PathBuf {
    db.join(name(version))
}

pub(crate) fn parse(name: &str) -> Option<Version> {
    let digits = name.strip_prefix("snapshot-")?;
    digits.parse().ok().filter(|_| digits.len() == 20 && !digits.starts_with('+'))
}

/// The versions that have a directory, oldest first.
pub(crate) fn versions(db: &Path) -> Result<Vec<Version>> {
    Ok(disk::list(db)?.iter().filter_map(|name| parse(name)).collect())
}

/// Whether only the stores that later snapshots stand on are left of this one.
pub(crate) fn is_trimmed(db: &Path, version: Version) -> bool {
    let snapshot = path(db, version);
    snapshot.join(TRIMMED).exists() && !snapshot.join(METADATA).exists()
}

/// The sorted names that Go would take for a snapshot's stores.
pub(crate) fn subdirectories(snapshot: &Path) -> Result<Vec<String>> {
    Ok(disk::list(snapshot)?.into_iter().filter(|name| snapshot.join(name).is_dir()).collect())
}

/// The version that `current` names; `None` if a copy has lost or dereferenced the link.
pub(crate) fn current(db: &Path) -> Option<Version> {
    parse(fs::read_link(db.join(CURRENT)).ok()?.file_name()?.to_str()?)
}

pub(crate) fn set_current(db: &Path, version: Version) -> Result<()> {
    let link = db.join(CURRENT);
    let staged = disk::temporary(&link);
    remove_staged(&staged)?;
    if link.is_dir() && !link.is_symlink() {
        discard(&link)?;
    }
    disk::symlink(name(version).as_ref(), &staged)?;
    disk::rename(&staged, &link)?;
    disk::sync_dir(db)
}

/// Gives the synced directory `snapshot-N-tmp` its name, and makes it the current one.
pub(crate) fn publish(db: &Path, version: Version) -> Result<()> {
    let target = path(db, version);
    let staged = disk::temporary(&target);
    if disk::exists(&target)? {
        disk::exchange(&staged, &target)?;
    } else {
        disk::rename(&staged, &target)?;
    }
    disk::sync_dir(db)?;
    set_current(db, version)?;
    remove_staged(&staged)
}

/// Removes a directory so that no crash leaves a part of it under its name.
pub(crate) fn discard(dir: &Path) -> Result<()> {
    let doomed = disk::temporary(dir);
    remove_staged(&doomed)?;
    disk::rename(dir, &doomed)?;
    remove_staged(&doomed)
}

/// Removes a `-tmp` name, if it is there. Until the rename that gave it is synced, it is a snapshot.
pub(crate) fn remove_staged(path: &Path) -> Result<()> {
    if path.symlink_metadata().is_ok() {
        disk::sync_parent(path)?;
    }
    disk::remove_all(path)
}

/// Removes what an interrupted snapshot or prune, ours or Go's, has left.
pub(crate) fn remove_leftovers(db: &Path) -> Result<()> {
    for name in disk::list(db)? {
        if name.strip_suffix("-tmp").is_some_and(|stem| stem == CURRENT || parse(stem).is_some()) {
            remove_staged(&db.join(name))?;
        }
    }
    Ok(())
}

/// The size of the files at and below `path`. One that is pruned meanwhile counts as nothing.
pub(crate) fn bytes(path: &Path) -> Result<u64> {
    match optional(fs::metadata(path).context("inspect", path))? {
        Some(found) if found.is_dir() => {
            disk::list(path)?.iter().map(|name| bytes(&path.join(name))).sum()
        }
        found => Ok(found.map_or(0, |file| file.len())),
    }
}
