//! Runs large copies beside the commits. A rebase goes in passes, and each pass covers the blocks
//! that were committed during the one before.

use std::sync::Arc;

use snapshot_format::Version;

use super::{
    Rebase,
    policy::{INLINE_BYTES, compact_small},
};
use crate::{
    Result,
    simulation::{self, Threshold},
    state::State,
    task::Task,
    tree::Tree,
};

/// Commits can be so fast that a pass never gets within fewer blocks of them.
const INLINE_BLOCKS: Threshold<Version> = Threshold::new("blocks rebased inline", 2, 0);
const MAX_PASSES: Threshold<u8> = Threshold::new("passes", 4, 2);

#[derive(Default)]
pub(crate) struct Compactor {
    pass: Option<Pass>,
}

struct Pass {
    task: Task<Rebase>,
    /// The trees that it copies. Their layers must stay in place until the rebase is complete.
    sources: Vec<Arc<Tree>>,
    course: Course,
}

/// What the passes of one compaction or rebase have in common.
#[derive(Clone, Copy, Default)]
struct Course {
    passes_done: u8,
    onto_snapshot: bool,
    /// The most memory that its copies take, with those of the running pass.
    bytes: u64,
}

impl Pass {
    fn new(task: Task<Rebase>, sources: Vec<Arc<Tree>>, course: Course) -> Self {
        sources.iter().for_each(|tree| tree.layers.freeze());
        Self { task, sources, course }
    }
}

impl Course {
    /// A rebase onto a snapshot is what frees memory, and the pace of the snapshot leaves it room.
    fn is_too_large_for(self, room: u64) -> bool {
        !self.onto_snapshot && self.bytes > room
    }
}

impl Compactor {
    /// Called for each new version. `saving` is the state that a snapshot job is writing.
    /// `room` is how many bytes of copies memory can take.
    pub(crate) fn compact_if_due(
        &mut self,
        state: &mut State,
        saving: Option<&State>,
        mut room: u64,
    ) -> Result<()> {
        if let Some(pass) = self.pass.take_if(|pass| pass.task.is_finished()) {
            let course = Course { passes_done: pass.course.passes_done + 1, ..pass.course };
            self.continue_rebase(pass.task.join()?, state, course)?;
            // If that was the last pass, the layers that it has replaced are not yet freed.
            room = room.saturating_sub(if self.pass.is_none() { course.bytes } else { 0 });
        }
        // The commits beside a compaction have used up the room that it started with.
        if self.pass.as_ref().is_some_and(|pass| pass.course.is_too_large_for(room)) {
            simulation::note("compaction outgrown by the commits");
            self.cancel();
        }
        let room = room.saturating_sub(self.pass.as_ref().map_or(0, |pass| pass.course.bytes));
        let held: Vec<&Arc<Tree>> = (self.pass.iter().flat_map(|pass| &pass.sources))
            .chain(saving.into_iter().flat_map(State::trees))
            .collect();
        let large = compact_small(state, &held, state.chain.engine.workers.threads, room)?;
        if self.pass.is_none() && !large.is_empty() {
            simulation::note("compaction in the background");
            let sources = large.iter().map(|(tree, _)| tree.clone()).collect();
            let bytes = large.iter().map(|(tree, from)| tree.copied_bytes_from(*from)).sum();
            let version = state.version;
            let task = Task::spawn_or_run("memiavl-compact", move |stop| {
                Rebase::by_compacting(version, large, stop)
            });
            self.pass = Some(Pass::new(task, sources, Course { bytes, ..Course::default() }));
        }
        Ok(())
    }

    /// Begins to move `state` onto a finished snapshot.
    pub(crate) fn rebase_onto_snapshot(&mut self, rebase: Rebase, state: &mut State) -> Result<()> {
        self.cancel();
        self.continue_rebase(rebase, state, Course { onto_snapshot: true, ..Course::default() })
    }

    fn continue_rebase(&mut self, rebase: Rebase, state: &mut State, course: Course) -> Result<()> {
        let ((bytes, blocks), sources) = (rebase.backlog(state), rebase.sources(state));
        let is_small = bytes <= INLINE_BYTES.get() || blocks <= INLINE_BLOCKS.get();
        if is_small || !state.chain.engine.workers.threads {
            simulation::note("small rebase");
        } else if course.passes_done >= MAX_PASSES.get() {
            simulation::note("rebase after the last pass");
        } else if !sources.iter().all(|tree| tree.layers.has_room_for_background_work()) {
            simulation::note("rebase forced by a full stack");
        } else {
            simulation::note(match course.onto_snapshot {
                true => "background rebase onto a snapshot",
                false => "background rebase onto a compaction",
            });
            let latest = state.clone();
            let task =
                Task::spawn_or_run("memiavl-rebase", move |stop| rebase.catch_up(&latest, stop));
            let course = Course { bytes: course.bytes + bytes, ..course };
            self.pass = Some(Pass::new(task, sources, course));
            return Ok(());
        }
        rebase.apply(state)
    }

    pub(crate) fn is_rebasing_onto_snapshot(&self) -> bool {
        self.pass.as_ref().is_some_and(|pass| pass.course.onto_snapshot)
    }

    /// Waits until `state` stands on the snapshot that it is being moved onto.
    pub(crate) fn finish_rebase_onto_snapshot(&mut self, state: &mut State) -> Result<()> {
        let Some(pass) = self.pass.take_if(|pass| pass.course.onto_snapshot) else { return Ok(()) };
        simulation::note("waited for a rebase");
        pass.task.join()?.apply(state)
    }

    pub(crate) fn cancel(&mut self) {
        if self.pass.take().is_some() {
            simulation::note("compaction cancelled");
        }
    }
}
