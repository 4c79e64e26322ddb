//! The library's promises, one behaviour a file. They are one binary, which is linked once.
#![allow(clippy::unwrap_used, clippy::panic)]

#[path = "../support/mod.rs"]
mod support;

mod archive;
mod archive_damage;
mod arena;
mod config;
mod cursor;
mod follower;
mod forks;
mod frozen;
mod genesis;
mod go_directories;
mod guarded_maps;
mod history;
mod incremental;
mod jobs;
mod key_history;
mod large_blocks;
mod large_entries;
mod large_stores;
mod layers;
mod limits;
mod log;
mod logged_values;
mod long_archive;
mod memory;
mod mixed_directories;
mod model;
mod old_reads;
mod opening;
mod pools;
mod replay;
mod restore;
mod retention;
mod rollback;
mod shortage;
mod stores;
mod stress;
mod top;
mod unpacked_over;
mod vectors;
mod views;
