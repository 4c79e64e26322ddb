use std::{fmt, sync::Arc, time::Duration};

use parking_lot::{Mutex, MutexGuard};
use snapshot_format::Version;

use crate::{
    HybridSnapshotManager, SyncMode, history::History, load::Loaded, simulation::Threshold,
    snapshot::Flaw, wal::Durability,
};

const STALLED_AFTER: Threshold<Duration> =
    Threshold::new("wait for a sync", Duration::from_secs(10), Duration::ZERO);

/// The condition of a database at one moment.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true).stores(["bank"]))?;
/// db.commit(db.fork())?;
/// let health = db.health();
/// assert!(health.is_ok() && health.durable_version == Some(1));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Health {
    /// The latest version.
    pub version: Version,
    /// The last version that is sure to survive a power cut; `None` for a read-only handle.
    pub durable_version: Option<Version>,
    /// The newest usable snapshot.
    pub snapshot_version: Version,
    /// The snapshot that is being written; of two, the full one.
    pub running_snapshot: Option<Version>,
    /// The largest number of layers on disk that any store has.
    pub chain_depth: usize,
    /// The bytes of the latest version's nodes that no snapshot holds. This includes the large
    /// values that are read from the log.
    pub memory_bytes: u64,
    /// What needs attention; empty if all is well.
    pub problems: Vec<HealthProblem>,
}

/// Something that needs an operator's attention.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)] // `Display` shows what the fields mean.
pub enum HealthProblem {
    /// The last snapshot failed. It is tried again later.
    #[non_exhaustive]
    SnapshotFailed { version: Version, error: String },
    /// Old snapshots, log segments or leftovers of interrupted work could not be removed.
    /// That is tried again after each snapshot.
    #[non_exhaustive]
    PruneFailed { error: String },
    /// The log could not be written or synced, so commits are refused.
    #[non_exhaustive]
    LogFailed { error: String },
    /// A block has waited more than ten seconds for a sync that should be under way.
    #[non_exhaustive]
    LogStalled { waiting: Duration },
    /// The newest snapshot is more than two intervals old.
    #[non_exhaustive]
    SnapshotLag { blocks: u32 },
    /// A snapshot's metadata cannot be read.
    #[non_exhaustive]
    InvalidMetadata { version: Version, error: String },
    /// A snapshot's files, or its bases', are missing or do not load.
    #[non_exhaustive]
    BrokenChain { version: Version, error: String },
    /// Opening had to use an older snapshot. This clears with the next snapshot.
    #[non_exhaustive]
    FellBack { unreadable: Version, used: Version, error: String },
    /// Blocks fill memory faster than snapshots are written, so commits wait for the snapshot.
    /// This clears when no snapshot is running and the nodes in memory are within the budget.
    #[non_exhaustive]
    CommitsSlowed { memory_bytes: u64, budget: u64 },
    /// The history index could not be built, or an archive's log could not be compressed. Nothing
    /// is lost, and it is tried again after the next snapshot.
    #[non_exhaustive]
    HistoryFailed { error: String },
    /// What the history index gave for a proof or a scan did not lead to the version's root, so the
    /// answer was found in a slower way. It, a snapshot or the log is damaged. This clears with the
    /// next snapshot.
    #[non_exhaustive]
    ProofReplayed { version: Version, error: String },
}

impl fmt::Display for HealthProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SnapshotFailed { version, error } => {
                write!(f, "the snapshot at version {version} failed: {error}")
            }
            Self::PruneFailed { error } => write!(f, "pruning failed: {error}"),
            Self::HistoryFailed { error } => {
                write!(f, "indexing or compressing the history failed: {error}")
            }
            Self::ProofReplayed { version, error } => {
                write!(
                    f,
                    "the history index has failed to give a proof at version {version}: {error}"
                )
            }
            Self::LogFailed { error } => write!(f, "the log has failed: {error}"),
            Self::LogStalled { waiting } => {
                write!(f, "the log has waited {} s for a sync", waiting.as_secs())
            }
            Self::SnapshotLag { blocks } => write!(f, "the newest snapshot is {blocks} blocks old"),
            Self::InvalidMetadata { version, error } => {
                write!(f, "snapshot {version} has invalid metadata: {error}")
            }
            Self::BrokenChain { version, error } => {
                write!(f, "snapshot {version} cannot be opened: {error}")
            }
            Self::FellBack { unreadable, used, error } => {
                write!(f, "snapshot {used} was loaded in place of {unreadable}: {error}")
            }
            Self::CommitsSlowed { memory_bytes, budget } => write!(
                f,
                "commits wait for a snapshot, because {memory_bytes} bytes are in memory and the \
                 budget is {budget}; raise memory-budget or let snapshots be written faster"
            ),
        }
    }
}

