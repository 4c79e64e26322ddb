//! Moving state into and out of a database.

mod archive;
#[cfg(feature = "backup")]
pub(crate) mod backup;
mod decompress;
mod gap;
mod history;
mod new_db;
mod restore;
pub mod state_sync;
mod store_import;
mod tar_stream;

pub use archive::{Archive, Unpacked};
pub use decompress::Decompressor;
pub use restore::{RestoreReport, SavedExtensions, restore};
pub use store_import::StoreImport;
