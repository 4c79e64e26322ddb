//! The record of an archive that is being repaired.

use std::path::Path;

use snapshot_format::{Version, archive::ArchiveRecord};

use super::pieces::Piece;
use crate::{
    Error, Options, Result,
    error::separate_damage,
    limits::narrow,
    snapshot::{
        archive::{is_archive, missing_checkpoint, new_record, read_record},
        dir,
    },
    wal::Log,
};

pub(super) struct ArchiveSurvey {
    /// `None` if it is lost, or if the repair begins the archive.
    stored: Option<ArchiveRecord>,
    interval: Option<Version>,
    pub problems: Vec<String>,
}

impl ArchiveSurvey {
    /// `None` if the database is no archive. The checkpoints before `oldest` are obsolete.
    pub(super) fn of(db: &Path, oldest: Version, options: &Options) -> Result<Option<Self>> {
        if !is_archive(db) && !options.archive {
            return Ok(None);
        }
        let stored = separate_damage(read_record(db))?;
        let problems = Vec::from_iter(stored.as_ref().err().map(Error::to_string));
        let mut stored = stored.ok().flatten();
        stored.iter_mut().for_each(|record| record.checkpoints.retain(|&it| it >= oldest));
        let interval = stored.as_ref().map(|it| it.checkpoint_interval);
        Ok(Some(Self { stored, interval: interval.or(options.checkpoint_interval), problems }))
    }

    /// Whether its first checkpoint is the snapshot of version 0; `None` if it has no record.
    pub(super) fn begins_empty(&self) -> Option<bool> {
        self.stored.as_ref().map(|record| record.checkpoints.first() == Some(&0))
    }

    /// Where its history begins, even if the log after that is lost. Without the record, any
    /// snapshot may be a checkpoint.
    pub(super) fn begins_at(&self) -> Option<Version> {
        self.checkpoints().first().copied().or((!self.problems.is_empty()).then_some(0))
    }

    fn checkpoints(&self) -> &[Version] {
        self.stored.as_ref().map_or(&[], |record| &record.checkpoints)
    }

    pub(super) fn missing_checkpoints(&self, db: &Path, latest: Version) -> Vec<String> {
        let expected = self.checkpoints().iter().filter(|&&it| it <= latest);
        let missing = expected.filter(|&&it| !dir::is_whole(db, it));
        missing.map(|&it| missing_checkpoint(db, it).to_string()).collect()
    }

    /// The record for these snapshots and this log, unless the stored one says the same. The log
    /// leads on from each of the `starts`.
    pub(super) fn new_record(
        &self,
        (snapshots, starts): (&[Version], &[Version]),
        (log, pieces): (&Log, &[Piece]),
        latest: Version,
    ) -> Result<Option<ArchiveRecord>> {
        let stored = Vec::from_iter(self.checkpoints().iter().copied().filter(|&it| it <= latest));
        let is_kept = |version: &Version| snapshots.binary_search(version).is_ok();
        let mut checkpoints = match &self.stored {
            Some(_) => Vec::from_iter(stored.iter().copied().filter(is_kept)),
            None => snapshots.iter().copied().filter(|it| Some(it) >= starts.first()).collect(),
        };
        // Else a prune would take the only snapshot that the versions after a loss stand on.
        let keeps_first = self.checkpoints().first().is_none_or(is_kept) && starts.len() < 2;
        checkpoints.extend(starts.iter().skip(keeps_first.into()));
        checkpoints.sort_unstable();
        checkpoints.dedup();

        let mut lost = Vec::new();
        let mut next = checkpoints.first().map_or(u64::MAX, |&oldest| log.after(oldest));
        let end = log.after(latest);
        for versions in
            pieces.iter().map(|piece| piece.versions.clone()).chain(std::iter::once(end..end))
        {
            if next < versions.start {
                lost.push((narrow("a version", next)?, narrow("a version", versions.start - 1)?));
            }
            next = versions.end;
        }
        let is_same = |it: &ArchiveRecord| stored == checkpoints && it.lost_through(latest) == lost;
        let is_new = !self.stored.as_ref().is_some_and(is_same);
        Ok(is_new.then(|| ArchiveRecord { lost, ..new_record(self.interval, checkpoints) }))
    }
}
