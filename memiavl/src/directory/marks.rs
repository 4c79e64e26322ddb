//! Whether a directory holds a database, or the work of a restore or an import that has not finished.

use std::path::Path;

use crate::{
    Error, Result,
    disk::{self, Appender},
    snapshot::dir,
    wal::Log,
};

/// An empty file that stands in a directory from the start of a restore, a clone or an import.
pub(crate) const UNFINISHED: &str = "__unfinished";
/// Holds the files of a backup while a database is built from them.
pub(crate) const DOWNLOAD: &str = "__download-tmp";
/// Holds the files of an archive, in the same way.
pub(crate) const UNPACKED: &str = "__unpacked-tmp";
/// Holds the stores of a [`StoreImport`](crate::StoreImport).
pub(crate) const IMPORTED: &str = "__imported-tmp";
/// Holds a clone or a database with its history, until that is verified.
pub(crate) const RESTORED: &str = "__restored-tmp";
/// That directory, while its files get their names. Some of them may open, and would be taken for all.
pub(crate) const RESTORING: &str = "__restoring";
/// An empty file beside a sound database, to which an import has yet to add the later versions.
pub(crate) const IMPORTING: &str = "__importing";

/// Each shows that a database was being built, if there is none yet.
pub(crate) const OF_UNFINISHED_WORK: [&str; 6] =
    [UNFINISHED, DOWNLOAD, UNPACKED, IMPORTED, RESTORED, IMPORTING];

/// Whether the directory has anything that a new database must not replace.
pub(crate) fn holds_database(db: &Path) -> Result<bool> {
    if !db.is_dir() || db.join(RESTORING).exists() {
        return Ok(false);
    }
    let has_current = db.join(dir::CURRENT).symlink_metadata().is_ok();
    Ok(has_current
        || !dir::versions(db)?.is_empty()
        || !Log::new(db, 0).newest_segments()?.is_empty())
}

/// An empty chain there would look like the database that the operator is waiting for.
pub(crate) fn refuse_unfinished(db: &Path) -> Result<()> {
    let mut marks = OF_UNFINISHED_WORK.iter().chain(&[RESTORING]);
    match marks.any(|name| db.join(name).exists()) && !holds_database(db)? {
        true => Err(Error::invalid_options(format!(
            "{} has no database, because a clone, an import or a restore has not finished; run the import or the restore again, or repeat the clone, or empty that directory",
            db.display()
        ))),
        false => Ok(()),
    }
}

pub(crate) fn require_database(db: &Path) -> Result<()> {
    refuse_unfinished(db)?;
    holds_database(db)?.then_some(()).ok_or_else(|| Error::NotFound { path: db.to_owned() })
}

pub(crate) fn is_importing(db: &Path) -> bool {
    db.join(IMPORTING).exists()
}

pub(crate) fn set_importing(db: &Path, is_importing: bool) -> Result<()> {
    match (self::is_importing(db), is_importing) {
        (false, true) => drop(Appender::create(&db.join(IMPORTING))?),
        (true, false) => disk::remove_all(&db.join(IMPORTING))?,
        _ => {}
    }
    disk::sync_dir(db)
}
