//! `damaged-K`, where a database keeps the files that it no longer uses and did not prune.

use std::path::{Path, PathBuf};

use super::{duplicate, rename, rewrite, sync_dir};
use crate::Result;

/// The first such name that is free.
pub(crate) fn unused_aside(db: &Path) -> PathBuf {
    unused_with(db, "")
}

fn unused_with(db: &Path, suffix: &str) -> PathBuf {
    let named = |number: u64| db.join(format!("damaged-{number}{suffix}"));
    named((1..).find(|&number| named(number).symlink_metadata().is_err()).unwrap_or(0))
}

/// Gives a directory of the database such a name, followed by its own. That needs no right to
/// its files. `why` is for the operator.
pub(crate) fn rename_aside(db: &Path, dir: &Path, why: &str) -> Result<()> {
    let aside = unused_with(db, &format!("-{}", dir.file_name().unwrap_or_default().display()));
    tracing::warn!("{why}; it is now {}, which you may delete", aside.display());
    rename(dir, &aside)?;
    sync_dir(db)
}

/// Durably keeps files of a database in `aside`, before they are removed or replaced. Nothing may
/// cut them in place afterwards, because they are hard links where that is possible.
pub(crate) fn keep_in(aside: &Path, db: &Path, paths: &[PathBuf]) -> Result<()> {
    let kept = |path: &Path| aside.join(path.strip_prefix(db).unwrap_or(path));
    paths.iter().try_for_each(|path| duplicate(path, &kept(path), true))
}

/// The same for a writer that opens. `why` is for the operator.
pub(crate) fn keep_aside(db: &Path, paths: &[PathBuf], why: &str) -> Result<()> {
    if paths.is_empty() {
        return Ok(());
    }
    // Go has not synced them, and after a failed sync the kernel writes no page again unasked.
    paths.iter().try_for_each(|path| rewrite(path))?;
    let aside = unused_aside(db);
    tracing::warn!("{why}; they are moved to {}, which you may delete", aside.display());
    keep_in(&aside, db, paths)
}
