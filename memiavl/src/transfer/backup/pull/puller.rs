//! Reads a mirror's head, takes the step that it calls for, and decides what a failure means.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::atomic::Ordering,
    time::Duration,
};

use snapshot_format::{Hash, Version};

use super::{
    blocks, divergence, leap,
    mirror::{Mirror, read_head},
    options::{PullOptions, PullReport},
    route::{self, LONG_LOG_BYTES, Route},
};
use crate::{
    Db, Error, Options, Result, SyncMode, disk,
    error::IoContext,
    state::State,
    transfer::{
        backup::{
            bucket::Bucket,
            catalog::{no_backup, number_of},
            head::Head,
            object::is_missing,
            runtime::outside_async,
            staging::Staging,
        },
        new_db::check_app_hash,
    },
};

/// A pull that does not follow starts over so often if the mirror changes under it.
const MAX_STARTS: usize = 5;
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
    is_warned: bool,
}

/// The database, and what has happened to it since the last report.
struct Local {
    dir: PathBuf,
    /// Closed during a leap, and after a failed one.
    db: Option<Db>,
    report: PullReport,
}

impl Local {
    fn db(&mut self, options: &Options) -> Result<&mut Db> {
        Ok(match &mut self.db {
            Some(db) => db,
            closed => closed.insert(Db::open(&self.dir, options.clone())?),
        })
    }

    fn roll_back(&mut self, version: Version, options: &Options) -> Result<()> {
        tracing::warn!(version, "rolling back, to follow the mirror");
        self.db(options)?.rollback(version)?;
        self.report.rolled_back_to = Some(version);
        Ok(())
    }

    fn advance(&mut self, mirror: &mut Mirror<'_>, expected: Option<Hash>) -> Result<()> {
        let (options, dir) = (mirror.options, self.dir.clone());
        let db = self.db(options)?;
        let (own, Route { leap, log }) = (db.version(), route::choose(db, mirror)?);
        if let Some((snapshot, manifest)) = &leap {
            divergence::check(db, &dir, mirror, own)?;
            self.db.take().map(Db::close).transpose()?;
            leap::carry_out(&dir, mirror, manifest, *snapshot, expected.map(|it| (&log[..], it)))?;
            tracing::info!(snapshot, "took a snapshot in the place of all earlier versions");
            self.report.snapshot = Some(*snapshot);
        }
        self.db(options)?;
        let Self { db: Some(db), report, .. } = self else { return Ok(()) };
        let start = db.version();
        let pin = expected.map(|_| db.snapshot_manager().pin(start));
        let mut commit = || {
            if let Some(expected) = expected.filter(|_| leap.is_none()) {
                mirror.staging.prepare()?;
                blocks::rehearse(State::clone(&*db.view().with_trees()?), mirror, &log, expected)?;
            }
            let is_long = blocks::len_of(&log) >= LONG_LOG_BYTES;
            is_long.then(|| db.defer_history(true)).transpose()?;
            let committed = blocks::commit(db, mirror, &log, &mut report.unverified_from);
            is_long.then(|| db.defer_history(false)).transpose()?;
            committed.and(db.sync())
        };
        let committed = commit();
        drop(pin);
        match committed {
            Err(error) if is_refusal(&error, mirror.bucket) => {
                // Blocks may add up to the right hash, and one of them yet be wrong.
                if expected.is_some() && start > 0 {
                    db.rollback(start)?;
                }
                if db.version() == own {
                    divergence::check(db, &dir, mirror, own)?;
                }
                Err(error)
            }
            other => other,
        }
    }
}

/// Whether the mirror has sent what cannot be right.
fn is_refusal(error: &Error, bucket: &Bucket) -> bool {
    matches!(error, Error::Corrupt { path, .. } if path.starts_with(&bucket.url))
        && !is_missing(error)
}

