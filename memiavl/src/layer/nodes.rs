//! Reading nodes out of a stack of layers. Mapped bytes are untrusted, so every read is checked.

use std::{path::PathBuf, sync::Arc};

use snapshot_format::{full::LeafRecord, index::IndexRecord};

use super::{Branch, Layer, NodeRef};
use crate::{Error, error::BoxResult, sha::Digest};

/// No balanced tree of 2^32 leaves is this deep; a longer path is a cycle.
pub(crate) const MAX_DEPTH: usize = 64;

pub(crate) type Stack = [Arc<Layer>];

pub(crate) trait Nodes {
    fn layer(&self, position: usize) -> Option<&Layer>;

    #[inline(always)]
    fn branch(&self, node: NodeRef) -> BoxResult<Branch> {
        let layer = self.layer(node.layer()).ok_or_else(|| self.out_of_range(node))?;
        let branch = layer.branch(node).ok_or_else(|| self.out_of_range(node))?;
        // Such a reference could lead to a slot in memory that is being reused, or tie the open
        // layer into a knot. A full layer cannot express one.
        if !layer.is_full && layer.origin.is_some() {
            let [left, right] = branch.children;
            if left.layer().max(right.layer()).max(branch.key_leaf.layer()) > node.layer() {
                return Err(self.damaged(node, "refers to a layer above its own"));
            }
        }
        Ok(branch)
    }

    #[inline(always)]
    fn leaf(&self, node: NodeRef) -> BoxResult<(&LeafRecord, &[u8])> {
        let layer = self.layer(node.layer());
        let leaf = layer.and_then(|layer| Some((layer.leaf(node.index())?, layer.kvs())));
        leaf.ok_or_else(|| self.out_of_range(node))
    }

    #[inline(always)]
    fn key(&self, leaf: NodeRef) -> BoxResult<&[u8]> {
        let (record, kvs) = self.leaf(leaf)?;
        record.key(kvs).ok_or_else(|| self.damaged(leaf, "has its key outside kvs"))
    }

    #[inline(always)]
    fn pair(&self, leaf: NodeRef) -> BoxResult<(&[u8], &[u8])> {
        let pair = self.layer(leaf.layer()).and_then(|layer| layer.pair(leaf.index()));
        pair.ok_or_else(|| self.without_pair(leaf))
    }

    #[inline(always)]
    fn hash(&self, node: NodeRef) -> BoxResult<&Digest> {
        let hash = self.layer(node.layer()).and_then(|layer| layer.hash(node));
        hash.ok_or_else(|| self.out_of_range(node))
    }

    #[inline(always)]
    fn height_and_size(&self, node: NodeRef) -> BoxResult<(u8, u32)> {
        if node.is_leaf() {
            return Ok((0, 1));
        }
        self.branch(node).map(|branch| (branch.height, branch.size))
    }

    /// The first leaf below `node`, or the last.
    fn edge_leaf(&self, mut node: NodeRef, last: bool) -> BoxResult<NodeRef> {
        for _ in 0..MAX_DEPTH {
            if node.is_leaf() {
                return Ok(node);
            }
            node = self.branch(node)?.children[usize::from(last)];
        }
        Err(self.in_cycle(node))
    }

    /// Starts loading a node's record.
    #[inline(always)]
    fn preload(&self, node: NodeRef) {
        if let Some(layer) = self.layer(node.layer()) {
            layer.preload(node);
        }
    }

    /// Starts loading only its hash.
    #[inline(always)]
    fn preload_hash(&self, node: NodeRef) {
        if let Some(layer) = self.layer(node.layer()) {
            layer.preload_hash(node);
        }
    }

    /// Starts loading all that a search reads of a node.
    #[inline(always)]
    fn preload_for_search(&self, node: NodeRef) {
        if let Some(layer) = self.layer(node.layer()) {
            layer.preload(node);
            if layer.is_full && !node.is_leaf() {
                layer.index.preload(node.index() as usize * size_of::<IndexRecord>());
            }
        }
    }

    /// Reads a leaf's record, and starts loading the first `lines` cache lines of its pair.
    #[inline(always)]
    fn preload_pair(&self, leaf: NodeRef, lines: usize) {
        if let Some(layer) = self.layer(leaf.layer())
            && let Some(record) = layer.leaf(leaf.index())
        {
            layer.preload_pair(record.offset.get(), lines);
        }
    }

    /// Loads the nodes and pairs of a small subtree level by level, so that their cache misses
    /// overlap. It goes below the branches that `enter` picks, while `queue` has room for a node.
    #[inline]
    fn preload_subtree(
        &self,
        root: NodeRef,
        queue: &mut [NodeRef],
        enter: impl Fn(&Layer) -> bool,
    ) {
        let Some(first) = queue.first_mut() else { return };
        *first = root;
        let (mut next, mut end) = (0, 1);
        while next < end {
            let node = queue[next];
            next += 1;
            if node.is_leaf() {
                self.preload_pair(node, 3);
            } else if self.layer(node.layer()).is_some_and(&enter)
                && let Ok(branch) = self.branch(node)
                && let Some(room) = queue[end..].first_chunk_mut()
            {
                branch.children.into_iter().for_each(|child| self.preload_for_search(child));
                (*room, end) = (branch.children, end + 2);
            }
        }
    }

    #[cold]
    fn out_of_range(&self, node: NodeRef) -> Box<Error> {
        self.damaged(node, "is referred to, but does not exist")
    }

    #[cold]
    fn without_pair(&self, leaf: NodeRef) -> Box<Error> {
        let loss = || self.layer(leaf.layer())?.pair_in_memory(leaf.index())?.loss();
        let error = self.leaf(leaf).err().or_else(loss);
        error.unwrap_or_else(|| self.damaged(leaf, "points at no pair in kvs"))
    }

    #[cold]
    fn in_cycle(&self, node: NodeRef) -> Box<Error> {
        self.damaged(node, "is part of a cycle")
    }

    /// An error that names the file in which `node` is.
    #[cold]
    fn damaged(&self, node: NodeRef, what: &str) -> Box<Error> {
        // A bad reference in memory was copied from a file below it.
        let mapped = (0..=node.layer()).rev().find_map(|position| {
            let layer = self.layer(position)?;
            Some((position, layer, layer.origin()?))
        });
        let path = match mapped {
            Some((position, layer, origin)) if position == node.layer() => {
                origin.dir.join(layer.record_file(node))
            }
            Some((_, _, origin)) => origin.dir.clone(),
            None => PathBuf::from("memory"),
        };
        Box::new(Error::corrupt(path, format!("{node:?} {what}")))
    }
}

impl Nodes for Stack {
    #[inline(always)]
    fn layer(&self, position: usize) -> Option<&Layer> {
        self.get(position).map(|layer| &**layer)
    }
}
