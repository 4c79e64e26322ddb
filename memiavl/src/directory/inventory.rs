//! The one account of which versions a directory holds.
//!
//! A version exists if a snapshot that counts is at or below it, the log has every block from there
//! to it, and no rollback has begun to remove it. Whoever needs to know asks here, and `repair`
//! makes the files and the archive's record agree with it again.

use std::{cell::OnceCell, path::Path, sync::Arc};

use snapshot_format::{Version, archive::ArchiveRecord, control::Control};

use super::{Versions, control::read_control, marks};
use crate::{
    Error, HybridSnapshotManager, Result, SnapshotConfig,
    error::{none_if_damaged, separate_damage},
    limits::narrow,
    snapshot::{Description, archive, dir, published_version, trusted_through},
    wal::{ARCHIVE, Log, LogReader},
};

/// It reads each file when that is first needed, and beside a writer it is soon out of date.
pub(crate) struct Inventory {
    pub manager: HybridSnapshotManager,
    pub control: Control,
    record: OnceCell<Option<ArchiveRecord>>,
}

/// Versions that follow each other. Only an archive can have several such stretches.
pub(crate) struct Stretch {
    /// The oldest snapshot in it.
    pub snapshot: Arc<Description>,
    /// `Version::MAX` for the stretch that the log goes on with.
    pub last: Version,
}

impl Stretch {
    pub(crate) fn versions(&self) -> Versions {
        Versions { first: first_version_from(&self.snapshot), last: self.last }
    }
}

/// The first version that the log gives from this snapshot on.
pub(crate) fn first_version_from(snapshot: &Description) -> Version {
    if snapshot.version == 0 { snapshot.initial_version.max(1) } else { snapshot.version }
}

impl Inventory {
    pub(crate) fn new(manager: &HybridSnapshotManager, control: &Control) -> Self {
        Self { manager: manager.clone(), control: control.clone(), record: OnceCell::new() }
    }

    pub(crate) fn of(manager: &HybridSnapshotManager) -> Result<Self> {
        Ok(Self::new(manager, &read_control(manager.dir())?))
    }

    /// For a directory that is not open. It knows every snapshot of an archive.
    pub(crate) fn read(db: &Path) -> Result<Self> {
        marks::require_database(db)?;
        // First the record: the checkpoints that it names are then sure to be in the listing.
        let (control, record) = (read_control(db)?, none_if_damaged(archive::read_record(db))?);
        let manager = HybridSnapshotManager::open(db, SnapshotConfig::default())?;
        Ok(Self { manager, control, record: record.map(OnceCell::from).unwrap_or_default() })
    }

    pub(crate) fn db(&self) -> &Path {
        self.manager.dir()
    }

    pub(crate) fn log(&self) -> Log {
        let current = published_version(self.db()).and_then(|it| self.manager.usable_at(it));
        Log::new(
            self.db(),
            current.or_else(|| self.manager.newest()).map_or(0, |it| it.initial_version),
        )
    }

    /// `None` unless the database is an archive.
    pub(crate) fn record(&self) -> Result<Option<&ArchiveRecord>> {
        if self.record.get().is_none() {
            let _ = self.record.set(archive::read_record(self.db())?);
        }
        Ok(self.record.get().and_then(Option::as_ref))
    }

    /// Where a rollback that has begun ends the database.
    pub(crate) fn rollback_target(&self) -> Option<Version> {
        self.control.rollback_to
    }

    /// The newest snapshot that has been published, even if it is damaged.
    pub(crate) fn newest_published(&self) -> Result<Version> {
        let Some(current) = published_version(self.db()) else {
            let newest = dir::versions(self.db())?.pop();
            return newest.ok_or_else(|| Error::NotFound { path: self.db().to_owned() });
        };
        let usable = self.manager.usable();
        Ok(match usable.last().is_some_and(|newest| newest.version > current) {
            true => trusted_through(&self.log(), current, usable.iter().rev().map(|it| &**it)),
            false => current,
        })
    }

    /// No snapshot after this version counts.
    fn last_counted(&self) -> Result<Version> {
        let newest = self.newest_published()?;
        let bound = if self.manager.usable_at(newest).is_some() { newest } else { Version::MAX };
        Ok(bound.min(self.rollback_target().unwrap_or(Version::MAX)))
    }

