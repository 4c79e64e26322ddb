//! Keeps a backup current beside a running node.
//!
//! Blocks go into the tail at once. Now and then an ordinary backup takes them over, with the new
//! snapshots. That may take hours, so it runs in the background.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use serde::Serialize;
use snapshot_format::{Hash, Version};

use super::{
    bucket::Bucket,
    catalog,
    create::{BackupOptions, back_up},
    directory,
    head::Head,
    lease::Purpose,
    retry::Complaint,
    runtime::outside_async,
    tail::{Tail, sweep},
};
use crate::{
    Error, Options, Result,
    directory::{marks, read_control},
    error::IoContext,
    progress::Observer,
    snapshot::dir,
    task::Task,
};

const LOOK_EVERY: Duration = Duration::from_millis(40);
/// Another backup may have been made at the URL, or an expiry may have removed the publisher's.
const READ_CATALOG_EVERY: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_secs(1);
/// A database that cannot be read so many times in a row is not just changing.
const MAX_FAILURES: u32 = 5;

/// What a mirror has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Published {
    /// The backup that the newest blocks are added to.
    pub id: String,
    /// The latest version.
    pub version: Version,
    /// Its app hash. Go's log entries have none.
    pub app_hash: Option<Hash>,
}

/// Publishes the blocks of a database as they come. See
/// [`BackupStore::publisher`](crate::BackupStore::publisher).
pub struct Publisher {
    bucket: Bucket,
    db: PathBuf,
    backup: BackupOptions,
    options: Options,
    /// `None` if a backup must come first.
    tail: Option<Tail>,
    /// The snapshots that the last backup has found.
    snapshots: Vec<Version>,
    job: Option<Job>,
    next_job: Instant,
    catalog_read: Instant,
    has_published: bool,
    failures: u32,
    complaint: Complaint,
}

/// A backup in the background.
struct Job {
    cancel: Cancel,
    task: Task<Head>,
    snapshots: Vec<Version>,
    /// What the tail had at the version of the backup.
    app_hash: Option<Hash>,
}

/// Dropped before the task, it makes that end soon.
struct Cancel(Bucket);

impl Drop for Cancel {
    fn drop(&mut self) {
        self.0.cancelled.store(true, Ordering::Release);
    }
}

impl Publisher {
    pub(super) fn new(
        bucket: Bucket,
        db: &Path,
        backup: BackupOptions,
        options: Options,
    ) -> Result<Self> {
        bucket.check_writable()?;
        if options.at_version.is_some() {
            return Err(Error::invalid_options("a backup cannot both follow and end at a version"));
        }
        Ok(Self {
            bucket,
            db: std::path::absolute(db).context("resolve", db)?,
            backup,
            options,
            tail: None,
            snapshots: Vec::new(),
            job: None,
            next_job: Instant::now(),
            catalog_read: Instant::now(),
            has_published: false,
            failures: 0,
            complaint: Complaint::default(),
        })
    }

    /// Waits until there is something new, and publishes it. The first call makes a backup,
    /// unless it can go on from the last publisher of this database.
    ///
    /// It rides out outages, restarts of the node, prunes and rollbacks. So it fails only if it is
    /// [cancelled](crate::BackupStore::cancel_on), if the store refuses the first backup, or if the
    /// database is gone or damaged.
    pub fn publish_next(&mut self) -> Result<Published> {
        outside_async(|| {
            loop {
                match self.step() {
                    Ok(Some(published)) => return Ok(published),
                    Ok(None) => self.bucket.sleep(LOOK_EVERY),
                    Err(error) => self.ride_out(error)?,
                }
            }
        })
    }

    fn step(&mut self) -> Result<Option<Published>> {
        self.bucket.check_cancelled()?;
        let mut tail = match self.tail.take() {
            Some(tail) if !tail.lacks_first_block()? => tail,
            _ => self.begin()?,
        };
        let advanced = self.tend_job(&mut tail).and_then(|()| tail.advance(&self.bucket));
        let Head { manifest, version, app_hash, .. } = &self.tail.insert(tail).head;
        if !advanced? {
            return Ok(None);
        }
        (self.has_published, self.failures) = (true, 0);
        self.complaint.drop_it();
        Ok(Some(Published { id: manifest.clone(), version: *version, app_hash: *app_hash }))
    }

    fn begin(&mut self) -> Result<Tail> {
        self.job = None;
        if !self.has_published
            && self.failures == 0
            && let Some(tail) = self.resume()?
        {
            return Ok(tail);
        }
        self.snapshots = dir::versions(&self.db)?;
        let (_, head) =
            back_up(&self.bucket, &self.db, self.backup, &self.options, Purpose::Following)?;
        self.backup = self.backup.verify(false);
        Tail::after(head, &self.db)
    }

