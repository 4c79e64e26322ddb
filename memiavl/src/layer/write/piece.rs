//! A small part of a tree, read into a list so that it can be checked and encoded in the cache.

use snapshot_format::Version;

use super::verbatim::Verbatim;
use crate::{
    error::BoxResult,
    layer::{Branch, LayerPosition, MAX_DEPTH, NodeRef, Nodes, ReadAhead, Stack},
    sha::Digest,
};

/// A subtree, and the branches that follow it in post-order before the next leaf.
pub(super) struct Piece {
    pub root: NodeRef,
    pub keys: u32,
    pub above: Vec<NodeRef>,
}

pub(crate) enum PieceNode<'a> {
    Leaf(PieceLeaf<'a>),
    Branch(PieceBranch<'a>),
    /// A whole subtree of the full layer.
    Verbatim(Box<Verbatim<'a>>),
}

pub(crate) struct PieceLeaf<'a> {
    pub at: NodeRef,
    pub version: Version,
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub hash: &'a Digest,
}

/// Its height and size agree with those of its children.
pub(crate) struct PieceBranch<'a> {
    pub at: NodeRef,
    pub branch: Branch,
    pub hash: &'a Digest,
    pub is_balanced: bool,
    /// The first leaf below its right child, which `key_leaf` should be.
    pub right_first: NodeRef,
}

/// The nodes of a piece, in post-order.
pub(crate) struct PieceNodes<'a> {
    pub layers: &'a Stack,
    pub nodes: Vec<PieceNode<'a>>,
    /// How many of the last nodes are above the subtree.
    pub above: usize,
    /// The bytes of the keys and values.
    pub pair_bytes: u64,
    /// The fewest keys that are taken verbatim.
    verbatim_from: u32,
}

/// A node, and its record if it is a branch.
pub(super) type Loaded = (NodeRef, Option<Branch>);

#[inline(always)]
pub(super) fn load(layers: &Stack, node: NodeRef) -> BoxResult<Loaded> {
    Ok((node, if node.is_leaf() { None } else { Some(layers.branch(node)?) }))
}

#[inline(always)]
fn height_and_size((_, branch): &Loaded) -> (u8, u32) {
    branch.as_ref().map_or((0, 1), |branch| (branch.height, branch.size))
}

/// A walk through these ends, and meets no more leaves than the root's size, whatever the damage.
#[inline(always)]
pub(super) fn children(layers: &Stack, node: NodeRef, branch: &Branch) -> BoxResult<[Loaded; 2]> {
    let children = [load(layers, branch.children[0])?, load(layers, branch.children[1])?];
    let (left, right) = (height_and_size(&children[0]), height_and_size(&children[1]));
    if left.1 == 0 || right.1 == 0 || left.1.checked_add(right.1) != Some(branch.size) {
        return Err(layers.damaged(node, "has a size that is not the sum of its children's sizes"));
    }
    let height = usize::from(branch.height);
    if height != usize::from(left.0.max(right.0)) + 1 || height > MAX_DEPTH {
        return Err(layers.damaged(node, "has the wrong height"));
    }
    Ok(children)
}

impl Piece {
    pub(super) fn read<'a>(
        &self,
        layers: &'a Stack,
        verbatim_from: u32,
    ) -> BoxResult<PieceNodes<'a>> {
        let count = 2 * self.keys as usize;
        // The processor follows the full layer by itself.
        layers.preload_subtree(self.root, &mut vec![self.root; count], |layer| !layer.is_full());
        let (nodes, above) = (Vec::with_capacity(count + self.above.len()), self.above.len());
        let mut read = PieceNodes { layers, nodes, above, pair_bytes: 0, verbatim_from };
        read.push_subtree(&load(layers, self.root)?)?;
        for &node in &self.above {
            let branch = layers.branch(node)?;
            let children = children(layers, node, &branch)?;
            read.push_branch(node, branch, &children, layers.edge_leaf(children[1].0, false)?)?;
        }
        Ok(read)
    }
}

