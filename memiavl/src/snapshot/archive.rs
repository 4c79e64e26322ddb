//! A database that keeps every version. It is one for as long as it has the archive's directory,
//! so no lost record or forgotten setting can make it prune.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use snapshot_format::{Version, archive::ArchiveRecord};

use super::{Description, dir};
use crate::{
    Error, Result, disk, simulation,
    wal::{ARCHIVE, Log, SegmentFile},
};

pub(crate) const RECORD: &str = "record";
pub(crate) const OWNER: &str = "owner";
const DEFAULT_CHECKPOINT_INTERVAL: Version = 10_000;
/// About the most memory that a replay takes for one byte of the log.
const MEMORY_PER_LOG_BYTE: u64 = 8;

/// Also if the directory is a link to a disk that is not mounted.
pub(crate) fn is_archive(db: &Path) -> bool {
    !db.join(ARCHIVE).symlink_metadata().is_err_and(|it| it.kind() == std::io::ErrorKind::NotFound)
}

pub(crate) fn record_path(db: &Path) -> PathBuf {
    db.join(ARCHIVE).join(RECORD)
}

/// `None` if the database is no archive.
pub(crate) fn read_record(db: &Path) -> Result<Option<ArchiveRecord>> {
    let (path, advice) = (record_path(db), "run `memiavl repair`");
    match is_archive(db).then(|| disk::read_record::<ArchiveRecord>(&path)).transpose() {
        Ok(Some(record)) if record.checkpoint_interval == 0 || !record.checkpoints.is_sorted() => {
            Err(Error::corrupt(path, format!("it is impossible; {advice}")))
        }
        Err(Error::Corrupt { detail, .. }) => {
            Err(Error::corrupt(path, format!("{detail}; {advice}")))
        }
        Err(error) if error.is_missing_file() && !is_archive(db) => Ok(None),
        Err(error) if error.is_missing_file() => Err(Error::corrupt(
            path,
            format!("it is missing; mount the archive's disk if it has one, or else {advice}"),
        )),
        read => read,
    }
}

/// Nothing is lost in it. An `interval` of 0 means the default, as none does.
pub(crate) fn new_record(interval: Option<Version>, checkpoints: Vec<Version>) -> ArchiveRecord {
    let checkpoint_interval = interval.filter(|&it| it > 0).unwrap_or(DEFAULT_CHECKPOINT_INTERVAL);
    ArchiveRecord { checkpoint_interval, checkpoints, lost: Vec::new() }
}

pub(crate) fn write_record(db: &Path, record: &ArchiveRecord) -> Result<()> {
    if is_archive(db) {
        return disk::replace_record(&record_path(db), record);
    }
    // The directory never has its name without a record.
    let staged = disk::temporary(&db.join(ARCHIVE));
    dir::clear(&staged)?;
    disk::create_dir(&staged)?;
    disk::replace_record(&staged.join(RECORD), record)?;
    disk::rename(&staged, &db.join(ARCHIVE))?;
    disk::sync_dir(db)
}

/// A copy of a database shares an archive that is behind a link, and a rollback or a prune of
/// either would destroy the other's history. So such an archive names its database.
pub(crate) fn claim_if_linked(db: &Path) -> Result<()> {
    let (link, owner) = (db.join(ARCHIVE), db.join(ARCHIVE).join(OWNER));
    let (true, Ok(place), Ok(own)) = (link.is_symlink(), link.canonicalize(), db.canonicalize())
    else {
        return Ok(());
    };
    match owner.canonicalize() {
        Ok(other) if other == own => Ok(()),
        Ok(other) if other.join(ARCHIVE).canonicalize().is_ok_and(|it| it == place) => {
            Err(Error::invalid_options(format!(
                "{} leads to the archive of {}; copy that directory too, or remove the link to go on without the old history",
                link.display(),
                other.display()
            )))
        }
        // An empty directory may only stand for a disk that is not mounted.
        _ if !record_path(db).exists() => Ok(()),
        _ => disk::remove_all(&owner).and_then(|()| disk::symlink(&own, &owner)),
    }
}

/// The recorded checkpoints that should exist. An import makes all before it obsolete, and a
/// rollback all after it.
pub(crate) fn valid_checkpoints(
    record: &ArchiveRecord,
    usable: &[Arc<Description>],
    latest: Version,
) -> Vec<Version> {
    let imported = usable.iter().rfind(|it| it.is_imported()).map_or(0, |it| it.version);
    record.checkpoints.iter().copied().filter(|it| (imported..=latest).contains(it)).collect()
}

pub(crate) fn missing_checkpoint(db: &Path, version: Version) -> Error {
    let detail =
        "it is a checkpoint of the archive, and is missing; put it back, or run `memiavl repair`";
    Error::corrupt(dir::path(db, version), detail)
}

pub(crate) fn describe_loss(owner: &str, (first, last): (Version, Version)) -> String {
    format!(
        "{owner} has lost the blocks {first} to {last}, so the versions from there to the next checkpoint cannot be read"
    )
}

/// Adds the snapshots since the last checkpoint that are to be checkpoints too: the first of each
/// interval, and those without which a replay could need more memory than `budget`.
pub(super) fn add_checkpoints(
    record: &mut ArchiveRecord,
    db: &Path,
    usable: &[Arc<Description>],
    budget: u64,
) -> Result<()> {
    let Some(newest) = usable.last() else { return Ok(()) };
    record.checkpoints = valid_checkpoints(record, usable, Version::MAX);
    let is_listed = |it: &&Arc<Description>| record.checkpoints.binary_search(&it.version).is_ok();
    let mut last = usable.iter().rfind(is_listed).map(|it| it.version);
    let log = Log::new(db, newest.initial_version);
    let mut segments = Vec::new();
    if budget > 0 && state_bytes(db, newest)? > budget {
        for segment in log.segments_past(last.unwrap_or(0))? {
            segments.push((segment.first, SegmentFile::open(&segment.path)?.len()));
        }
    }
    let (interval, after) = (record.checkpoint_interval, last);
    for version in usable.iter().map(|it| it.version).filter(|&it| Some(it) > after) {
        // Without the first real snapshot, every read would go back to the genesis block.
        let is_due = last.is_none_or(|last| last == 0 || version / interval > last / interval);
        let since = |&&(first, _): &&(u64, u64)| {
            first > last.unwrap_or(0).into() && first <= version.into()
        };
        let logged: u64 = segments.iter().filter(since).map(|(_, len)| len).sum();
        let is_needed = budget > 0 && logged.saturating_mul(MEMORY_PER_LOG_BYTE) >= budget;
        if is_due || is_needed {
            simulation::note(if is_due { "checkpoint kept" } else { "checkpoint kept for memory" });
            last = Some(*record.checkpoints.push_mut(version));
        }
    }
    record.checkpoints.sort_unstable();
    record.checkpoints.dedup();
    Ok(())
}

/// A replay never takes more memory than the state has bytes.
fn state_bytes(db: &Path, snapshot: &Description) -> Result<u64> {
    snapshot.layers().map(|it| dir::bytes(&dir::path(db, it.version).join(&it.store))).sum()
}
