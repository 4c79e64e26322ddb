//! The blocks in a database's log, as they were committed.

use std::{
    fmt,
    panic::AssertUnwindSafe,
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use snapshot_format::{
    Hash, Version,
    log::{Changes, UpgradeRecord},
};

use super::unlogged_genesis;
use crate::{
    Error, HybridSnapshotManager, Result, SnapshotConfig,
    directory::{Inventory, marks, read_control, retry_beside_writer},
    error::InFile,
    limits::narrow,
    state::State,
    wal::{Log, LogReader, has_begun},
};

/// A change to the set of stores.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Upgrade {
    /// See [`Fork::add_store`](crate::Fork::add_store).
    Add { name: String },
    /// See [`Fork::rename_store`](crate::Fork::rename_store).
    Rename { from: String, to: String },
    /// See [`Fork::delete_store`](crate::Fork::delete_store).
    Delete { name: String },
}

impl Upgrade {
    fn of(UpgradeRecord { name, rename_from, delete }: UpgradeRecord) -> Self {
        match (delete, rename_from.is_empty()) {
            (true, _) => Self::Delete { name },
            (false, true) => Self::Add { name },
            (false, false) => Self::Rename { from: rename_from, to: name },
        }
    }
}

/// One block of the log.
#[derive(Clone)]
pub struct LoggedBlock {
    /// Its version.
    pub version: Version,
    /// The app hash after it. Go's entries have none.
    pub app_hash: Option<Hash>,
    /// Applied first, in order.
    pub upgrades: Vec<Upgrade>,
    time: Option<SystemTime>,
    change_sets: Vec<(String, Vec<u8>)>,
    /// Stands for the changes of a genesis that is not in the log. It never changes.
    genesis: Option<Arc<AssertUnwindSafe<State>>>,
}

impl LoggedBlock {
    fn of_genesis(state: State) -> Self {
        Self {
            version: state.version,
            app_hash: Some(state.app_hash),
            upgrades: state
                .stores()
                .map(|it| Upgrade::Add { name: it.name().to_owned() })
                .collect(),
            time: state.time,
            change_sets: Vec::new(),
            genesis: Some(Arc::new(AssertUnwindSafe(state))),
        }
    }

    /// Its time, if it was [given one](crate::Fork::set_time).
    pub fn time(&self) -> Option<SystemTime> {
        self.time
    }

    /// Whether it was [given as nodes](crate::Fork::set_nodes), and applying its changes gives
    /// another app hash.
    pub fn has_shape(&self) -> bool {
        self.change_sets.iter().any(|(_, encoded)| !Changes(encoded).shape().is_empty())
    }

    /// Each changed store with its writes in order: a key, and its value or `None` to remove it.
    pub fn changes(
        &self,
    ) -> impl Iterator<Item = (&str, impl Iterator<Item = (&[u8], Option<&[u8]>)>)> {
        let logged =
            self.change_sets.iter().map(|(store, encoded)| (store.as_str(), &encoded[..], None));
        let stores =
            self.genesis.iter().flat_map(|state| state.stores()).filter(|it| !it.is_empty());
        logged.chain(stores.map(|it| (it.name(), &[][..], Some(it.iter())))).map(
            |(store, encoded, pairs)| {
                // Both were checked when the block was read.
                let changes = Changes(encoded).flatten().map(|change| (change.key, change.value));
                let sets =
                    pairs.into_iter().flatten().flatten().map(|(key, value)| (key, Some(value)));
                (store, changes.chain(sets))
            },
        )
    }
}

impl fmt::Debug for LoggedBlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoggedBlock")
            .field("version", &self.version)
            .field("app_hash", &self.app_hash)
            .finish_non_exhaustive()
    }
}

/// Reads blocks from a database's log without loading its state. It is safe to use while a writer
/// runs. A [`Genesis`](crate::Genesis) that was too large for the log comes from its snapshot.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true))?;
/// let mut blocks = memiavl::BlockReader::open(&dir, None)?;
/// assert!(blocks.next_block()?.is_none());
///
/// let commit = db.commit(db.fork())?;
/// assert_eq!(blocks.next_block()?.and_then(|block| block.app_hash), Some(commit.app_hash));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct BlockReader {
    db: PathBuf,
    rollbacks: u64,
    /// Where a rollback that has begun ends the log.
    end: Option<Version>,
    from: Option<Version>,
    place: Place,
}

#[derive(Default)]
struct Place {
    /// It comes before the log.
    genesis: Option<LoggedBlock>,
    /// `None` before the first commit, which may yet change the initial version.
    log: Option<LogReader>,
    /// The blocks that an archive had lost when the reader started.
    lost: Vec<(Version, Version)>,
    /// Those of them that come before its first block, until that has been told.
    passed: Option<(Version, Version)>,
}

impl BlockReader {
    /// Starts at version `from`, or at the oldest block in the log.
    pub fn open(dir: impl AsRef<Path>, from: Option<Version>) -> Result<Self> {
        let db = dir.as_ref().to_owned();
        marks::require_database(&db)?;
        let control = read_control(&db)?;
        let place = retry_beside_writer(&db, || start(&db, from))?;
        Ok(Self { db, rollbacks: control.rollbacks, end: control.rollback_to, from, place })
    }

    /// If the next block is one that an archive has [lost](crate::ArchiveInfo::lost_blocks), goes on
    /// after those, and returns the first and the last of them. Those before the oldest block count too.
    pub fn skip_lost(&mut self) -> Result<Option<(Version, Version)>> {
        let Place { genesis: None, log: Some(log), lost, passed } = &mut self.place else {
            return Ok(None);
        };
        let loss = lost.iter().copied().find(|&(first, _)| u64::from(first) == log.next_version());
        let Some((_, last)) = loss else { return Ok(passed.take()) };
        *log = inventory_of(&self.db)?.reader_after(&log.log, last)?;
        Ok(loss)
    }

