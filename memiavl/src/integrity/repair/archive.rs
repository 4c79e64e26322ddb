//! Finds what an archive has lost. Unlike the rest of the log, what lies before a loss is kept.

use std::path::{Path, PathBuf};

use snapshot_format::{Version, archive::ArchiveRecord};

use crate::{
    Error, HybridSnapshotManager, Options, Result, SnapshotConfig, Stage,
    db::earliest_snapshot,
    disk,
    error::separate_damage,
    history::Versions,
    limits::narrow,
    snapshot::archive::{is_archive, new_record, read_record, valid_checkpoints, write_record},
    snapshot::dir,
    task::Stop,
    wal::{Log, LogReader, Segment, SegmentFile},
};

#[derive(Clone)]
pub(super) struct ArchiveSurvey {
    log: Log,
    /// `None` if it is lost.
    stored: Option<ArchiveRecord>,
    /// For a record that is lost.
    interval: Option<Version>,
    pub problems: Vec<String>,
    /// The packed segments that must go.
    pub damaged: Vec<PathBuf>,
}

impl ArchiveSurvey {
    /// `None` if the database is no archive.
    pub(super) fn of(log: &Log, options: &Options) -> Result<Option<Self>> {
        if !is_archive(log.db()) {
            return Ok(None);
        }
        let stored = separate_damage(read_record(log.db()))?;
        let mut survey = Self {
            log: log.clone(),
            problems: Vec::from_iter(stored.as_ref().err().map(Error::to_string)),
            stored: stored.ok().flatten(),
            interval: options.checkpoint_interval,
            damaged: Vec::new(),
        };
        let (packed, live) = (log.packed_segments()?, oldest_live(log)?);
        let size = |segment: &Segment| segment.path.metadata().map_or(0, |file| file.len());
        let count = options.observer.counter(Stage::Replaying, packed.iter().map(size).sum());
        // The next writer removes a copy of the oldest live one.
        for segment in packed.iter().filter(|segment| segment.first != live) {
            if let Err(error) = separate_damage(check_segment(log, segment, live))? {
                survey.problems.push(error.to_string());
                survey.damaged.push(segment.path.clone());
            }
            count(size(segment));
        }
        Ok(Some(survey))
    }

    /// Whether its first checkpoint is the snapshot of version 0; `None` if its record is lost.
    pub(super) fn begins_empty(&self) -> Option<bool> {
        self.stored.as_ref().map(|record| record.checkpoints.first() == Some(&0))
    }

    fn sound_segments(&self) -> Result<Vec<Segment>> {
        let mut segments = self.log.segments()?;
        segments.retain(|segment| segment.is_packed() && !self.damaged.contains(&segment.path));
        Ok(segments)
    }

    /// Gives up the packed segments from version `from` through the one that has `through`.
    /// Returns whether there are any.
    pub(super) fn give_up(&mut self, from: u64, through: Version) -> Result<bool> {
        let before = self.damaged.len();
        let lost = self
            .sound_segments()?
            .into_iter()
            .filter(|it| (from..=through.into()).contains(&it.first));
        self.damaged.extend(lost.map(|segment| segment.path));
        Ok(self.damaged.len() > before)
    }

    /// The record for the files as they are, but for the damaged ones and the `dropped` snapshots.
    /// With `keeps_empty`, that of version 0 counts even if it is yet to be made.
    /// `cut_to` is where the live log is about to be made to start.
    pub(super) fn record(
        &self,
        dropped: &[Version],
        keeps_empty: bool,
        cut_to: Option<u64>,
        latest: Version,
    ) -> Result<ArchiveRecord> {
        let manager = HybridSnapshotManager::open(self.log.db(), SnapshotConfig::default())?;
        let (usable, segments) = (manager.usable(), self.sound_segments()?);
        let mut present = dir::versions(self.log.db())?;
        if keeps_empty && present.first() != Some(&0) {
            present.insert(0, 0);
        }
        present.retain(|&it| {
            !dropped.contains(&it) && it <= latest && !dir::is_trimmed(self.log.db(), it)
        });
        let mut checkpoints = match &self.stored {
            Some(stored) => valid_checkpoints(stored, &usable, latest),
            // Without any packed segment, the archive's disk may only be missing.
            None if segments.is_empty() => present.clone(),
            None => {
                let earliest = earliest_snapshot(&manager)?.map_or(0, |it| it.version);
                present.iter().copied().filter(|&it| it >= earliest).collect()
            }
        };
        checkpoints.retain(|version| present.contains(version));

        let mut sound = Vec::new();
        for segment in &segments {
            let (first, last) = self.log.versions_of(segment)?;
            sound.push(Versions { first, last });
        }
        sound.extend(cut_to.map(|start| self.sound_live_before(start)).transpose()?.flatten());
        let start = checkpoints.first().map(|&oldest| self.log.after(oldest));
        let start = start.or(segments.first().map(|oldest| oldest.first)).unwrap_or(u64::MAX);
        let last = (cut_to.map_or_else(|| oldest_live(&self.log), Ok)? - 1).min(latest.into());
        let mut lost = Vec::new();
        if start <= last {
            let (first, last) = (narrow("a version", start)?, narrow("a version", last)?);
            lost.extend(
                Versions { first, last }.without(&sound).iter().map(|it| (it.first, it.last)),
            );
        }
        // Else a prune would take the only snapshot that the blocks after a loss lead on from.
        checkpoints
            .extend(lost.iter().filter_map(|&(_, last)| present.iter().find(|&&it| it >= last)));
        checkpoints.sort_unstable();
        checkpoints.dedup();
        let interval = self.stored.as_ref().map(|it| it.checkpoint_interval).or(self.interval);
        Ok(ArchiveRecord { lost, ..new_record(interval, checkpoints) })
    }