    /// A backup then follows in the background, so that the blocks wait for no snapshot and no lease.
    fn resume(&mut self) -> Result<Option<Tail>> {
        marks::require_database(&self.db)?;
        directory::check_outside(&self.bucket, &self.db)?;
        let head = Head::read_if_sound(&self.bucket)?;
        let branch = read_control(&self.db)?.rollbacks;
        let own = head.filter(|it| it.version > 0 && it.app_hash.is_some() && it.branch == branch);
        Ok(own.and_then(|head| Tail::after(head, &self.db).ok()))
    }

    fn is_newest(&mut self, id: &str) -> Result<bool> {
        if self.catalog_read.elapsed() < READ_CATALOG_EVERY {
            return Ok(true);
        }
        self.catalog_read = Instant::now();
        catalog::ends_with(&self.bucket, id)
    }

    fn tend_job(&mut self, tail: &mut Tail) -> Result<()> {
        if let Some(Job { task, snapshots, app_hash, cancel: _cancel }) =
            self.job.take_if(|job| job.task.is_finished())
        {
            match task.join() {
                // The directory holds another database by now.
                Ok(head)
                    if head.branch != tail.head.branch
                        || head.app_hash.zip(app_hash).is_some_and(|(a, b)| a != b) =>
                {
                    return Err(Error::RolledBack);
                }
                Ok(head) => {
                    tail.stand_on(head);
                    (self.snapshots, self.backup) = (snapshots, self.backup.verify(false));
                }
                Err(error) if is_the_stores(&error) => {
                    if !matches!(error, Error::BackupBusy { .. }) {
                        self.complaint.make(&error);
                    }
                    self.next_job = Instant::now() + PAUSE;
                }
                Err(error) => return Err(error),
            }
        }
        // A job removes what the head no longer names.
        let is_ready = self.job.is_none() && tail.is_head_written && tail.head.version > 0;
        if !is_ready || Instant::now() < self.next_job {
            return Ok(());
        }
        let mut snapshots = dir::versions(&self.db)?;
        snapshots.retain(|&snapshot| snapshot <= tail.head.version);
        let has_new_snapshot = snapshots.iter().any(|it| self.snapshots.binary_search(it).is_err());
        if has_new_snapshot || tail.is_long() || !self.is_newest(&tail.head.manifest)? {
            let stored = tail.head.clone();
            tail.merge(&self.bucket)?;
            self.job = Some(self.start_job(stored, tail.start(), snapshots));
        }
        Ok(())
    }

    /// `head` is as the bucket has it, and `start` the version of its manifest.
    fn start_job(&self, head: Head, start: Version, snapshots: Vec<Version>) -> Job {
        let bucket = self.bucket.with_own_cancellation();
        let (cancel, app_hash) = (Cancel(bucket.clone()), head.app_hash);
        let (db, backup) = (self.db.clone(), self.backup);
        let options = Options { observer: Observer::default(), ..self.options.clone() };
        let task = Task::spawn_or_run("memiavl-publish", move |_| {
            // These were replaced one backup ago, so their readers have had time.
            sweep(&bucket, &head, start)?;
            let options = options.at_version(head.version);
            back_up(&bucket, &db, backup, &options, Purpose::Following).map(|(_, head)| head)
        });
        Job { cancel, task, snapshots, app_hash }
    }

    fn ride_out(&mut self, error: Error) -> Result<()> {
        match error {
            Error::Cancelled => return Err(error),
            Error::BackupStore { .. } if !self.has_published && !self.bucket.is_out() => {
                return Err(error);
            }
            _ if is_the_stores(&error) => self.complaint.make(&error),
            _ => {
                (self.tail, self.job) = (None, None);
                self.failures += 1;
                if self.failures >= MAX_FAILURES
                    || !(self.has_published || matches!(error, Error::RolledBack))
                {
                    return Err(error);
                }
                tracing::info!(%error, "the database has changed; making a new backup");
                if self.failures == 1 {
                    return Ok(());
                }
            }
        }
        self.bucket.sleep(PAUSE);
        Ok(())
    }
}

fn is_the_stores(error: &Error) -> bool {
    matches!(error, Error::BackupStore { .. } | Error::BackupBusy { .. })
}

impl fmt::Debug for Publisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Publisher").field("url", &self.bucket.url).finish_non_exhaustive()
    }
}
