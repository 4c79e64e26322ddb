use std::{fmt, sync::Arc, time::Duration};

use snapshot_format::Version;

use super::reader::Shared;
use crate::{SyncMode, snapshot::Flaw, wal::Durability};

const STALLED_AFTER: Duration = Duration::from_secs(10);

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
    /// The last version that a power cut would leave; `None` for a read-only handle.
    pub durable_version: Option<Version>,
    /// The newest usable snapshot.
    pub snapshot_version: Version,
    /// The snapshot that is being written.
    pub running_snapshot: Option<Version>,
    /// The most layers on disk that any store stands on.
    pub chain_depth: usize,
    /// The bytes of the latest version's nodes that are in memory.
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
    /// Old snapshots or log segments could not be removed. That is tried again after each snapshot.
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
}

impl fmt::Display for HealthProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SnapshotFailed { version, error } => {
                write!(f, "the snapshot at version {version} failed: {error}")
            }
            Self::PruneFailed { error } => write!(f, "pruning failed: {error}"),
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
        }
    }
}

/// What the writer and its threads tell `health`.
#[derive(Default, Clone)]
pub(super) struct Vitals {
    pub durability: Option<Arc<Durability>>,
    pub running_snapshot: Option<Version>,
    pub failed_snapshot: Option<HealthProblem>,
    pub failed_prune: Option<HealthProblem>,
    pub fallback: Option<HealthProblem>,
}

impl super::load::Loaded {
    pub(super) fn fallback_problem(&self) -> Option<HealthProblem> {
        self.fallback.clone().map(|(unreadable, error)| HealthProblem::FellBack {
            unreadable,
            used: self.base,
            error,
        })
    }
}

impl Health {
    /// Whether there are no problems.
    pub fn is_ok(&self) -> bool {
        self.problems.is_empty()
    }

    pub(super) fn of(shared: &Shared) -> Self {
        let state = shared.timeline.load().latest.state.clone();
        let Vitals { durability, running_snapshot, failed_snapshot, failed_prune, fallback } =
            shared.vitals.lock().clone();
        let mut problems: Vec<_> =
            [failed_snapshot, failed_prune, fallback].into_iter().flatten().collect();

        if let Some(error) = durability.as_ref().and_then(|log| log.failure()) {
            problems.push(HealthProblem::LogFailed { error });
        } else if let Some(waiting) = durability.as_ref().and_then(|log| log.waiting())
            && waiting > STALLED_AFTER
            && shared.options.sync != SyncMode::Manual
        {
            problems.push(HealthProblem::LogStalled { waiting });
        }

        let config = shared.manager.config();
        let snapshot_version = shared.manager.newest().map_or(0, |newest| newest.version);
        let blocks =
            state.version.saturating_sub(snapshot_version.max(state.chain.first_version() - 1));
        let interval = match config.incremental_interval {
            0 => config.full_interval,
            interval => interval.min(config.full_interval),
        };
        if blocks > interval.saturating_mul(2) {
            problems.push(HealthProblem::SnapshotLag { blocks });
        }

        problems.extend(shared.manager.flaws().into_iter().map(|(version, flaw)| match flaw {
            Flaw::InvalidMetadata(error) => HealthProblem::InvalidMetadata { version, error },
            Flaw::BrokenChain(error) => HealthProblem::BrokenChain { version, error },
        }));
        Self {
            version: state.version,
            durable_version: durability.map(|log| log.durable_version()),
            snapshot_version,
            running_snapshot,
            chain_depth: state.chain_depth(),
            memory_bytes: state.memory_bytes(),
            problems,
        }
    }
}
