//! Moving state into and out of a database.

#[cfg(feature = "backup")]
pub(crate) mod backup;
mod new_db;
mod restore;
pub mod state_sync;

pub use restore::{RestoreReport, SavedExtensions, restore};
