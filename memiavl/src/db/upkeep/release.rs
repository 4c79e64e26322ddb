//! Lets go of replaced layers on other threads. Unmapping takes long, most of all for a deleted file.

use std::{collections::VecDeque, sync::Arc};

use crate::{
    simulation::{self, Threshold},
    state::{Published, State},
    task::Task,
    tree::Tree,
};

/// Less memory than this is freed sooner than a thread starts.
const MUCH_MEMORY: Threshold<u64> = Threshold::new("bytes worth a release", 16 << 20, 1000);
/// Past this many, commits wait, so that memory cannot pile up without limit.
const MAX_RUNNING: Threshold<usize> = Threshold::new("running releases", 16, 2);

#[derive(Default)]
pub(super) struct Releaser(VecDeque<Release>);

struct Release {
    task: Task<()>,
    /// The memory that it frees.
    bytes: u64,
}

impl Releaser {
    /// `replaced` are the versions that no longer stay, and `oldest` is the oldest one that does.
    pub(super) fn release(&mut self, replaced: Vec<Arc<Published>>, oldest: &State) {
        let first = replaced.first().and_then(|first| first.loaded());
        let has_threads = oldest.chain.engine.workers.threads;
        let Some(first) = first.filter(|first| has_threads && frees_much(first, oldest)) else {
            return;
        };
        self.forget_finished();
        if self.0.len() >= MAX_RUNNING.get() {
            simulation::note("waited for a release");
            self.0.pop_front();
        } else if !self.0.is_empty() {
            simulation::note("release beside an earlier one");
        }
        let bytes = shed_bytes(first, oldest);
        let task = Task::spawn_or_run("memiavl-release", |_| {
            drop(replaced);
            Ok(())
        });
        self.0.push_back(Release { task, bytes });
    }

    /// Waits until no more than `room` bytes are still to be freed, and returns the room left.
    pub(super) fn fit_into(&mut self, room: u64) -> u64 {
        loop {
            self.forget_finished();
            match room.checked_sub(self.0.iter().map(|release| release.bytes).sum()) {
                Some(left) => return left,
                None => drop(self.0.pop_front()),
            }
        }
    }

    fn forget_finished(&mut self) {
        self.0.retain(|release| !release.task.is_finished());
    }
}

/// Each tree of `old` that has changed, and what has become of it in `new`.
fn changed_trees<'a>(
    old: &'a State,
    new: &'a State,
) -> impl Iterator<Item = (&'a Arc<Tree>, Option<&'a Arc<Tree>>)> {
    let pairs = old.trees().enumerate().map(|(position, old)| {
        // Stores change their places only at an upgrade.
        let in_place = new.stores.get(position).map(|(_, tree)| tree);
        (old, in_place.filter(|tree| tree.lineage == old.lineage).or_else(|| new.relative_of(old)))
    });
    pairs.filter(|(old, new)| new.is_none_or(|new| !Arc::ptr_eq(old, new)))
}

/// The memory in the layers of `old` that `new` no longer has.
pub(super) fn shed_bytes(old: &State, new: &State) -> u64 {
    let shed = changed_trees(old, new).flat_map(|(old, new)| {
        let is_kept = move |position: usize| {
            let kept = new.and_then(|new| new.layers.get(position));
            kept.is_some_and(|kept| old.layers[position].memory_id() == kept.memory_id())
        };
        let in_memory = (old.mapped_layers()..old.layers.len()).rev();
        in_memory.take_while(move |&at| !is_kept(at)).map(|at| old.layers[at].resident_bytes())
    });
    shed.sum()
}

fn frees_much(old: &State, new: &State) -> bool {
    changed_trees(old, new)
        .any(|(old, new)| new.map_or(!old.layers.is_empty(), |new| has_shed_much(old, new)))
}

fn has_shed_much(old: &Tree, new: &Tree) -> bool {
    let loses_files = old.mapped_layers().checked_sub(1).is_some_and(|top| {
        new.layers.get(top).is_none_or(|kept| !Arc::ptr_eq(&old.layers[top], kept))
    });
    loses_files || old.memory_bytes > new.memory_bytes + MUCH_MEMORY.get()
}
