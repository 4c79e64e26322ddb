//! Snapshots on disk: when to write which, writing, opening and pruning them.

mod agreement;
pub(crate) mod archive;
mod catalog;
mod config;
mod description;
pub(crate) mod dir;
mod load;
mod lookup;
mod manager;
mod merged;
mod metadata;
mod pin;
mod retention;
mod schedule;
mod size;
mod time;
mod write;

pub(crate) use agreement::{
    LogOrigin, check_against_log, check_log_reaches, complete_time, logged_time, published_version,
    trusted_through,
};
pub(crate) use catalog::Flaw;
pub use config::SnapshotConfig;
pub(crate) use description::{Description, full_tree};
pub(crate) use load::{LayerCache, load_state, load_tree, open_layer, siblings};
pub use manager::{HybridSnapshotManager, SnapshotInfo, TrimmedBase};
pub use merged::MergedSnapshot;
pub use metadata::{IncrementalSnapshotMetadata, TreeIncrementalMetadata};
pub use pin::SnapshotPin;
pub(crate) use retention::{Dropped, Retention};
pub use schedule::SnapshotKind;
pub(crate) use schedule::SnapshotPlan;
pub(crate) use size::{has_overgrown_chain, is_long, rewritten_bytes};
pub(crate) use write::{
    gate::Passage,
    job::{JobHandle, JobOutcome},
    job_work::{JobHooks, JobWork},
    unfinished::Unfinished,
    writer::SnapshotWriter,
};
pub use write::{
    job::{JobStatus, SnapshotJob},
    job_work::SnapshotReport,
};