    /// The newest snapshot that counts, can be opened, and is not newer than `version`.
    pub(crate) fn snapshot_through(&self, version: Version) -> Result<Option<Arc<Description>>> {
        self.manager.try_newest_through(version.min(self.last_counted()?))
    }

    /// All such snapshots that the manager has read, oldest first.
    pub(crate) fn snapshots(&self) -> Result<Vec<Arc<Description>>> {
        let (last, mut snapshots) = (self.last_counted()?, self.manager.usable());
        snapshots.retain(|snapshot| snapshot.version <= last);
        Ok(snapshots)
    }

    /// The checkpoints that an archive at `latest` should have, oldest first.
    pub(crate) fn checkpoints(&self, latest: Version) -> Result<Vec<Version>> {
        let valid = |record| archive::valid_checkpoints(record, &self.manager.usable(), latest);
        Ok(self.record()?.map(valid).unwrap_or_default())
    }

    /// The first and last version of each range of blocks that an archive is known to lack. Each
    /// comes before a snapshot. If the record is damaged, nothing is known.
    pub(crate) fn lost_blocks(&self) -> Result<Vec<(Version, Version)>> {
        match self.record_of_losses()? {
            Some(record) => Ok(record.lost_through(self.last_counted()?)),
            None => Ok(Vec::new()),
        }
    }

    fn record_of_losses(&self) -> Result<Option<&ArchiveRecord>> {
        Ok(none_if_damaged(self.record())?.flatten().filter(|it| !it.lost.is_empty()))
    }

    /// Whether the block of this snapshot, or the next, is lost. No segment need lead up to it then.
    /// That holds for the target of a rollback too, whose later losses no longer count.
    pub(crate) fn is_beside_loss(&self, log: &Log, snapshot: Version) -> Result<bool> {
        let is_beside = |&(first, last): &(Version, Version)| {
            log.after(snapshot) >= first.into() && snapshot <= last
        };
        Ok(self.manager.is_archive()
            && self.record_of_losses()?.is_some_and(|it| it.lost.iter().any(is_beside)))
    }

    /// Whether the log is known to lack the blocks from `first` to before `end`. That holds for a
    /// loss that a rollback has begun to undo too.
    pub(crate) fn is_known_gap(&self, log: &Log, first: u64, end: u64) -> Result<bool> {
        let covers = |loss: &(Version, Version)| first >= loss.0.into() && log.after(loss.1) >= end;
        Ok(self.record_of_losses()?.is_some_and(|record| record.lost.iter().any(covers)))
    }

    /// The oldest snapshot that the log continues from, or else the newest. A checkpoint stays a
    /// version even if the blocks after it are lost.
    pub(crate) fn earliest_snapshot(&self) -> Result<Option<Arc<Description>>> {
        let manager = &self.manager;
        let (Some(oldest), Some(newest)) = (manager.oldest_from(0)?, manager.newest()) else {
            return Ok(None);
        };
        let log = self.log();
        let segments = log.segments_from(log.after(oldest.version))?;
        if log.continues_from(&segments, oldest.version) {
            return Ok(Some(oldest));
        }
        let before_log = segments.first().and_then(|first| Version::try_from(first.first - 1).ok());
        let before_loss =
            self.record_of_losses()?.map(|record| record.lost[0].0.saturating_sub(1).max(1));
        let start = before_log.into_iter().chain(before_loss).min();
        Ok(start
            .map(|version| manager.oldest_from(version))
            .transpose()?
            .flatten()
            .or(Some(newest)))
    }

    pub(crate) fn earliest(&self) -> Result<Version> {
        Ok(self.earliest_snapshot()?.map_or(0, |oldest| first_version_from(&oldest)))
    }

    /// It reads the end of the log. Like a node that opens, it does not judge what a snapshot holds.
    pub(crate) fn latest(&self) -> Result<Version> {
        if let Some(target) = self.rollback_target() {
            return Ok(target);
        }
        let (log, mut latest) = (self.log(), self.newest_published()?);
        if let Some(last) = log.newest_segments()?.pop().filter(|it| it.first > log.after(latest)) {
            latest = narrow("the version of a log entry", last.first - 1)?;
        }
        let mut reader = self.reader_after(&log, latest)?;
        while let Some(entry) = reader.next()? {
            latest = entry.version;
        }
        Ok(latest)
    }

