//! The nodes of one store, checked as they leave: the stream carries no hashes, so whoever
//! imported a rotten value would get a state that never existed.

use crate::error::BoxResult;
use crate::{
    ExportNode,
    layer::{NodeRef, Nodes, PostOrder, Stack, Visit},
    sha::{BranchMessage, Digest, Kernel, LeafHasher, LeafInput, NodeHeader},
    tree::Tree,
};

pub(super) struct CheckedNodes {
    walk: PostOrder,
    /// The first leaf and the hash of each subtree whose parent is yet to come.
    open: Vec<(NodeRef, Digest)>,
    kernel: Kernel,
    leaf_hasher: LeafHasher,
}

impl CheckedNodes {
    pub(super) fn new(tree: &Tree, kernel: Kernel) -> Self {
        let walk = PostOrder::new(&tree.layers, tree.root);
        Self { walk, open: Vec::new(), kernel, leaf_hasher: LeafHasher::default() }
    }

    pub(super) fn next<'a>(&mut self, layers: &'a Stack) -> BoxResult<Option<ExportNode<'a>>> {
        let Some(visit) = self.walk.next(layers, |_| true)? else { return Ok(None) };
        let (Visit::Leaf(place) | Visit::Branch(place, _) | Visit::Skipped(place)) = visit;
        let node @ ExportNode { key, version, height, size, .. } = ExportNode::read(layers, place)?;
        let damaged = |what| layers.damaged(place, &format!("{what}; run `memiavl verify`"));
        let (first_leaf, hash) = match node.value {
            Some(value) => {
                (place, self.leaf_hasher.hash(self.kernel, &[LeafInput { version, key, value }])[0])
            }
            None => {
                let children = self.open.pop().zip(self.open.pop());
                let (right, left) = children.ok_or_else(|| damaged("lacks a child"))?;
                if layers.key(right.0)? != key {
                    return Err(damaged("routes by the wrong key"));
                }
                let size = u32::try_from(size).map_err(|_| damaged("has an impossible size"))?;
                let header = NodeHeader::new(height, size, version);
                let message = BranchMessage::new(header, &left.1, &right.1);
                (left.0, BranchMessage::digest(self.kernel, [&message])[0])
            }
        };
        if hash != *node.hash.as_bytes() {
            return Err(damaged("does not match its hash"));
        }
        self.open.push((first_leaf, hash));
        Ok(Some(node))
    }
}
