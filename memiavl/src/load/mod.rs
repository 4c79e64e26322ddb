//! Builds a whole version from a snapshot and the log.

mod loader;
mod log_maps;
mod replay;
mod search_index;
mod warm_up;
mod window;

pub(crate) use loader::{Loaded, Loader};
pub(crate) use log_maps::{Excerpt, LogMaps};
pub(crate) use replay::Replayed;
pub(crate) use search_index::{Indexed, Unindexed, put_in};
pub(crate) use window::Window;
