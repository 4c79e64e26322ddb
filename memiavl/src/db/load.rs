//! Builds the state at a version from a snapshot and the log, falling back to older snapshots.

use std::{iter::successors, path::Path, sync::Arc};

use snapshot_format::{Version, control::Control};

use super::{control::rules, indexer::index_if_little, replay::Replayed, warm_up::warm_up};
use crate::{
    Error, HealthProblem, HybridSnapshotManager, Options, Result,
    snapshot::{
        Description, LayerCache, archive, check_against_log, check_log_reaches, dir,
        is_confirmed_by_log, load_state, published_version,
    },
    state::{ChainParams, State},
    wal::{Log, LogReader, last_version},
};

// A fault in the log fails the replay from every snapshot, and each replay is longer than the last.
const MAX_REPLAYS: usize = 3;

pub(crate) struct Loader<'a> {
    pub manager: &'a HybridSnapshotManager,
    pub control: &'a Control,
    pub options: &'a Options,
    pub cache: LayerCache,
    /// Only the holder of the lock may.
    pub may_write: bool,
}

pub(crate) struct Loaded {
    pub replayed: Replayed,
    /// Just past the state's version.
    pub log: LogReader,
    /// The snapshot that the state stands on.
    pub base: Version,
    /// The snapshot that should have served, and why it did not.
    pub fallback: Option<(Version, String)>,
}

impl Loaded {
    /// Fails unless the log leads up to the state, so that a writer can append to it.
    pub(crate) fn check_log(&mut self) -> Result<()> {
        let base = Description::read_in(self.log.log.db(), self.base)?;
        check_log_reaches(&mut self.log, &base)
    }

    /// Fails where a rollback to it would meet damage. That cannot be taken back once it has begun.
    pub(crate) fn check_rollback(&mut self) -> Result<()> {
        self.check_log()?;
        self.log.log.try_unpacking(self.log.from, &self.log.position)
    }

    pub(crate) fn fallback_problem(&self) -> Option<HealthProblem> {
        let (unreadable, error) = self.fallback.clone()?;
        Some(HealthProblem::FellBack { unreadable, used: self.base, error })
    }
}

/// The oldest snapshot that the log continues from, or else the newest.
pub(crate) fn earliest_snapshot(
    manager: &HybridSnapshotManager,
) -> Result<Option<Arc<Description>>> {
    let (Some(oldest), Some(newest)) = (manager.oldest_from(0)?, manager.newest()) else {
        return Ok(None);
    };
    let log = Log::new(manager.dir(), newest.initial_version);
    let segments = log.segments_from(log.after(oldest.version))?;
    if log.continues_from(&segments, oldest.version) {
        return Ok(Some(oldest));
    }
    let before_log = segments.first().and_then(|first| Version::try_from(first.first - 1).ok());
    let continued = before_log.map(|version| manager.oldest_from(version)).transpose()?;
    Ok(continued.flatten().or(Some(newest)))
}

/// The first version that the log gives from this snapshot on.
pub(crate) fn first_version_from(snapshot: &Description) -> Version {
    if snapshot.version == 0 { snapshot.initial_version.max(1) } else { snapshot.version }
}

/// The oldest version from which every later one can be loaded.
pub(crate) fn earliest_version(manager: &HybridSnapshotManager) -> Result<Version> {
    Ok(earliest_snapshot(manager)?.map_or(0, |oldest| first_version_from(&oldest)))
}

impl<'a> Loader<'a> {
    /// One that changes no file, and has no layers mapped yet.
    pub(crate) fn new(
        manager: &'a HybridSnapshotManager,
        control: &'a Control,
        options: &'a Options,
    ) -> Self {
        Self { manager, control, options, cache: LayerCache::default(), may_write: false }
    }

    fn db(&self) -> &Path {
        self.manager.dir()
    }

