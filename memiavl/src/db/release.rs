//! Lets go of replaced layers on other threads. Unmapping takes long, most of all for a deleted file.

use std::{collections::VecDeque, sync::Arc};

use crate::{
    simulation::{self, Threshold},
    state::{PublishedState, State},
    task::Task,
    tree::Tree,
};

/// Less memory than this is freed sooner than a thread starts.
const MUCH_MEMORY: Threshold<u64> = Threshold::new("bytes worth a release", 16 << 20, 1000);
/// Past this many, commits wait, so that memory cannot pile up without limit.
const MAX_RUNNING: Threshold<usize> = Threshold::new("running releases", 16, 2);

#[derive(Default)]
pub(super) struct Releaser(VecDeque<Task<()>>);

impl Releaser {
    /// `replaced` are the versions that no longer stay, and `oldest` is the oldest one that does.
    pub(super) fn release(&mut self, replaced: Vec<Arc<PublishedState>>, oldest: &State) {
        let is_slow = |first: &Arc<PublishedState>| frees_much(&first.state, oldest);
        if !oldest.chain.engine.workers.threads || !replaced.first().is_some_and(is_slow) {
            return;
        }
        self.0.retain(|task| !task.is_finished());
        if self.0.len() >= MAX_RUNNING.get() {
            simulation::note("waited for a release");
            self.0.pop_front();
        } else if !self.0.is_empty() {
            simulation::note("release beside an earlier one");
        }
        self.0.push_back(Task::spawn_or_run("memiavl-release", |_| {
            drop(replaced);
            Ok(())
        }));
    }
}

fn frees_much(old: &State, new: &State) -> bool {
    old.trees().enumerate().any(|(position, old)| {
        // Stores change their places only at an upgrade.
        let in_place = new.stores.get(position).map(|(_, tree)| tree);
        let relative = in_place.filter(|tree| tree.lineage == old.lineage);
        match relative.or_else(|| new.relative_of(old)) {
            Some(new) => !Arc::ptr_eq(old, new) && has_shed_much(old, new),
            None => !old.layers.is_empty(),
        }
    })
}

fn has_shed_much(old: &Tree, new: &Tree) -> bool {
    let loses_files = old.mapped_layers().checked_sub(1).is_some_and(|top| {
        new.layers.get(top).is_none_or(|kept| !Arc::ptr_eq(&old.layers[top], kept))
    });
    loses_files || old.memory_bytes > new.memory_bytes + MUCH_MEMORY.get()
}
