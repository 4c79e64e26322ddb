//! Snapshots on disk: when to write which, writing, opening, checking and pruning them.

mod catalog;
mod config;
mod description;
pub(crate) mod dir;
mod job;
mod load;
mod manager;
mod merged;
mod metadata;
mod pin;
mod retention;
mod salvage;
mod schedule;
mod store_writer;
mod verify;
mod writer;

pub(crate) use catalog::Flaw;
pub use config::SnapshotConfig;
pub(crate) use description::{Description, full_tree};
pub(crate) use job::{JobHandle, JobHooks, JobOutcome};
pub use job::{JobStatus, SnapshotJob, SnapshotReport};
pub(crate) use load::LayerCache;
pub use manager::{HybridSnapshotManager, SnapshotInfo, TrimmedBase};
pub use merged::MergedSnapshot;
pub use metadata::{IncrementalSnapshotMetadata, TreeIncrementalMetadata};
pub use pin::SnapshotPin;
pub(crate) use retention::{Dropped, Retention};
pub(crate) use salvage::{Salvaged, Salvager};
pub(crate) use schedule::Plan;
pub use schedule::SnapshotKind;
pub(crate) use verify::SnapshotVerifier;
pub use verify::{Problem, VerifyReport};
pub(crate) use writer::SnapshotWriter;
