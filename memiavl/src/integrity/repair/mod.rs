//! Brings a damaged database back to the latest version that can be shown to be right.

mod archive;
mod layer;
mod log;
mod new_log;
mod pieces;
mod plan;
mod report;
mod route;
mod snapshot;
mod survey;

use std::path::Path;

pub use report::RepairReport;
use survey::plan_repair;

use crate::{
    Error, Options, Result,
    db::{check_writable, lock_and_prepare},
    directory::retry_beside_writer,
    disk,
};

/// Rebuilds the damaged files of a database that can be derived from the others, and else falls
/// back to the last good version. It keeps what it drops, and never prunes.
///
/// It takes the writer's lock, so it refuses `read_only`; see [`repair_preview`]. If no version can
/// be saved it fails and changes nothing. After a crash, run it again.
/// Of the options, `iavl_rules`, `threads` and `on_progress` apply. With `archive` the database
/// becomes one, and so keeps the versions before a gap in its log.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true))?;
/// # db.commit(db.fork())?;
/// # db.close()?;
/// std::fs::write(dir.path().join("__control"), "garbage")?;
/// let report = memiavl::repair(&dir, memiavl::Options::default())?;
/// assert_eq!((report.version, report.dropped_blocks), (1, 0));
/// assert_eq!(report.rebuilt, [std::path::Path::new("__control")]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn repair(dir: impl AsRef<Path>, options: Options) -> Result<RepairReport> {
    if options.read_only {
        return Err(Error::ReadOnly);
    }
    let db = dir.as_ref();
    let options = Options { create_if_missing: false, warm_up: false, ..options };
    let _lock = lock_and_prepare(db, &options)?;
    // What an interrupted repair has rebuilt looks sound, though a power cut could undo it.
    disk::sync_dirs_below(db)?;
    let plan = plan_repair(db, &options)?;
    let report = plan.report(db)?;
    if !report.changes_nothing() {
        plan.carry_out(db, &options, &report)?;
        tracing::info!(report.version, report.dropped_blocks, "repaired");
    }
    Ok(report)
}

/// What [`repair`] would do. It changes nothing, and takes no lock.
pub fn repair_preview(dir: impl AsRef<Path>, options: Options) -> Result<RepairReport> {
    let db = dir.as_ref();
    check_writable(db, false)?;
    let mut report = None;
    let clean = retry_beside_writer(db, || {
        report = None;
        let found = report.insert(plan_repair(db, &options)?.report(db)?);
        // What a running writer has removed meanwhile looks like damage.
        if found.changes_nothing() { Ok(found.clone()) } else { Err(Error::Cancelled) }
    });
    report.map_or(clean, Ok)
}
