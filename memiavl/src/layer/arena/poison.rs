//! Finds reads of an arena's freed slots in tests. To AddressSanitizer those are memory in use.

use crate::{sha::Digest, simulation};

/// Fills a freed record. No node has this as its hash.
pub(super) const POISON: u8 = 0xa5;

#[inline(always)]
pub(super) fn is_on() -> bool {
    cfg!(test) || simulation::is_running()
}

/// Whether the record with this hash may be read. The simulation fails if not, also when the
/// caller ignores errors.
#[inline(always)]
pub(crate) fn is_live(hash: &Digest) -> bool {
    let is_freed = is_on() && *hash == [POISON; size_of::<Digest>()];
    if is_freed {
        simulation::violate("a freed slot of an arena was read");
    }
    !is_freed
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use snapshot_format::probe::Probe;

    use crate::{
        layer::{Branch, BranchRecord, Layer, LayerStack, NodeRef, Nodes, Sink, position_above},
        workers::Workers,
    };

    /// Commits a block that replaces all three nodes of the tree, and returns the new ones.
    fn replace(stack: &mut LayerStack, old: &[NodeRef]) -> [NodeRef; 3] {
        let (mut layer, from) = (Layer::default(), stack.len());
        let position = position_above(stack).unwrap();
        let children = [b"a", b"b"]
            .map(|key| NodeRef::leaf(position, layer.push_leaf(1, key, b"", [1; 32]).unwrap()));
        let (probe, key_leaf) = (Probe::UNKNOWN, children[1]);
        let branch = Branch { probe, children, key_leaf, height: 1, version: 1, size: 2 };
        let root = layer.push_branch(&BranchRecord::new(&branch, [1; 32])).unwrap();
        stack.push(Arc::new(layer)).unwrap();
        let root = Some(NodeRef::branch(position, root));
        let root = stack.absorb(from, root, old, Workers { threads: false }).unwrap().unwrap();
        let [left, right] = stack.branch(root).unwrap().children;
        [root, left, right]
    }

    #[test]
    fn slot_cannot_be_read_from_the_time_that_it_is_free() {
        let mut stack = LayerStack::default();
        let mut blocks = vec![replace(&mut stack, &[])];
        let held = stack.clone();
        for last in 0..5 {
            blocks.push(replace(&mut stack, &blocks[last]));
        }
        assert!(blocks.iter().flatten().all(|&node| stack.hash(node).is_ok()));
        drop(held);
        let live = replace(&mut stack, &blocks[5]);
        let [root, leaf, _] = blocks[4];
        assert!(stack.branch(root).is_err() && stack.pair(leaf).is_err());
        assert!(stack.hash(root).is_err() && stack.hash(leaf).is_err());
        assert!(live.iter().all(|&node| stack.hash(node).is_ok()));
    }
}
