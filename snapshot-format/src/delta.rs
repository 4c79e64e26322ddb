//! The branches of a delta, which name their children. Memory layers use the same records.

use std::fmt;

use serde::{Deserialize, Serialize};
use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned,
    little_endian::{U32, U64},
};

use crate::{Version, probe::Probe};

/// A [`NodeRef`] has seven bits for its layer.
pub const MAX_LAYERS: usize = 128;

/// Where a node is: its layer, counted from the bottom, and its index among that layer's leaves
/// or branches.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRef(u64);

impl NodeRef {
    /// The leaf or branch at `index` of `layer`.
    #[inline(always)]
    pub fn new(layer: usize, is_leaf: bool, index: u32) -> Self {
        Self::from_parts((layer as u8) << 1 | u8::from(is_leaf), index)
    }

    /// The leaf at `index` of `layer`.
    #[inline(always)]
    pub fn leaf(layer: usize, index: u32) -> Self {
        Self::new(layer, true, index)
    }

    /// The branch at `index` of `layer`.
    #[inline(always)]
    pub fn branch(layer: usize, index: u32) -> Self {
        Self::new(layer, false, index)
    }

    /// The layer, 0 being the lowest.
    #[inline(always)]
    pub fn layer(self) -> usize {
        (self.0 >> 33) as usize
    }

    /// Whether the index counts leaves.
    #[inline(always)]
    pub fn is_leaf(self) -> bool {
        self.tag() & 1 == 1
    }

    /// The index within the layer.
    #[inline(always)]
    pub fn index(self) -> u32 {
        self.0 as u32
    }

    #[inline(always)]
    fn from_parts(tag: u8, index: u32) -> Self {
        Self(u64::from(tag) << 32 | u64::from(index))
    }

    #[inline(always)]
    fn tag(self) -> u8 {
        (self.0 >> 32) as u8
    }
}

impl fmt::Debug for NodeRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if self.is_leaf() { "leaf" } else { "branch" };
        write!(f, "{kind} {} of layer {}", self.index(), self.layer())
    }
}

/// A branch without its hash, whichever layout it was read from.
#[derive(Debug, Clone, Copy)]
pub struct Branch {
    /// Part of the routing key.
    pub probe: Probe,
    /// Left, then right.
    pub children: [NodeRef; 2],
    /// The first leaf of the right subtree, which holds the routing key.
    pub key_leaf: NodeRef,
    /// One more than the height of the taller child.
    pub height: u8,
    /// The version that last changed the subtree.
    pub version: Version,
    /// The number of leaves below.
    pub size: u32,
}

/// One record of `branches`: a cache line.
#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
#[allow(missing_docs)] // The fields are those of `Branch`.
pub struct BranchRecord {
    pub probe: U64,
    // Left child, right child, key leaf.
    indexes: [U32; 3],
    tags: [u8; 3],
    pub height: u8,
    pub version: U32,
    pub size: U32,
    pub hash: [u8; 32],
}

const KEY_LEAF: usize = 2;

impl BranchRecord {
    /// The record of `branch`.
    #[inline(always)]
    pub fn new(branch: &Branch, hash: [u8; 32]) -> Self {
        let links = [branch.children[0], branch.children[1], branch.key_leaf];
        Self {
            probe: branch.probe.0.into(),
            indexes: links.map(|node| node.index().into()),
            tags: links.map(NodeRef::tag),
            height: branch.height,
            version: branch.version.into(),
            size: branch.size.into(),
            hash,
        }
    }

    /// The fields, decoded.
    #[inline(always)]
    pub fn branch(&self) -> Branch {
        Branch {
            probe: Probe(self.probe.get()),
            children: [self.link(0), self.link(1)],
            key_leaf: self.link(KEY_LEAF),
            height: self.height,
            version: self.version.get(),
            size: self.size.get(),
        }
    }

    /// Replaces the right child, or the left one.
    #[inline(always)]
    pub fn set_child(&mut self, right: bool, node: NodeRef) {
        self.set_link(usize::from(right), node);
    }

    /// Replaces the leaf that holds the routing key.
    #[inline(always)]
    pub fn set_key_leaf(&mut self, leaf: NodeRef) {
        self.set_link(KEY_LEAF, leaf);
    }

    /// Adds to the indexes that point into `layer`: `by[0]` for branches, `by[1]` for leaves.
    #[inline(always)]
    pub fn shift_links(&mut self, layer: usize, by: [u32; 2]) {
        for (index, tag) in self.indexes.iter_mut().zip(self.tags) {
            let inside = u32::from(usize::from(tag >> 1) == layer);
            *index = index.get().wrapping_add(inside * by[usize::from(tag & 1)]).into();
        }
    }

    #[inline(always)]
    fn link(&self, slot: usize) -> NodeRef {
        NodeRef::from_parts(self.tags[slot], self.indexes[slot].get())
    }

    #[inline(always)]
    fn set_link(&mut self, slot: usize, node: NodeRef) {
        self.indexes[slot] = node.index().into();
        self.tags[slot] = node.tag();
    }
}
