//! The file formats of memiavl: bytes to records and back, with no I/O, policy or threads.
//!
//! This crate is a part of `memiavl` and changes with it; depend on that one. The bytes are what
//! is stable, and `docs/reference/formats.md` describes them.

#![deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]

pub mod archive;
pub mod checkpoint;
pub mod checksums;
pub mod control;
pub mod delta;
pub mod envelope;
mod error;
pub mod full;
mod hash;
pub mod history;
pub mod incremental;
pub mod index;
pub mod log;
pub mod nodes;
pub mod page;
pub mod probe;
pub mod run;
pub mod seal;
pub mod settings;
pub mod state_sync;
pub mod time;
pub mod top;
pub mod wire;

pub use error::FormatError;
pub use hash::{Hash, ParseHashError};

/// A block height. Go's snapshot format stores it in 32 bits.
pub type Version = u32;
