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

/// The place of a layer in its stack, counted from the bottom. It is always below [`MAX_LAYERS`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LayerPosition(u8);

impl LayerPosition {
    /// The lowest layer.
    pub const BOTTOM: Self = Self(0);

    /// `None` if no reference could name a layer there.
    #[inline(always)]
    pub fn new(position: usize) -> Option<Self> {
        u8::try_from(position).ok().filter(|_| position < MAX_LAYERS).map(Self)
    }

    /// How many layers are below it.
    #[inline(always)]
    pub fn get(self) -> usize {
        self.0.into()
    }
}

/// Where a node is: its layer, and its index among that layer's leaves or branches.
///
/// The index is the low 32 bits. The 8 above them are the tag, and the rest are zero.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u64")]
pub struct NodeRef(u64);

impl NodeRef {
    /// The leaf or branch at `index` of `layer`.
    #[inline(always)]
    pub fn new(layer: LayerPosition, is_leaf: bool, index: u32) -> Self {
        Self::from_parts(layer.0 << 1 | u8::from(is_leaf), index)
    }

    /// The leaf at `index` of `layer`.
    #[inline(always)]
    pub fn leaf(layer: LayerPosition, index: u32) -> Self {
        Self::new(layer, true, index)
    }

    /// The branch at `index` of `layer`.
    #[inline(always)]
    pub fn branch(layer: LayerPosition, index: u32) -> Self {
        Self::new(layer, false, index)
    }

    /// The layer, for making other references into it.
    #[inline(always)]
    pub fn position(self) -> LayerPosition {
        LayerPosition(self.tag() >> 1)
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
        (self.0 & 0xffff_ffff) as u32
    }

    #[inline(always)]
    fn from_parts(tag: u8, index: u32) -> Self {
        Self(u64::from(tag) << 32 | u64::from(index))
    }

    #[inline(always)]
    fn tag(self) -> u8 {
        (self.0 >> 32 & 0xff) as u8
    }
}

impl TryFrom<u64> for NodeRef {
    type Error = &'static str;

    fn try_from(bits: u64) -> Result<Self, Self::Error> {
        if bits >> 40 == 0 { Ok(Self(bits)) } else { Err("a root is in a layer that cannot exist") }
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

    /// Both children and the key leaf.
    #[inline(always)]
    pub fn links(&self) -> [NodeRef; 3] {
        [self.link(0), self.link(1), self.link(KEY_LEAF)]
    }

    /// Replaces both children and the key leaf.
    #[inline(always)]
    pub fn set_links(&mut self, links: [NodeRef; 3]) {
        (0..=KEY_LEAF).for_each(|slot| self.set_link(slot, links[slot]));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn last_position_survives_a_record_and_the_next_cannot_be_made() {
        let node = NodeRef::leaf(LayerPosition::new(MAX_LAYERS - 1).unwrap(), u32::MAX);
        let mut record = <BranchRecord as zerocopy::FromZeros>::new_zeroed();
        record.set_child(true, node);
        let read = record.branch().children[1];
        assert_eq!((read.layer(), read.is_leaf(), read.index()), (MAX_LAYERS - 1, true, u32::MAX));
        assert_eq!(NodeRef::try_from(node.0), Ok(node));

        assert!(NodeRef::try_from(node.0 + 1).is_err());
        assert_eq!([MAX_LAYERS, 256].map(LayerPosition::new), [None, None]);
    }
}
