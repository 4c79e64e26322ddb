//! Finds the old subtrees of a tree in a full snapshot of an earlier version.
//!
//! The snapshots since then may have moved every node, so a subtree is known only by its hash. A
//! later version keeps its subtrees in key order, so one pass through the snapshot finds them all.

use super::Tree;
use crate::{
    error::BoxResult,
    layer::{MAX_DEPTH, NodeRef, Nodes, Relocation, Stack},
};

pub(crate) struct Graft {
    /// The subtrees of the snapshot that are yet to be passed, the leftmost last, each with its first leaf.
    pending: Vec<(NodeRef, NodeRef)>,
    /// Whether a subtree was not there, as when the store of that name was another one then.
    pub has_missed: bool,
}

struct Grafting<'a> {
    graft: &'a mut Graft,
    tree: &'a Stack,
    snapshot: &'a Stack,
}

impl Graft {
    pub(crate) fn onto(snapshot: &Tree) -> BoxResult<Self> {
        let with_first_leaf = |root| BoxResult::Ok((root, snapshot.layers.edge_leaf(root, false)?));
        let root = snapshot.root.map(with_first_leaf).transpose()?;
        Ok(Self { pending: root.into_iter().collect(), has_missed: false })
    }

    pub(crate) fn between<'a>(
        &'a mut self,
        tree: &'a Tree,
        snapshot: &'a Tree,
    ) -> impl Relocation + 'a {
        Grafting { graft: self, tree: &tree.layers, snapshot: &snapshot.layers }
    }
}

impl Relocation for Grafting<'_> {
    fn subtree(&mut self, root: NodeRef) -> BoxResult<(NodeRef, Option<NodeRef>)> {
        let (height, hash) = (self.tree.height_and_size(root)?.0, self.tree.hash(root)?);
        let (pending, snapshot) = (&mut self.graft.pending, self.snapshot);
        while let Some((node, first_leaf)) = pending.pop() {
            let own_height = snapshot.height_and_size(node)?.0;
            if own_height == height && snapshot.hash(node)? == hash {
                return Ok((node, Some(first_leaf)));
            }
            // One that is too low to hold the subtree lies before it, and has been replaced.
            if own_height > height {
                let branch = snapshot.branch(node)?;
                let is_below = |child| snapshot.height_and_size(child).map(|it| it.0 < own_height);
                let [left, right] = branch.children;
                if pending.len() > MAX_DEPTH || !is_below(left)? || !is_below(right)? {
                    return Err(snapshot.in_cycle(node));
                }
                pending.extend([(right, branch.key_leaf), (left, first_leaf)]);
            }
        }
        self.graft.has_missed = true;
        Err(self.tree.damaged(root, "is not in the full snapshot"))
    }
}
