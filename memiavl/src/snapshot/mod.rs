//! Snapshots on disk: when to write which, writing, opening and pruning them.

mod agreement;
pub(crate) mod archive;
mod catalog;
mod config;
mod description;
pub(crate) mod dir;
mod gate;
mod job;
mod job_work;
mod load;
mod lookup;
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

pub(crate) use agreement::{
    LogOrigin, check_against_log, check_log_reaches, published_version, trusted_through,
};
pub(crate) use catalog::Flaw;
pub use config::SnapshotConfig;
pub(crate) use description::{Description, full_tree};
pub(crate) use gate::Passage;
pub(crate) use job::{JobHandle, JobOutcome};
pub use job::{JobStatus, SnapshotJob};
pub use job_work::SnapshotReport;
pub(crate) use job_work::{JobHooks, JobWork};
pub(crate) use load::{LayerCache, load_state, load_tree, open_layer, siblings};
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
