//! Moving state into and out of a database.

#[cfg(feature = "backup")]
pub(crate) mod backup;
mod clone;
mod decompress;
mod gap;
mod new_db;
mod restore;
pub mod state_sync;
mod store_import;
mod tar_stream;
mod tarball;

pub use clone::{CloneReport, clone};
pub use decompress::Decompressor;
pub use new_db::{RestoreReport, SavedExtensions};
pub use restore::restore;
pub use store_import::StoreImport;
pub use tarball::{Archive, Unpacked};
