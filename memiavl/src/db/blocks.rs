//! The blocks in a database's log, as they were committed.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use snapshot_format::{
    Hash, Version,
    log::{Changes, UpgradeRecord},
};

use super::control::{read_control, retry_beside_writer};
use crate::{
    Error, HybridSnapshotManager, Result, SnapshotConfig,
    error::InFile,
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
    change_sets: Vec<(String, Vec<u8>)>,
}

impl LoggedBlock {
    /// Whether it was [given as nodes](crate::Fork::set_nodes), and applying its changes gives
    /// another app hash.
    pub fn has_shape(&self) -> bool {
        self.change_sets.iter().any(|(_, encoded)| !Changes(encoded).shape().is_empty())
    }

    /// Each changed store with its writes in order: a key, and its value or `None` to remove it.
    pub fn changes(
        &self,
    ) -> impl Iterator<Item = (&str, impl Iterator<Item = (&[u8], Option<&[u8]>)>)> {
        self.change_sets.iter().map(|(store, encoded)| {
            // They were checked when the block was read.
            (store.as_str(), Changes(encoded).flatten().map(|change| (change.key, change.value)))
        })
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
/// runs.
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
    /// `None` before the first commit, which may yet change the initial version.
    log: Option<LogReader>,
}

impl BlockReader {
    /// Starts at version `from`, or at the oldest block in the log.
    pub fn open(dir: impl AsRef<Path>, from: Option<Version>) -> Result<Self> {
        let db = dir.as_ref().to_owned();
        let control = read_control(&db)?;
        let log = retry_beside_writer(&db, || start(&db, from))?;
        Ok(Self { db, rollbacks: control.rollbacks, end: control.rollback_to, from, log })
    }

    /// The next block, or `None` if the log has no more yet. Ask again to follow a writer.
    ///
    /// Fails once the database is rolled back, or has pruned the next block.
    pub fn next_block(&mut self) -> Result<Option<LoggedBlock>> {
        let block = self.read();
        let control = read_control(&self.db)?;
        if control.rollbacks != self.rollbacks {
            return Err(Error::RolledBack);
        }
        if control.rollback_to.is_none() {
            self.end = None;
        }
        block
    }

    fn read(&mut self) -> Result<Option<LoggedBlock>> {
        if self.log.is_none() {
            self.log = retry_beside_writer(&self.db, || start(&self.db, self.from))?;
        }
        let Some(log) = &mut self.log else { return Ok(None) };
        let wanted = log.next_version();
        if self.end.is_some_and(|end| wanted > end.into()) {
            return Ok(None);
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
            change_sets,
        }))
    }
}

fn start(db: &Path, from: Option<Version>) -> Result<Option<LogReader>> {
    let newest = || {
        let manager = HybridSnapshotManager::open_lazily(db, SnapshotConfig::default())?;
        manager.newest().ok_or_else(|| Error::NotFound { path: db.to_owned() })
    };
    // Asked first: once there is an entry, the initial version is final.
    let is_unwritten = !has_begun(&Log::new(db, 0))?;
    let newest = newest()?;
    let log = Log::new(db, newest.initial_version);
    if is_unwritten && newest.version == 0 {
        // The reader tells whether the first entry is on its way, or has been lost.
        return LogReader::after(&log, 0)?.next().map(|_| None);
    }
    let oldest =
        log.segments()?.first().map_or(u64::from(newest.version) + 1, |segment| segment.first);
    let earliest = Version::try_from(oldest).unwrap_or(Version::MAX);
    match from.unwrap_or(earliest) {
        requested if requested < earliest => Err(Error::BlocksUnavailable { requested, earliest }),
        from => LogReader::after(&log, from - 1).map(Some),
    }
}

impl fmt::Debug for BlockReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BlockReader").field("dir", &self.db).finish_non_exhaustive()
    }
}
