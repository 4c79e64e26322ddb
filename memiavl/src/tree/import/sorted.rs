//! Builds in one pass the tree that setting keys in ascending order gives, as a genesis block does.

use std::path::Path;

use snapshot_format::{
    Hash, Version,
    log::Change,
    probe::{Probe, common_prefix},
    state_sync::NodeView,
};

use crate::{
    Error, Result,
    error::BoxResult,
    layer::{
        Branch, BranchRecord, FullWriter, LayerPosition, NodeRef, OpenLayer, SpooledPairs, UNHASHED,
    },
    limits::narrow,
    tree::{Engine, Export, edit::batch::Edit, import_tree},
};

/// Whether all edits set keys in ascending order, with this stamp.
pub(crate) fn are_ascending_sets<'a>(
    mut edits: impl Iterator<Item = Edit<'a>>,
    stamp: Version,
) -> bool {
    let mut last = None;
    edits.all(|edit| {
        !edit.is_removal() && edit.stamp == stamp && last.replace(edit.key) < Some(edit.key)
    })
}

pub(crate) struct SortedBuilder<'a, E> {
    pub edits: E,
    pub open: OpenLayer<'a>,
    /// The position of `open` in its stack.
    pub position: LayerPosition,
    pub stamp: Version,
}

pub(crate) struct Built<'a> {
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

/// Whether these are the nodes of that tree, all with this stamp.
pub(crate) fn has_sorted_shape(nodes: Export<'_>, stamp: Version) -> Result<bool> {
    // The size of each subtree whose parent is yet to come.
    let mut open = Vec::new();
    for node in nodes {
        let node = node?;
        let size: u32 = narrow("the key count of a store", node.size)?;
        let left = (node.height > 0).then(|| open.pop().and(open.pop()));
        if node.version != stamp
            || left.is_some_and(|left| size < 2 || left != Some(left_size(size)))
        {
            return Ok(false);
        }
        open.push(size);
    }
    Ok(true)
}

/// Writes that tree as a store of the snapshot of `version`, in bounded memory, and returns its root
/// hash. `advance` hears of the bytes of the pairs.
pub(crate) fn import_sorted(
    dir: &Path,
    spooled: &SpooledPairs,
    (version, stamp): (Version, Version),
    engine: Engine,
    advance: &dyn Fn(u64),
) -> Result<Hash> {
    // The size of each subtree that is yet to come, or `None` for the branch above the last two.
    let mut ahead = Vec::from_iter((spooled.count > 0).then_some(Some(spooled.count)));
    // The height and first key of each subtree whose parent is yet to come.
    let (mut open, mut pairs) = (Vec::<(i32, &[u8])>::new(), spooled.iter());
    let files = FullWriter::create(dir, Some(&spooled.dir))?;
    import_tree(files, version, engine, |intake| {
        let (mut bytes, mut has_room) = (0, true);
        while has_room && let Some(next) = ahead.pop() {
            let (key, value, height) = match next {
                Some(1) => {
                    let (key, value) =
                        pairs.next().ok_or_else(|| Error::bug("a spool is cut short"))?;
                    bytes += Change { key, value: Some(value) }.encoded_len() as u64;
                    open.push((0, key));
                    (key, value, 0)
                }
                Some(size) => {
                    ahead.extend([None, Some(size - left_size(size)), Some(left_size(size))]);
                    continue;
                }
                None => {
                    let (Some(right), Some(left)) = (open.pop(), open.last_mut()) else {
                        return Err(Error::bug("a branch was built before its children"));
                    };
                    left.0 = left.0.max(right.0) + 1;
                    (right.1, &[][..], left.0)
                }
            };
            has_room = intake.push(NodeView { key, value, version: stamp.into(), height })?;
        }
        advance(bytes);
        Ok(ahead.is_empty())
    })
}

impl<'a, E: Iterator<Item = Edit<'a>>> SortedBuilder<'_, E> {
    /// The subtree of the next `size` keys.
    pub(in crate::tree) fn build(&mut self, size: u32) -> BoxResult<Built<'a>> {
        if size == 1 {
            let set = self.edits.next().ok_or_else(|| Error::bug("a journal is cut short"))?;
            let index = self.open.push_leaf(self.stamp, set.key, set.write)?;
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
