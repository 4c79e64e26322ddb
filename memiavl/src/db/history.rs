//! Versions that are no longer in memory, through a bounded cache.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;
use snapshot_format::Version;

use super::{
    control::{despite_writer, read_control},
    folder::fold_now,
    load::Loader,
    reader::{Branch, Timeline},
    replay::Replayed,
};
use crate::{
    Error, Options, Reader, Result,
    progress::Observer,
    snapshot::LayerCache,
    state::{Shown, State},
    wal::{Log, LogReader},
};

#[derive(Default)]
pub(super) struct History {
    /// The most recently used last.
    cache: Mutex<VecDeque<(Branch, Arc<Shown>)>>,
    /// One load at a time bounds what a burst of queries can take.
    loading: Mutex<()>,
}

impl History {
    pub(super) fn clear(&self) {
        drop(std::mem::take(&mut *self.cache.lock()));
    }

    /// The newest cached version that is not past `version`.
    fn nearest(&self, branch: Branch, version: Version) -> Option<Arc<Shown>> {
        let mut cache = self.cache.lock();
        let usable = cache
            .iter()
            .enumerate()
            .filter(|(_, (of, shown))| *of == branch && shown.state.version <= version);
        let (position, _) = usable.max_by_key(|(_, (_, shown))| shown.state.version)?;
        let found = cache.remove(position)?;
        Some(cache.push_back_mut(found).1.clone())
    }

    fn insert(&self, branch: Branch, shown: Arc<Shown>, capacity: usize) {
        let mut cache = self.cache.lock();
        cache.push_back((branch, shown));
        let excess = cache.len().saturating_sub(capacity);
        let evicted: Vec<_> = cache.drain(..excess).collect();
        // Unmapping can take long, and other queries need the lock.
        drop(cache);
        drop(evicted);
    }
}

impl Reader {
    pub(super) fn load_old(&self, version: Version, timeline: &Timeline) -> Result<Arc<Shown>> {
        let (shared, branch) = (&*self.0, timeline.branch);
        let check_range = || {
            let (earliest, latest) = (self.earliest_version()?, timeline.latest.state.version);
            match (earliest..=latest).contains(&version) {
                true => Ok(()),
                false => Err(Error::VersionUnavailable { requested: version, earliest, latest }),
            }
        };
        check_range()?;
        let cached = || {
            shared.history.nearest(branch, version).filter(|shown| shown.state.version == version)
        };
        if let Some(shown) = cached() {
            return Ok(shown);
        }
        let _alone = shared.history.loading.lock();
        if let Some(shown) = cached() {
            return Ok(shown);
        }
        let state = despite_writer(shared.manager.dir(), || {
            check_range()?;
            let state = self.replay_to(version, timeline);
            // The files may have become another branch's while they were read.
            if Branch::of(&read_control(shared.manager.dir())?) == branch {
                state
            } else {
                Err(Error::RolledBack)
            }
        })?;
        let shown = shared.views.show(Arc::new(state));
        shared.history.insert(branch, shown.clone(), shared.options.history_cache);
        Ok(shown)
    }

    fn replay_to(&self, version: Version, timeline: &Timeline) -> Result<State> {
        let (shared, latest) = (&*self.0, &timeline.latest.state);
        let pin = shared.manager.pin(version);
        let nearest = shared.history.nearest(timeline.branch, version);
        if let Some(start) = nearest
            .filter(|start| pin.as_ref().is_some_and(|pin| pin.version() <= start.state.version))
        {
            let mut log = LogReader::after(
                &Log::new(shared.manager.dir(), latest.chain.initial_version),
                start.state.version,
            )?;
            let mut state = Replayed::new(State::clone(&start.state))
                .replay(&mut log, Some(version), &Observer::default())?
                .state;
            if state.version == version {
                fold_now(&mut state)?;
                return Ok(state);
            }
        }
        let options =
            Options { warm_up: false, ..shared.options.clone().iavl_rules(latest.chain.rules) };
        let control = read_control(shared.manager.dir())?;
        let loader = Loader {
            manager: &shared.manager,
            control: &control,
            options: &options,
            cache: LayerCache::of(latest),
            may_write: false,
        };
        Ok(loader.load(Some(version))?.replayed.state)
    }
}
