//! Backups in a directory or an S3 bucket, and mirrors of them. `docs/operate/backup.md` and
//! `docs/operate/fleet.md` have the guarantees.

mod bucket;
mod capture;
pub(super) mod catalog;
mod connect;
pub(super) mod create;
mod directory;
mod dns;
mod download;
pub(super) mod expire;
mod files;
mod head;
mod history;
mod id;
mod landmark;
mod lease;
mod log;
mod manifest;
mod object;
pub(super) mod publisher;
pub(super) mod pull;
mod restore;
mod retry;
mod runtime;
mod staging;
pub(super) mod store;
mod tail;
mod upload;
mod uploader;

pub use catalog::BackupInfo;
pub use create::{BackupOptions, BackupReport};
pub use expire::{ExpireReport, Expiry};
pub use publisher::{Published, Publisher};
pub use pull::{PullOptions, PullReport, Puller};
pub use store::BackupStore;

/// So many run at once: a chain has many small files, and each costs a round trip.
const TRANSFERS: usize = 4;
