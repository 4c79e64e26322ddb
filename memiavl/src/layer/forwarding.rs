//! Where folds have put each node of a tree. Grafting then looks a reference up, where walking two
//! trees in step would wait for memory at every node.

use std::sync::Arc;

use super::{Layer, LayerPosition, NodeRef};

/// One table for each folded layer, from the layer `from` up.
#[derive(Clone)]
pub(crate) struct Forwarding {
    from: usize,
    tables: Vec<Arc<Table>>,
}

pub(super) struct Table {
    /// The position of the layer that took the nodes.
    into: LayerPosition,
    /// The new index of each branch, and of each leaf.
    indexes: [Vec<u32>; 2],
}

impl Table {
    pub(super) fn new(layer: &Layer, into: LayerPosition) -> Self {
        let extent = layer.extent();
        Self { into, indexes: [extent.branches, extent.leaves].map(|len| vec![0; len]) }
    }

    #[inline(always)]
    pub(super) fn record(&mut self, node: NodeRef, index: u32) {
        let slot = self.indexes[usize::from(node.is_leaf())].get_mut(node.index() as usize);
        slot.into_iter().for_each(|slot| *slot = index);
    }
}

impl Forwarding {
    /// Nothing has moved yet, and nothing below the layer `from` will.
    pub(crate) fn new(from: usize) -> Self {
        Self { from, tables: Vec::new() }
    }

    /// Adds the tables of the next layers.
    pub(super) fn extend(&mut self, tables: Vec<Table>) {
        self.tables.extend(tables.into_iter().map(Arc::new));
    }

    /// Where a node that a later layer refers to is now.
    #[inline(always)]
    pub(super) fn redirect(&self, node: NodeRef) -> NodeRef {
        self.tables.get(node.layer().wrapping_sub(self.from)).map_or(node, |table| {
            let moved = table.indexes[usize::from(node.is_leaf())].get(node.index() as usize);
            NodeRef::new(table.into, node.is_leaf(), moved.copied().unwrap_or(u32::MAX))
        })
    }
}
