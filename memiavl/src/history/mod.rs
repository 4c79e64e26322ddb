//! The history index, and old versions that are read through it.
//!
//! A **run** is a file that lists what some consecutive blocks have written, sorted by store, key
//! and version. It is derived from the log, and points into it for the values.

mod build;
mod index;
mod merge;
mod merge_policy;
mod names;
mod past_store;
mod past_version;
mod recent;
mod replay;
mod room;
mod run;
mod scan;
mod seeker;
mod sources;
mod summary;

pub(crate) use build::{Scratch, build_run};
pub(crate) use index::Index;
pub(crate) use merge::{RunReader, merge_runs};
pub(crate) use merge_policy::{Growth, choose_merge};
pub(crate) use names::{HISTORY, OFF, Versions, list_runs};
pub(crate) use past_version::{Opened, open_past};
pub(crate) use room::Need;
pub(crate) use run::{Run, read_written};
pub(crate) use seeker::Seeker;
pub(crate) use sources::{Hold, Sources};
pub(crate) use summary::{BlockSummary, Roots};
