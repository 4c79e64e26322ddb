//! A Merkle state store for blockchains: versioned IAVL trees with the hashes of cosmos/iavl,
//! kept as memory-mapped snapshots, full or incremental, and a write-ahead log.
//!
//! ```
//! use memiavl::{Db, Options};
//! # let dir = tempfile::tempdir()?;
//!
//! let mut db = Db::open(&dir, Options::default().create_if_missing(true).stores(["bank"]))?;
//!
//! let mut block = db.fork();
//! block.set("bank", b"alice", b"100")?;
//! let proposed = block.app_hash()?;
//! let commit = db.commit(block)?;
//! assert_eq!((commit.version, commit.app_hash), (1, proposed));
//!
//! let view = db.view();
//! assert_eq!(view.store("bank")?.get(b"alice")?, Some(&b"100"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Start at [`Db`]. A [`Fork`] writes, a [`View`] reads, and a [`Reader`] gives other threads
//! views. [`HybridSnapshotManager`] and [`MergedSnapshot`] deal with the snapshots on disk.

#![deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

// Each module uses only those above it.
mod error;

mod limits;

mod lossy;

mod progress;

mod size;

mod telemetry;

#[cfg(feature = "fault-injection")]
#[doc(hidden)]
pub mod simulation;
#[cfg(not(feature = "fault-injection"))]
mod simulation;

mod task;

mod workers;

mod disk;

mod sha;

mod memory;

mod layer;

mod tree;

mod state;

mod wal;

mod snapshot;

mod compaction;

mod options;

mod directory;

mod load;

mod history;

mod db;

mod integrity;

mod transfer;

pub use db::{
    ArchiveInfo, BlockReader, Commit, Db, Genesis, Health, HealthProblem, HistoryInfo, KeyChange,
    KeyHistory, LeavePreview, LoggedBlock, PruneReport, Reader, Upgrade,
};
#[cfg(feature = "fault-injection")]
#[doc(hidden)]
pub use disk::faults;
pub use error::{Error, Result};
/// The types and the verifier of proofs. Use them from here, so that the versions agree.
pub use ics23;
pub use integrity::{Problem, RepairReport, VerifyReport, repair, repair_preview, verify};
pub use limits::{DEFAULT_MAX_DECOMPRESSION_RATIO, MAX_KEY_LEN, MAX_VALUE_LEN};
pub use options::Options;
pub use progress::{Progress, Stage};
pub use size::parse_size;
pub use snapshot::{
    HybridSnapshotManager, IncrementalSnapshotMetadata, JobStatus, MergedSnapshot, SnapshotConfig,
    SnapshotInfo, SnapshotJob, SnapshotKind, SnapshotPin, SnapshotReport, TreeIncrementalMetadata,
    TrimmedBase,
};
pub use snapshot_format::{
    Hash, ParseHashError, Version,
    incremental::TreeKind,
    settings::{BaseRule, IavlRules, ParseSettingError, SyncMode},
};
pub use state::{Fork, LiveViews, Proof, Store, View};
#[cfg(feature = "backup")]
pub use transfer::backup::{
    BackupInfo, BackupOptions, BackupReport, BackupStore, ExpireReport, Expiry, Published,
    Publisher, PullOptions, PullReport, Puller,
};
pub use transfer::{
    Archive, CloneReport, Decompressor, RestoreReport, SavedExtensions, StoreImport, Unpacked,
    clone, restore, state_sync,
};
pub use tree::{Cursor, Diff, Difference, Export, ExportNode, Pairs, Range};