impl<'a> PieceNodes<'a> {
    /// Returns its first leaf.
    #[inline(always)]
    fn push_subtree(&mut self, &(at, ref branch): &Loaded) -> BoxResult<NodeRef> {
        if let Some(branch) = branch {
            return self.push_below(at, branch);
        }
        let ((leaf, _), (key, value)) = (self.layers.leaf(at)?, self.layers.pair(at)?);
        let (version, hash) = (leaf.version.get(), &leaf.hash);
        self.pair_bytes += (key.len() + value.len()) as u64;
        self.nodes.push(PieceNode::Leaf(PieceLeaf { at, version, key, value, hash }));
        Ok(at)
    }

    fn push_below(&mut self, at: NodeRef, branch: &Branch) -> BoxResult<NodeRef> {
        let layers = self.layers;
        if branch.size >= self.verbatim_from
            && let Some(base) =
                layers.layer(at.layer()).filter(|it| it.is_full() && it.is_indexed())
        {
            let whole = Verbatim::below(base, at.index(), branch.probe.skip());
            let whole =
                whole.ok_or_else(|| layers.damaged(at, "covers nodes that do not exist"))?;
            let first = NodeRef::leaf(at.position(), whole.first_leaf);
            self.pair_bytes += whole.kvs.len() as u64;
            self.nodes.push(PieceNode::Verbatim(Box::new(whole)));
            return Ok(first);
        }
        let children = children(layers, at, branch)?;
        let first = self.push_subtree(&children[0])?;
        let right_first = self.push_subtree(&children[1])?;
        self.push_branch(at, *branch, &children, right_first)?;
        Ok(first)
    }

    #[inline(always)]
    fn push_branch(
        &mut self,
        at: NodeRef,
        branch: Branch,
        [left, right]: &[Loaded; 2],
        right_first: NodeRef,
    ) -> BoxResult<()> {
        let is_balanced = height_and_size(left).0.abs_diff(height_and_size(right).0) < 2;
        let hash = self.layers.hash(at)?;
        let branch = PieceBranch { at, branch, hash, is_balanced, right_first };
        self.nodes.push(PieceNode::Branch(branch));
        Ok(())
    }

    pub(super) fn pass(&self, ahead: &mut ReadAhead) {
        for node in &self.nodes {
            match node {
                PieceNode::Leaf(PieceLeaf { at, .. })
                | PieceNode::Branch(PieceBranch { at, .. }) => {
                    ahead.pass(self.layers, *at);
                }
                PieceNode::Verbatim(whole) => {
                    let first = NodeRef::leaf(LayerPosition::BOTTOM, whole.first_leaf);
                    let count = whole.leaves.len().try_into().unwrap_or(u32::MAX);
                    ahead.pass_leaves(self.layers, first, count, true);
                }
            }
        }
    }

    /// The subtree, and the branches above it.
    pub(super) fn split(&self) -> (&[PieceNode<'a>], impl Iterator<Item = &PieceBranch<'a>>) {
        let (subtree, above) = self.nodes.split_at(self.nodes.len() - self.above);
        (subtree, above.iter().filter_map(PieceNode::as_branch))
    }

    pub(super) fn leaves(&self) -> impl Iterator<Item = &PieceLeaf<'a>> {
        self.nodes.iter().filter_map(|node| match node {
            PieceNode::Leaf(leaf) => Some(leaf),
            _ => None,
        })
    }

    pub(super) fn branches(&self) -> impl Iterator<Item = &PieceBranch<'a>> {
        self.nodes.iter().filter_map(PieceNode::as_branch)
    }
}

impl<'a> PieceNode<'a> {
    fn as_branch(&self) -> Option<&PieceBranch<'a>> {
        match self {
            Self::Branch(branch) => Some(branch),
            _ => None,
        }
    }
}
