use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::{Mutex, MutexGuard};
use serde::Serialize;
use snapshot_format::{Version, archive::ArchiveRecord};

use super::{
    Description, Flaw, IncrementalSnapshotMetadata, SnapshotConfig, SnapshotKind, SnapshotPin,
    SnapshotPlan, archive,
    catalog::{Catalog, Entry, PinKind, is_old_below},
    check_against_log, dir,
    retention::Retention,
    schedule::{self, LastCheckpoint},
};
use crate::{Error, Result, error::separate_damage, wal::ARCHIVE};

/// Knows the snapshots of a database, and decides when to write which and what to keep.
///
/// It holds nothing that is not on disk. A [`Db`](crate::Db) has one, and writes through it.
///
/// ```
/// use memiavl::{Db, Options, SnapshotKind};
/// # let dir = tempfile::tempdir()?;
/// let mut db = Db::open(&dir, Options::default().create_if_missing(true))?;
/// db.commit(db.fork())?;
/// db.snapshot(None)?;
///
/// let manager = db.snapshot_manager();
/// assert_eq!(manager.due(999), None);
/// assert_eq!(manager.due(1_000), Some(SnapshotKind::Incremental));
/// assert_eq!(manager.due(50_000), Some(SnapshotKind::Full));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct HybridSnapshotManager(Arc<Inner>);

struct Inner {
    dir: PathBuf,
    config: SnapshotConfig,
    /// Whether it leaves the old snapshots of an archive unread.
    is_lazy: bool,
    /// Never held across I/O: commits consult it.
    catalog: Arc<Mutex<Catalog>>,
}

/// One snapshot on disk.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Its version.
    pub version: Version,
    /// Whether it is full or incremental.
    pub kind: SnapshotKind,
    /// The version of the base, if the snapshot is incremental.
    pub base_version: Option<Version>,
    /// The size of the files in its own directory, hard-linked ones included.
    pub bytes: u64,
    /// What an incremental one holds.
    pub incremental: Option<IncrementalSnapshotMetadata>,
}

/// What is left of a pruned snapshot.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct TrimmedBase {
    /// The version that it had.
    pub version: Version,
    /// The size of its directory.
    pub bytes: u64,
}

impl HybridSnapshotManager {
    /// Reads the metadata of the snapshots in a database directory. Changes nothing.
    pub fn open(dir: impl AsRef<Path>, config: SnapshotConfig) -> Result<Self> {
        Self::open_as(dir.as_ref(), config, false)
    }

    /// The same in a time that does not grow with the age of an archive.
    pub(crate) fn open_lazily(dir: &Path, config: SnapshotConfig) -> Result<Self> {
        Self::open_as(dir, config, true)
    }

    fn open_as(dir: &Path, config: SnapshotConfig, is_lazy: bool) -> Result<Self> {
        let (dir, config) = (dir.to_owned(), config.resolved());
        let manager = Self(Arc::new(Inner { dir, config, is_lazy, catalog: Arc::default() }));
        manager.rescan()?;
        Ok(manager)
    }

    /// The settings, with defaults filled in.
    pub fn config(&self) -> &SnapshotConfig {
        &self.0.config
    }

    /// The snapshot that the schedule asks for at `version`. A missed snapshot is still due.
    pub fn due(&self, version: Version) -> Option<SnapshotKind> {
        let disk = self.catalog().on_disk();
        let due = schedule::is_due(self.config(), disk, version);
        schedule::plan(self.config(), disk, version, None).filter(|_| due).map(|plan| plan.kind())
    }

