//! Moving state into and out of a database.

mod new_db;
mod restore;
pub mod state_sync;

pub use restore::{RestoreReport, restore};
