//! The history index, and old versions that are read through it.
//!
//! A **run** is a file that lists what some consecutive blocks have written, sorted by store, key
//! and version. It is derived from the log, and points into it for the values.

mod index;
mod past;
mod recent;
mod timeline;
mod versions;

pub(crate) use index::{
    HistoryIndex,
    build::{Scratch, build_run},
    merge::{RunReader, merge_runs},
    merge_policy::{Growth, choose_merge},
    names::{HISTORY, OFF, list_runs},
    run::{Run, read_written},
    seeker::Seeker,
    summary::{BlockSummary, Roots},
};
pub(crate) use past::{Past, sources::Sources, version::Hold};
pub(crate) use versions::History;
