//! Where compactions have put each node of a tree. A rebase then looks a reference up, where walking
//! two trees in step would wait for memory at every node.

use std::sync::Arc;

use crate::{
    Error,
    error::BoxResult,
    layer::{LayerPosition, NodeRef, Relocation, Stack},
};

/// One table for each copied layer, from the layer `from` up.
#[derive(Clone)]
pub(super) struct Forwarding {
    from: usize,
    tables: Vec<Arc<Table>>,
}

struct Table {
    /// The layer that took the nodes.
    into: LayerPosition,
    /// For each branch, and for each leaf: its new index plus one, or 0 if it was not copied.
    indexes: [Vec<u32>; 2],
}

/// Follows the moves of earlier copies, and notes those of one more.
pub(super) struct Recorder {
    earlier: Forwarding,
    tables: Vec<Table>,
}

impl Forwarding {
    /// Nothing has moved yet, and nothing below the layer `from` will.
    pub(super) fn new(from: usize) -> Self {
        Self { from, tables: Vec::new() }
    }

    /// The first layer that has not been copied.
    fn end(&self) -> usize {
        self.from + self.tables.len()
    }

    /// For a copy of all further `layers` into the layer `into`.
    pub(super) fn record(self, layers: &Stack, into: LayerPosition) -> Recorder {
        let tables = layers.iter().skip(self.end()).map(|layer| {
            let extent = layer.extent();
            Table { into, indexes: [extent.branches, extent.leaves].map(|len| vec![0; len]) }
        });
        Recorder { tables: tables.collect(), earlier: self }
    }

    /// Where a node that a later layer refers to is now.
    #[inline(always)]
    fn find(&self, node: NodeRef) -> BoxResult<NodeRef> {
        let Some(table) = node.layer().checked_sub(self.from) else { return Ok(node) };
        let moved = self.tables.get(table).and_then(|table| {
            let noted = table.indexes[usize::from(node.is_leaf())].get(node.index() as usize)?;
            Some(NodeRef::new(table.into, node.is_leaf(), noted.checked_sub(1)?))
        });
        moved.ok_or_else(|| untracked(node))
    }
}

#[cold]
fn untracked(node: NodeRef) -> Box<Error> {
    Box::new(Error::bug(format!("a compaction has lost track of {node:?}")))
}

impl Recorder {
    /// All the moves, once all is copied.
    pub(super) fn finish(mut self) -> Forwarding {
        self.earlier.tables.extend(self.tables.into_iter().map(Arc::new));
        self.earlier
    }
}

impl Relocation for Recorder {
    #[inline(always)]
    fn subtree(&mut self, root: NodeRef) -> BoxResult<(NodeRef, Option<NodeRef>)> {
        Ok((self.earlier.find(root)?, None))
    }

    #[inline(always)]
    fn first_leaf(&self, leaf: NodeRef) -> BoxResult<NodeRef> {
        self.earlier.find(leaf)
    }

    #[inline(always)]
    fn copied(&mut self, node: NodeRef, index: u32) -> BoxResult<()> {
        let table = node.layer().checked_sub(self.earlier.end());
        let slot = table.and_then(|table| self.tables.get_mut(table)).and_then(|table| {
            table.indexes[usize::from(node.is_leaf())].get_mut(node.index() as usize)
        });
        let (slot, noted) = slot.zip(index.checked_add(1)).ok_or_else(|| untracked(node))?;
        *slot = noted;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layer::{Layer, Sink, UNHASHED};

    #[test]
    fn node_that_was_not_copied_is_an_error_and_not_the_first_node() {
        let mut layer = Layer::default();
        (0..2).for_each(|key| _ = layer.push_leaf(1, &[key], b"", UNHASHED).unwrap());
        let [bottom, above] = [0, 1].map(|position| LayerPosition::new(position).unwrap());
        let mut recorder = Forwarding::new(0).record(&[Arc::new(layer)], bottom);
        recorder.copied(NodeRef::leaf(bottom, 1), 0).unwrap();
        let strangers =
            [NodeRef::leaf(bottom, 2), NodeRef::branch(bottom, 0), NodeRef::leaf(above, 0)];
        assert!(strangers.iter().all(|&node| recorder.copied(node, 1).is_err()));

        let forwarding = recorder.finish();
        assert_eq!(forwarding.find(NodeRef::leaf(bottom, 1)).unwrap(), NodeRef::leaf(bottom, 0));
        for node in strangers.into_iter().chain([NodeRef::leaf(bottom, 0)]) {
            assert!(matches!(*forwarding.find(node).unwrap_err(), Error::Internal { .. }));
        }
    }
}