/// What the writer and its threads tell `health`.
#[derive(Default, Clone)]
pub(super) struct Vitals {
    pub durability: Option<Arc<Durability>>,
    /// A full one first, if another runs beside it.
    pub running_snapshots: Vec<Version>,
    pub failed_snapshot: Option<HealthProblem>,
    /// A full one that had others beside it. Their success must not hide this.
    pub failed_full: Option<HealthProblem>,
    pub failed_prune: Option<HealthProblem>,
    pub failed_history: Option<HealthProblem>,
    pub fallback: Option<HealthProblem>,
    pub slowed: Option<HealthProblem>,
}

pub(super) struct HealthMonitor {
    vitals: Mutex<Vitals>,
    manager: HybridSnapshotManager,
    sync: SyncMode,
}

impl Health {
    /// Whether there are no problems.
    pub fn is_ok(&self) -> bool {
        self.problems.is_empty()
    }
}

/// For a version that was not loaded from the snapshot that should have served.
pub(super) fn fallback_problem(loaded: &Loaded) -> Option<HealthProblem> {
    let (unreadable, error) = loaded.fallback.clone()?;
    Some(HealthProblem::FellBack { unreadable, used: loaded.base, error })
}

impl HealthMonitor {
    pub(super) fn new(manager: HybridSnapshotManager, sync: SyncMode) -> Self {
        Self { vitals: Mutex::default(), manager, sync }
    }

    pub(super) fn vitals(&self) -> MutexGuard<'_, Vitals> {
        self.vitals.lock()
    }

    pub(super) fn report(&self, history: &History) -> Health {
        let latest = history.timeline.latest();
        let Vitals {
            durability,
            running_snapshots,
            failed_snapshot,
            failed_full,
            failed_prune,
            failed_history,
            fallback,
            slowed,
        } = self.vitals().clone();
        let mut problems: Vec<_> =
            [failed_full, failed_snapshot, failed_prune, failed_history, fallback, slowed]
                .into_iter()
                .flatten()
                .collect();
        let wrong_proof = history.past.sources.wrong_proof();
        problems.extend(
            wrong_proof.map(|(version, error)| HealthProblem::ProofReplayed { version, error }),
        );

        if let Some(error) = durability.as_ref().and_then(|log| log.failure()) {
            problems.push(HealthProblem::LogFailed { error });
        } else if let Some(waiting) = durability.as_ref().and_then(|log| log.waiting())
            && waiting >= STALLED_AFTER.get()
            && self.sync != SyncMode::Manual
        {
            problems.push(HealthProblem::LogStalled { waiting });
        }

        let config = self.manager.config();
        let snapshot_version = self.manager.newest().map_or(0, |newest| newest.version);
        let blocks = latest.chain.blocks_between(snapshot_version, latest.version);
        let interval = match config.incremental_interval {
            0 => config.full_interval,
            interval => interval.min(config.full_interval),
        };
        if blocks > interval.saturating_mul(2) {
            problems.push(HealthProblem::SnapshotLag { blocks });
        }

        problems.extend(self.manager.flaws().into_iter().map(|(version, flaw)| match flaw {
            Flaw::InvalidMetadata(error) => HealthProblem::InvalidMetadata { version, error },
            Flaw::BrokenChain(error) => HealthProblem::BrokenChain { version, error },
        }));
        Health {
            version: latest.version,
            durable_version: durability.map(|log| log.durable_version()),
            snapshot_version,
            running_snapshot: running_snapshots.first().copied(),
            chain_depth: latest.loaded().map_or(0, |state| state.chain_depth()),
            memory_bytes: latest.loaded().map_or(0, |state| state.memory_bytes()),
            problems,
        }
    }
}
