//! Reads a mirror's head, takes the step that it calls for, and decides what a failure means.

use std::{fmt, path::Path, sync::atomic::Ordering, time::Duration};

use snapshot_format::Version;

use super::{
    local::{Local, is_refusal},
    mirror::{Mirror, read_head},
    options::{PullOptions, PullReport},
};
use crate::{
    Db, Error, Options, Result, SyncMode, disk,
    error::IoContext,
    transfer::{
        backup::{
            bucket::{Bucket, may_be_missing},
            catalog::no_backup,
            head::Head,
            id::number_of,
            object::is_missing,
            retry::Complaint,
            runtime::outside_async,
            staging::Staging,
        },
        new_db::check_app_hash,
    },
};

/// A pull that does not follow starts over so often if the mirror changes under it.
const MAX_STARTS: usize = 5;
/// A cache may still have a head from before a rollback. One that comes more often in a row is that
/// of a mirror which has begun anew.
const MAX_OUTDATED_HEADS: usize = 40;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// Keeps a database up with a mirror. See [`BackupStore::puller`](crate::BackupStore::puller).
///
/// It is the database's writer until it is dropped.
pub struct Puller {
    bucket: Bucket,
    staging: Staging,
    /// For the database, so without `at_version`.
    options: Options,
    version: Option<Version>,
    pull: PullOptions,
    local: Local,
    /// The last one that has been dealt with.
    seen: Option<Head>,
    outdated_heads: usize,
    complaint: Complaint,
}

/// Whether the mirror lacks what it has named. It may have moved on, or be copied in another order.
fn is_lack(error: &Error) -> bool {
    is_missing(error) || may_be_missing(error) || matches!(error, Error::NoBackup { .. })
}

impl Puller {
    pub(in crate::transfer::backup) fn open(
        mut bucket: Bucket,
        dir: &Path,
        pull: PullOptions,
        options: Options,
    ) -> Result<Self> {
        let (dir, version) =
            (std::path::absolute(dir).context("resolve", dir)?, options.at_version);
        let options = Options {
            at_version: None,
            create_if_missing: false,
            stores: Vec::new(),
            // The mirror has every block that a power cut could take before the end of a step.
            sync: SyncMode::Manual,
            ..options
        };
        let local = Local::open(dir.clone(), options.clone())?;
        if let Some(version) = version.filter(|&version| version < local.report.version) {
            return Err(Error::invalid_options(format!(
                "{} is at version {} already, and a pull only moves forward; `memiavl rollback` goes back to {version}",
                dir.display(),
                local.report.version
            )));
        }
        bucket.received = Default::default();
        let (staging, (seen, outdated_heads, complaint)) =
            (Staging::within(&dir), Default::default());
        Ok(Self { bucket, staging, options, version, pull, local, seen, outdated_heads, complaint })
    }

    pub(in crate::transfer::backup) fn pull_once(mut self) -> Result<PullReport> {
        let (mut head, mut starts) = (read_head(&self.bucket)?, 1);
        while let Err(error) = self.step(&head, self.version.unwrap_or(head.version)) {
            if !is_lack(&error)
                || starts == MAX_STARTS
                || std::mem::replace(&mut head, read_head(&self.bucket)?) == head
            {
                return Err(error);
            }
            starts += 1;
        }
        let report = self.take_report()?;
        self.close().map(|()| report)
    }

    /// Waits until the mirror has something new, and moves the database there. The first call
    /// returns once it has reached the mirror, even if nothing is new. With the option `at_version`,
    /// it returns `None` after it has reported that version.
    ///
    /// It rides out outages, and a mirror that is behind. It fails if it is
    /// [cancelled](crate::BackupStore::cancel_on), if the mirror sends what cannot be right, if the
    /// database has diverged, or if it cannot be written.
    pub fn pull_next(&mut self) -> Result<Option<PullReport>> {
        if self.pull.app_hash.is_some() && self.version.is_none() {
            return Err(Error::invalid_options(
                "to follow up to an app hash, name its version too",
            ));
        }
        if self.seen.is_some() && self.version == Some(self.local.report.version) {
            return Ok(None);
        }
        outside_async(|| {
            loop {
                if self.seen.is_some() {
                    self.bucket.sleep(self.pull.interval);
                }
                match self.follow() {
                    Ok(true) => return self.take_report().map(Some),
                    Ok(false) => self.complaint.drop_it(),
                    Err(error) if is_lack(&error) || matches!(error, Error::BackupStore { .. }) => {
                        self.complaint.make(&error);
                        self.bucket.sleep(PAUSE_AFTER_FAILURE);
                    }
                    Err(error) => return Err(error),
                }
            }
        })
    }