    /// The blocks of the live segments that come before `start` and before any damage.
    fn sound_live_before(&self, start: u64) -> Result<Option<Versions>> {
        let (live, mut sound) = (self.log.live_segments()?, None::<Versions>);
        for [segment, next] in live.array_windows().take_while(|[_, next]| next.first <= start) {
            let (first, last) =
                (narrow("a version", segment.first)?, narrow("a version", next.first - 1)?);
            if separate_damage(check_entries(&self.log, segment, last))?.is_err() {
                break;
            }
            sound = Some(Versions { first: sound.map_or(first, |sound| sound.first), last });
        }
        Ok(sound)
    }

    /// Packs those, for a live log that is about to be made to begin at `start`.
    pub(super) fn save_live_before(&self, start: u64) -> Result<()> {
        let Some(sound) = self.sound_live_before(start)? else { return Ok(()) };
        while self.log.pack_one_through(sound.last, &Stop::NEVER)? {}
        Ok(())
    }

    /// The version from which the log is whole.
    pub(super) fn whole_from(&self) -> Result<u64> {
        let mut from = oldest_live(&self.log)?;
        for segment in self.sound_segments()?.iter().rev() {
            let (first, last) = self.log.versions_of(segment)?;
            if u64::from(last) + 1 != from && from != u64::MAX {
                break;
            }
            from = first.into();
        }
        Ok(from)
    }

    /// Whether `record` says anything that the stored one does not.
    pub(super) fn is_outdated_by(&self, record: &ArchiveRecord, latest: Version) -> Result<bool> {
        let Some(stored) = &self.stored else { return Ok(true) };
        let usable =
            HybridSnapshotManager::open(self.log.db(), SnapshotConfig::default())?.usable();
        Ok((valid_checkpoints(stored, &usable, latest), stored.lost_through(latest))
            != (record.checkpoints.clone(), record.lost.clone()))
    }

    pub(super) fn remove_damaged(&self) -> Result<()> {
        self.damaged.iter().try_for_each(|path| disk::remove_all(path))
    }

    /// For the end of a repair, which may have cut the log.
    pub(super) fn finish(&self, db: &Path, latest: Version) -> Result<()> {
        let live = oldest_live(&self.log)?;
        self.log.remove(self.log.packed_segments()?.iter().rev().filter(|it| it.first > live))?;
        write_record(db, &self.record(&[], false, None, latest)?)
    }
}

/// The version at which the live log starts.
fn oldest_live(log: &Log) -> Result<u64> {
    Ok(log.live_segments()?.first().map_or(u64::MAX, |oldest| oldest.first))
}

fn check_segment(log: &Log, segment: &Segment, live: u64) -> Result<()> {
    if segment.first > live {
        return Err(Error::corrupt(&segment.path, "the live log has its blocks"));
    }
    check_entries(log, segment, log.versions_of(segment)?.1)
}

fn check_entries(log: &Log, segment: &Segment, last: Version) -> Result<()> {
    let mut reader = LogReader::of_segment(log, segment)?;
    while reader.next_version() <= last.into() && reader.next()?.is_some() {}
    let end = &reader.position;
    let is_whole = (end.version, &end.segment) == (u64::from(last) + 1, segment)
        && end.offset == SegmentFile::open(&segment.path)?.len();
    is_whole.then_some(()).ok_or_else(|| {
        Error::corrupt(&segment.path, format!("it does not end with version {last}"))
    })
}
