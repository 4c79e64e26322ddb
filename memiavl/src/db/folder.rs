//! Keeps the live trees' layers few: folds them, and grafts the trees onto finished folds and
//! snapshots. Large copies run beside the commits, in passes that each cover the blocks
//! committed during the pass before.

use std::sync::Arc;

use crate::{
    Result,
    state::{Rebase, State},
    task::{Stop, Task},
    tree::Tree,
};

// Less than this is copied sooner than a thread starts and its result is grafted.
const INLINE_BYTES: u64 = 512 << 10;
// Commits can be so fast that a pass never gets within fewer blocks of them.
const INLINE_LAYERS: usize = 2;
const MAX_PASSES: u8 = 4;
// Longer runs copy less, and hold more garbage meanwhile.
const FOLD_RUN: usize = 40;

#[derive(Default)]
pub(super) struct Folder {
    pass: Option<Pass>,
}

struct Pass {
    task: Task<Rebase>,
    /// The trees that it copies. Their layers must stay as they are until it is grafted.
    sources: Vec<Arc<Tree>>,
    number: u8,
    onto_snapshot: bool,
}

impl Folder {
    /// Called for each new version. `saving` is the state that a snapshot job is writing.
    pub(super) fn tend(&mut self, state: &mut State, saving: Option<&State>) -> Result<()> {
        if let Some(pass) = self.pass.take_if(|pass| pass.task.is_finished()) {
            self.go_on(pass.task.join()?, state, pass.number + 1, pass.onto_snapshot)?;
        }
        let frozen: Vec<&Arc<Tree>> = (self.pass.iter().flat_map(|pass| &pass.sources))
            .chain(saving.into_iter().flat_map(State::trees))
            .collect();
        let large = fold_small(state, &frozen, state.chain.engine.threads)?;
        if self.pass.is_none() && !large.is_empty() {
            let sources = large.iter().map(|(tree, _)| tree.clone()).collect();
            let task = Task::spawn("memiavl-fold", move |stop| Rebase::by_folding(large, stop))?;
            self.pass = Some(Pass { task, sources, number: 0, onto_snapshot: false });
        }
        Ok(())
    }

    /// Begins to move `state` onto a finished snapshot.
    pub(super) fn adopt(&mut self, snapshot: Rebase, state: &mut State) -> Result<()> {
        self.cancel();
        self.go_on(snapshot, state, 0, true)
    }

    fn go_on(
        &mut self,
        rebase: Rebase,
        state: &mut State,
        number: u8,
        onto_snapshot: bool,
    ) -> Result<()> {
        let ((bytes, layers), sources) = (rebase.backlog(state), rebase.sources(state));
        if bytes <= INLINE_BYTES
            || layers <= INLINE_LAYERS
            || number >= MAX_PASSES
            || !state.chain.engine.threads
            || !sources.iter().all(|tree| tree.layers.has_room_for_background_work())
        {
            return rebase.graft(state);
        }
        let latest = state.clone();
        let task = Task::spawn("memiavl-graft", move |stop| rebase.catch_up(&latest, stop))?;
        self.pass = Some(Pass { task, sources, number, onto_snapshot });
        Ok(())
    }

    pub(super) fn is_moving_onto_snapshot(&self) -> bool {
        self.pass.as_ref().is_some_and(|pass| pass.onto_snapshot)
    }

    /// Waits until `state` stands on the snapshot that it is being moved onto.
    pub(super) fn settle(&mut self, state: &mut State) -> Result<()> {
        self.pass
            .take_if(|pass| pass.onto_snapshot)
            .map_or(Ok(()), |pass| pass.task.join()?.graft(state))
    }

    pub(super) fn cancel(&mut self) {
        self.pass = None;
    }
}

/// Does every fold that is due, for a state that no commit is waiting on.
pub(super) fn fold_now(state: &mut State) -> Result<()> {
    fold_small(state, &[], false).map(drop)
}

/// Folds until a snapshot job may hold the layers of `state` for any time. Nothing else may hold
/// them now. Returns whether a tree has changed.
pub(super) fn make_room_for_snapshot(state: &mut State) -> Result<bool> {
    let mut changed = false;
    for (_, tree) in &mut state.stores {
        while !tree.layers.has_room_for_background_work() {
            let (layers, floor) = (&tree.layers, tree.mapped_layers());
            let from = layers.due_fold(floor, 2).map_or_else(|| layers.forced_fold(floor), Ok)?;
            *tree = Arc::new(tree.fold(from, &Stop::default())?);
            changed = true;
        }
    }
    Ok(changed)
}

/// Does the due folds that are small or cannot wait, and returns the others. No layer of a
/// `frozen` tree is folded. Afterwards every tree has room for the next block.
fn fold_small(
    state: &mut State,
    frozen: &[&Arc<Tree>],
    may_defer: bool,
) -> Result<Vec<(Arc<Tree>, usize)>> {
    let mut large = Vec::new();
    for (_, tree) in state.stores.iter_mut().filter(|(_, tree)| tree.layers.len() >= FOLD_RUN) {
        let floors = frozen
            .iter()
            .filter(|frozen| frozen.lineage == tree.lineage)
            .map(|frozen| frozen.layers.len());
        let floor = floors.fold(tree.mapped_layers(), usize::max);
        // Above a long chain, half the room is left for the blocks that come while the fold runs.
        let room = tree.layers.room_for_background_work(floor).unwrap_or(0);
        if let Some(from) = tree.layers.due_fold(floor, (room / 2).clamp(2, FOLD_RUN)) {
            let is_large = may_defer && tree.bytes_from(from) > INLINE_BYTES;
            if !is_large || !tree.layers.has_room_for_block() {
                *tree = Arc::new(tree.fold(from, &Stop::default())?);
            } else if tree.layers.has_room_for_background_work() {
                large.push((tree.clone(), from));
            }
        }
        while !tree.layers.has_room_for_block() {
            *tree = Arc::new(tree.fold(tree.layers.forced_fold(floor)?, &Stop::default())?);
        }
    }
    Ok(large)
}
