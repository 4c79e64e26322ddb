//! Recomputes what is stored, and changes nothing.

mod archive;
pub(super) mod database;
mod history_index;
mod initial_version;
mod report;
mod snapshot;
mod tree;
mod walks;

pub use database::verify;
pub(super) use history_index::{BadRun, IndexCheck};
pub(super) use initial_version::true_initial_version;
pub use report::{Problem, VerifyReport};
use snapshot::SnapshotVerifier;
pub(super) use snapshot::SoundStacks;
pub(crate) use tree::check_tree;
