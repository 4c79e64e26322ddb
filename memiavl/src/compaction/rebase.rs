//! Moves later versions of a tree onto a copy of an earlier one.

use std::sync::Arc;

use super::{forwarding::Forwarding, lockstep::Lockstep};
use crate::{
    Error, Result,
    layer::position_above,
    state::State,
    task::Stop,
    tree::{Tree, copy_onto},
};

/// Trees of one version, each with a copy in other layers that later versions should move onto.
pub(crate) struct Rebase(Vec<Move>);

struct Move {
    original: Arc<Tree>,
    copy: Arc<Tree>,
    /// Where the nodes have gone, if that was noted.
    forwarding: Option<Forwarding>,
}

impl Rebase {
    /// From `original` to `copy`, which are one state in other layers.
    pub(crate) fn between(original: &State, copy: &State) -> Self {
        let moved = original.trees().zip(copy.trees()).filter(|(a, b)| !Arc::ptr_eq(a, b));
        let moves =
            moved.map(|(a, b)| Move { original: a.clone(), copy: b.clone(), forwarding: None });
        Self(moves.collect())
    }

    /// Compacts each tree from the layer beside it.
    pub(super) fn by_compacting(trees: Vec<(Arc<Tree>, usize)>, stop: &Stop) -> Result<Self> {
        let moves = trees.iter().map(|(tree, from)| {
            Move::recorded(tree, tree.lowest(*from), *from, Forwarding::new(*from), stop)
        });
        moves.collect::<Result<_>>().map(Self)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Each tree of `state` that is to move, and how. A deleted store has none.
    fn moves<'a>(&'a self, state: &'a State) -> impl Iterator<Item = (&'a Arc<Tree>, &'a Move)> {
        self.0.iter().filter_map(|way| Some((state.relative_of(&way.original)?, way)))
    }

    /// The trees of `state` that are to move.
    pub(super) fn sources(&self, state: &State) -> Vec<Arc<Tree>> {
        self.moves(state).map(|(live, _)| live.clone()).collect()
    }

    /// What moving `state` would copy at most: the bytes, and the layers of any one tree.
    pub(super) fn backlog(&self, state: &State) -> (u64, usize) {
        self.moves(state).fold((0, 0), |(bytes, layers), (live, way)| {
            let from = way.original.layers.len();
            (bytes + live.bytes_from(from), layers.max(live.layers.len().saturating_sub(from)))
        })
    }

    /// The same moves, brought forward to the later `state`.
    pub(super) fn catch_up(&self, state: &State, stop: &Stop) -> Result<Self> {
        self.moves(state)
            .map(|(live, way)| way.catch_up(live, stop))
            .collect::<Result<_>>()
            .map(Self)
    }

    /// Moves `state` onto the copies. If that fails it stays as it was.
    pub(crate) fn apply(&self, state: &mut State) -> Result<()> {
        let moved = self.catch_up(state, &Stop::NEVER)?;
        for (_, tree) in &mut state.stores {
            if let Some(way) = moved.0.iter().find(|way| Arc::ptr_eq(&way.original, tree)) {
                *tree = way.copy.clone();
            }
        }
        Ok(())
    }
}

impl Move {
    /// Copies the nodes of `tree` from layer `from` up onto `below`, and notes where they go.
    fn recorded(
        tree: &Arc<Tree>,
        below: Tree,
        from: usize,
        earlier: Forwarding,
        stop: &Stop,
    ) -> Result<Self> {
        let mut recorder = earlier.record(&tree.layers, position_above(&below.layers)?);
        let copy = Arc::new(copy_onto(tree, below, from, &mut recorder, stop)?);
        Ok(Self { original: tree.clone(), copy, forwarding: Some(recorder.finish()) })
    }

    /// The move of `live`, which edits have made out of the original.
    fn catch_up(&self, live: &Arc<Tree>, stop: &Stop) -> Result<Self> {
        let Self { original, copy, forwarding } = self;
        let from = original.layers.len();
        let same = live.layers.iter().zip(&original.layers).filter(|(a, b)| Arc::ptr_eq(a, b));
        if same.count() < from {
            return Err(Error::bug("layers were replaced while background work was copying them"));
        }
        if let Some(earlier) = forwarding {
            return Self::recorded(live, Tree::clone(copy), from, earlier.clone(), stop);
        }
        let mut walk = Lockstep::new((&original.layers, original.root), (&copy.layers, copy.root))?;
        let copy = Arc::new(copy_onto(live, Tree::clone(copy), from, &mut walk, stop)?);
        Ok(Self { original: live.clone(), copy, forwarding: None })
    }
}