    /// The snapshots that can be opened, oldest first.
    pub fn snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        self.all_entries()?.values().filter_map(Entry::usable).map(|it| self.info(it)).collect()
    }

    /// The pruned snapshots of which later ones still need some stores, oldest first.
    pub fn trimmed_bases(&self) -> Result<Vec<TrimmedBase>> {
        let trimmed =
            self.all_entries()?.into_iter().filter(|(_, entry)| matches!(entry, Entry::Trimmed));
        trimmed
            .map(|(version, _)| {
                Ok(TrimmedBase { version, bytes: dir::bytes(&dir::path(self.dir(), version))? })
            })
            .collect()
    }

    /// Pins the newest snapshot that is not newer than `version`, if there is one.
    pub fn pin(&self, version: Version) -> Option<SnapshotPin> {
        self.pin_as(version, PinKind::Strict)
    }

    /// Like [`pin`](Self::pin), but a rollback or a full snapshot may still remove it.
    pub(crate) fn pin_while_loading(&self, version: Version) -> Option<SnapshotPin> {
        self.pin_as(version, PinKind::WhileLoading)
    }

    fn pin_as(&self, version: Version, kind: PinKind) -> Option<SnapshotPin> {
        let description = loop {
            let version = self.catalog().last_pinnable.map_or(version, |last| last.min(version));
            let found = self.newest_through(version)?;
            // A prune or a rollback may have begun since.
            let mut catalog = self.catalog();
            let is_kept = match catalog.entries.get(&found.version) {
                Some(Entry::Usable(now)) => Arc::ptr_eq(now, &found),
                entry => matches!(entry, Some(Entry::Unread)),
            };
            if is_kept && catalog.last_pinnable.is_none_or(|last| found.version <= last) {
                catalog.pins.push((found.version, kind));
                break found;
            }
        };
        Some(SnapshotPin {
            db: self.0.dir.clone(),
            catalog: self.0.catalog.clone(),
            kind,
            description,
        })
    }

    /// Refuses while a snapshot of `version` or later is pinned.
    pub(crate) fn check_unpinned_from(&self, version: Version) -> Result<()> {
        self.catalog().check_unpinned_from(version)
    }

    /// Refuses if a snapshot after `version` is pinned. Else none can be until the guard is dropped.
    pub(crate) fn refuse_pins_after(&self, version: Version) -> Result<impl Drop + use<'_>> {
        struct Guard<'a>(&'a Mutex<Catalog>);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.lock().last_pinnable = None;
            }
        }
        let mut catalog = self.catalog();
        catalog.check_unpinned_from(version.saturating_add(1))?;
        catalog.last_pinnable = Some(version);
        Ok(Guard(&self.0.catalog))
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.0.dir
    }

    pub(super) fn is_lazy(&self) -> bool {
        self.0.is_lazy
    }

    pub(super) fn catalog(&self) -> MutexGuard<'_, Catalog> {
        self.0.catalog.lock()
    }

    /// Looks whether the database is one.
    pub(crate) fn note_archive(&self) {
        let is_archive = archive::is_archive(self.dir());
        let mut catalog = self.catalog();
        (catalog.is_archive, catalog.last_checkpoint) = (is_archive, None);
    }

    pub(crate) fn is_archive(&self) -> bool {
        self.catalog().is_archive
    }

    pub(crate) fn flaws(&self) -> Vec<(Version, Flaw)> {
        let catalog = self.catalog();
        let flaws = catalog.entries.iter().filter_map(|(&version, entry)| match entry {
            Entry::Unusable(_, flaw) => Some((version, flaw.clone())),
            _ => None,
        });
        flaws.collect()
    }

    pub(crate) fn info(&self, description: &Description) -> Result<SnapshotInfo> {
        Ok(SnapshotInfo {
            version: description.version,
            kind: description.kind(),
            base_version: description.base_version,
            bytes: dir::bytes(&dir::path(self.dir(), description.version))?,
            incremental: IncrementalSnapshotMetadata::of(description),
        })
    }

    pub(crate) fn plan(
        &self,
        version: Version,
        wanted: Option<SnapshotKind>,
    ) -> Option<SnapshotPlan> {
        schedule::plan(self.config(), self.catalog().on_disk(), version, wanted)
    }

    pub(crate) fn thin_out(&self, plan: SnapshotPlan, version: Version) -> SnapshotPlan {
        self.catalog().last_checkpoint.map_or(plan, |last| schedule::thin_out(plan, version, last))
    }

    pub(crate) fn is_due_beside(&self, full: Version, version: Version) -> bool {
        schedule::is_due_beside(self.config(), self.catalog().on_disk(), full, version)
    }

    /// Whether the newest snapshot does not yet stand on the last full one.
    pub(crate) fn has_unused_full(&self) -> bool {
        self.catalog().on_disk().has_unused_full
    }

    /// Whether snapshots have gone on past a full one that is not written.
    pub(crate) fn lacks_due_full(&self) -> bool {
        schedule::lacks_due_full(self.config(), self.catalog().on_disk())
    }

    pub(crate) fn last_full(&self) -> Version {
        self.catalog().on_disk().last_full
    }

    /// Keeps prunes away from the directory of an unfinished full snapshot, and from its source.
    pub(super) fn spare_unfinished(&self, version: Version, source: Option<Arc<Description>>) {
        self.catalog().unfinished = Some((version, source));
    }

    pub(super) fn spare_staging(&self, version: Version) {
        let unfinished = &mut self.catalog().unfinished;
        if unfinished.as_ref().is_none_or(|&(spared, _)| spared != version) {
            *unfinished = Some((version, None));
        }
    }

    pub(crate) fn release_unfinished(&self, version: Version) {
        self.catalog().unfinished.take_if(|(spared, _)| *spared == version);
    }

    pub(crate) fn remove_leftovers(&self) -> Result<()> {
        let spared = self.catalog().unfinished.as_ref().map(|&(version, _)| version);
        dir::remove_leftovers(self.dir(), spared)
    }

    /// Stops using a snapshot that has failed to load, unless another has taken its place since.
    pub(crate) fn mark_broken(&self, snapshot: &Arc<Description>, error: &Error) {
        if !error.is_shortage()
            && let Some(entry) = self.catalog().entries.get_mut(&snapshot.version)
            && let Entry::Usable(description) = entry
            && Arc::ptr_eq(description, snapshot)
        {
            *entry =
                Entry::Unusable(Some(description.clone()), Flaw::BrokenChain(error.to_string()));
        }
    }

    /// Publishes the staged snapshot.
    pub(crate) fn publish(&self, description: Arc<Description>, is_current: bool) -> Result<()> {
        let version = description.version;
        let published = dir::publish_as(self.dir(), version, is_current);
        let entry = match &published {
            Ok(()) => Entry::Usable(description),
            // It may or may not have its name, so it is neither used nor forgotten.
            Err(error) => Entry::Unusable(Some(description), Flaw::BrokenChain(error.to_string())),
        };
        self.catalog().entries.insert(version, entry);
        published
    }

    /// The directories of the snapshots newer than `version`, newest first.
    pub(crate) fn paths_after(&self, version: Version) -> Result<Vec<PathBuf>> {
        let newer = dir::versions(self.dir())?.into_iter().rev().take_while(|&it| it > version);
        Ok(newer.map(|found| dir::path(self.dir(), found)).collect())
    }

    /// Removes those.
    pub(crate) fn discard_after(&self, version: Version) -> Result<()> {
        self.catalog().entries.retain(|&kept, _| kept <= version);
        self.paths_after(version)?.iter().try_for_each(|snapshot| dir::discard(snapshot))?;
        let mut catalog = self.catalog();
        catalog.last_checkpoint = None;
        let is_still_old = is_old_below(&catalog.entries, catalog.old_below);
        drop(catalog);
        if is_still_old { Ok(()) } else { self.read_all() }
    }

    /// What a prune would remove now. `budget` is the memory that a proof may take in an archive.
    pub(crate) fn retention(&self, budget: u64) -> Result<Retention> {
        let record = self.next_record(archive::read_record(self.dir())?, budget)?;
        Ok(Retention::of(&self.catalog(), self.config(), record.as_ref()))
    }

    /// The same for an archive that has ended.
    pub(crate) fn retention_without_archive(&self) -> Result<Retention> {
        self.read_all()?;
        self.check_oldest_kept()?;
        Ok(Retention::of(&self.catalog(), self.config(), None))
    }

    /// All that is kept depends on the oldest kept snapshot, so one that the log contradicts is
    /// taken out of use.
    fn check_oldest_kept(&self) -> Result<()> {
        loop {
            let version = Retention::of(&self.catalog(), self.config(), None).oldest_by_settings;
            let Some(oldest) = self.usable_at(version) else { return Ok(()) };
            match separate_damage(check_against_log(&dir::path(self.dir(), version), &oldest))? {
                Ok(()) => return Ok(()),
                Err(contradiction) => self.mark_broken(&oldest, &contradiction),
            }
        }
    }

    /// An archive's record with the checkpoints that are due.
    fn next_record(
        &self,
        mut record: Option<ArchiveRecord>,
        budget: u64,
    ) -> Result<Option<ArchiveRecord>> {
        if !self.catalog().is_pruned {
            self.read_all()?;
        }
        self.check_oldest_kept()?;
        if let Some(record) = &mut record {
            archive::add_checkpoints(record, self.dir(), &self.usable(), budget)?;
        }
        Ok(record)
    }

    /// Decides what goes, and takes it out of reach of new pins.
    pub(crate) fn begin_prune(&self, budget: u64) -> Result<Retention> {
        let stored = archive::read_record(self.dir())?;
        if stored.is_none() && self.is_archive() {
            let detail = "it is gone; put it back, or reopen the database to go on without it";
            return Err(Error::corrupt(self.dir().join(ARCHIVE), detail));
        }
        // An operator may have put the directory back, or made it, beside the running node.
        self.catalog().is_archive = stored.is_some();
        let as_of = self.newest().map_or(0, |newest| newest.version);
        let record = self.next_record(stored.clone(), budget)?;
        if let Some(record) = record.as_ref().filter(|_| record != stored) {
            archive::write_record(self.dir(), record)?;
        }
        let mut catalog = self.catalog();
        catalog.last_checkpoint = record.as_ref().and_then(|record| {
            let (version, interval) = (*record.checkpoints.last()?, record.checkpoint_interval);
            Some(LastCheckpoint { version, interval, as_of })
        });
        let retention = Retention::of(&catalog, self.config(), record.as_ref());
        catalog
            .entries
            .extend(retention.drops.iter().map(|dropped| (dropped.version, Entry::Trimmed)));
        Ok(retention)
    }

    pub(crate) fn finish_prune(&self, retention: &Retention) -> Result<()> {
        for dropped in &retention.drops {
            dropped.carry_out(self.dir())?;
            if dropped.needed_stores.is_empty() {
                self.catalog().entries.remove(&dropped.version);
            }
        }
        self.catalog().note_prune(retention.old_below);
        Ok(())
    }
}

impl fmt::Debug for HybridSnapshotManager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HybridSnapshotManager")
            .field("dir", &self.0.dir)
            .field("config", &self.0.config)
            .finish_non_exhaustive()
    }
}
