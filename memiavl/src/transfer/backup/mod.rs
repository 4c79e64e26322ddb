//! Backups in a directory or an S3 bucket. `docs/operate/backup.md` has the guarantees.

mod bucket;
mod capture;
pub(super) mod catalog;
mod connect;
pub(super) mod create;
mod directory;
mod dns;
mod download;
pub(super) mod expire;
mod history;
mod lease;
mod log;
mod manifest;
mod object;
mod restore;
mod retry;
mod runtime;
mod staging;
pub(super) mod store;
mod upload;
mod uploader;

pub use catalog::BackupInfo;
pub use create::{BackupOptions, BackupReport};
pub use expire::{ExpireReport, Expiry};
pub use store::BackupStore;

/// So many run at once: a chain has many small files, and each costs a round trip.
const TRANSFERS: usize = 4;
