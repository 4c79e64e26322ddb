//! Keeps one user from leaving files in another's database that its node could not use.

use std::{os::unix::fs::MetadataExt, path::Path};

use anyhow::{Result, bail};

/// Root may write to any database: the library then gives the new files to its owner. A database
/// that root has made may be meant for whoever has the right to write to it.
pub fn check_may_write(db: &Path) -> Result<()> {
    let files = ["wal", "current"].map(|name| db.join(name));
    let owner = files.iter().find_map(|file| file.symlink_metadata().ok()).map(|file| file.uid());
    let user = rustix::process::geteuid().as_raw();
    match owner {
        Some(owner) if owner != user && owner != 0 && user != 0 => bail!(
            "{} belongs to user {owner}, who could not use the files that user {user} would write; run this as that user, or as root",
            db.display()
        ),
        _ => Ok(()),
    }
}
