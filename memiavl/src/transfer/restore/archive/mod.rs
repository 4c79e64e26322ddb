//! Restores a database with all its versions, as an archive.
//!
//! The files are copied as they are, and `verify` then judges the copy.

mod copier;
mod extent;
mod layers;
mod log;

use std::{path::Path, sync::Arc};

pub(crate) use copier::Copier;
use extent::Extent;
pub(crate) use layers::Layers;
use snapshot_format::{Hash, Version, archive::ArchiveRecord, control::Control, log::Dialect};

use crate::{
    Error, MergedSnapshot, Options, RestoreReport, Result,
    directory::{marks, read_control, retry_beside_writer, write_control},
    disk,
    snapshot::{Description, archive, complete_time, dir},
    transfer::new_db::{NewDb, Ownership, check_app_hash, fails_the_check, new_record},
    wal::{ARCHIVE, Log},
};

/// Whether the history of `source` is asked for, and can be taken. Sei's log has another format.
pub(crate) fn is_taken(source: &Path, options: &Options) -> bool {
    options.archive && !MergedSnapshot::is_at(source) && Log::dialect_in(source) != Dialect::Sei
}

/// Builds the verified archive that [`NewDb::finish_history`] moves into place. `blamed` is named
/// for a fault.
pub(crate) fn stage(
    new: &NewDb,
    source: &Path,
    ownership: Ownership,
    blamed: &Path,
    expected_app_hash: Option<Hash>,
    options: &Options,
) -> Result<RestoreReport> {
    let staged = new.staged_history();
    disk::ensure_dir(&staged.join(ARCHIVE))?;
    let extent = copy(source, &staged, ownership, expected_app_hash, options)?;
    write_records(&staged, &extent, options)?;

    let report = crate::verify(&staged, Options { at_version: None, ..options.clone() })?;
    let fault = |problem: &str| {
        fails_the_check(blamed, problem.replace(&format!("{}/", staged.display()), ""))
    };
    if let Some(problem) = report.problems.first() {
        return Err(fault(&problem.to_string()));
    }
    let version = extent.version;
    let app_hash = report.app_hash.filter(|_| report.version == Some(version));
    let app_hash =
        app_hash.ok_or_else(|| fault(&format!("it does not reach version {version}")))?;
    check_app_hash(version, expected_app_hash, app_hash)?;
    for &lost in &extent.lost {
        tracing::warn!("{}", archive::describe_loss("the source", lost));
    }
    if options.at_version.is_none() && marks::is_importing(source) {
        marks::set_importing(&staged, true)?;
    }
    tracing::info!(earliest = extent.earliest, version, "restored the history");
    let unverified_from = report.unverified_from.filter(|_| expected_app_hash.is_none());
    Ok(RestoreReport { version, app_hash, unverified_from, extensions: None })
}

/// Copies the stores and the log. Each attempt keeps what it can of the last one, so the copy
/// catches up with a writer that prunes.
fn copy(
    source: &Path,
    staged: &Path,
    ownership: Ownership,
    expected_app_hash: Option<Hash>,
    options: &Options,
) -> Result<Extent> {
    let mut copier = Copier::new(ownership, options.observer.clone());
    let (mut layers, mut branch) = (Layers::default(), None);
    retry_copy(source, staged, || {
        let extent = Extent::of(source, options)?;
        // This spares the copy of a wrong source. `verify` has the last word.
        let stated = extent.stated_app_hash;
        stated.map_or(Ok(()), |it| check_app_hash(extent.version, expected_app_hash, it))?;
        if branch.replace(extent.branch).is_some_and(|last| last != extent.branch) {
            copier.remove(staged)?;
            disk::ensure_dir(&staged.join(ARCHIVE))?;
            layers = Layers::default();
        }
        layers.copy(source, staged, &extent.snapshots, &mut copier)?;
        log::copy(staged, &extent, &mut copier)?;
        match read_control(source)?.rollbacks == extent.branch {
            true => Ok(extent),
            false => Err(Error::RolledBack),
        }
    })
}

/// Runs `copy_once` again while it fails because a writer changes the source.
pub(crate) fn retry_copy<T>(
    source: &Path,
    staged: &Path,
    mut copy_once: impl FnMut() -> Result<T>,
) -> Result<T> {
    let mut attempt = || {
        // A prune that only trims a snapshot changes nothing that would cause a retry.
        let copied =
            copy_once().or_else(|it| if it.is_missing_file() { copy_once() } else { Err(it) });
        match &copied {
            // The error of a hard link names the link, also where the original has gone.
            Err(error) if error.is_missing_file() => copied.map(Ok),
            // Starting over cannot help with a full disk.
            Err(Error::Io { path, .. }) if path.starts_with(staged) => Ok(copied),
            _ => copied.map(Ok),
        }
    };
    retry_beside_writer(source, &mut attempt)?
}

/// Makes a database of the copied stores and log.
fn write_records(staged: &Path, extent: &Extent, options: &Options) -> Result<()> {
    write_snapshots(staged, &extent.snapshots)?;
    let record = ArchiveRecord {
        lost: extent.lost.clone(),
        ..new_record(extent.checkpoints.clone(), extent.record.as_ref(), options)
    };
    archive::write_record(staged, &record)?;
    write_control(staged, &Control { rules: Some(extent.rules), ..Control::default() })?;
    dir::set_current(staged, extent.base)?;
    disk::sync_dirs_below(staged)
}

/// Gives the copied stores their metadata, and marks the directories that are only bases.
pub(crate) fn write_snapshots(staged: &Path, snapshots: &[Arc<Description>]) -> Result<()> {
    let is_whole =
        |version: &Version| snapshots.binary_search_by_key(version, |it| it.version).is_ok();
    for base in dir::versions(staged)?.into_iter().filter(|version| !is_whole(version)) {
        disk::write_new(&dir::path(staged, base).join(dir::TRIMMED), &[])?;
    }
    for snapshot in snapshots {
        let path = dir::path(staged, snapshot.version);
        disk::ensure_dir(&path)?;
        let mut snapshot = Description::clone(snapshot);
        complete_time(&path, &mut snapshot)?;
        snapshot.write(&path)?;
    }
    Ok(())
}
