//! Copies the nodes still reachable in the top layers into one layer, in post-order.
//! Into memory that drops garbage; into files it is an incremental snapshot.

use snapshot_format::Version;

use super::{
    BranchRecord, Forwarding, LayerPosition, NodeRef, Nodes, PostOrder, Read, Stack, Twin, Visit,
    forwarding::Table,
};
use crate::sha::Digest;

/// Takes the nodes of a new layer, and returns the index of each.
pub(crate) trait Sink {
    fn push_leaf(&mut self, version: Version, key: &[u8], value: &[u8], hash: Digest) -> Read<u32>;
    fn push_branch(&mut self, branch: &BranchRecord) -> Read<u32>;
}

pub(crate) struct Fold {
    walk: PostOrder,
    /// The lowest layer that is copied.
    from: usize,
    /// The position that the new layer will have.
    into: LayerPosition,
    /// Each finished subtree whose parent is not: its root, and its first leaf if that has moved.
    finished: Vec<(NodeRef, Option<NodeRef>)>,
    /// Where the layers below `from` have gone, if they have been folded too.
    forwarding: Option<Forwarding>,
    /// With `forwarding`, one for each layer that is copied.
    tables: Vec<Table>,
}

impl Fold {
    pub(crate) fn new(
        layers: &Stack,
        root: Option<NodeRef>,
        from: usize,
        into: LayerPosition,
    ) -> Self {
        let walk = PostOrder::new(layers, root);
        Self { walk, from, into, finished: Vec::new(), forwarding: None, tables: Vec::new() }
    }

    /// Follows the moves that earlier folds have made, and notes its own.
    pub(crate) fn forward(&mut self, layers: &Stack, earlier: Forwarding) {
        self.tables =
            layers[self.from..].iter().map(|layer| Table::new(layer, self.into)).collect();
        self.forwarding = Some(earlier);
    }

    /// All those moves, once all is copied.
    pub(crate) fn into_forwarding(self) -> Option<Forwarding> {
        let mut forwarding = self.forwarding?;
        forwarding.extend(self.tables);
        Some(forwarding)
    }

    #[inline(always)]
    fn redirect(&self, node: NodeRef) -> NodeRef {
        self.forwarding.as_ref().map_or(node, |earlier| earlier.redirect(node))
    }

    #[inline(always)]
    fn note(&mut self, node: NodeRef, index: u32) -> NodeRef {
        if let Some(table) = self.tables.get_mut(node.layer() - self.from) {
            table.record(node, index);
        }
        NodeRef::new(self.into, node.is_leaf(), index)
    }

    /// Copies about `budget` bytes, and takes them off it. Returns whether all is copied.
    /// With a `twin`, references to the layers that are not copied are redirected to it.
    pub(crate) fn step(
        &mut self,
        layers: &Stack,
        sink: &mut impl Sink,
        mut twin: Option<&mut Twin<'_>>,
        budget: &mut u64,
    ) -> Read<bool> {
        let from = self.from;
        while *budget > 0 {
            let (subtree, bytes) = match self.walk.next(layers, |node| node.layer() >= from)? {
                None => return Ok(true),
                Some(Visit::Skipped(node)) => match &mut twin {
                    Some(twin) => (twin.find(node)?, 0),
                    None => ((self.redirect(node), None), 0),
                },
                Some(Visit::Leaf(node)) => {
                    let ((leaf, _), (key, value)) = (layers.leaf(node)?, layers.pair(node)?);
                    let index = sink.push_leaf(leaf.version.get(), key, value, leaf.hash)?;
                    let copy = self.note(node, index);
                    let extent = super::Extent::of_leaf(key, value);
                    ((copy, Some(copy)), extent.bytes())
                }
                Some(Visit::Branch(node, mut branch)) => {
                    let (Some(right), Some(left)) = (self.finished.pop(), self.finished.pop())
                    else {
                        return Err(layers.damaged(node, "has lost its children"));
                    };
                    branch.children = [left.0, right.0];
                    branch.key_leaf = right.1.unwrap_or_else(|| self.redirect(branch.key_leaf));
                    let index =
                        sink.push_branch(&BranchRecord::new(&branch, *layers.hash(node)?))?;
                    ((self.note(node, index), left.1), size_of::<BranchRecord>() as u64)
                }
            };
            self.finished.push(subtree);
            *budget = budget.saturating_sub(bytes);
        }
        Ok(false)
    }

    /// The root in the new stack, once all is copied.
    pub(crate) fn root(&self) -> Option<NodeRef> {
        self.finished.last().map(|&(root, _)| root)
    }
}
