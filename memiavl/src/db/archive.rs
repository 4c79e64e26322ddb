//! Begins and ends an archive, and tells how far the history reaches.

use std::path::Path;

use serde::Serialize;
use snapshot_format::{Version, archive::ArchiveRecord};

use crate::{
    Error, HybridSnapshotManager, Options, Result,
    directory::{Inventory, Stretch, Versions, first_version_from},
    disk,
    error::none_if_damaged,
    history::HistoryIndex,
    limits::narrow,
    snapshot::{Retention, archive, dir},
    wal::{ARCHIVE, Log},
};

/// What a database keeps of its old versions.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct HistoryInfo {
    /// How many of the retained blocks the history index lacks. Reading their versions needs a replay.
    pub unindexed_blocks: u32,
    /// How many it lacks the trees of, which includes those. Proving their versions needs a replay.
    pub blocks_without_proofs: u32,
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
    /// The blocks after this version are neither compressed nor lost.
    pub compressed_through: Version,
    /// The first and last version of each range of blocks that a repair or an import has found
    /// to be lost.
    pub lost_blocks: Vec<(Version, Version)>,
    /// The same for the versions that cannot be read without them: those up to the next checkpoint.
    pub lost_versions: Vec<(Version, Version)>,
}

/// What the end of an archive removes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LeavePreview {
    /// The oldest version that stays.
    pub earliest_version: Version,
    /// The checkpoints that are removed, or stay only in part as the base of later snapshots.
    pub dropped_checkpoints: Vec<Version>,
    /// The size of the compressed log that is deleted.
    pub dropped_log_bytes: u64,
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
    // No writer has begun the archive there yet.
    let is_awaited = is_prepared(manager, inventory.earliest_snapshot()?.map(|it| it.version))?;
    let archive = if is_awaited { None } else { inventory.record()? }.map(|record| {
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
    let (lacking, older) = (wanted.iter().flat_map(|all| all.without(&runs)), index.older_runs()?);
    Ok(HistoryInfo {
        unindexed_blocks: lacking
            .clone()
            .flat_map(|it| it.without(&older))
            .map(Versions::count)
            .sum(),
        blocks_without_proofs: lacking.map(Versions::count).sum(),
        index_bytes: dir::bytes(&index.folder.dir)?,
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

/// The snapshot from which the log outlasts the archive. No other database can have a gap.
fn log_kept_from(inventory: &Inventory, retention: &Retention) -> Result<Version> {
    let after_losses = inventory.stretches()?.pop().map_or(0, |last| last.snapshot.version);
    Ok(retention.oldest_kept.max(after_losses))
}

pub(super) fn preview_leaving(
    manager: &HybridSnapshotManager,
    latest: Version,
) -> Result<LeavePreview> {
    let (retention, inventory) = (manager.retention_without_archive()?, Inventory::of(manager)?);
    let (log, from) = (inventory.log(), log_kept_from(&inventory, &retention)?);
    let (kept, dropped) = (log.segments_past(from)?, &retention.drops);
    let is_dropped = |version: &Version| dropped.iter().any(|it| it.version == *version);
    // The log goes by whole segments, so it may still continue from a base that stays whole.
    let earliest = inventory.snapshots()?.into_iter().find(|it| {
        it.version == from || (!is_dropped(&it.version) && log.continues_from(&kept, it.version))
    });
    let first_kept = kept.first().map_or(u64::MAX, |segment| segment.first);
    let packed = log.packed_segments()?.into_iter().filter(|segment| segment.first < first_kept);
    Ok(LeavePreview {
        earliest_version: earliest.map_or(0, |snapshot| first_version_from(&snapshot)),
        dropped_checkpoints: inventory
            .checkpoints(latest)?
            .into_iter()
            .filter(is_dropped)
            .collect(),
        dropped_log_bytes: packed.map(|segment| dir::bytes(&segment.path)).sum::<Result<_>>()?,
    })
}

/// Deletes the compressed log that the settings do not keep. The next prune removes the checkpoints.
pub(super) fn leave(manager: &HybridSnapshotManager) -> Result<()> {
    let (retention, inventory) = (manager.retention_without_archive()?, Inventory::of(manager)?);
    inventory.log().unpack_after(log_kept_from(&inventory, &retention)?)?;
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
