//! Where each node of a block goes in an arena.

use std::hint::select_unpredictable;

use smallvec::{SmallVec, smallvec};

use crate::{
    Error,
    error::BoxResult,
    layer::{LayerPosition, NodeRef, Stack},
};

pub(super) struct Slots {
    /// The block's lowest layer.
    from: usize,
    into: LayerPosition,
    /// Where the branches and the leaves of each layer start in `table`, and where it ends.
    starts: SmallVec<[usize; 3]>,
    table: SmallVec<[u32; 64]>,
}

/// Those of a change or two take no allocation.
pub(crate) type Indexes = SmallVec<[u32; 24]>;

impl Slots {
    /// The slot of a node that has left the tree again. No layer has this index.
    pub(super) const NONE: u32 = u32::MAX;

    /// For a block with `layers` from the position `from` up.
    pub(super) fn of(
        from: usize,
        layers: &Stack,
        replaced: &[NodeRef],
        into: LayerPosition,
    ) -> BoxResult<Self> {
        let (mut starts, mut end) = (SmallVec::new(), 0);
        starts.push(0);
        for extent in layers.iter().map(|layer| layer.extent()) {
            for count in [extent.branches, extent.leaves] {
                end += count;
                starts.push(end);
            }
        }
        let mut slots = Self { from, into, starts, table: smallvec![0; end] };
        for &node in replaced.iter().filter(|node| node.layer() >= from) {
            let range = slots.range(node.layer() - slots.from, node.is_leaf());
            *slots.table[range].get_mut(node.index() as usize).ok_or_else(lost)? = Self::NONE;
        }
        Ok(slots)
    }

    fn range(&self, layer: usize, leaves: bool) -> std::ops::Range<usize> {
        let bounds = self.starts.get(2 * layer + usize::from(leaves)..);
        bounds.and_then(<[_]>::first_chunk).map_or(0..0, |&[start, end]| start..end)
    }

    /// Gives each leaf, or each branch, that is in the tree the next slot. Returns their number.
    #[inline(always)]
    pub(super) fn assign(
        &mut self,
        leaves: bool,
        mut next: impl FnMut() -> BoxResult<u32>,
    ) -> BoxResult<usize> {
        let mut count = 0;
        for layer in 0..self.starts.len() / 2 {
            let range = self.range(layer, leaves);
            for slot in self.table[range].iter_mut().filter(|slot| **slot != Self::NONE) {
                (*slot, count) = (next()?, count + 1);
            }
        }
        Ok(count)
    }

    /// `layer` counts from the block's lowest.
    pub(super) fn of_layer(&self, layer: usize, leaves: bool) -> &[u32] {
        &self.table[self.range(layer, leaves)]
    }

    /// Tells where a node is afterwards. About half of all references lead below the block, in no
    /// order, so this takes no branch for that.
    #[inline(always)]
    pub(super) fn finder(&self) -> impl Fn(NodeRef) -> NodeRef {
        let (from, into, starts, table) = (self.from, self.into, &self.starts[..], &self.table[..]);
        move |node| {
            let moves = node.layer() >= from;
            let array = 2 * node.layer().saturating_sub(from) + usize::from(node.is_leaf());
            let at = starts.get(array).map_or(usize::MAX, |start| start + node.index() as usize);
            let slot = table.get(select_unpredictable(moves, at, 0)).unwrap_or(&Self::NONE);
            select_unpredictable(moves, NodeRef::new(into, node.is_leaf(), *slot), node)
        }
    }

    /// Whether a [`finder`](Self::finder) has found nothing.
    #[inline(always)]
    pub(super) fn is_missing(node: NodeRef) -> bool {
        node.index() == Self::NONE
    }
}

/// The indexes of those of `nodes` that are in the layer at `position`: branches, then leaves.
pub(crate) fn indexes_in(nodes: &[NodeRef], position: usize) -> [Indexes; 2] {
    // The nodes come in no order, so this takes no branch.
    let mut indexes: SmallVec<[u32; 64]> = smallvec![0; nodes.len() + 1];
    let (indexes, mut branches, mut leaves) = (&mut indexes[..], 0, nodes.len());
    for node in nodes {
        let is_there = node.layer() == position;
        (indexes[branches], indexes[leaves]) = (node.index(), node.index());
        branches += usize::from(is_there & !node.is_leaf());
        leaves -= usize::from(is_there & node.is_leaf());
    }
    [&indexes[..branches], &indexes[leaves + 1..]].map(Indexes::from_slice)
}

#[cold]
pub(super) fn lost() -> Box<Error> {
    Box::new(Error::bug("a block refers to a node that it has replaced, or that does not exist"))
}
