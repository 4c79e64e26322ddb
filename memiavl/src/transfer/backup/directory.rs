//! Mistakes in naming a directory of backups.

use std::{fs, os::unix::fs::MetadataExt, path::Path};

use super::{
    bucket::Bucket,
    catalog::{MANIFESTS, no_backup},
    lease::LEASES,
    object::{FILES, LOG, TAIL},
};
use crate::{Error, Result, error::IoContext};

/// A misspelled path, or a disk that is not mounted, must not pass for a place without backups.
pub(super) fn check_exists(bucket: &Bucket) -> Result<()> {
    let cause = match bucket.directory().map(fs::metadata) {
        Some(Err(error)) => error.to_string(),
        Some(Ok(found)) if !found.is_dir() => "it is not a directory".into(),
        _ => return Ok(()),
    };
    let advice = "check the path, and that its disk is mounted";
    Err(Error::BackupStore { action: "list", url: bucket.url.clone(), cause, advice })
}

/// Like [`check_exists`], for the calls that need a backup.
pub(super) fn check_may_have_backups(bucket: &Bucket) -> Result<()> {
    match bucket.directory().map(|directory| directory.try_exists()) {
        Some(Ok(false)) => Err(no_backup(bucket, "backup: the directory does not exist".into())),
        _ => check_exists(bucket),
    }
}

/// A backup within the database would be lost with it.
pub(super) fn check_outside(bucket: &Bucket, db: &Path) -> Result<()> {
    let Some(directory) = bucket.directory() else { return Ok(()) };
    // Unlike paths, these are the same through every link and mount.
    let identity = |path: &Path| fs::metadata(path).map(|found| (found.dev(), found.ino()));
    let own = identity(db).context("inspect", db)?;
    let is_within =
        |path: &Path| path.ancestors().any(|dir| identity(dir).is_ok_and(|it| it == own));
    for folder in [MANIFESTS, FILES, LOG, TAIL, LEASES].map(|folder| directory.join(folder)) {
        let resolved = folder.ancestors().find_map(|existing| existing.canonicalize().ok());
        if is_within(&folder) || resolved.is_some_and(|resolved| is_within(&resolved)) {
            return Err(Error::invalid_options(format!(
                "{} is inside the database {}; name a directory outside it, best on another disk",
                bucket.url,
                db.display()
            )));
        }
    }
    Ok(())
}
