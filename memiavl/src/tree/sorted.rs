//! Builds in one pass the tree that setting keys in ascending order gives, as a genesis block does.

use snapshot_format::{
    Version,
    full::LeafRecord,
    probe::{Probe, common_prefix},
};

use super::batch::Edit;
use crate::error::BoxResult;
use crate::{
    Error,
    layer::{Branch, BranchRecord, Layer, LayerPosition, NodeRef, UNHASHED},
};

/// Whether all edits set keys in ascending order, with this stamp.
pub(super) fn are_ascending_sets<'a>(
    mut edits: impl Iterator<Item = Edit<'a>>,
    stamp: Version,
) -> bool {
    let mut last = None;
    edits.all(|edit| {
        !edit.is_removal() && edit.stamp == stamp && last.replace(edit.key) < Some(edit.key)
    })
}

pub(super) struct SortedBuilder<'a, E> {
    pub edits: E,
    pub open: &'a mut Layer,
    /// The position of `open` in its stack.
    pub position: LayerPosition,
    pub stamp: Version,
}

pub(super) struct Built<'a> {
    pub root: NodeRef,
    height: u8,
    first_leaf: NodeRef,
    first_key: &'a [u8],
    last_key: &'a [u8],
}

/// Only the right edge ever rotates. That leaves each left subtree perfect, and doubles it as soon
/// as its sibling would have more than twice its keys.
fn left_size(size: u32) -> u32 {
    1 << (2 * (u64::from(size) - 1) / 3).max(1).ilog2()
}

impl<'a, E: Iterator<Item = Edit<'a>>> SortedBuilder<'_, E> {
    /// The subtree of the next `size` keys.
    pub(super) fn build(&mut self, size: u32) -> BoxResult<Built<'a>> {
        if size == 1 {
            let set = self.edits.next().ok_or_else(|| Error::bug("a journal is cut short"))?;
            let leaf = LeafRecord::new(self.stamp, set.key, set.offset, UNHASHED);
            let index = self.open.push_leaf_record(&leaf)?;
            let (leaf, key) = (NodeRef::leaf(self.position, index), set.key);
            return Ok(Built {
                root: leaf,
                height: 0,
                first_leaf: leaf,
                first_key: key,
                last_key: key,
            });
        }
        let (left, right) = (self.build(left_size(size))?, self.build(size - left_size(size))?);
        let branch = Branch {
            probe: Probe::new(right.first_key, common_prefix(left.first_key, right.last_key)),
            children: [left.root, right.root],
            key_leaf: right.first_leaf,
            height: left.height.max(right.height) + 1,
            version: self.stamp,
            size,
        };
        let index = self.open.push_branch(&BranchRecord::new(&branch, UNHASHED))?;
        let root = NodeRef::branch(self.position, index);
        Ok(Built { root, height: branch.height, last_key: right.last_key, ..left })
    }
}
