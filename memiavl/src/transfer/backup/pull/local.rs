//! The database that is pulled into, and the moves that bring it to a mirror's version.

use std::path::PathBuf;

use snapshot_format::{Hash, Version};

use super::{
    blocks::{self, Checked},
    divergence, leap,
    legs::{Leg, len_of},
    mirror::Mirror,
    options::{PullOptions, PullReport},
    route::{self, LONG_LOG_BYTES, Route},
};
use crate::{
    Db, Error, Options, Result,
    state::State,
    transfer::{
        backup::{
            bucket::Bucket,
            head::Head,
            object::{Blob, is_missing},
        },
        new_db::check_app_hash,
    },
};

pub(super) struct Local {
    dir: PathBuf,
    options: Options,
    /// Closed during a leap, and whenever only opening it again tells what it holds.
    db: Option<Db>,
    /// The range that the last block came from, and that block's app hash.
    last_source: Option<(Blob, Hash)>,
    /// What has happened since the last one was given.
    pub report: PullReport,
}

/// Whether the mirror has sent what cannot be right.
pub(super) fn is_refusal(error: &Error, bucket: &Bucket) -> bool {
    matches!(error, Error::Corrupt { path, .. } if path.starts_with(&bucket.url))
        && !is_missing(error)
}

impl Local {
    pub(super) fn open(dir: PathBuf, options: Options) -> Result<Self> {
        let db = Db::open(&dir, options.clone())?;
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
        Ok(Self { dir, options, db: Some(db), last_source: None, report })
    }

    pub(super) fn db(&mut self) -> Result<&mut Db> {
        Ok(match &mut self.db {
            Some(db) => db,
            closed => closed.insert(Db::open(&self.dir, self.options.clone())?),
        })
    }

    /// Finishes a snapshot that is being written.
    pub(super) fn close(&mut self) -> Result<()> {
        let Some(mut db) = self.db.take() else { return Ok(()) };
        db.finish_snapshot()?;
        db.close()
    }

    /// `seen` is the head of the last move that has succeeded.
    pub(super) fn move_to_target(
        &mut self,
        mirror: &mut Mirror<'_>,
        pull: &PullOptions,
        seen: Option<&Head>,
    ) -> Result<()> {
        let (target, own) = (mirror.target, self.db()?.version());
        let is_rolled_back = seen.is_some_and(|seen| seen.branch != mirror.head.branch);
        // One backup's tail only grows.
        let app_hash = Some(self.db()?.app_hash());
        let agrees = seen
            .is_some_and(|seen| seen.manifest == mirror.head.manifest && seen.app_hash == app_hash);
        let moved = match own < target {
            true => self.advance(mirror, pull, agrees),
            false => self.check_agreement(mirror, target).map(drop),
        };
        if let Err(Error::Diverged { last_common: Some(common), .. }) = moved
            && (pull.rewind || self.db()?.snapshot_manager().is_archive())
            && mirror.route_after(common)?.is_none()
        {
            // If no snapshot can be taken either, no rollback is made or advised.
            route::choose(self.db()?, common, mirror, pull)?;
        }
        match moved {
            Err(Error::Diverged { last_common: Some(common), .. }) if pull.rewind => {
                let Some(expected) = pull.app_hash else {
                    self.roll_back(common)?;
                    return self.advance(mirror, pull, true);
                };
                // The database may lose nothing unless these very blocks lead to the expected version.
                let Some(log) = mirror.route_after(common)? else { return moved };
                self.rehearse(common, mirror, &log, expected, Checked::EachBlock)?;
                self.roll_back(common)?;
                self.commit_whole(mirror, &log)
            }
            Err(error) => Err(error),
            Ok(()) if own <= target => check_app_hash(target, pull.app_hash, self.db()?.app_hash()),
            Ok(())
                if pull.rewind && is_rolled_back && target >= self.db()?.earliest_version()? =>
            {
                self.roll_back(target)
            }
            Ok(()) => Err(Error::BackupStore {
                action: "pull from",
                url: mirror.bucket.url.clone(),
                cause: format!("it is stale: it has version {target}, and the database has {own}"),
                advice: "check that its publisher runs and has not rolled back, and that no cache keeps its head",
            }),
        }
    }

    fn check_agreement(&mut self, mirror: &mut Mirror<'_>, version: Version) -> Result<bool> {
        let dir = self.dir.clone();
        divergence::check(self.db()?, &dir, mirror, version)
    }

    /// Whether the mirror still has the very range that the database's last block came from.
    fn has_come_from(&mut self, mirror: &Mirror<'_>) -> Result<bool> {
        let (source, db) = (self.last_source, self.db()?);
        Ok(mirror
            .legs_with(db.version())
            .any(|leg| source == Some((leg.range.blob, db.app_hash()))))
    }

