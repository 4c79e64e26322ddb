//! Writes the directory of one snapshot, in bounded steps.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use snapshot_format::checkpoint::Checkpoint;

use super::{
    store_writer::{Site, StoreWriter},
    unfinished::{CHECKPOINT, source_dir},
};
use crate::{
    Progress, Result, Stage, disk,
    layer::StackLimits,
    memory::CacheUse,
    progress::Observer,
    simulation::{self, Threshold},
    snapshot::{Description, SnapshotConfig, SnapshotPlan, dir},
    state::State,
    task::try_map_on,
};

// Starting a store costs files and syncs, however small it is.
const STORE_COST: u64 = 64 << 10;
const REPORT_EVERY_BYTES: u64 = 16 << 20;
/// The most work that a restart loses.
const CHECKPOINT_EVERY_BYTES: Threshold<u64> =
    Threshold::new("bytes between checkpoints", 256 << 20, 7000);

pub(crate) struct SnapshotWriter {
    pub state: Arc<State>,
    plan: SnapshotPlan,
    /// The directory that it writes. It is the snapshot's staging directory, or one inside that.
    target: PathBuf,
    pub staging: PathBuf,
    stores: Vec<StoreWriter>,
    at_once: usize,
    started: bool,
    /// The last one, if it writes any, and how much was done by then.
    checkpoint: Option<(Checkpoint, u64)>,
}

impl SnapshotWriter {
    /// Touches no file yet.
    pub(crate) fn new(
        db: &Path,
        state: Arc<State>,
        plan: SnapshotPlan,
        config: &SnapshotConfig,
    ) -> Self {
        Self::into_dir(db, dir::staging(db, state.version), state, plan, config)
    }

    /// For the incremental snapshot from which a full one of the same version is to be copied.
    pub(super) fn of_source(db: &Path, state: Arc<State>, plan: SnapshotPlan) -> Self {
        let config = SnapshotConfig::default();
        Self::into_dir(db, source_dir(db, state.version), state, plan, &config)
    }

    fn into_dir(
        db: &Path,
        target: PathBuf,
        state: Arc<State>,
        plan: SnapshotPlan,
        config: &SnapshotConfig,
    ) -> Self {
        let site = Arc::new(Site {
            db: db.to_owned(),
            target: target.clone(),
            version: state.version,
            plan,
            kernel: state.chain.engine.kernel,
            max_depth: StackLimits::current().on_disk_for(state.stores.len()),
            cache: if plan.base_version.is_none() { state.cache_use() } else { CacheUse::Keep },
        });
        let stores =
            state.stores.iter().map(|store| StoreWriter::new(store.clone(), site.clone(), config));
        let at_once = if state.chain.engine.workers.threads {
            config.writer_limit.max(1) as usize
        } else {
            1
        };
        let (stores, staging) = (stores.collect(), dir::staging(db, state.version));
        Self { stores, state, plan, target, staging, at_once, started: false, checkpoint: None }
    }

    /// Makes the stores that stand on older files stand on those of the snapshot `full`.
    pub(crate) fn graft_onto(&mut self, full: &State) {
        self.stores.iter_mut().for_each(|store| store.graft_onto(full));
    }

    /// Keeps what the directory holds as of this checkpoint, and writes new ones now and then.
    pub(super) fn resume_from(self, checkpoint: Checkpoint) -> Self {
        Self { checkpoint: Some((checkpoint, 0)), ..self }
    }

    pub(super) fn can_be_resumed(&self) -> bool {
        self.checkpoint.is_some()
    }

    fn start(&mut self) -> Result<()> {
        let Some((checkpoint, _)) = &self.checkpoint else {
            dir::clear(&self.staging)?;
            disk::create_dir(&self.staging)?;
            return if self.target == self.staging {
                Ok(())
            } else {
                disk::create_dir(&self.target)
            };
        };
        for name in [dir::METADATA, dir::EXTRAS] {
            disk::remove_all(&self.staging.join(name))?;
        }
        self.stores.iter_mut().try_for_each(|store| store.resume(checkpoint))?;
        // The old one may vouch for files that are about to be written anew.
        self.write_checkpoint()
    }

    fn write_checkpoint(&mut self) -> Result<()> {
        let done = self.progress().done;
        let Some((checkpoint, done_then)) = &mut self.checkpoint else { return Ok(()) };
        simulation::note("checkpoint of a full snapshot");
        *checkpoint = Checkpoint { rollbacks: checkpoint.rollbacks, ..Checkpoint::default() };
        self.stores.iter_mut().try_for_each(|store| store.add_to(checkpoint))?;
        *done_then = done;
        disk::replace_record(&self.staging.join(CHECKPOINT), checkpoint)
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
            self.start()?;
        }
        loop {
            let is_due =
                |&(_, then): &(_, u64)| self.progress().done - then >= CHECKPOINT_EVERY_BYTES.get();
            if self.checkpoint.as_ref().is_some_and(is_due) {
                self.write_checkpoint()?;
            }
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
                // Waiting for the disk is no work for the threads that hash.
                several => try_map_on(several.len(), several, |it| work(it))?.into_iter().sum(),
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
        description.time = self.state.time;
        if self.plan.base_version.is_some() {
            description.base_version = self.plan.base_version;
            description.last_full_version = self.plan.last_full_version;
        }
        description.write(&self.target)?;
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
