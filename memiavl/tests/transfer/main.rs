//! Proofs, state sync, blocks from the log, and differences between states.
#![allow(clippy::unwrap_used, clippy::panic)]

#[path = "../support/mod.rs"]
mod support;

mod blocks;
mod clone;
mod clone_races;
mod compression;
mod diff;
mod export;
mod fuzz;
mod gaps;
mod history;
mod hostile;
mod import;
mod join;
mod limits;
mod mutation;
mod nodes;
mod packed;
mod proofs;
mod store_import;
mod streams;
mod unfinished;
