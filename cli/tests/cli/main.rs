//! The real binary, on real files.
#![allow(clippy::unwrap_used, clippy::panic)]

mod apply;
mod bad_input;
mod bench;
mod beside_writer;
mod change_sets;
mod escaping;
mod fuzz;
mod help;
mod homes;
mod kill;
mod limits;
mod maintenance;
mod mistakes;
mod paths;
mod pipes;
mod read;
mod resume;
mod retention;
mod saved_files;
mod settings;
mod snapshots;
mod support;
mod users;
mod values;
mod verify;
