//! Moves later versions of a tree onto a copy of an earlier one.

use std::sync::Arc;

use snapshot_format::Version;

use super::{forwarding::Forwarding, lockstep::Lockstep};
use crate::{
    Error, Result,
    layer::position_above,
    state::State,
    task::Stop,
    tree::{Tree, copy_onto},
};

/// Trees of one version, each with a copy in other layers that later versions should move onto.
pub(crate) struct Rebase {
    version: Version,
    moves: Vec<Move>,
}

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
        Self { version: original.version, moves: moves.collect() }
    }

    /// Compacts each tree from the layer beside it.
    pub(super) fn by_compacting(
        version: Version,
        trees: Vec<(Arc<Tree>, usize)>,
        stop: &Stop,
    ) -> Result<Self> {
        let moves = trees.iter().map(|(tree, from)| {
            Move::recorded(tree, tree.lowest(*from), *from, Forwarding::new(*from), stop)
        });
        Ok(Self { version, moves: moves.collect::<Result<_>>()? })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.moves.is_empty()
    }

    /// Makes the layers of the originals stay in place under the next block.
    pub(crate) fn freeze_originals(&self) {
        self.moves.iter().for_each(|way| way.original.layers.freeze());
    }

    /// Each tree of `state` that is to move, and how. A deleted store has none.
    fn moves<'a>(&'a self, state: &'a State) -> impl Iterator<Item = (&'a Arc<Tree>, &'a Move)> {
        self.moves.iter().filter_map(|way| Some((state.relative_of(&way.original)?, way)))
    }

    /// The trees of `state` that are to move.
    pub(super) fn sources(&self, state: &State) -> Vec<Arc<Tree>> {
        self.moves(state).map(|(live, _)| live.clone()).collect()
    }

    /// What moving `state` would copy at most: the bytes, and of how many blocks.
    pub(super) fn backlog(&self, state: &State) -> (u64, Version) {
        let copied =
            |(live, way): (&Arc<Tree>, &Move)| live.copied_bytes_from(way.original.layers.len());
        (self.moves(state).map(copied).sum(), state.version.saturating_sub(self.version))
    }

    /// The same moves, brought forward to the later `state`.
    pub(super) fn catch_up(&self, state: &State, stop: &Stop) -> Result<Self> {
        let moves = self.moves(state).map(|(live, way)| way.catch_up(live, stop));
        Ok(Self { version: state.version, moves: moves.collect::<Result<_>>()? })
    }

    /// Moves `state` onto the copies. If that fails it stays as it was.
    pub(crate) fn apply(&self, state: &mut State) -> Result<()> {
        let moved = self.catch_up(state, &Stop::NEVER)?;
        for (_, tree) in &mut state.stores {
            if let Some(way) = moved.moves.iter().find(|way| Arc::ptr_eq(&way.original, tree)) {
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
        let copy = Arc::new(copy_onto(tree, below, from, &mut recorder, &[], stop)?);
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
        // Where both stand on the same files, the walk does not enter them.
        let lowest = original.layers.first().zip(copy.layers.first());
        let has_new_files = lowest.is_some_and(|(old, new)| !Arc::ptr_eq(old, new));
        let guides: &[&Tree] = if has_new_files { &[original, copy] } else { &[] };
        let copy = Arc::new(copy_onto(live, Tree::clone(copy), from, &mut walk, guides, stop)?);
        Ok(Self { original: live.clone(), copy, forwarding: None })
    }
}
