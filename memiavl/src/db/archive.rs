//! Begins and ends an archive, and tells how far the history reaches.

use std::path::Path;

use serde::Serialize;
use snapshot_format::{Version, archive::ArchiveRecord};

use crate::{
    Error, HybridSnapshotManager, Options, Result,
    directory::{Inventory, Stretch, Versions},
    disk,
    error::none_if_damaged,
    history::HistoryIndex,
    limits::narrow,
    snapshot::{archive, dir},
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
    /// The blocks after this version are neither compressed nor lost. Leaving the archive keeps only those.
    pub compressed_through: Version,
    /// The first and last version of each range of blocks that a repair or an import has found
    /// to be lost.
    pub lost_blocks: Vec<(Version, Version)>,
    /// The same for the versions that cannot be read without them: those up to the next checkpoint.
    pub lost_versions: Vec<(Version, Version)>,
}

/// The blocks through `latest` that the index should have, oldest first.
pub(super) fn indexed_versions(
    manager: &HybridSnapshotManager,
    stretches: &[Stretch],
    latest: Version,
) -> Vec<Versions> {
    let of_stretch = |Stretch { snapshot, last }: &Stretch| {
        let first = snapshot.version.checked_add(1)?.max(snapshot.initial_version);
        // A genesis block may be larger than memory, and its snapshot has all that it wrote.
        let is_genesis = snapshot.version == 0 && manager.usable_at(first).is_some();
        let versions =
            Versions { first: first.checked_add(is_genesis.into())?, last: latest.min(*last) };
        (versions.first <= versions.last).then_some(versions)
    };
    stretches.iter().filter_map(of_stretch).collect()
}

fn packed_bytes(db: &Path) -> Result<u64> {
    Log::new(db, 0).packed_segments()?.iter().map(|segment| dir::bytes(&segment.path)).sum()
}

pub(super) fn info(
    manager: &HybridSnapshotManager,
    index: &HistoryIndex,
    latest: Version,
) -> Result<HistoryInfo> {
    let (inventory, runs) = (Inventory::of(manager)?, index.runs()?);
    let wanted = indexed_versions(manager, &inventory.stretches()?, latest);
    let archive = inventory.record()?.map(|record| {
        Ok::<_, Error>(ArchiveInfo {
            checkpoint_interval: record.checkpoint_interval,
            checkpoints: inventory.checkpoints(latest)?,
            log_bytes: packed_bytes(manager.dir())?,
            compressed_through: (inventory.log().live_segments()?.first())
                .filter(|oldest| oldest.first > inventory.log().first_version.into())
                .map_or(Ok(0), |oldest| narrow("a version", oldest.first - 1))?,
            lost_blocks: inventory.lost_blocks()?,
            lost_versions: inventory.lost_versions()?,
        })
    });
    Ok(HistoryInfo {
        unindexed_blocks: wanted
            .iter()
            .flat_map(|all| all.without(&runs))
            .map(Versions::count)
            .sum(),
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
    let earliest = Inventory::of(manager)?.earliest_snapshot()?.map(|it| it.version);
    let db = manager.dir();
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
