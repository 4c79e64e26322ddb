use std::sync::Arc;

use super::State;
use crate::{Result, task::Stop, tree::Tree};

/// Trees of one version, each with a copy in other layers that later versions should move onto.
#[derive(Clone, Default)]
pub(crate) struct Rebase {
    pub moves: Vec<(Arc<Tree>, Arc<Tree>)>,
}

impl Rebase {
    /// From `earlier` to `copy`: one state, before and after a fold or graft.
    pub(crate) fn between(earlier: &State, copy: &State) -> Self {
        let moves = earlier.trees().zip(copy.trees()).filter(|(a, b)| !Arc::ptr_eq(a, b));
        Self { moves: moves.map(|(a, b)| (a.clone(), b.clone())).collect() }
    }

    /// Each tree of `state` that can move, with the tree that it extends and that one's copy.
    fn movable<'a>(&'a self, state: &'a State) -> impl Iterator<Item = [&'a Arc<Tree>; 3]> {
        self.moves.iter().filter_map(|(earlier, copy)| {
            let live = state.relative_of(earlier).filter(|live| live.extends(earlier))?;
            Some([live, earlier, copy])
        })
    }

    /// The trees of `state` that a graft would copy from.
    pub(crate) fn sources(&self, state: &State) -> Vec<Arc<Tree>> {
        self.movable(state).map(|[live, ..]| live.clone()).collect()
    }

    /// What grafting `state` would copy at most: the bytes, and the layers of any one tree.
    pub(crate) fn backlog(&self, state: &State) -> (u64, usize) {
        self.movable(state).fold((0, 0), |(bytes, layers), [live, earlier, _]| {
            let from = earlier.layers.len();
            (bytes + live.bytes_from(from), layers.max(live.layers.len() - from))
        })
    }

    /// The same move, brought forward to the later `state`.
    pub(crate) fn catch_up(&self, state: &State, stop: &Stop) -> Result<Self> {
        let moves = self.movable(state).map(|[live, earlier, copy]| {
            Ok((live.clone(), Arc::new(live.graft(earlier, copy, stop)?)))
        });
        Ok(Self { moves: moves.collect::<Result<_>>()? })
    }

    /// Moves `state` onto the copies. If that fails it stays as it was.
    pub(crate) fn graft(&self, state: &mut State) -> Result<()> {
        for (live, copy) in self.catch_up(state, &Stop::default())?.moves {
            let slot = state.stores.iter_mut().find(|(_, tree)| Arc::ptr_eq(tree, &live));
            slot.into_iter().for_each(|(_, tree)| *tree = copy.clone());
        }
        Ok(())
    }
}
