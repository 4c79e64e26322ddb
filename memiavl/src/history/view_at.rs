//! Gives the versions that are no longer in memory: by the history index, or else by a replay.

use std::{collections::HashSet, path::Path, sync::Arc};

use parking_lot::{Mutex, ReentrantMutex};
use snapshot_format::Version;

use super::{
    Need, Opened, Sources, open_past,
    past::cache::{CachedVersion, HistoryCache},
    timeline::{Latest, RollbackCount, Timeline},
};
use crate::{
    Error, HybridSnapshotManager, Options, Result, View,
    compaction::compact_now,
    directory::{Inventory, read_control, retry_beside_writer},
    load::{Loader, Replayed},
    progress::Observer,
    simulation,
    snapshot::LayerCache,
    state::{ChainParams, PublishedState, State},
    wal::{Log, LogReader},
};

pub(crate) struct History {
    options: Options,
    pub sources: Arc<Sources>,
    timeline: Arc<Timeline>,
    cache: HistoryCache,
    /// The snapshots that there were when the sources last closed their files.
    known_snapshots: Mutex<Vec<Version>>,
    /// One load at a time bounds what a burst of queries can take. A progress callback may ask
    /// for another version, so the loading thread can take the lock again.
    loading: ReentrantMutex<()>,
}

/// What each of the two caches of replayed trees may take.
fn cache_bytes(options: &Options) -> u64 {
    match options.memory_budget {
        0 => Options::DEFAULT_MEMORY_BUDGET / 4,
        budget => budget / 4,
    }
}

/// Refuses to load `version` if the process cannot spare the maps that it adds to `mapped`.
fn check_room(
    manager: &HybridSnapshotManager,
    version: Version,
    mapped: &LayerCache,
) -> Result<()> {
    let snapshot = manager.newest_through(version);
    Need::Read.check_room(snapshot.map_or(0, |it| mapped.maps_lacking(&it)), manager.dir())
}

pub(crate) fn new_sources(options: &Options, manager: &HybridSnapshotManager) -> Arc<Sources> {
    let own = (
        manager.clone(),
        Options { warm_up: false, observer: Observer::default(), ..options.clone() },
    );
    let load_whole = move |version, rules| {
        let (manager, options) = (&own.0, &own.1.clone().iavl_rules(rules));
        retry_beside_writer(manager.dir(), || {
            check_room(manager, version, &LayerCache::default())?;
            let control = read_control(manager.dir())?;
            Ok(Loader::new(manager, &control, options).load(Some(version))?.replayed.state)
        })
    };
    let sources = Sources::new(
        manager.clone(),
        Box::new(load_whole),
        options.history_cache,
        cache_bytes(options),
    );
    if options.read_only {
        sources.expect_other_writers();
    }
    Arc::new(sources)
}

impl History {
    pub(crate) fn new(options: &Options, sources: Arc<Sources>, timeline: Arc<Timeline>) -> Self {
        sources.share_layers(&timeline.state());
        Self {
            options: Options { warm_up: false, ..options.clone() },
            known_snapshots: Mutex::new(snapshot_versions(&sources.manager)),
            sources,
            timeline,
            cache: HistoryCache::new(options.history_cache, cache_bytes(options)),
            loading: ReentrantMutex::default(),
        }
    }

    pub(crate) fn latest(&self) -> (ChainParams, Version, RollbackCount) {
        let Latest { published, rollbacks } = self.timeline.now();
        (published.state.chain, published.state.version, rollbacks)
    }

    pub(crate) fn manager(&self) -> &HybridSnapshotManager {
        &self.sources.manager
    }

    pub(crate) fn dir(&self) -> &Path {
        self.manager().dir()
    }

    pub(crate) fn earliest_version(&self) -> Result<Version> {
        Ok(self.earliest_on_disk()?.min(self.timeline.oldest().version))
    }

    pub(crate) fn earliest_on_disk(&self) -> Result<Version> {
        if self.options.read_only {
            self.manager().rescan()?;
            let is_same = *self.known_snapshots.lock() == snapshot_versions(self.manager());
            if is_same { self.evict_cached() } else { self.evict_removed() }
        }
        Inventory::of(self.manager())?.earliest()
    }

