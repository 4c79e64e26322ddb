use std::sync::Arc;

use super::State;
use crate::{Result, layer::Forwarding, task::Stop, tree::Tree};

/// Trees of one version, each with a copy in other layers that later versions should move onto.
#[derive(Clone, Default)]
pub(crate) struct Rebase(Vec<Move>);

#[derive(Clone)]
struct Move {
    earlier: Arc<Tree>,
    copy: Arc<Tree>,
    forwarding: Option<Forwarding>,
}

impl Rebase {
    /// From `earlier` to `copy`: one state, before and after a fold or graft.
    pub(crate) fn between(earlier: &State, copy: &State) -> Self {
        let moved = earlier.trees().zip(copy.trees()).filter(|(a, b)| !Arc::ptr_eq(a, b));
        Self(
            moved
                .map(|(a, b)| Move { earlier: a.clone(), copy: b.clone(), forwarding: None })
                .collect(),
        )
    }

    /// Folds each tree from the layer beside it.
    pub(crate) fn by_folding(trees: Vec<(Arc<Tree>, usize)>, stop: &Stop) -> Result<Self> {
        let moves = trees.into_iter().map(|(earlier, from)| {
            let (copy, forwarding) = earlier.fold_and_forward(from, stop)?;
            Ok(Move { earlier, copy: Arc::new(copy), forwarding })
        });
        moves.collect::<Result<_>>().map(Self)
    }

    /// Each tree of `state` that can move, and how.
    fn movable<'a>(&'a self, state: &'a State) -> impl Iterator<Item = (&'a Arc<Tree>, &'a Move)> {
        self.0.iter().filter_map(|way| {
            Some((state.relative_of(&way.earlier).filter(|live| live.extends(&way.earlier))?, way))
        })
    }

    /// The trees of `state` that a graft would copy from.
    pub(crate) fn sources(&self, state: &State) -> Vec<Arc<Tree>> {
        self.movable(state).map(|(live, _)| live.clone()).collect()
    }

    /// What grafting `state` would copy at most: the bytes, and the layers of any one tree.
    pub(crate) fn backlog(&self, state: &State) -> (u64, usize) {
        self.movable(state).fold((0, 0), |(bytes, layers), (live, way)| {
            let from = way.earlier.layers.len();
            (bytes + live.bytes_from(from), layers.max(live.layers.len() - from))
        })
    }

    /// The same move, brought forward to the later `state`.
    pub(crate) fn catch_up(&self, state: &State, stop: &Stop) -> Result<Self> {
        let moves = self.movable(state).map(|(live, way)| {
            let (copy, forwarding) =
                live.graft(&way.earlier, &way.copy, way.forwarding.clone(), stop)?;
            Ok(Move { earlier: live.clone(), copy: Arc::new(copy), forwarding })
        });
        moves.collect::<Result<_>>().map(Self)
    }

    /// Moves `state` onto the copies. If that fails it stays as it was.
    pub(crate) fn graft(&self, state: &mut State) -> Result<()> {
        for Move { earlier: live, copy, .. } in self.catch_up(state, &Stop::default())?.0 {
            let slot = state.stores.iter_mut().find(|(_, tree)| Arc::ptr_eq(tree, &live));
            slot.into_iter().for_each(|(_, tree)| *tree = copy.clone());
        }
        Ok(())
    }
}
