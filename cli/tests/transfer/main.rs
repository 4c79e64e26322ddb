//! The commands for proofs, state sync, replicas and differences, run as real processes.
#![allow(clippy::unwrap_used, clippy::panic)]

mod diff;
mod drawing;
#[path = "../../../memiavl/tests/transfer/mutation.rs"]
mod mutation;
mod proofs;
mod replica;
mod shell;
mod state_sync;
mod unpack;