    /// Lets go of the versions that have been rolled back, or whose files have been pruned or
    /// replaced. A deleted file takes its disk space for as long as it is mapped.
    pub(crate) fn evict_removed(&self) {
        *self.known_snapshots.lock() = snapshot_versions(self.manager());
        self.sources.close_files();
        self.sources.share_layers(&self.timeline.state());
        self.evict_cached();
    }

    fn evict_cached(&self) {
        let rollbacks = self.timeline.rollbacks();
        self.cache.retain(|cached| {
            let snapshot = self.manager().usable_at(cached.snapshot);
            snapshot.filter(|_| cached.rollbacks == rollbacks).is_some_and(|snapshot| {
                let on_disk: HashSet<_> = snapshot.layers().collect();
                let layers = cached.published.state.trees().flat_map(|tree| &tree.layers);
                layers.filter_map(|layer| layer.origin()).all(|files| on_disk.contains(&files.id))
            })
        });
    }

    pub(crate) fn view_at(&self, version: Version) -> Result<View> {
        self.timeline.find(version).or_else(|latest| self.load(version, &latest)).map(View::new)
    }

    /// `latest` is from when the caller asked.
    fn load(&self, version: Version, latest: &Latest) -> Result<Arc<PublishedState>> {
        let (state, removals) = (&latest.published.state, self.sources.removals());
        let opened = match (1..state.version).contains(&version) {
            true => open_past(&self.sources, version, |_| Ok(state.chain)),
            false => Opened::NotIndexed,
        };
        let is_same_history = || {
            self.sources.removals().since(removals).is_none()
                || read_control(self.dir())
                    .is_ok_and(|it| RollbackCount::of(&it) == latest.rollbacks)
        };
        match opened {
            Opened::Past(state, stores, _) if is_same_history() => {
                simulation::note("old version read by the index");
                Ok(self.timeline.views.register_past(Arc::new(state), Some(stores)))
            }
            // If the replay succeeds, the log and the snapshot are sound.
            Opened::Contradicted(runs) => {
                self.replay(version, latest).inspect(|_| self.sources.index.distrust(&runs))
            }
            _ => self.replay(version, latest),
        }
    }

    fn replay(&self, version: Version, latest: &Latest) -> Result<Arc<PublishedState>> {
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
        self.evict_cached();
        Ok(published)
    }

    /// Returns the layers that `version` can share. The cached versions go if it needs their maps.
    fn make_room(
        &self,
        version: Version,
        latest: &State,
        rollbacks: RollbackCount,
    ) -> Result<LayerCache> {
        let mapped = || {
            let cached = self.cache.all(rollbacks);
            let states = cached.iter().map(|cached| &*cached.published.state);
            let mapped = LayerCache::of_all(states.chain([latest]));
            check_room(self.manager(), version, &mapped).map(|()| mapped)
        };
        mapped().or_else(|_| {
            self.cache.retain(|_| false);
            mapped()
        })
    }

    /// The state, and the snapshot that it stands on.
    fn replay_to(
        &self,
        version: Version,
        latest: &Latest,
        is_nested: bool,
    ) -> Result<(State, Version)> {
        let (rollbacks, latest) = (latest.rollbacks, &*latest.published.state);
        Inventory::of(self.manager())?.check(version)?;
        let pin = self.manager().pin_while_loading(version);
        let cache = self.make_room(version, latest, rollbacks)?;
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
        let mut options = self.options.clone().iavl_rules(latest.chain.rules);
        if is_nested {
            // The callback would ask again, without end.
            options.observer = Observer::default();
        }
        let control = read_control(self.dir())?;
        let loader = Loader { cache, ..Loader::new(self.manager(), &control, &options) };
        let loaded = loader.load(Some(version))?;
        Ok((loaded.replayed.state, loaded.base))
    }
}

fn snapshot_versions(manager: &HybridSnapshotManager) -> Vec<Version> {
    manager.usable().iter().map(|snapshot| snapshot.version).collect()
}
