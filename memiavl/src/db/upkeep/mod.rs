//! The work that a writer does beside its commits.

mod job_hooks;
pub(super) mod keeper;
pub(super) mod memory_budget;
pub(super) mod prune;
pub(super) mod release;
mod retry;
pub(super) mod search_indexer;
pub(super) mod snapshotter;
