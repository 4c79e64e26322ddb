//! Builds the search indexes that were too many to wait for when the database opened.

use crate::{
    HybridSnapshotManager,
    load::{Indexed, Unindexed, put_in},
    progress::Observer,
    simulation,
    state::State,
    task::Task,
};

#[derive(Default)]
pub(super) struct SearchIndexer {
    task: Option<Task<Indexed>>,
    /// Whether the latest version has been searched for work since it moved onto other files.
    has_looked: bool,
}

impl SearchIndexer {
    /// Only while no snapshot job runs, because that may prune or replace the files.
    pub(super) fn start_if_needed(
        &mut self,
        state: &State,
        manager: &HybridSnapshotManager,
        observer: &Observer,
    ) {
        if self.task.is_some() || std::mem::replace(&mut self.has_looked, true) {
            return;
        }
        let (work, observer) = (Unindexed::of(state), observer.clone());
        if work.keys > 0 && state.chain.engine.workers.threads {
            simulation::note("index built in the background");
            tracing::info!(
                stores = work.layers.len(),
                "building missing indexes in the background"
            );
            let pin = manager.pin_while_loading(state.version);
            self.task = Some(Task::spawn_or_run("memiavl-index", move |stop| {
                let _pin = pin;
                work.index(&observer, stop).inspect(|_| tracing::info!("built the indexes"))
            }));
        }
    }

    pub(super) fn look_again(&mut self) {
        self.has_looked = false;
    }

    pub(super) fn is_running(&self) -> bool {
        self.task.is_some()
    }

    pub(super) fn has_ended(&self) -> bool {
        self.task.as_ref().is_some_and(Task::is_finished)
    }

    /// Waits for the task, and moves `state` onto its files.
    pub(super) fn finish(&mut self, state: &mut State) {
        if let Some(Ok(indexed)) = self.task.take().map(Task::join) {
            put_in(&indexed, state);
        }
    }
}
