use std::{fmt, path::Path, sync::Arc, time::Instant};

use snapshot_format::{Hash, Version, settings::IavlRules};

use super::{
    archive,
    open::follower::Follower,
    parts::Parts,
    upkeep::prune,
    writer::{Commit, Writer},
};
use crate::{
    Error, Fork, Genesis, Health, HistoryInfo, HybridSnapshotManager, LeavePreview, Options,
    PruneReport, Reader, Result, SnapshotJob, SnapshotKind, SnapshotReport, View, directory::marks,
    telemetry,
};

/// An open database: the one writer of a directory, or one of any number of read-only handles.
///
/// Dropping it closes it; [`close`](Self::close) also reports whether closing succeeded.
///
/// ```
/// use memiavl::{Db, Options};
/// # let dir = tempfile::tempdir()?;
///
/// let mut db = Db::open(&dir, Options::default().create_if_missing(true).stores(["bank"]))?;
/// for balance in ["100", "70"] {
///     let mut block = db.fork();
///     block.set("bank", "alice", balance)?;
///     db.commit(block)?;
/// }
/// assert_eq!(db.view_at(1)?.store("bank")?.get("alice")?, Some(&b"100"[..]));
///
/// db.rollback(1)?;
/// assert_eq!(db.version(), 1);
/// db.close()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Db {
    role: Role,
    parts: Arc<Parts>,
    reader: Reader,
}

enum Role {
    Writer(Box<Writer>),
    Follower(Box<Follower>),
}

impl Db {
    /// Opens the database in `dir`, ours or Go MemIAVL's, at its latest version.
    ///
    /// A writer takes the lock and recovers if the previous writer did not close cleanly. The
    /// directory of a restore or an import that has not finished is refused.
    pub fn open(dir: impl AsRef<Path>, options: Options) -> Result<Self> {
        options.validate()?;
        let started = Instant::now();
        // A later change of the working directory must not move the database.
        let dir = std::path::absolute(dir.as_ref())
            .map_err(|_| Error::NotFound { path: dir.as_ref().to_owned() })?;
        marks::refuse_unfinished(&dir)?;
        let (parts, role) = if options.read_only {
            Follower::open(&dir, options)
                .map(|(parts, follower)| (parts, Role::Follower(follower.into())))?
        } else {
            Writer::open(&dir, options)
                .map(|(parts, writer)| (parts, Role::Writer(writer.into())))?
        };
        let state = parts.history.timeline.latest();
        telemetry::loaded(started.elapsed());
        telemetry::chain_depth(state.loaded().map_or(0, |state| state.chain_depth()));
        tracing::debug!(dir = %dir.display(), version = state.version, app_hash = %state.app_hash, "opened");
        Ok(Self { role, reader: Reader::new(&parts), parts })
    }

    /// Whether `dir` holds a database, even a damaged one.
    pub fn exists(dir: impl AsRef<Path>) -> Result<bool> {
        marks::holds_database(dir.as_ref())
    }

    /// Whether an import has yet to add later versions to the database in `dir`. It opens, but a
    /// node that took it for its own would have to execute all of those blocks again.
    pub fn is_importing(dir: impl AsRef<Path>) -> bool {
        marks::is_importing(dir.as_ref())
    }

    /// Sets that mark or removes it, durably. A [`StoreImport`](crate::StoreImport) leaves it there.
    pub fn set_importing(dir: impl AsRef<Path>, is_importing: bool) -> Result<()> {
        marks::set_importing(dir.as_ref(), is_importing)
    }

    fn writer(&mut self) -> Result<&mut Writer> {
        match &mut self.role {
            Role::Writer(writer) => Ok(writer),
            Role::Follower(_) => Err(Error::ReadOnly),
        }
    }

    /// The latest version; 0 before the first commit.
    pub fn version(&self) -> Version {
        self.parts.history.timeline.latest().version
    }

    /// The hash of all stores at the latest version.
    pub fn app_hash(&self) -> Hash {
        self.parts.history.timeline.latest().app_hash
    }

    /// The first version that this database committed or will commit: the chain's first, or
    /// the one after a restore.
    pub fn initial_version(&self) -> Version {
        self.parts.history.timeline.latest().chain.first_version()
    }

