//! Snapshots on disk: when to write which, writing, opening and pruning them.

mod agreement;
mod catalog;
mod config;
mod description;
pub(crate) mod dir;
mod gate;
mod job;
mod load;
mod manager;
mod merged;
mod metadata;
mod pin;
mod retention;
mod schedule;
mod size;
mod store_writer;
mod unfinished;
mod writer;

pub(crate) use agreement::{LogOrigin, check_against_log, is_confirmed_by_log, published_version};
pub(crate) use catalog::Flaw;
pub use config::SnapshotConfig;
pub(crate) use description::{Description, full_tree};
pub(crate) use gate::Passage;
pub(crate) use job::{JobHandle, JobHooks, JobOutcome, JobWork};
pub use job::{JobStatus, SnapshotJob, SnapshotReport};
pub(crate) use load::{LayerCache, load_state, load_tree, siblings};
pub use manager::{HybridSnapshotManager, SnapshotInfo, TrimmedBase};
pub use merged::MergedSnapshot;
pub use metadata::{IncrementalSnapshotMetadata, TreeIncrementalMetadata};
pub use pin::SnapshotPin;
pub(crate) use retention::{Dropped, Retention};
pub use schedule::SnapshotKind;
pub(crate) use schedule::SnapshotPlan;
pub(crate) use size::{has_overgrown_chain, is_long, rewritten_bytes};
pub(crate) use unfinished::Unfinished;
pub(crate) use writer::SnapshotWriter;