/// Whether the mirror lacks what it has named. It may have moved on, or be copied in another order.
fn is_lack(error: &Error) -> bool {
    is_missing(error) || matches!(error, Error::NoBackup { .. })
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
        let db = Db::open(&dir, options.clone())?;
        if let Some(version) = version.filter(|&version| version < db.version()) {
            return Err(Error::invalid_options(format!(
                "{} is at version {} already, and a pull only moves forward; `memiavl rollback` goes back to {version}",
                dir.display(),
                db.version()
            )));
        }
        let report = PullReport {
            previous_version: db.version(),
            version: db.version(),
            app_hash: db.app_hash(),
            mirror_version: 0,
            rolled_back_to: None,
            snapshot: None,
            downloaded_bytes: 0,
            unverified_from: None,
        };
        bucket.received = Default::default();
        let (staging, local) = (Staging::within(&dir), Local { dir, db: Some(db), report });
        Ok(Self { bucket, staging, options, version, pull, local, seen: None, is_warned: false })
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
                    Ok(false) => self.is_warned = false,
                    Err(error) if is_lack(&error) || matches!(error, Error::BackupStore { .. }) => {
                        match std::mem::replace(&mut self.is_warned, true) {
                            true => tracing::info!("{error}; trying again"),
                            false => tracing::warn!("{error}; trying again"),
                        }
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
        // A cache may still have a head from before a rollback.
        let is_outdated = |seen: &Head| {
            seen.branch != head.branch && number_of(&head.manifest) < number_of(&seen.manifest)
        };
        if self.seen.as_ref().is_some_and(|seen| *seen == head || is_outdated(seen)) {
            return Ok(false);
        }
        let target = match self.version {
            Some(version) if self.pull.app_hash.is_some() => version,
            version => head.version.min(version.unwrap_or(Version::MAX)),
        };
        self.step(&head, target)?;
        let is_first = self.seen.replace(head).is_none();
        let app_hash = self.local.db(&self.options)?.app_hash();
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
        let db = local.db(options)?;
        if let Some(rules) = head.rules.filter(|&rules| rules != db.iavl_rules()) {
            return Err(Error::invalid_options(format!(
                "{} follows the rules of iavl {rules}, and the database those of iavl {}",
                bucket.url,
                db.iavl_rules()
            )));
        }
        local.report.mirror_version = head.version;
        let is_rolled_back = self.seen.as_ref().is_some_and(|seen| seen.branch != head.branch);
        let mut mirror = Mirror::new(bucket, staging, options, head.clone(), target);
        let mut moved = move_to_target(local, &mut mirror, pull, is_rolled_back);
        if let Err(Error::Diverged { last_common: Some(version), .. }) = moved
            && pull.rewind
        {
            moved = local
                .roll_back(version, options)
                .and_then(|()| move_to_target(local, &mut mirror, pull, false));
        }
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
        let db = self.local.db(&self.options)?;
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
        self.is_warned = false;
        Ok(taken)
    }

    /// Finishes a snapshot that is being written, and closes the database.
    pub fn close(mut self) -> Result<()> {
        let Some(mut db) = self.local.db.take() else { return Ok(()) };
        db.finish_snapshot()?;
        db.close()
    }
}

fn move_to_target(
    local: &mut Local,
    mirror: &mut Mirror<'_>,
    pull: &PullOptions,
    is_rolled_back: bool,
) -> Result<()> {
    let (target, dir) = (mirror.target, local.dir.clone());
    let db = local.db(mirror.options)?;
    let own = db.version();
    if own < target {
        return local.advance(mirror, pull.app_hash);
    }
    divergence::check(db, &dir, mirror, target)?;
    if own == target {
        return check_app_hash(own, pull.app_hash, db.app_hash());
    }
    if pull.rewind && is_rolled_back && target >= db.earliest_version()? {
        return local.roll_back(target, mirror.options);
    }
    Err(Error::BackupStore {
        action: "pull from",
        url: mirror.bucket.url.clone(),
        cause: format!("it is stale: it has version {target}, and the database has {own}"),
        advice: "check that its publisher runs and that no cache keeps its head, or try another mirror",
    })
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
