//! A tree that a block gives as nodes, because its net changes would lead to another root.
//!
//! The log keeps those changes, so that the history index reads the block as any other. The shape
//! beside them says where each goes, and which subtrees stay.

use snapshot_format::{
    Version,
    log::Change,
    nodes::{Step, StreamNode},
    probe::{Probe, common_prefix},
};

use super::{batch::Edit, old_nodes::OldNodes};
use crate::{
    Error,
    error::BoxResult,
    layer::{Branch, BranchRecord, NodeRef, Nodes, OpenLayer, Stack, UNHASHED, position_above},
    limits::{check_pair, narrow},
    tree::Tree,
};

/// What leads from a tree to the next.
pub(crate) struct Transition<'a> {
    /// In key order, as the Cosmos SDK writes a block.
    pub changes: Vec<Change<'a>>,
    pub shape: Vec<u8>,
}

fn invalid(detail: &str) -> Box<Error> {
    Error::invalid_stream(detail).into()
}

impl<'a> Transition<'a> {
    /// `nodes` is a node stream, which may keep subtrees of `old`.
    pub(crate) fn read(old: &'a Tree, mut nodes: &'a [u8]) -> BoxResult<Self> {
        let layers: &Stack = &old.layers;
        let (mut rest, mut sets, mut shape) =
            (OldNodes::new(layers, old.root)?, Vec::new(), Vec::new());
        while !nodes.is_empty() {
            match StreamNode::take(&mut nodes).ok_or_else(|| invalid("it is cut short"))? {
                StreamNode::New { height: 0, version, key, value } => {
                    check_pair(key, value)?;
                    sets.push(Change { key, value: Some(value) });
                    Step::Leaf(narrow("the version of a node", version)?)
                }
                StreamNode::New { version, .. } => {
                    Step::Branch(narrow("the version of a node", version)?)
                }
                StreamNode::Kept { size, key } => {
                    let (size, before) = (narrow("the size of a node", size)?, rest.passed_leaves);
                    rest.keep(size, Some(key))?;
                    if rest.passed_leaves > before {
                        Step::Skip(rest.passed_leaves - before).put(&mut shape);
                    }
                    Step::Keep(size)
                }
            }
            .put(&mut shape);
        }
        rest.skip(u32::MAX)?;

        let (mut changes, mut sets) = (Vec::with_capacity(sets.len()), sets.into_iter().peekable());
        for leaf in rest.passed.into_iter().filter(|node| node.is_leaf()) {
            let key = layers.key(leaf)?;
            changes.extend(std::iter::from_fn(|| sets.next_if(|set| set.key < key)));
            changes.push(sets.next_if(|set| set.key == key).unwrap_or(Change { key, value: None }));
        }
        changes.extend(sets);
        Ok(Self { changes, shape })
    }
}

/// A subtree whose parent is yet to come.
struct Built<'a> {
    root: NodeRef,
    height: u8,
    size: u32,
    version: Version,
    first_leaf: NodeRef,
    first_key: &'a [u8],
    last_key: &'a [u8],
}

impl<'a> Built<'a> {
    fn kept(layers: &'a Stack, root: NodeRef) -> BoxResult<Self> {
        let (height, size) = layers.height_and_size(root)?;
        let version = match root.is_leaf() {
            true => layers.leaf(root)?.0.version.get(),
            false => layers.branch(root)?.version,
        };
        let first_leaf = layers.edge_leaf(root, false)?;
        let (first_key, last_key) =
            (layers.key(first_leaf)?, layers.key(layers.edge_leaf(root, true)?)?);
        Ok(Self { root, height, size, version, first_leaf, first_key, last_key })
    }

    fn branch_above(&self, right: &Self, version: Version) -> BoxResult<Branch> {
        let flaw = if self.last_key >= right.first_key {
            "its keys are out of order"
        } else if self.height.abs_diff(right.height) > 1 {
            "a branch is out of balance"
        } else if version < self.version.max(right.version) {
            "a branch is older than a child"
        } else {
            return Ok(Branch {
                probe: Probe::new(right.first_key, common_prefix(self.first_key, right.last_key)),
                children: [self.root, right.root],
                key_leaf: right.first_leaf,
                height: self.height.max(right.height).saturating_add(1),
                version,
                size: narrow(
                    "the key count of a store",
                    u64::from(self.size) + u64::from(right.size),
                )?,
            });
        };
        Err(invalid(flaw))
    }
}

/// The tree that a shape has made.
pub(super) struct Shaped {
    pub root: Option<NodeRef>,
    pub size: u32,
    pub replaced: Vec<NodeRef>,
}

/// Builds in `open` the new nodes of the tree that follows the one at `root`. None may be newer
/// than `latest`.
pub(super) fn build<'a>(
    (lower, mut open): (&'a Stack, OpenLayer<'_>),
    root: Option<NodeRef>,
    mut shape: &[u8],
    edits: impl Iterator<Item = Edit<'a>>,
    latest: Version,
) -> BoxResult<Shaped> {
    let (position, mut old) = (position_above(lower)?, OldNodes::new(lower, root)?);
    let (mut sets, mut built) = (edits.filter(|edit| !edit.is_removal()), Vec::new());
    while !shape.is_empty() {
        match Step::take(&mut shape).ok_or_else(|| invalid("its shape is cut short"))? {
            Step::Leaf(version) | Step::Branch(version) if !(1..=latest).contains(&version) => {
                let detail = format!("a node has version {version}, outside 1 to {latest}");
                return Err(invalid(&detail));
            }
            Step::Leaf(version) => {
                let Edit { key, write, .. } =
                    sets.next().ok_or_else(|| invalid("a leaf has no pair"))?;
                let index = open.push_leaf(version, key, write)?;
                let root = NodeRef::leaf(position, index);
                let (first_leaf, first_key, last_key) = (root, key, key);
                built.push(Built {
                    root,
                    height: 0,
                    size: 1,
                    version,
                    first_leaf,
                    first_key,
                    last_key,
                });
            }
            Step::Branch(version) => {
                let (Some(right), Some(left)) = (built.pop(), built.pop()) else {
                    return Err(invalid("a branch comes without two children"));
                };
                let branch = left.branch_above(&right, version)?;
                let index = open.push_branch(&BranchRecord::new(&branch, UNHASHED))?;
                let (root, Branch { height, size, .. }) =
                    (NodeRef::branch(position, index), branch);
                built.push(Built { root, height, size, version, last_key: right.last_key, ..left });
            }
            Step::Keep(size) => built.push(Built::kept(lower, old.keep(size, None)?)?),
            Step::Skip(count) => old.skip(count)?,
        }
    }
    if built.len() > 1 || sets.next().is_some() {
        return Err(invalid("it has leftover nodes"));
    }
    old.skip(u32::MAX)?;
    let (root, size) = built.pop().map_or((None, 0), |tree| (Some(tree.root), tree.size));
    Ok(Shaped { root, size, replaced: old.passed })
}
