//! Copies the nodes still reachable in the top layers into one layer, in post-order.
//! Into memory that drops garbage; into files it is a delta.

use snapshot_format::Version;

use super::{BranchRecord, Extent, LayerPosition, NodeRef, Nodes, PostOrder, Stack, Visit};
use crate::{Error, error::BoxResult, sha::Digest};

/// Takes the nodes of a new layer, and returns the index of each.
pub(crate) trait Sink {
    fn push_leaf(
        &mut self,
        version: Version,
        key: &[u8],
        value: &[u8],
        hash: Digest,
    ) -> BoxResult<u32>;
    fn push_branch(&mut self, branch: &BranchRecord) -> BoxResult<u32>;

    #[inline]
    fn copy_leaf(&mut self, layers: &Stack, node: NodeRef) -> BoxResult<u32> {
        let ((leaf, _), (key, value)) = (layers.leaf(node)?, layers.pair(node)?);
        self.push_leaf(leaf.version.get(), key, value, leaf.hash)
    }
}

/// Tells a copy where the nodes that it does not copy are in the new stack.
pub(crate) trait Relocation {
    /// The root of a subtree and, if known, its first leaf. Subtrees come from left to right.
    fn subtree(&mut self, root: NodeRef) -> BoxResult<(NodeRef, Option<NodeRef>)>;

    /// The first leaf of a subtree for which `subtree` gave none.
    #[inline(always)]
    fn first_leaf(&self, leaf: NodeRef) -> BoxResult<NodeRef> {
        Ok(leaf)
    }

    /// Hears of each node that is copied, with its index in the new layer.
    #[inline(always)]
    fn copied(&mut self, _node: NodeRef, _index: u32) -> BoxResult<()> {
        Ok(())
    }
}

/// The lower layers are the same in the new stack.
pub(crate) struct Unmoved;

impl Relocation for Unmoved {
    #[inline(always)]
    fn subtree(&mut self, root: NodeRef) -> BoxResult<(NodeRef, Option<NodeRef>)> {
        Ok((root, None))
    }
}

/// The nodes that a copy takes. With a node it takes all those above it.
#[derive(Clone, Copy)]
pub(crate) struct CopiedNodes {
    /// The lowest layer that has any.
    pub from: usize,
    /// If this is not 0, the nodes up to this version are left out.
    pub newer_than: Version,
}

impl CopiedNodes {
    pub(crate) fn from_layer(from: usize) -> Self {
        Self { from, newer_than: 0 }
    }

    #[inline(always)]
    pub(crate) fn contains(self, layers: &Stack, node: NodeRef) -> bool {
        node.layer() >= self.from && (self.newer_than == 0 || self.is_newer(layers, node))
    }

    /// One that cannot be read is entered, so that the walk reports it.
    #[inline(never)]
    fn is_newer(self, layers: &Stack, node: NodeRef) -> bool {
        let version = match node.is_leaf() {
            true => layers.leaf(node).map(|(leaf, _)| leaf.version.get()),
            false => layers.branch(node).map(|branch| branch.version),
        };
        !version.is_ok_and(|version| version <= self.newer_than)
    }
}

pub(crate) struct LayerCopy {
    walk: PostOrder,
    copied: CopiedNodes,
    /// The position that the new layer will have.
    into: LayerPosition,
    /// Each finished subtree whose parent is not: its root, and its first leaf if that is known.
    finished: Vec<(NodeRef, Option<NodeRef>)>,
}

impl LayerCopy {
    pub(crate) fn new(
        layers: &Stack,
        root: Option<NodeRef>,
        copied: CopiedNodes,
        into: LayerPosition,
    ) -> Self {
        Self { walk: PostOrder::new(layers, root), copied, into, finished: Vec::new() }
    }

    /// Copies about `budget` bytes, and takes them off it. Returns whether all is copied.
    pub(crate) fn step(
        &mut self,
        layers: &Stack,
        sink: &mut impl Sink,
        relocation: &mut impl Relocation,
        budget: &mut u64,
    ) -> BoxResult<bool> {
        let copied = self.copied;
        while *budget > 0 {
            let visit = self.walk.next(layers, |node| copied.contains(layers, node))?;
            let (subtree, bytes) = match visit {
                None => return Ok(true),
                Some(Visit::Skipped(node)) => (relocation.subtree(node)?, 0),
                Some(Visit::Leaf(node)) => {
                    let (index, (key, value)) = (sink.copy_leaf(layers, node)?, layers.pair(node)?);
                    relocation.copied(node, index)?;
                    let copy = NodeRef::leaf(self.into, index);
                    ((copy, Some(copy)), Extent::of_leaf(key, value).bytes())
                }
                Some(Visit::Branch(node, mut branch)) => {
                    let (Some(right), Some(left)) = (self.finished.pop(), self.finished.pop())
                    else {
                        return Err(Error::bug("a branch was copied before its children").into());
                    };
                    branch.children = [left.0, right.0];
                    branch.key_leaf = match right.1 {
                        Some(first_leaf) => first_leaf,
                        None => relocation.first_leaf(branch.key_leaf)?,
                    };
                    let index =
                        sink.push_branch(&BranchRecord::new(&branch, *layers.hash(node)?))?;
                    relocation.copied(node, index)?;
                    ((NodeRef::branch(self.into, index), left.1), size_of::<BranchRecord>() as u64)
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
