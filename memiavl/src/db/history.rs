//! Loads the versions that are no longer in memory.

use std::{collections::HashSet, path::Path, sync::Arc};

use parking_lot::ReentrantMutex;
use snapshot_format::Version;

use super::{
    control::{read_control, retry_beside_writer},
    history_cache::{CachedVersion, HistoryCache},
    load::{Loader, earliest_version},
    replay::Replayed,
    timeline::{Latest, RollbackCount, Timeline},
};
use crate::{
    Error, HybridSnapshotManager, Options, Result,
    compaction::compact_now,
    progress::Observer,
    simulation,
    snapshot::LayerCache,
    state::{PublishedState, State},
    wal::{Log, LogReader},
};

pub(super) struct History {
    options: Options,
    manager: HybridSnapshotManager,
    timeline: Arc<Timeline>,
    cache: HistoryCache,
    /// One load at a time bounds what a burst of queries can take. A progress callback may ask
    /// for another version, so the loading thread can take the lock again.
    loading: ReentrantMutex<()>,
}

impl History {
    pub(super) fn new(
        options: &Options,
        manager: HybridSnapshotManager,
        timeline: Arc<Timeline>,
    ) -> Self {
        let budget = match options.memory_budget {
            0 => Options::DEFAULT_MEMORY_BUDGET,
            budget => budget,
        };
        Self {
            options: Options { warm_up: false, ..options.clone() },
            manager,
            timeline,
            cache: HistoryCache::new(options.history_cache, budget / 4),
            loading: ReentrantMutex::default(),
        }
    }

    pub(super) fn dir(&self) -> &Path {
        self.manager.dir()
    }

    pub(super) fn earliest_version(&self) -> Result<Version> {
        if self.options.read_only {
            self.manager.rescan()?;
            self.evict_removed();
        }
        let in_memory = self.timeline.oldest().version;
        Ok(earliest_version(&self.manager)?.min(in_memory))
    }

    /// Lets go of the versions that have been rolled back, or whose files have been pruned or
    /// replaced. A deleted file takes its disk space for as long as it is mapped.
    pub(super) fn evict_removed(&self) {
        let rollbacks = self.timeline.rollbacks();
        self.cache.retain(|cached| {
            let snapshot = self.manager.usable_at(cached.snapshot);
            snapshot.filter(|_| cached.rollbacks == rollbacks).is_some_and(|snapshot| {
                let on_disk: HashSet<_> = snapshot.layers().collect();
                let layers = cached.published.state.trees().flat_map(|tree| &tree.layers);
                layers.filter_map(|layer| layer.origin()).all(|files| on_disk.contains(&files.id))
            })
        });
    }

    /// `latest` is from when the caller asked.
    pub(super) fn load(&self, version: Version, latest: &Latest) -> Result<Arc<PublishedState>> {
        let rollbacks = latest.rollbacks;
        let check_range = || {
            let (earliest, latest) = (self.earliest_version()?, latest.published.state.version);
            match (earliest..=latest).contains(&version) {
                true => Ok(()),
                false => Err(Error::VersionUnavailable { requested: version, earliest, latest }),
            }
        };
        check_range()?;
        let cached = || {
            let nearest = self.cache.nearest(rollbacks, version);
            nearest
                .map(|cached| cached.published)
                .filter(|published| published.state.version == version)
        };
        if let Some(published) = cached() {
            return Ok(published);
        }
        let is_nested = self.loading.is_owned_by_current_thread();
        let _alone = self.loading.lock();
        if let Some(published) = cached() {
            return Ok(published);
        }
        let (state, snapshot) = retry_beside_writer(self.dir(), || {
            check_range()?;
            let loaded = self.replay_to(version, latest, is_nested);
            // A rollback may have replaced the files while they were read.
            match RollbackCount::of(&read_control(self.dir())?) == rollbacks {
                true => loaded,
                false => Err(Error::RolledBack),
            }
        })?;
        let published = self.timeline.views.register(Arc::new(state));
        self.cache.insert(CachedVersion { published: published.clone(), snapshot, rollbacks });
        // A prune that ran during the load has not seen this version.
        self.evict_removed();
        Ok(published)
    }

    /// The state, and the snapshot that it stands on.
    fn replay_to(
        &self,
        version: Version,
        latest: &Latest,
        is_nested: bool,
    ) -> Result<(State, Version)> {
        let (rollbacks, latest) = (latest.rollbacks, &*latest.published.state);
        let pin = self.manager.pin_while_loading(version);
        let is_past_snapshot = |start: &CachedVersion| {
            pin.as_ref().is_some_and(|pin| pin.version() <= start.published.state.version)
        };
        if let Some(start) = self.cache.nearest(rollbacks, version).filter(is_past_snapshot) {
            let log = Log::new(self.dir(), latest.chain.initial_version);
            let mut log = LogReader::after(&log, start.published.state.version)?;
            let mut state = Replayed::new(State::clone(&start.published.state))
                .replay(&mut log, Some(version), &Observer::default())?
                .state;
            if state.version == version {
                simulation::note("old version replayed from a cached one");
                compact_now(&mut state)?;
                return Ok((state, start.snapshot));
            }
        }
        let cached = self.cache.all(rollbacks);
        let mapped = cached.iter().map(|cached| &*cached.published.state).chain([latest]);
        let mut options = self.options.clone().iavl_rules(latest.chain.rules);
        if is_nested {
            // The callback would ask again, without end.
            options.observer = Observer::default();
        }
        let loader = Loader {
            manager: &self.manager,
            control: &read_control(self.dir())?,
            options: &options,
            cache: LayerCache::of_all(mapped),
            may_write: false,
        };
        let loaded = loader.load(Some(version))?;
        Ok((loaded.replayed.state, loaded.base))
    }
}
