//! The history index, and old versions that are read through it.
//!
//! A **run** is a file that lists what some consecutive blocks have written, sorted by store, key
//! and version, and how that has changed the trees. It is derived from the log, and points into it
//! for the values.

mod index;
mod pages;
mod past;
mod recent;
mod timeline;
mod versions;

pub(crate) use index::{
    HistoryIndex,
    build::build_run,
    merge::{RunReader, merge_runs},
    merge_policy::{Growth, choose_merge},
    names::{HISTORY, OFF, RunFolder},
    record_list::RecordList,
    run::{Run, read_written},
    seeker::Seeker,
    summary::{BlockSummary, Roots},
};
pub(crate) use pages::block::BlockPages;
pub(crate) use past::{Past, sources::Sources, version::Hold};
pub(crate) use versions::History;
