//! Builds the files that a full store lacks, as Go's do. The database works without them, only more
//! slowly, so a node does not wait for many.

use std::sync::Arc;

use crate::{
    Error, Result, Stage,
    layer::{Layer, lacks_derived_files, open_full, rebuild_derived_files},
    memory::CacheUse,
    progress::Observer,
    simulation::Threshold,
    state::State,
    task::Stop,
};

/// So many are indexed while the database opens, in about a tenth of a second.
const MAX_AWAITED_KEYS: Threshold<u64> = Threshold::new("keys indexed at once", 1 << 18, 100);

/// Full layers, each with the same files opened anew.
pub(crate) type Indexed = Vec<(Arc<Layer>, Arc<Layer>)>;

pub(crate) struct Unindexed {
    pub layers: Vec<Arc<Layer>>,
    pub keys: u64,
    cache: CacheUse,
}

impl Unindexed {
    pub(crate) fn of(state: &State) -> Self {
        let lowest = state.trees().filter_map(|tree| tree.layers.first());
        let mut layers = Vec::from_iter(lowest.filter(|it| lacks_derived_files(it) > 0).cloned());
        // The small stores are soon done, and a restart keeps what is done.
        layers.sort_by_key(|layer| lacks_derived_files(layer));
        let keys = layers.iter().map(|layer| lacks_derived_files(layer)).sum();
        Self { layers, keys, cache: if keys > 0 { state.cache_use() } else { CacheUse::Keep } }
    }

    pub(crate) fn index(self, observer: &Observer, stop: &Stop) -> Result<Indexed> {
        let (count, mut indexed) =
            (observer.logging_counter(Stage::Indexing, self.keys), Vec::new());
        for old in self.layers {
            let Some(origin) = old.origin() else { continue };
            let advance = |keys| stop.check().map(|()| count(keys));
            let new = rebuild_derived_files(&old, self.cache, &advance)
                .and_then(|()| open_full(origin.dir.clone(), origin.id.version, &origin.id.store));
            match new {
                Ok(new) if new.origin().is_some_and(|at| at.id == origin.id) => {
                    indexed.push((old.clone(), Arc::new(new)));
                }
                Ok(_) => {}
                Err(Error::Cancelled) => return Err(Error::Cancelled),
                Err(error) => {
                    tracing::warn!(store = origin.id.store, %error, "cannot build an index")
                }
            }
        }
        Ok(indexed)
    }
}

/// No work may hold the layers of `state` in place.
pub(crate) fn put_in(indexed: &Indexed, state: &mut State) {
    for (_, tree) in &mut state.stores {
        let is_lowest = |old| tree.layers.first().is_some_and(|lowest| Arc::ptr_eq(lowest, old));
        if let Some((_, new)) = indexed.iter().find(|(old, _)| is_lowest(old)) {
            Arc::make_mut(tree).layers.replace_lowest(new.clone());
        }
    }
}

/// For a snapshot that has just been loaded. Leaves much work to the background, if there is one.
pub(super) fn index_if_little(state: &mut State, observer: &Observer) -> Result<()> {
    let work = Unindexed::of(state);
    if work.keys <= MAX_AWAITED_KEYS.get() || !state.chain.engine.workers.threads {
        put_in(&work.index(observer, &Stop::NEVER)?, state);
    }
    Ok(())
}
