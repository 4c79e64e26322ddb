//! Begins and ends an archive, and tells how far the history reaches.

use std::path::Path;

use serde::Serialize;
use snapshot_format::{Version, archive::ArchiveRecord};

use super::load::earliest_snapshot;
use crate::{
    Error, HybridSnapshotManager, Options, Result, disk,
    error::none_if_damaged,
    history::{Index, Versions},
    snapshot::{Description, archive, dir},
    wal::{ARCHIVE, Log},
};

/// What a database keeps of its old versions.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct HistoryInfo {
    /// How many of the retained blocks the history index lacks. Reading their versions needs a replay.
    pub unindexed_blocks: u32,
    /// The size of the index.
    pub index_bytes: u64,
    /// `None` unless the database is an archive.
    pub archive: Option<ArchiveInfo>,
}

/// What an archive keeps.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ArchiveInfo {
    /// See [`Options::checkpoint_interval`].
    pub checkpoint_interval: Version,
    /// The snapshots that are never pruned, oldest first.
    pub checkpoints: Vec<Version>,
    /// The size of the compressed log.
    pub log_bytes: u64,
    /// The first and last version of each stretch of blocks that a repair has found to be lost.
    /// The versions from there to the next checkpoint cannot be read.
    pub lost_blocks: Vec<(Version, Version)>,
}

/// The blocks that the index should have; `None` if there are none.
pub(super) fn indexed_versions(
    manager: &HybridSnapshotManager,
    latest: Version,
) -> Result<Option<Versions>> {
    Ok(earliest_snapshot(manager)?.and_then(|oldest| indexed_after(manager, &oldest, latest)))
}

/// The same, if that is the earliest snapshot.
pub(super) fn indexed_after(
    manager: &HybridSnapshotManager,
    oldest: &Description,
    latest: Version,
) -> Option<Versions> {
    let first = oldest.version.checked_add(1).map(|next| next.max(oldest.initial_version));
    // A genesis block may be larger than memory, and its snapshot has all that it wrote.
    let is_genesis = oldest.version == 0 && first.is_some_and(|it| manager.usable_at(it).is_some());
    let first = first.and_then(|first| first.checked_add(is_genesis.into()));
    first.filter(|&first| first <= latest).map(|first| Versions { first, last: latest })
}

fn packed_bytes(db: &Path) -> Result<u64> {
    Log::new(db, 0).packed_segments()?.iter().map(|segment| dir::bytes(&segment.path)).sum()
}

pub(super) fn info(
    manager: &HybridSnapshotManager,
    index: &Index,
    latest: Version,
) -> Result<HistoryInfo> {
    let (db, runs) = (manager.dir(), index.runs()?);
    let gaps = indexed_versions(manager, latest)?.map(|all| all.without(&runs)).unwrap_or_default();
    let archive = archive::read_record(db)?.map(|record| {
        Ok::<_, Error>(ArchiveInfo {
            checkpoint_interval: record.checkpoint_interval,
            checkpoints: archive::valid_checkpoints(&record, &manager.usable(), latest),
            log_bytes: packed_bytes(db)?,
            lost_blocks: record.lost,
        })
    });
    Ok(HistoryInfo {
        unindexed_blocks: gaps.iter().map(|gap| gap.count()).sum(),
        index_bytes: dir::bytes(&index.dir)?,
        archive: archive.transpose()?,
    })
}

/// For a writer that has opened or rolled back: begins the archive if the options ask for one,
/// and brings its record up to date. A damaged record stays for `repair`, and stops every prune.
pub(super) fn settle(
    manager: &HybridSnapshotManager,
    options: &Options,
    latest: Version,
) -> Result<()> {
    let db = manager.dir();
    let Some(old) = none_if_damaged(archive::read_record(db))?.flatten() else {
        return if options.archive { begin(manager, options) } else { Ok(()) };
    };
    let interval = options.checkpoint_interval.or(Some(old.checkpoint_interval));
    let checkpoints = archive::valid_checkpoints(&old, &manager.usable(), latest);
    let record = ArchiveRecord {
        lost: old.lost_through(latest),
        ..archive::new_record(interval, checkpoints)
    };
    if record == old { Ok(()) } else { archive::write_record(db, &record) }
}

fn begin(manager: &HybridSnapshotManager, options: &Options) -> Result<()> {
    let (db, earliest) = (manager.dir(), earliest_snapshot(manager)?.map(|it| it.version));
    if archive::is_archive(db) && !is_prepared(manager, earliest)? {
        return Ok(());
    }
    let record = archive::new_record(options.checkpoint_interval, Vec::from_iter(earliest));
    tracing::info!(checkpoints = ?record.checkpoints, checkpoint_interval = record.checkpoint_interval, "the database is now an archive");
    archive::write_record(db, &record)?;
    manager.note_archive();
    archive::claim_if_linked(db)
}

/// Whether the archive's directory is one that an operator has made for it, perhaps on another
/// disk. With snapshots before the `earliest`, it may instead stand for a disk that is not mounted.
fn is_prepared(manager: &HybridSnapshotManager, earliest: Option<Version>) -> Result<bool> {
    let dir = manager.dir().join(ARCHIVE);
    Ok(dir.is_dir()
        && disk::list(&dir)?.iter().all(|name| name.ends_with("-tmp"))
        && manager.oldest_from(0)?.map(|it| it.version) >= earliest)
}

/// Deletes the compressed log. The next prune removes the checkpoints.
pub(super) fn leave(manager: &HybridSnapshotManager) -> Result<()> {
    manager.read_all()?;
    let path = manager.dir().join(ARCHIVE);
    if path.is_symlink() && path.is_dir() {
        // Its files are on another disk, where nobody would look for them again. The oldest go
        // first, so what a crash leaves is still a log.
        let log = Log::new(manager.dir(), 0);
        log.remove(log.segments()?.iter().filter(|segment| segment.is_packed()))?;
        disk::remove_all(&path.join(archive::OWNER))?;
    }
    let left = dir::discard(&path);
    manager.note_archive();
    left.inspect(|()| tracing::info!("the database is no longer an archive"))
}
