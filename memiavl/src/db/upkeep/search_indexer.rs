//! Builds the files that a full store lacks, as Go's do. The database works without them, only more
//! slowly, so a node does not wait for many.

use std::sync::Arc;

use crate::{
    Error, HybridSnapshotManager, Result, Stage,
    layer::{Layer, lacks_derived_files, open_full, rebuild_derived_files},
    memory::CacheUse,
    progress::Observer,
    simulation::{self, Threshold},
    state::State,
    task::{Stop, Task},
};

/// So many are indexed while the database opens, in about a tenth of a second.
const MAX_AWAITED_KEYS: Threshold<u64> = Threshold::new("keys indexed at once", 1 << 18, 100);

/// Full layers, each with the same files opened anew.
type Indexed = Vec<(Arc<Layer>, Arc<Layer>)>;

struct Work {
    layers: Vec<Arc<Layer>>,
    keys: u64,
    cache: CacheUse,
}

impl Work {
    fn of(state: &State) -> Self {
        let lowest = state.trees().filter_map(|tree| tree.layers.first());
        let mut layers = Vec::from_iter(lowest.filter(|it| lacks_derived_files(it) > 0).cloned());
        // The small stores are soon done, and a restart keeps what is done.
        layers.sort_by_key(|layer| lacks_derived_files(layer));
        let keys = layers.iter().map(|layer| lacks_derived_files(layer)).sum();
        Self { layers, keys, cache: if keys > 0 { state.cache_use() } else { CacheUse::Keep } }
    }

    fn run(self, observer: &Observer, stop: &Stop) -> Result<Indexed> {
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
fn put_in(indexed: &Indexed, state: &mut State) {
    for (_, tree) in &mut state.stores {
        let is_lowest = |old| tree.layers.first().is_some_and(|lowest| Arc::ptr_eq(lowest, old));
        if let Some((_, new)) = indexed.iter().find(|(old, _)| is_lowest(old)) {
            Arc::make_mut(tree).layers.replace_lowest(new.clone());
        }
    }
}

/// For a snapshot that has just been loaded. Leaves much work to an [`Indexer`], if that can run.
pub(crate) fn index_if_little(state: &mut State, observer: &Observer) -> Result<()> {
    let work = Work::of(state);
    if work.keys <= MAX_AWAITED_KEYS.get() || !state.chain.engine.workers.threads {
        put_in(&work.run(observer, &Stop::NEVER)?, state);
    }
    Ok(())
}

#[derive(Default)]
pub(crate) struct Indexer {
    task: Option<Task<Indexed>>,
    /// Whether the latest version has been searched for work since it moved onto other files.
    has_looked: bool,
}

impl Indexer {
    /// Only while no snapshot job runs, because that may prune or replace the files.
    pub(in crate::db) fn start_if_needed(
        &mut self,
        state: &State,
        manager: &HybridSnapshotManager,
        observer: &Observer,
    ) {
        if self.task.is_some() || std::mem::replace(&mut self.has_looked, true) {
            return;
        }
        let (work, observer) = (Work::of(state), observer.clone());
        if work.keys > 0 && state.chain.engine.workers.threads {
            simulation::note("index built in the background");
            tracing::info!(
                stores = work.layers.len(),
                "building missing indexes in the background"
            );
            let pin = manager.pin_while_loading(state.version);
            self.task = Some(Task::spawn_or_run("memiavl-index", move |stop| {
                let _pin = pin;
                work.run(&observer, stop).inspect(|_| tracing::info!("built the indexes"))
            }));
        }
    }

    pub(in crate::db) fn look_again(&mut self) {
        self.has_looked = false;
    }

    pub(in crate::db) fn is_running(&self) -> bool {
        self.task.is_some()
    }

    pub(in crate::db) fn has_ended(&self) -> bool {
        self.task.as_ref().is_some_and(Task::is_finished)
    }

    /// Waits for the task, and moves `state` onto its files.
    pub(in crate::db) fn finish(&mut self, state: &mut State) {
        if let Some(Ok(indexed)) = self.task.take().map(Task::join) {
            put_in(&indexed, state);
        }
    }
}
