//! Writing a snapshot, in steps that a thread, a commit or the embedder takes.

pub(super) mod gate;
pub(super) mod job;
pub(super) mod job_work;
mod store_writer;
pub(super) mod unfinished;
pub(super) mod writer;
