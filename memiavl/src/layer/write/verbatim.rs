use snapshot_format::{
    full::{LeafRecord, NodeRecord},
    index::IndexRecord,
};
use zerocopy::FromBytes;

use crate::layer::{Layer, byte_offset};

/// A subtree of a full layer: one range of each file.
pub(crate) struct Verbatim<'a> {
    pub(super) nodes: &'a [NodeRecord],
    pub(super) index: &'a [IndexRecord],
    pub(super) leaves: &'a [LeafRecord],
    pub(super) kvs: &'a [u8],
    pub(super) first_key: &'a [u8],
    pub(super) first_leaf: u32,
    pub(super) first_offset: u64,
    pub(super) pre_trees: u8,
    /// How many bytes all its keys share, or at least those that its probe skips.
    pub(super) shared: usize,
}

impl<'a> Verbatim<'a> {
    pub(super) fn below(layer: &'a Layer, index: u32, shared: usize) -> Option<Self> {
        let root = layer.go_node(index)?;
        let (first_leaf, last_leaf) = root.leaf_span(index);
        let leaves = <[LeafRecord]>::ref_from_bytes(&layer.leaves).ok()?;
        let leaves = leaves.get(first_leaf as usize..=last_leaf as usize)?;
        let end = index as usize + 1;
        let start = end.checked_sub(leaves.len().checked_sub(1)?)?;
        let (first, last) = (leaves.first()?, leaves.last()?);
        let first_offset = first.offset.get();
        Some(Self {
            nodes: <[NodeRecord]>::ref_from_bytes(&layer.branches).ok()?.get(start..end)?,
            index: <[IndexRecord]>::ref_from_bytes(&layer.index).ok()?.get(start..end)?,
            leaves,
            kvs: layer
                .kvs
                .get(byte_offset(first_offset)..byte_offset(last.pair_end(&layer.kvs)?))?,
            first_key: first.key(&layer.kvs)?,
            first_leaf,
            first_offset,
            pre_trees: root.pre_trees,
            shared,
        })
    }
}
