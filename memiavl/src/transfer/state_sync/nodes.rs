//! The nodes of a piece of a store, checked as they leave: the stream carries no hashes, so whoever
//! imported a rotten value would get a state that never existed.

use snapshot_format::state_sync::NodeView;

use super::items::check_item_len;
use crate::{
    Error,
    error::BoxResult,
    layer::{Nodes, PieceNode, PieceNodes},
    sha::{Kernel, LeafHasher},
};

#[derive(Default)]
pub(super) struct NodeItems {
    /// Each with its length before it.
    pub bytes: Vec<u8>,
    pub keys: u64,
    hasher: LeafHasher,
}

impl NodeItems {
    pub(super) fn fill(
        &mut self,
        piece: &PieceNodes<'_>,
        kernel: Kernel,
        max_item_bytes: u64,
    ) -> BoxResult<()> {
        piece.check_hashes(kernel, &mut self.hasher)?;
        self.bytes.clear();
        self.keys = 0;
        for node in &piece.nodes {
            let item = match node {
                PieceNode::Leaf(leaf) => {
                    self.keys += 1;
                    let (key, value) = (leaf.key, leaf.value);
                    NodeView { key, value, version: leaf.version.into(), height: 0 }
                }
                PieceNode::Branch(node) => {
                    let (layers, branch) = (piece.layers, &node.branch);
                    let key = layers.key(node.right_first)?;
                    if branch.key_leaf != node.right_first && layers.key(branch.key_leaf)? != key {
                        return Err(layers.damaged(node.at, "routes by the wrong key"));
                    }
                    let (version, height) = (branch.version.into(), branch.height.into());
                    NodeView { key, value: &[], version, height }
                }
                PieceNode::Verbatim(_) => return Err(Error::bug("a run was to be exported").into()),
            };
            check_item_len(item.item_len() as u64, max_item_bytes)?;
            item.put(&mut self.bytes);
        }
        Ok(())
    }
}