    /// Loads `until`, or the latest version.
    pub(crate) fn load(&self, until: Option<Version>) -> Result<Loaded> {
        let current = published_version(self.db());
        let trusted_through = current.filter(|&it| self.manager.usable_at(it).is_some());
        let candidate_through = |mut version| loop {
            let Some(found) = self.manager.try_newest_through(version)? else { return Ok(None) };
            // A later one may be left from a rollback of Go's, or from another node's data.
            if trusted_through.is_none_or(|it| found.version <= it)
                || is_confirmed_by_log(&Log::new(self.db(), found.initial_version), &found)
            {
                return Ok::<_, Error>(Some(found.version));
            }
            version = found.version - 1;
        };
        let newest = if current.is_some() { current } else { dir::versions(self.db())?.pop() };
        let Some(newest) = newest else {
            return Err(Error::NotFound { path: self.db().to_owned() });
        };
        if let Some(until) = until
            && until < earliest_version(self.manager)?
        {
            return Err(self.unavailable(until)?);
        }
        let older =
            successors(candidate_through(until.unwrap_or(Version::MAX)).transpose(), |last| {
                candidate_through(last.as_ref().ok()?.checked_sub(1)?).transpose()
            });
        let mut older = older.peekable();
        // It is tried even if it is known to be unusable, so that its error is the one given.
        let first = (until.is_none() || older.peek().is_none()).then_some(newest);
        let candidates = first
            .map(Ok)
            .into_iter()
            .chain(older.filter(|it| !it.as_ref().is_ok_and(|&it| Some(it) == first)));

        let (mut failures, mut replays) = (Vec::<(Version, Error)>::new(), 0);
        for base in candidates {
            let base = base?;
            let attempt = self.load_snapshot(base).and_then(|state| {
                replays += 1;
                let mut log =
                    LogReader::after(&Log::new(self.db(), state.chain.initial_version), base)?;
                Ok((Replayed::new(state).replay(&mut log, until, &self.options.observer)?, log))
            });
            match attempt {
                Ok((replayed, log))
                    if until.map_or(replayed.state.version >= newest, |until| {
                        replayed.state.version == until
                    }) =>
                {
                    failures
                        .iter()
                        .for_each(|(version, error)| self.manager.mark_broken(*version, error));
                    let fallback =
                        failures.first().map(|(version, error)| (*version, error.to_string()));
                    if let Some((unreadable, error)) = &fallback {
                        tracing::warn!(
                            unreadable,
                            base,
                            error,
                            "loaded an older snapshot and replayed the log"
                        );
                    }
                    return Ok(Loaded { replayed, log, base, fallback });
                }
                Ok(_) => break,
                Err(error @ (Error::NewerFormat { .. } | Error::InvalidOptions { .. })) => {
                    return Err(error);
                }
                Err(error) if error.is_shortage() => return Err(error),
                Err(error) => failures.push((base, error)),
            }
            if replays == MAX_REPLAYS {
                break;
            }
        }
        if let Some(loss) = until.and_then(|until| archive::explain_loss(self.manager, until)) {
            return Err(loss);
        }
        match failures.into_iter().next() {
            Some((_, first)) => Err(first),
            None => Err(self.unavailable(until.unwrap_or(newest))?),
        }
    }

    fn unavailable(&self, requested: Version) -> Result<Error> {
        let current =
            published_version(self.db()).and_then(|current| self.manager.usable_at(current));
        let newest = current.or_else(|| self.manager.newest());
        let (newest, initial_version) =
            newest.map_or((0, 0), |found| (found.version, found.initial_version));
        let latest = last_version(&Log::new(self.db(), initial_version))?.max(newest);
        Ok(Error::VersionUnavailable {
            requested,
            earliest: earliest_version(self.manager)?.min(latest),
            latest,
        })
    }

    pub(super) fn chain_of(&self, description: &Description) -> Result<ChainParams> {
        // Go's snapshots and the empty one record none, but a later one may.
        let recorded = description
            .rules
            .or_else(|| self.manager.usable().iter().find_map(|other| other.rules));
        let rules = rules(self.db(), self.control, recorded, self.options)?;
        let initial_version = description.initial_version;
        Ok(ChainParams { initial_version, rules, engine: self.options.engine() })
    }

    pub(crate) fn load_snapshot(&self, version: Version) -> Result<State> {
        let description = Description::read_in(self.db(), version)?;
        check_against_log(&dir::path(self.db(), version), &description)?;
        let chain = self.chain_of(&description)?;
        let mut state =
            load_state(&description, &dir::path(self.db(), version), chain, &self.cache)?;
        if self.may_write {
            index_if_little(&mut state, &self.options.observer)?;
        }
        if self.options.warm_up {
            warm_up(&state, &self.options.observer)?;
        }
        Ok(state)
    }
}
