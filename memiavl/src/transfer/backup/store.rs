//! The calls that a program makes.

use std::{
    fmt,
    path::Path,
    sync::{Arc, atomic::AtomicBool},
};

use snapshot_format::Hash;

use super::{
    bucket::Bucket,
    catalog::{self, BackupInfo},
    connect,
    create::{self, BackupOptions, BackupReport},
    directory,
    expire::{self, ExpireReport, Expiry},
    lease::Purpose,
    publisher::Publisher,
    pull::{PullOptions, PullReport, Puller},
    restore,
    runtime::outside_async,
};
use crate::{Options, RestoreReport, Result};

/// The backups at one URL: `file:///path` or `s3://bucket/prefix`. A web server that serves them is
/// a mirror, which `http://` or `https://` can read. Needs the feature `backup`.
///
/// Its calls block. They use threads of their own if they can get any, whatever
/// [`Options::threads`] says.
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

    /// Makes calls give up with [`Error::Cancelled`](crate::Error::Cancelled) while `flag` is set,
    /// for example by a signal handler. A backup or an expiry releases its lease first. A restore
    /// heeds the flag until its download ends.
    #[must_use]
    pub fn cancel_on(mut self, flag: Arc<AtomicBool>) -> Self {
        self.bucket.cancelled = flag;
        self
    }

    /// Copies the database in `db` (ours, Cronos's or Sei's), which is only read and may be in use.
    ///
    /// Sends only what is not there yet, so after a failure the next call resumes. Of the options,
    /// `at_version` picks the version, and `iavl_rules` and `on_progress` apply.
    pub fn backup(
        &self,
        db: impl AsRef<Path>,
        backup: BackupOptions,
        options: Options,
    ) -> Result<BackupReport> {
        let db = db.as_ref();
        outside_async(
            || Ok(create::back_up(&self.bucket, db, backup, &options, Purpose::Backup)?.0),
        )
    }

    /// Keeps a backup of `db` current, block by block. The arguments are those of
    /// [`backup`](Self::backup). One URL must have only one publisher.
    ///
    /// ```
    /// # use memiavl::{BackupOptions, BackupStore, Db, Options, PullOptions};
    /// # let (dir, vault, copy) = (tempfile::tempdir()?, tempfile::tempdir()?, tempfile::tempdir()?);
    /// # let mut db = Db::open(&dir, Options::default().create_if_missing(true).stores(["bank"]))?;
    /// # db.commit(db.fork())?;
    /// # let store = BackupStore::open(&format!("file://{}", vault.path().display()))?;
    /// let mut publisher = store.publisher(&dir, BackupOptions::default(), Options::default())?;
    /// publisher.publish_next()?;
    /// store.restore(None, &copy, None, Options::default())?;
    ///
    /// let commit = db.commit(db.fork())?;
    /// while publisher.publish_next()?.version < commit.version {}
    /// let pulled = store.pull(&copy, PullOptions::default(), Options::default())?;
    /// assert_eq!(pulled.app_hash, commit.app_hash);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn publisher(
        &self,
        db: impl AsRef<Path>,
        backup: BackupOptions,
        options: Options,
    ) -> Result<Publisher> {
        Publisher::new(self.bucket.clone(), db.as_ref(), backup, options)
    }

    /// Moves the database in `db` forward to the latest version here, or to that of the option
    /// `at_version`. It opens `db` as its writer, with these options.
    ///
    /// It commits the missing blocks, and computes the app hash of each before it becomes visible.
    /// If they are not here, or a snapshot costs less, it takes that, and the database loses its
    /// older versions. An archive never does. After a failure or a kill the database is at a
    /// version that has been checked, and the next call goes on from there.
    pub fn pull(
        &self,
        db: impl AsRef<Path>,
        pull: PullOptions,
        options: Options,
    ) -> Result<PullReport> {
        let db = db.as_ref();
        outside_async(|| Puller::open(self.bucket.clone(), db, pull, options)?.pull_once())
    }

    /// Like [`pull`](Self::pull), for a database that keeps up with a [publisher](Self::publisher).
    /// Read it meanwhile through a [read-only](Options::read_only) handle.
    pub fn puller(
        &self,
        db: impl AsRef<Path>,
        pull: PullOptions,
        options: Options,
    ) -> Result<Puller> {
        Puller::open(self.bucket.clone(), db.as_ref(), pull, options)
    }

    /// The backups, oldest first. A directory that does not exist is an error.
    pub fn list(&self) -> Result<Vec<BackupInfo>> {
        directory::check_exists(&self.bucket)?;
        outside_async(|| catalog::list(&self.bucket))
    }

    /// Builds a new database in `target` that holds one full snapshot, and verifies it.
    ///
    /// It comes from the backup of this `id`, or else from the most recent one that has the
    /// version. The other arguments are those of [`restore`](crate::restore), and the option
    /// `max_decompression_ratio` applies too. With [`archive`](Options::archive), the result is an
    /// archive with every version of that backup through `at_version`.
    ///
    /// After a failure or a kill, `target` keeps what was downloaded, which is no database, and the
    /// next call goes on from there. Nothing is kept of a backup that is refused for what it holds.
    pub fn restore(
        &self,
        id: Option<&str>,
        target: impl AsRef<Path>,
        expected_app_hash: Option<Hash>,
        options: Options,
    ) -> Result<RestoreReport> {
        let target = target.as_ref();
        outside_async(|| restore::restore(&self.bucket, id, target, expected_app_hash, &options))
    }

    /// Removes backups. Fails with [`Error::BackupBusy`], and removes nothing, while a backup runs.
    /// For a [publisher](Self::publisher)'s backup, it first waits up to a minute.
    ///
    /// [`Error::BackupBusy`]: crate::Error::BackupBusy
    pub fn expire(&self, expiry: &Expiry) -> Result<ExpireReport> {
        outside_async(|| expire::expire(&self.bucket, expiry))
    }

    /// What [`expire`](Self::expire) would remove. Writes nothing.
    pub fn expire_preview(&self, expiry: &Expiry) -> Result<ExpireReport> {
        outside_async(|| expire::preview(&self.bucket, expiry))
    }
}

impl fmt::Debug for BackupStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BackupStore").field("url", &self.bucket.url).finish_non_exhaustive()
    }
}