    fn roll_back(&mut self, version: Version) -> Result<()> {
        tracing::warn!(version, "rolling back, to follow the mirror");
        self.db()?.rollback(version)?;
        self.report.rolled_back_to = Some(version);
        Ok(())
    }

    /// `agrees` tells that the database's version is known to be the mirror's.
    fn advance(&mut self, mirror: &mut Mirror<'_>, pull: &PullOptions, agrees: bool) -> Result<()> {
        let (own, expected) = (self.db()?.version(), pull.app_hash);
        let Route { leap, log } = route::choose(self.db()?, own, mirror, pull)?;
        if let Some((snapshot, manifest)) = leap {
            let agrees = self.check_agreement(mirror, own)?;
            self.db.take().map(Db::close).transpose()?;
            leap::carry_out(
                &self.dir,
                agrees,
                mirror,
                &manifest,
                snapshot,
                expected.map(|it| (&log[..], it)),
            )?;
            let version = self.db()?.version();
            tracing::info!(version, "took a snapshot in the place of all earlier versions");
            self.report.snapshot = Some(version);
            return self.commit(mirror, &log[..if expected.is_some() { 0 } else { log.len() }]);
        }
        let mut commit = || {
            if let Some(expected) = expected {
                self.rehearse(own, mirror, &log, expected, Checked::Result)?;
            }
            // A next block that fits proves nothing, as it may overwrite all that differs.
            if !agrees && !self.has_come_from(mirror)? {
                self.check_agreement(mirror, own)?;
            }
            match expected {
                Some(_) => self.commit_whole(mirror, &log),
                None => self.commit(mirror, &log),
            }
        };
        let committed = commit();
        // A first block that does not fit may be the database's fault.
        if committed.as_ref().is_err_and(|error| is_refusal(error, mirror.bucket))
            && self.db()?.version() == own
        {
            self.check_agreement(mirror, own)?;
        }
        committed
    }

    fn rehearse(
        &mut self,
        from: Version,
        mirror: &Mirror<'_>,
        log: &[Leg],
        expected: Hash,
        checked: Checked,
    ) -> Result<()> {
        // No rollback leads to the empty version.
        if from == 0 {
            let advice = "has no version yet; `memiavl restore` takes an app hash too";
            return Err(Error::invalid_options(format!("{} {advice}", self.dir.display())));
        }
        let db = self.db()?;
        let view = if from == db.version() { db.view() } else { db.view_at(from)? };
        mirror.staging.prepare()?;
        blocks::rehearse(State::clone(&*view.with_trees()?), mirror, log, expected, checked)
            .map(drop)
    }

    /// Commits all blocks or none, once they are rehearsed. Only the last one's state is sure to be the
    /// chain's, so a database must not be left at an earlier one, nor be seen there.
    fn commit_whole(&mut self, mirror: &Mirror<'_>, log: &[Leg]) -> Result<()> {
        let db = self.db()?;
        let kept = db.snapshot_manager().pin(db.earliest_version()?);
        let committed = db
            .withhold_commits()
            .and_then(|()| self.commit_blocks(mirror, log))
            .and_then(|()| self.db()?.release_commits());
        if committed.is_err() {
            // Opening it again takes back what is withheld.
            self.db = None;
            let reopened = self.db().map(drop);
            return committed.and(reopened);
        }
        drop(kept);
        self.db()?.prune().map(drop)
    }

    fn commit(&mut self, mirror: &Mirror<'_>, log: &[Leg]) -> Result<()> {
        let (before, committed) = (self.db()?.version(), self.commit_blocks(mirror, log));
        // What has been refused may be the first hash after blocks that state none.
        let is_refused = committed.as_ref().is_err_and(|error| is_refusal(error, mirror.bucket));
        if let Some(first) =
            self.report.unverified_from.filter(|&first| is_refused && first > before)
            && first > self.db()?.earliest_version()?
        {
            self.db()?.rollback(first - 1)?;
        }
        committed
    }

    fn commit_blocks(&mut self, mirror: &Mirror<'_>, log: &[Leg]) -> Result<()> {
        let mut unverified_from = self.report.unverified_from;
        let (db, is_long) = (self.db()?, len_of(log) >= LONG_LOG_BYTES);
        is_long.then(|| db.defer_history(true)).transpose()?;
        let committed = blocks::commit(db, mirror, log, &mut unverified_from);
        is_long.then(|| db.defer_history(false)).transpose()?;
        let (synced, app_hash) = (db.sync(), db.app_hash());
        self.report.unverified_from = unverified_from;
        self.last_source =
            log.last().filter(|_| committed.is_ok()).map(|it| (it.range.blob, app_hash));
        committed.and(synced)
    }
}
