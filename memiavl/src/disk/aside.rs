//! `damaged-K`, where a database keeps the files that it no longer uses and did not prune.

use std::path::{Path, PathBuf};

use super::{ensure_dir, rename, sync_parent};
use crate::Result;

/// The first such name that is free.
pub(crate) fn unused_aside(db: &Path) -> PathBuf {
    let named = |number: u64| db.join(format!("damaged-{number}"));
    named((1..).find(|&number| named(number).symlink_metadata().is_err()).unwrap_or(0))
}

/// Moves files of a database there, durably and in this order. `why` is for the operator.
pub(crate) fn move_aside(db: &Path, paths: &[PathBuf], why: &str) -> Result<()> {
    if paths.is_empty() {
        return Ok(());
    }
    let aside = unused_aside(db);
    tracing::warn!("{why}; they are kept in {}, which you may delete", aside.display());
    paths.iter().try_for_each(|path| {
        let kept = aside.join(path.strip_prefix(db).unwrap_or(path));
        kept.parent().map(ensure_dir).transpose()?;
        rename(path, &kept)?;
        sync_parent(&kept)?;
        sync_parent(path)
    })
}
