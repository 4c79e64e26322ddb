//! A read-only handle, which can keep up with a writer in another process.

use std::{path::Path, sync::Arc};

use snapshot_format::Version;

use crate::{
    Error, HybridSnapshotManager, Options, Result,
    compaction::compact_now,
    db::{health::fallback_problem, parts::Parts},
    directory::{Fingerprint, RollbackCount, read_control, retry_beside_writer},
    history::{Past, Sources},
    load::{Loaded, Loader, Replayed},
    snapshot::{LayerCache, dir},
    state::{Committed, State},
    wal::{Log, LogReader},
};

pub(crate) struct Follower {
    /// Just past the latest version, with how the directory was when that reading began.
    position: Option<(LogReader, Fingerprint)>,
    pub unverified_from: Option<Version>,
}

impl Follower {
    pub(in crate::db) fn open(db: &Path, options: Options) -> Result<(Arc<Parts>, Self)> {
        let manager =
            HybridSnapshotManager::open_lazily(db, options.snapshot_settings(&read_control(db)?))?;
        let past = Past::new(&manager, &options);
        let defers =
            options.defer_replay.unwrap_or(options.at_version.is_some() && !options.warm_up);
        if let Some((latest, rollbacks)) = defers.then(|| open_by_index(&past, &options)).flatten()
        {
            let parts = Parts::new(options, past, latest, rollbacks);
            return Ok((parts, Self { position: None, unverified_from: None }));
        }
        let (loaded, rollbacks, seen) = load(&manager, &options, options.at_version, None)?;
        let latest = Arc::new(loaded.replayed.state.clone());
        let parts = Parts::new(options, past, latest.into(), rollbacks);
        let follower = Self::at(&parts, loaded, seen);
        Ok((parts, follower))
    }

    fn at(parts: &Parts, mut loaded: Loaded, seen: Option<Fingerprint>) -> Self {
        parts.health.vitals().fallback = fallback_problem(&loaded);
        loaded.log.release();
        let position = seen.map(|seen| (loaded.log, seen));
        Self { position, unverified_from: loaded.replayed.unverified_from }
    }

    pub(in crate::db) fn catch_up(&mut self, parts: &Parts) -> Result<()> {
        parts.history.past.sources.queries.report();
        let latest = parts.history.timeline.latest();
        let state = latest.loaded().map(|state| &**state);
        if state.and_then(|state| self.read_on(parts, state)).is_some() {
            return Ok(());
        }
        // Loading anew follows a rollback, and lets go of the memory that a new snapshot covers.
        let options = Options { warm_up: false, ..parts.options.clone() };
        let (loaded, rollbacks, seen) = load(&parts.manager, &options, None, state)?;
        parts.history.publish(Arc::new(loaded.replayed.state.clone()), rollbacks);
        parts.history.evict_removed();
        *self = Self::at(parts, loaded, seen);
        Ok(())
    }

    /// Replays what has been appended, if that is all that has happened. Loading anew reports errors.
    fn read_on(&mut self, parts: &Parts, state: &State) -> Option<()> {
        let db = parts.manager.dir();
        let (mut log, seen) =
            self.position.take().filter(|(_, seen)| *seen == Fingerprint::of(db))?;
        let mut before = Replayed::new(state.clone()).within(parts.options.memory_budget);
        before.unverified_from = self.unverified_from;
        let mut after = before
            .replay(&mut log, None, &Default::default())
            .ok()
            .filter(|_| seen == Fingerprint::of(db))?;
        if after.state.version != state.version {
            compact_now(&mut after.state).ok()?;
            parts.history.publish(Arc::new(after.state), parts.history.timeline.rollbacks());
        }
        log.release();
        *self = Self { position: Some((log, seen)), unverified_from: after.unverified_from };
        Some(())
    }
}

/// `None` for anything out of the ordinary, which loading then explains.
fn open_by_index(past: &Past, options: &Options) -> Option<(Committed, RollbackCount)> {
    let (Sources { manager, index, .. }, db) = (&*past.sources, past.sources.manager.dir());
    let control = read_control(db).ok().filter(|control| control.rollback_to.is_none())?;
    let version = options.at_version.or_else(|| Some(index.runs().ok()?.pop()?.last))?;
    let loader = Loader::new(manager, &control, options);
    let (opened, place) = past.open(version, |it| loader.chain_of(it)).ok()?;
    let is_latest = || {
        let mut rest =
            LogReader::past(&Log::new(db, opened.chain.initial_version), version, place).ok()?;
        Some(rest.next().ok()?.is_none() && dir::versions(db).ok()?.last() <= Some(&version))
    };
    let is_wanted = options.at_version.is_some() || is_latest()?;
    let rollbacks = RollbackCount::of(&control);
    (is_wanted && RollbackCount::read(db).ok()? == rollbacks).then_some((opened, rollbacks))
}

/// The fingerprint is given only if reading on from the loaded version is right.
fn load(
    manager: &HybridSnapshotManager,
    options: &Options,
    version: Option<Version>,
    mapped: Option<&State>,
) -> Result<(Loaded, RollbackCount, Option<Fingerprint>)> {
    let db = manager.dir();
    retry_beside_writer(db, || {
        let seen = Fingerprint::of(db);
        let control = read_control(db)?;
        manager.rescan()?;
        let cache = mapped.map(LayerCache::of).unwrap_or_default();
        let loader = Loader { cache, ..Loader::new(manager, &control, options) };
        let loaded = loader.load(version)?;
        if RollbackCount::read(db)? != RollbackCount::of(&control) {
            return Err(Error::RolledBack);
        }
        let at_end = version.or(control.rollback_to).is_none();
        Ok((loaded, RollbackCount::of(&control), at_end.then_some(seen)))
    })
}
