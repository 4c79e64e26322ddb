//! Loads all stores of an old version, without the history index.

use std::{collections::HashSet, sync::Arc};

use snapshot_format::Version;

use super::{
    cache::{Cached, WholeVersion},
    room::Need,
    sources::Sources,
    turns::ALL_STORES,
};
use crate::{
    Error, Options, Result,
    compaction::compact_now,
    directory::{Inventory, RollbackCount, read_control, retry_beside_writer},
    load::{Loader, Replayed},
    progress::Observer,
    simulation,
    snapshot::LayerCache,
    state::{ChainParams, Published, State},
    wal::{Log, LogReader},
};

#[derive(Clone, Copy)]
pub(in crate::history) struct Request<'a> {
    pub version: Version,
    pub chain: ChainParams,
    /// Of the history that the version is wanted from.
    pub rollbacks: RollbackCount,
    /// One whose layers it may share.
    pub mapped: Option<&'a State>,
    pub observer: &'a Observer,
}

impl Sources {
    /// Beside a writer it may fail for a file that has just gone.
    pub(in crate::history) fn load_whole(&self, request: &Request<'_>) -> Result<Arc<Published>> {
        let Request { version, rollbacks, .. } = *request;
        let cached =
            || self.cache.nearest(rollbacks, version).filter(|it| it.published.version == version);
        if let Some(whole) = cached() {
            return Ok(whole.published);
        }
        // A callback that has asked for this version would ask again, without end.
        let is_nested = self.loading.is_owned_by_current_thread();
        let observer = if is_nested { Observer::default() } else { request.observer.clone() };
        let _alone = self.loading.lock();
        if let Some(whole) = cached() {
            return Ok(whole.published);
        }
        let replayed = self.replay(request, observer);
        // A rollback may have replaced the files while they were read.
        if RollbackCount::read(self.manager.dir())? != rollbacks {
            return Err(Error::RolledBack);
        }
        let (state, snapshot) = replayed?;
        let published = Published::new(Arc::new(state));
        let whole = WholeVersion { published: published.clone(), snapshot, rollbacks };
        self.cache.insert(Cached::Version(whole));
        // A prune that ran during the load has not seen this version.
        self.evict_versions(|_| false);
        Ok(published)
    }

    /// Lets go of the versions whose files have been pruned or replaced, or that `is_rolled_back`.
    pub(in crate::history) fn evict_versions(
        &self,
        is_rolled_back: impl Fn(RollbackCount) -> bool,
    ) {
        self.cache.retain(|cached| {
            let Cached::Version(whole) = cached else { return true };
            let snapshot = self.manager.usable_at(whole.snapshot);
            snapshot.filter(|_| !is_rolled_back(whole.rollbacks)).is_some_and(|snapshot| {
                let on_disk: HashSet<_> = snapshot.layers().collect();
                let layers = cached.trees().flat_map(|tree| &tree.layers);
                layers.filter_map(|layer| layer.origin()).all(|files| on_disk.contains(&files.id))
            })
        });
    }

    /// Returns the layers that the version can share. The cache is emptied if it needs those maps.
    fn make_room(&self, request: &Request<'_>) -> Result<LayerCache> {
        let mapped = || {
            let cached = self.cache.versions(request.rollbacks);
            let states = cached.iter().filter_map(|it| it.published.loaded()).map(|it| &**it);
            self.check_room(request.version, LayerCache::of_all(states.chain(request.mapped)))
        };
        mapped().or_else(|_| {
            self.cache.retain(|_| false);
            mapped()
        })
    }

    /// The state, and the snapshot that it stands on.
    fn replay(&self, request: &Request<'_>, observer: Observer) -> Result<(State, Version)> {
        let (Request { version, chain, rollbacks, .. }, db) = (*request, self.manager.dir());
        Inventory::of(&self.manager)?.check(version)?;
        let pin = self.manager.pin_while_loading(version);
        let cache = self.make_room(request)?;
        if let Some(start) = self.cache.nearest(rollbacks, version)
            && pin.as_ref().is_some_and(|pin| pin.version() <= start.published.version)
            && let Some(from) = start.published.loaded()
        {
            let mut log = LogReader::after(&Log::new(db, chain.initial_version), from.version)?;
            let from = Replayed::new(State::clone(from)).within(self.options.memory_budget);
            let mut state = from.replay(&mut log, Some(version), &Observer::default())?.state;
            if state.version == version {
                simulation::note("old version replayed from a cached one");
                compact_now(&mut state)?;
                return Ok((state, start.snapshot));
            }
        }
        self.load_from_snapshot(version, chain, cache, observer)
    }

    /// The same from the files alone, so that its success shows them to be sound.
    pub(super) fn load_afresh(&self, version: Version, chain: ChainParams) -> Result<State> {
        let _turn = self.turns.wait(ALL_STORES);
        retry_beside_writer(self.manager.dir(), || {
            let mapped = self.check_room(version, LayerCache::default())?;
            Ok(self.load_from_snapshot(version, chain, mapped, Observer::default())?.0)
        })
    }

    fn load_from_snapshot(
        &self,
        version: Version,
        chain: ChainParams,
        cache: LayerCache,
        observer: Observer,
    ) -> Result<(State, Version)> {
        let options = Options { observer, ..self.options.clone().iavl_rules(chain.rules) };
        let control = read_control(self.manager.dir())?;
        let loaded = Loader { cache, ..Loader::new(&self.manager, &control, &options) }
            .load(Some(version))?;
        Ok((loaded.replayed.state, loaded.base))
    }

    /// Refuses `version` if the process cannot spare the maps that it adds to `mapped`.
    fn check_room(&self, version: Version, mapped: LayerCache) -> Result<LayerCache> {
        let lacking = self.manager.newest_through(version).map_or(0, |it| mapped.maps_lacking(&it));
        Need::Read.check_room(lacking, self.manager.dir()).map(|()| mapped)
    }
}
