//! The names in a database directory, which are Go's, and how a snapshot gets or loses one.

use std::{
    fs,
    path::{Path, PathBuf},
};

use snapshot_format::Version;

use crate::{
    Result, disk,
    error::{IoContext, optional},
    wal::ARCHIVE,
};

pub(crate) const CURRENT: &str = "current";
pub(crate) const METADATA: &str = "__metadata";
pub(crate) const EXTRAS: &str = "__extras";
pub(crate) const TIME: &str = "__time";
pub(crate) const HEADER: &str = "incremental_metadata";
/// What `__metadata` is renamed to when a snapshot keeps only the stores that later snapshots need.
pub(crate) const TRIMMED: &str = "__base";

pub(crate) const REPLACEMENT_SUFFIX: &str = "-new";
/// Begins the name of a leftover that could not be removed.
const STUCK: &str = "leftover-";

pub(crate) fn name(version: Version) -> String {
    format!("snapshot-{version:020}")
}

/// Where a snapshot is, or will be. A crash can leave it under its [replacement's](replacement)
/// name, until the next writer renames it.
pub(crate) fn path(db: &Path, version: Version) -> PathBuf {
    let usual = db.join(name(version));
    let interim = || Some(replacement(db, version)).filter(|interim| interim.exists());
    (!usual.exists()).then(interim).flatten().unwrap_or(usual)
}

/// Where a snapshot is written.
pub(crate) fn staging(db: &Path, version: Version) -> PathBuf {
    disk::temporary(&db.join(name(version)))
}

/// Where a complete snapshot waits for the one that it replaces to leave its name, on a file system
/// that cannot swap two directories.
fn replacement(db: &Path, version: Version) -> PathBuf {
    db.join(name(version) + REPLACEMENT_SUFFIX)
}

pub(crate) fn parse(name: &str) -> Option<Version> {
    let digits = name.strip_prefix("snapshot-")?;
    digits.parse().ok().filter(|_| digits.len() == 20 && !digits.starts_with('+'))
}

/// The versions that have a directory, oldest first.
pub(crate) fn versions(db: &Path) -> Result<Vec<Version>> {
    let version_of = |name: &String| parse(name.strip_suffix(REPLACEMENT_SUFFIX).unwrap_or(name));
    let mut versions: Vec<_> = disk::list(db)?.iter().filter_map(version_of).collect();
    versions.dedup();
    Ok(versions)
}

/// Whether only the stores that later snapshots stand on are left of this one.
pub(crate) fn is_trimmed(db: &Path, version: Version) -> bool {
    let snapshot = path(db, version);
    snapshot.join(TRIMMED).exists() && !snapshot.join(METADATA).exists()
}

/// Whether the snapshot is there, and has not been trimmed.
pub(crate) fn is_whole(db: &Path, version: Version) -> bool {
    path(db, version).exists() && !is_trimmed(db, version)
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
    clear(&staged)?;
    if link.is_dir() && !link.is_symlink() {
        discard(&link)?;
    }
    disk::symlink(name(version).as_ref(), &staged)?;
    disk::rename(&staged, &link)?;
    disk::sync_dir(db)
}

/// Gives the synced directory `snapshot-N-tmp` its name, and makes it the current one.
pub(crate) fn publish(db: &Path, version: Version) -> Result<()> {
    publish_as(db, version, true)
}

pub(super) fn publish_as(db: &Path, version: Version, is_current: bool) -> Result<()> {
    let (target, staged) = (db.join(name(version)), staging(db, version));
    if !disk::exists(&target)? {
        disk::rename(&staged, &target)?;
    } else if !disk::exchange(&staged, &target)? {
        let interim = replacement(db, version);
        disk::rename(&staged, &interim)?;
        disk::sync_dir(db)?;
        disk::rename(&target, &staged)?;
        disk::rename(&interim, &target)?;
    }
    disk::sync_dir(db)?;
    if is_current {
        set_current(db, version)?;
    }
    leave_if_forbidden(remove_staged(&staged))
}

/// Completes or undoes each replacement that was interrupted, so that all snapshots have their
/// usual names.
pub(crate) fn settle_replacements(db: &Path) -> Result<()> {
    let names = disk::list(db)?;
    for version in names.iter().filter_map(|name| parse(name.strip_suffix(REPLACEMENT_SUFFIX)?)) {
        let (interim, target) = (replacement(db, version), db.join(name(version)));
        if disk::exists(&target)? {
            move_out(&interim, &staging(db, version))?;
        } else {
            disk::rename(&interim, &target)?;
        }
    }
    Ok(())
}

/// Removes a directory so that no crash leaves a part of it under its name.
pub(crate) fn discard(dir: &Path) -> Result<()> {
    move_out(dir, &disk::temporary(dir))
}

fn move_out(dir: &Path, temporary: &Path) -> Result<()> {
    clear(temporary)?;
    disk::rename(dir, temporary)?;
    leave_if_forbidden(remove_staged(temporary))
}

/// Frees a `-tmp` name. Another user's directory cannot be emptied, but it can be renamed.
pub(crate) fn clear(temporary: &Path) -> Result<()> {
    match remove_staged(temporary) {
        Err(refusal) if refusal.is_permission_denied() => {
            let mut names = (1u64..).map(|k| temporary.with_file_name(format!("{STUCK}{k}-tmp")));
            let unused = names.find(|name| name.symlink_metadata().is_err());
            unused.and_then(|unused| disk::rename(temporary, &unused).ok()).ok_or(refusal)
        }
        removed => removed,
    }
}

/// Under a `-tmp` name, another user's files only take space. `remove_leftovers` reports them.
pub(crate) fn leave_if_forbidden(removed: Result<()>) -> Result<()> {
    removed.or_else(|error| if error.is_permission_denied() { Ok(()) } else { Err(error) })
}

/// Removes a `-tmp` name, if it is there. Until the rename that gave it is synced, it is a snapshot.
pub(crate) fn remove_staged(path: &Path) -> Result<()> {
    if path.symlink_metadata().is_ok() {
        disk::sync_parent(path)?;
    }
    disk::remove_all(path)
}

/// Removes what an interrupted snapshot or prune, ours or Go's, has left, but not the `spared`
/// snapshot. It tries all of that, and returns the first error.
pub(crate) fn remove_leftovers(db: &Path, spared: Option<Version>) -> Result<()> {
    let is_leftover = |name: &String| {
        name.strip_suffix("-tmp").is_some_and(|stem| {
            let is_snapshot = parse(stem).is_some_and(|version| Some(version) != spared);
            [CURRENT, ARCHIVE].contains(&stem) || stem.starts_with(STUCK) || is_snapshot
        })
    };
    let leftovers = disk::list(db)?.into_iter().filter(is_leftover);
    leftovers.map(|name| remove_staged(&db.join(name))).fold(Ok(()), Result::and)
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