    /// Returns whether there is something to report.
    fn follow(&mut self) -> Result<bool> {
        let head = read_head(&self.bucket)?;
        let is_outdated = |seen: &Head| {
            seen.branch != head.branch && number_of(&head.manifest) < number_of(&seen.manifest)
        };
        let is_outdated = self.seen.as_ref().is_some_and(is_outdated);
        self.outdated_heads = if is_outdated { self.outdated_heads + 1 } else { 0 };
        if self.seen.as_ref() == Some(&head)
            || (1..=MAX_OUTDATED_HEADS).contains(&self.outdated_heads)
        {
            return Ok(false);
        }
        let target = match self.version {
            Some(version) if self.pull.app_hash.is_some() => version,
            version => head.version.min(version.unwrap_or(Version::MAX)),
        };
        let stepped = self.step(&head, target);
        // No further block may come for a long time.
        stepped.and(self.local.db().and_then(Db::start_history))?;
        let is_first = self.seen.replace(head).is_none();
        let app_hash = self.local.db()?.app_hash();
        let PullReport { version, .. } = self.local.report;
        Ok(is_first || (version, self.local.report.app_hash) != (target, app_hash))
    }

    /// Brings the database to `target`.
    fn step(&mut self, head: &Head, target: Version) -> Result<()> {
        let Self { bucket, staging, options, pull, local, .. } = self;
        if target > head.version {
            return Err(no_backup(
                bucket,
                format!("version {target} yet, but only {}", head.version),
            ));
        }
        if let Some(stated) = head.app_hash.filter(|_| target == head.version) {
            check_app_hash(target, pull.app_hash, stated)?;
        }
        let db = local.db()?;
        if let Some(rules) = head.rules.filter(|&rules| rules != db.iavl_rules()) {
            return Err(Error::invalid_options(format!(
                "{} follows the rules of iavl {rules}, and the database those of iavl {}",
                bucket.url,
                db.iavl_rules()
            )));
        }
        local.report.mirror_version = head.version;
        let mut mirror = Mirror::new(bucket, staging, options, head.clone(), target);
        let moved = local.move_to_target(&mut mirror, pull, self.seen.as_ref());
        let moved = moved.map_err(|error| blame(error, bucket, staging));
        // Only a download that was cut short is of use to the next pull.
        let may_resume = |error: &Error| {
            !is_refusal(error, bucket)
                && !matches!(
                    error,
                    Error::AppHashMismatch { .. } | Error::Diverged { .. } | Error::Limit { .. }
                )
        };
        let cleaned = match disk::exists(&staging.dir)? {
            true => staging.clean_up(moved.as_ref().is_err_and(may_resume)),
            false => Ok(()),
        };
        moved.and(cleaned)
    }

    fn take_report(&mut self) -> Result<PullReport> {
        let db = self.local.db()?;
        let (version, app_hash, report) = (db.version(), db.app_hash(), &mut self.local.report);
        let taken = PullReport {
            version,
            app_hash,
            rolled_back_to: report.rolled_back_to.take(),
            snapshot: report.snapshot.take(),
            downloaded_bytes: self.bucket.received.swap(0, Ordering::Relaxed),
            unverified_from: report.unverified_from.take().filter(|_| self.pull.app_hash.is_none()),
            ..*report
        };
        (report.previous_version, report.version, report.app_hash) = (version, version, app_hash);
        self.complaint.drop_it();
        Ok(taken)
    }

    /// Finishes a snapshot that is being written, and closes the database.
    pub fn close(mut self) -> Result<()> {
        self.local.close()
    }
}

/// The downloaded files that such an error names are gone by the time that it is read.
fn blame(error: Error, bucket: &Bucket, staging: &Staging) -> Error {
    match staging.is_to_blame(&error) {
        true => Error::corrupt(&bucket.url, format!("its snapshot fails the check ({error})")),
        false => error,
    }
}

impl fmt::Debug for Puller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Puller").field("url", &self.bucket.url).finish_non_exhaustive()
    }
}
