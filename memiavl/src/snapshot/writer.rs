//! Writes the directory of one snapshot, in bounded steps.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    thread,
};

use parking_lot::Mutex;

use super::{Description, SnapshotConfig, SnapshotPlan, dir, store_writer::StoreWriter};
use crate::{Progress, Result, Stage, disk, progress::Observer, state::State, task::panicked};

// Starting a store costs files and syncs, however small it is.
const STORE_COST: u64 = 64 << 10;
const REPORT_EVERY_BYTES: u64 = 16 << 20;

pub(crate) struct SnapshotWriter {
    pub state: Arc<State>,
    plan: SnapshotPlan,
    pub staging: PathBuf,
    stores: Vec<StoreWriter>,
    at_once: usize,
    started: bool,
}

impl SnapshotWriter {
    /// Touches no file yet.
    pub(crate) fn new(
        db: &Path,
        state: Arc<State>,
        plan: SnapshotPlan,
        config: &SnapshotConfig,
    ) -> Self {
        let staging = dir::staging(db, state.version);
        let stores = state
            .stores
            .iter()
            .map(|store| StoreWriter::new(store.clone(), &staging, &state, plan, config));
        let at_once = if state.chain.engine.workers.threads {
            config.writer_limit.max(1) as usize
        } else {
            1
        };
        Self { stores: stores.collect(), state, plan, staging, at_once, started: false }
    }

    /// Writes about `budget` bytes. Once all is written and synced, returns what that is.
    /// Only a step that `is_awaited` takes more than one core for a store.
    pub(crate) fn step(
        &mut self,
        mut budget: u64,
        is_awaited: bool,
    ) -> Result<Option<Description>> {
        let mut workers = self.state.chain.engine.workers;
        workers.threads &= is_awaited;
        if !std::mem::replace(&mut self.started, true) {
            dir::clear(&self.staging)?;
            disk::create_dir(&self.staging)?;
        }
        loop {
            let unfinished = self.stores.iter_mut().filter(|store| store.manifest().is_none());
            let mut active: Vec<_> = unfinished.take(self.at_once).collect();
            if active.is_empty() {
                return self.finish().map(Some);
            }
            if budget == 0 {
                return Ok(None);
            }
            let share = (budget / active.len() as u64).max(1);
            let work = |store: &mut StoreWriter| {
                let mut left = share;
                store.step(workers, &mut left).map(|()| (share - left).max(STORE_COST))
            };
            let spent = match &mut active[..] {
                [only] => work(only)?,
                several => on_own_threads(several, work)?,
            };
            budget = budget.saturating_sub(spent);
        }
    }

    /// Writes all that is left.
    pub(crate) fn run(mut self, observer: &Observer) -> Result<Description> {
        loop {
            let done = self.step(REPORT_EVERY_BYTES, true)?;
            let progress = self.progress();
            observer.report(progress.stage, progress.done, progress.total);
            if let Some(description) = done {
                return Ok(description);
            }
        }
    }

    fn finish(&self) -> Result<Description> {
        let (version, chain) = (self.state.version, self.state.chain);
        let trees = self.stores.iter().filter_map(StoreWriter::manifest).cloned().collect();
        let mut description =
            Description::full(version, chain.initial_version, Some(chain.rules), trees);
        if self.plan.base_version.is_some() {
            description.base_version = self.plan.base_version;
            description.last_full_version = self.plan.last_full_version;
        }
        description.write(&self.staging)?;
        Ok(description)
    }

    pub(crate) fn progress(&self) -> Progress {
        let total = |store: &StoreWriter| {
            if store.manifest().is_some() { store.spent } else { store.estimate.max(store.spent) }
        };
        Progress {
            stage: Stage::Writing,
            done: self.stores.iter().map(|store| store.spent).sum(),
            total: self.stores.iter().map(total).sum(),
        }
    }
}

/// The sum of the results. Waiting for the disk is no work for the threads that hash.
fn on_own_threads(
    stores: &mut [&mut StoreWriter],
    work: impl Fn(&mut StoreWriter) -> Result<u64> + Sync,
) -> Result<u64> {
    let (count, queue) = (stores.len(), Mutex::new(stores.iter_mut()));
    let next = || queue.lock().next();
    let drain = || std::iter::from_fn(next).map(|store| work(store)).sum::<Result<u64>>();
    thread::scope(|scope| {
        // The calling thread takes the stores of those that cannot be started.
        let threads =
            (1..count).map_while(|_| thread::Builder::new().spawn_scoped(scope, drain).ok());
        let (threads, own): (Vec<_>, _) = (threads.collect(), drain());
        let results = threads.into_iter().map(|thread| thread.join().map_err(panicked)?);
        results.chain([own]).collect::<Vec<_>>().into_iter().sum()
    })
}