    /// Oldest first.
    pub(crate) fn stretches(&self) -> Result<Vec<Stretch>> {
        let (lost, mut next, mut stretches) =
            (self.lost_blocks()?, self.earliest_snapshot()?, Vec::new());
        while let Some(snapshot) = next.take() {
            let loss = lost.iter().find(|&&(_, last)| last > snapshot.version);
            let last = loss
                .map_or(Version::MAX, |&(first, _)| first.saturating_sub(1).max(snapshot.version));
            if loss.is_some() {
                next = self
                    .manager
                    .oldest_from(last.saturating_add(1))?
                    .filter(|_| last < Version::MAX);
            }
            stretches.extend(
                (first_version_from(&snapshot) <= last).then_some(Stretch { snapshot, last }),
            );
        }
        Ok(stretches)
    }

    /// The first and last of each range of versions between two stretches.
    pub(crate) fn lost_versions(&self) -> Result<Vec<(Version, Version)>> {
        let stretches = self.stretches()?;
        let between = stretches.array_windows().map(|[a, b]| (a.last + 1, b.snapshot.version - 1));
        Ok(between.filter(|(first, last)| first <= last).collect())
    }

    /// Refuses a version that does not exist, unless only the end of the log can tell that.
    pub(crate) fn check(&self, version: Version) -> Result<()> {
        if version < self.earliest()? || self.rollback_target().is_some_and(|end| version > end) {
            return Err(self.unavailable(version)?);
        }
        let lost = self.lost_blocks()?;
        let Some(&loss) = lost.iter().rfind(|&&(first, _)| first <= version) else { return Ok(()) };
        match self.snapshot_through(version)?.is_some_and(|it| it.version >= loss.1.min(version)) {
            true => Ok(()),
            false => Err(self.lost(loss)),
        }
    }

    pub(crate) fn unavailable(&self, requested: Version) -> Result<Error> {
        let latest = self.latest()?;
        Ok(Error::VersionUnavailable { requested, earliest: self.earliest()?.min(latest), latest })
    }

    /// The error for what needs these lost blocks.
    pub(crate) fn lost(&self, blocks: (Version, Version)) -> Error {
        let detail =
            archive::describe_loss("it", blocks) + "; only a copy from before that loss has them";
        Error::corrupt(self.db().join(ARCHIVE), detail)
    }

    /// Refuses an archive with a gap in its recent log that no repair has recorded. A snapshot that
    /// is no checkpoint may then be all that leads to the versions after it.
    pub(crate) fn check_recent_log(&self) -> Result<()> {
        let (log, newest) = (self.log(), self.newest_published()?);
        let checkpoints = self.checkpoints(newest)?;
        let live = log.live_segments()?.first().map_or(0, |oldest| oldest.first);
        let before_live = checkpoints.iter().rfind(|&&it| log.after(it) < live);
        let Some(&start) = before_live.or(checkpoints.first()) else { return Ok(()) };
        let (mut next, segments) = (log.after(start), log.segments_past(start)?);
        for (position, segment) in segments.iter().enumerate() {
            if next < segment.first && !self.is_known_gap(&log, next, segment.first)? {
                let detail = format!(
                    "it lacks version {next}; put the missing files back, or run `memiavl repair`"
                );
                return Err(Error::corrupt(&log.dir, detail));
            }
            // The writer is appending to the last one.
            if position + 1 == segments.len() || segment.first > newest.into() {
                break;
            }
            next = log.end_of(segment)?;
        }
        Ok(())
    }

    /// A reader of the blocks after a snapshot. Beside a loss, it may be at the start of the segment
    /// that a writer would begin.
    pub(crate) fn reader_after(&self, log: &Log, snapshot: Version) -> Result<LogReader> {
        let reader = LogReader::after(log, snapshot);
        if !self.is_beside_loss(log, snapshot)? {
            return reader;
        }
        let reached = reader.and_then(|mut reader| reader.skip_unwanted().map(|()| reader));
        match separate_damage(reached)?.ok().filter(|it| it.position.version == it.from) {
            Some(reader) => Ok(reader),
            None => LogReader::of_segment(log, &log.segment_for(log.after(snapshot))),
        }
    }
}
