//! Builds a whole version from a snapshot and the log.

mod loader;
mod replay;
mod warm_up;

pub(crate) use loader::{Loaded, Loader};
pub(crate) use replay::Replayed;