    /// The next block, or `None` if the log has no more yet. Ask again to follow a writer.
    ///
    /// Fails once the database is rolled back, or has pruned or lost the next block.
    pub fn next_block(&mut self) -> Result<Option<LoggedBlock>> {
        let block = self.read();
        if read_control(&self.db)?.rollbacks != self.rollbacks {
            return Err(Error::RolledBack);
        }
        block
    }

    /// What the log's reader has buffered or listed until then may be of the abandoned blocks.
    fn notice_end_of_rollback(&mut self) -> Result<()> {
        if self.end.is_none() || read_control(&self.db)?.rollback_to.is_some() {
            return Ok(());
        }
        if let Some(log) = &mut self.place.log {
            let passed = narrow("the version of a block", log.next_version() - 1)?;
            let renew = || inventory_of(&self.db)?.reader_after(&log.log, passed);
            *log = retry_beside_writer(&self.db, renew).or_else(|error| {
                // If the block has been pruned, this says so better.
                start(&self.db, passed.checked_add(1)).and(Err(error))
            })?;
        }
        self.end = None;
        Ok(())
    }

    fn read(&mut self) -> Result<Option<LoggedBlock>> {
        self.notice_end_of_rollback()?;
        if self.place.log.is_none() {
            self.place = retry_beside_writer(&self.db, || start(&self.db, self.from))?;
        }
        if let Some(genesis) = self.place.genesis.take() {
            return Ok(Some(genesis));
        }
        let Some(log) = &mut self.place.log else { return Ok(None) };
        let wanted = log.next_version();
        if self.end.is_some_and(|end| wanted > end.into()) {
            return Ok(None);
        }
        if let Some(&loss) = self.place.lost.iter().find(|&&(first, _)| wanted == u64::from(first))
        {
            return Err(inventory_of(&self.db)?.lost(loss));
        }
        let entry = match log.next() {
            Ok(Some(entry)) => entry,
            Ok(None) => {
                log.release();
                return Ok(None);
            }
            // If the block has been pruned, this says so better.
            Err(error) => return start(&self.db, Version::try_from(wanted).ok()).and(Err(error)),
        };
        let mut change_sets = Vec::new();
        for (store, mut changes) in entry.content.change_sets {
            change_sets.push((store.to_owned(), changes.0.to_vec()));
            changes.try_for_each(|change| change.map(drop)).in_file(entry.path)?;
        }
        let upgrades = entry.content.upgrades.into_iter().map(Upgrade::of).collect();
        Ok(Some(LoggedBlock {
            version: entry.version,
            app_hash: entry.seal.map(|seal| seal.app_hash),
            upgrades,
            time: entry.content.time,
            change_sets,
            genesis: None,
        }))
    }
}

fn inventory_of(db: &Path) -> Result<Inventory> {
    Inventory::of(&HybridSnapshotManager::open_lazily(db, SnapshotConfig::default())?)
}

fn start(db: &Path, from: Option<Version>) -> Result<Place> {
    // Asked first: once there is an entry, the initial version is final.
    let is_unwritten = !has_begun(&Log::new(db, 0))?;
    let inventory = inventory_of(db)?;
    let newest = inventory.snapshot_through(Version::MAX)?.or_else(|| inventory.manager.newest());
    let newest = newest.ok_or_else(|| Error::NotFound { path: db.to_owned() })?;
    let (log, lost) = (inventory.log(), inventory.lost_blocks()?);
    if is_unwritten && newest.version == 0 {
        // The reader tells whether the first entry is on its way, or has been lost.
        return LogReader::after(&log, 0)?.next().map(|_| Place::default());
    }
    if let Some(&loss) =
        lost.iter().find(|&&(first, last)| from.is_some_and(|it| (first..=last).contains(&it)))
    {
        return Err(inventory.lost(loss));
    }
    let oldest = log.segments()?.first().map_or(log.after(newest.version), |segment| segment.first);
    if inventory
        .rollback_target()
        .is_some_and(|end| oldest > log.after(end) && from.is_none_or(|it| it > end))
    {
        // The log begins anew once the rollback has ended.
        return Ok(Place::default());
    }
    let earliest = Version::try_from(oldest).unwrap_or(Version::MAX);
    let lost_first = lost.first().copied().filter(|&(first, _)| first < earliest);
    let mut genesis = None;
    if lost_first.map_or(earliest, |(first, _)| first) == log.first_version
        && from.is_none_or(|from| from < log.first_version)
    {
        genesis = unlogged_genesis::find(&inventory, log.first_version - 1)?;
    }
    let first = genesis.as_ref().map_or(earliest, |genesis| genesis.version);
    let reader = match from.unwrap_or(first) {
        requested if requested < first => {
            return Err(Error::BlocksUnavailable { requested, earliest: first });
        }
        from if genesis.is_some() => inventory.reader_after(&log, from)?,
        // Even the block of the last possible version is lost or pruned.
        _ if from.is_none() && oldest > earliest.into() => {
            inventory.reader_after(&log, earliest)?
        }
        from => inventory.reader_after(&log, from - 1)?,
    };
    let passed = lost_first.filter(|_| from.is_none() && genesis.is_none());
    Ok(Place { genesis: genesis.map(LoggedBlock::of_genesis), log: Some(reader), lost, passed })
}

impl fmt::Debug for BlockReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BlockReader").field("dir", &self.db).finish_non_exhaustive()
    }
}