    /// The rules that the chain follows.
    pub fn iavl_rules(&self) -> IavlRules {
        self.parts.history.timeline.latest().chain.rules
    }

    /// A view of the latest version.
    pub fn view(&self) -> View {
        self.reader.view()
    }

    /// See [`Reader::view_at`].
    pub fn view_at(&self, version: Version) -> Result<View> {
        self.reader.view_at(version)
    }

    /// See [`Reader::earliest_version`].
    pub fn earliest_version(&self) -> Result<Version> {
        self.reader.earliest_version()
    }

    /// See [`Reader::health`].
    pub fn health(&self) -> Health {
        self.reader.health()
    }

    /// A handle for other threads.
    pub fn reader(&self) -> Reader {
        self.reader.clone()
    }

    /// A fork of the latest version, for writing the next block.
    pub fn fork(&self) -> Fork {
        self.view().fork()
    }

    /// Commits a fork of the latest version as the next version, completely or not at all.
    ///
    /// By default the block is durable when this returns. After a failure to write the log the
    /// handle refuses further commits, and reopening recovers.
    pub fn commit(&mut self, block: Fork) -> Result<Commit> {
        self.writer()?.commit(block)
    }

    /// Begins a first block that need not fit in memory. Its keys must come in order.
    pub fn genesis(&mut self) -> Result<Genesis<'_>> {
        Genesis::begin(self.writer()?)
    }

    /// Sets the version of the first commit, before there is one. Open forks become stale.
    pub fn set_initial_version(&mut self, version: Version) -> Result<()> {
        self.writer()?.set_initial_version(version)
    }

    /// Makes every committed block durable.
    pub fn sync(&mut self) -> Result<()> {
        self.writer()?.log.durability.sync()
    }

    /// The last version that is sure to survive a power cut; `None` for a read-only handle.
    pub fn durable_version(&self) -> Option<Version> {
        match &self.role {
            Role::Writer(writer) => Some(writer.log.durability.durable_version()),
            Role::Follower(_) => None,
        }
    }

    /// Moves a read-only handle to the latest version on disk, and returns it.
    /// After a rollback, that can be an earlier version. A writer is always at the latest version.
    pub fn catch_up(&mut self) -> Result<Version> {
        if let Role::Follower(follower) = &mut self.role {
            follower.catch_up(&self.parts)?;
        }
        Ok(self.version())
    }

    /// While it is set, commits leave their blocks out of the history index. A replay adds them
    /// later: from the next commit on, or from [`start_history`](Self::start_history).
    #[cfg(feature = "backup")]
    pub(crate) fn defer_history(&mut self, defers: bool) -> Result<()> {
        self.writer().map(|writer| writer.upkeep.defer_history(defers))
    }

    #[cfg(feature = "backup")]
    pub(crate) fn start_history(&mut self) -> Result<()> {
        self.writer().map(|writer| writer.upkeep.start_history())
    }

    /// Begins a rollback to the latest version, and goes on committing. So no other handle sees the
    /// later blocks, and the next writer removes them, unless they are released. Other handles count it
    /// as a rollback either way. This one must not read old versions again.
    #[cfg(feature = "backup")]
    pub(crate) fn withhold_commits(&mut self) -> Result<()> {
        self.writer()?.withhold_commits()
    }

    #[cfg(feature = "backup")]
    pub(crate) fn release_commits(&mut self) -> Result<()> {
        self.writer()?.release_commits()
    }

    pub(crate) fn unverified_from(&self) -> Option<Version> {
        match &self.role {
            Role::Writer(_) => None,
            Role::Follower(follower) => follower.unverified_from,
        }
    }

    /// The snapshots on disk, their schedule and their pins.
    pub fn snapshot_manager(&self) -> &HybridSnapshotManager {
        &self.parts.manager
    }

    /// The snapshot that should be started now, by the schedule or the memory budget.
    /// Needed only where background snapshots are off.
    pub fn snapshot_due(&self) -> Option<SnapshotKind> {
        match &self.role {
            Role::Writer(writer) => writer.upkeep.snapshot_due(),
            Role::Follower(_) => None,
        }
    }

    /// Starts a snapshot of the latest version, for the caller to drive.
    ///
    /// With `None` the manager picks the kind. Without a base it is full. If the version has a
    /// snapshot, the job is finished at once, unless a full one is to replace an incremental one.
    pub fn start_snapshot(&mut self, kind: Option<SnapshotKind>) -> Result<SnapshotJob> {
        self.writer()?.upkeep.start_snapshot(kind).map(SnapshotJob)
    }

    /// Finishes the running snapshots, if there are any, at full speed. Of two, it reports the full
    /// one. It also waits for the indexes that are being built.
    pub fn finish_snapshot(&mut self) -> Result<Option<SnapshotReport>> {
        self.writer()?.upkeep.finish_snapshot()
    }

    /// Writes a snapshot as [`start_snapshot`](Self::start_snapshot) would, and waits for it.
    /// A running snapshot is finished first.
    pub fn snapshot(&mut self, kind: Option<SnapshotKind>) -> Result<SnapshotReport> {
        // If that one has failed, this is the retry.
        let _ = self.finish_snapshot();
        let job = self.writer()?.upkeep.start_snapshot(kind)?;
        self.writer()?.upkeep.run_to_end(&job)
    }

    /// Removes what the settings and the pins do not keep, as is done after each snapshot.
    /// A running snapshot is finished first. An archive compresses its old log instead of removing it.
    pub fn prune(&mut self) -> Result<PruneReport> {
        self.writer()?.upkeep.prune()
    }

    /// What [`prune`](Self::prune) would remove. A read-only handle can ask too.
    pub fn prune_preview(&self) -> Result<PruneReport> {
        prune::preview(
            self.snapshot_manager(),
            &self.snapshot_manager().retention(self.parts.options.memory_budget)?,
        )
    }

    /// Indexes every retained block, and compresses what an archive has to, without waiting for the
    /// background. Blocks that were committed without an index are replayed for that.
    pub fn finish_history(&mut self) -> Result<()> {
        self.writer()?.upkeep.finish_history()
    }

    /// What the database keeps of its old versions.
    pub fn history_info(&self) -> Result<HistoryInfo> {
        archive::info(
            self.snapshot_manager(),
            &self.parts.history.past.sources.index,
            self.version(),
        )
    }

    /// Ends an [archive](Options::archive). It unpacks the part of its compressed log that the keep
    /// settings need, and permanently deletes the rest. The next prune removes the checkpoints.
    /// For any other database it does nothing.
    pub fn leave_archive(&mut self) -> Result<()> {
        self.writer()?.leave_archive()
    }

    /// What [`leave_archive`](Self::leave_archive) and a prune would remove. A read-only handle can
    /// ask too.
    pub fn leave_archive_preview(&self) -> Result<LeavePreview> {
        archive::preview_leaving(self.snapshot_manager(), self.version())
    }

    /// Whether the options or a writer that has committed say how many snapshots to keep.
    /// See [`Options::inherit_settings`].
    pub fn knows_what_to_keep(&self) -> Result<bool> {
        let control = crate::directory::read_control(self.snapshot_manager().dir())?;
        Ok(self.parts.options.says_what_to_keep(&control))
    }

    /// Makes `version` the latest, and permanently removes the blocks and snapshots after it.
    ///
    /// It cancels a running snapshot, and never prunes. After a crash the next open completes it.
    /// Views stay valid; forks become stale.
    pub fn rollback(&mut self, version: Version) -> Result<Commit> {
        self.writer()?.rollback(version)?;
        Ok(Commit { version, app_hash: self.app_hash() })
    }

    /// Cancels a running snapshot, syncs the log and releases the lock. The next writer goes on with
    /// a long full snapshot that ran in the background.
    pub fn close(mut self) -> Result<()> {
        self.writer().map_or(Ok(()), Writer::close)
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        if let Role::Writer(writer) = &mut self.role
            && let Err(error) = writer.close()
        {
            tracing::warn!(%error, "the database was not closed cleanly; the next open recovers");
        }
        crate::memory::release_spare_pages();
        crate::layer::release_stock();
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Db").field(&self.reader).finish()
    }
}
