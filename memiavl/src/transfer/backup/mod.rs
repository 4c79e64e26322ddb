//! Backups in a directory or an S3 bucket. `docs/backup.md` has the layout and the guarantees.

mod bucket;
mod capture;
mod catalog;
mod connect;
mod create;
mod expire;
mod lease;
mod log;
mod manifest;
mod object;
mod restore;
mod runtime;
mod uploader;
mod workers;

use std::fmt;

use bucket::Bucket;
pub use catalog::BackupInfo;
pub use create::{BackupOptions, BackupReport};
pub use expire::{ExpireReport, Expiry};

use crate::Result;

/// The backups at one URL: `file:///path` or `s3://bucket/prefix`. Needs the feature `backup`.
///
/// Its calls block. They use threads of their own, whatever [`Options::threads`] says.
///
/// ```
/// use memiavl::{BackupOptions, BackupStore, Db, Expiry, Options};
/// # let (dir, vault, copy) = (tempfile::tempdir()?, tempfile::tempdir()?, tempfile::tempdir()?);
/// # let url = format!("file://{}", vault.path().display());
///
/// let mut db = Db::open(&dir, Options::default().create_if_missing(true).stores(["bank"]))?;
/// let commit = db.commit(db.fork())?;
///
/// let store = BackupStore::open(&url)?;
/// store.backup(&dir, BackupOptions::default(), Options::default())?;
/// store.expire(&Expiry::KeepLast(7))?;
///
/// let restored = store.restore(None, &copy, Some(commit.app_hash), Options::default())?;
/// assert_eq!(restored.version, commit.version);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// [`Options::threads`]: crate::Options::threads
pub struct BackupStore {
    bucket: Bucket,
}

impl BackupStore {
    /// Takes the settings for S3 from the environment's `AWS_*` variables. Sends no request yet.
    pub fn open(url: &str) -> Result<Self> {
        Ok(Self { bucket: connect::connect(url, &connect::environment())? })
    }

    /// Like [`open`](Self::open), with these settings in place of the environment's. They have the
    /// same names, such as `AWS_ACCESS_KEY_ID` and `AWS_ENDPOINT_URL`.
    pub fn with_settings(
        url: &str,
        settings: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Result<Self> {
        let settings = settings.into_iter().map(|(name, value)| (name.into(), value.into()));
        Ok(Self { bucket: connect::connect(url, &settings.collect::<Vec<_>>())? })
    }
}

impl fmt::Debug for BackupStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BackupStore").field("url", &self.bucket.url).finish_non_exhaustive()
    }
}
