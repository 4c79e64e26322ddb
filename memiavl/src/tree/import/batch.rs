//! Imported nodes on their way from the stream to the files.

use snapshot_format::Version;

use crate::{
    Result,
    layer::FullWriter,
    sha::{BranchMessage, Digest, Kernel, LeafHasher, LeafInput, NodeHeader},
};

// So many are hashed level by level, in the cache.
const NODES_AT_ONCE: usize = 2048;

/// Nodes in post-order. Each branch has its two children before it, here or in an earlier batch.
#[derive(Default)]
pub(super) struct Batch {
    nodes: Vec<Node>,
    /// The keys and values of the leaves, end to end.
    pairs: Vec<u8>,
    hashes: Vec<Digest>,
}

enum Node {
    Leaf { version: Version, key_len: usize, value_len: usize },
    Branch { version: Version, height: u8, size: u32 },
}

/// Hashes the batches of one tree, in order.
#[derive(Default)]
pub(super) struct BatchHasher {
    /// The hash of each subtree whose parent is yet to come.
    pub open: Vec<Digest>,
    leaf_hasher: LeafHasher,
}

fn take_pair<'a>(pairs: &mut &'a [u8], key_len: usize, value_len: usize) -> (&'a [u8], &'a [u8]) {
    let pair;
    (pair, *pairs) = pairs.split_at(key_len + value_len);
    pair.split_at(key_len)
}

impl Batch {
    pub(super) fn bytes(&self) -> usize {
        self.pairs.len() + self.nodes.len() * (size_of::<Node>() + size_of::<Digest>())
    }

    pub(super) fn push_leaf(&mut self, version: Version, key: &[u8], value: &[u8]) {
        self.nodes.push(Node::Leaf { version, key_len: key.len(), value_len: value.len() });
        self.pairs.extend_from_slice(key);
        self.pairs.extend_from_slice(value);
    }

    pub(super) fn push_branch(&mut self, version: Version, height: u8, size: u32) {
        self.nodes.push(Node::Branch { version, height, size });
    }

    /// Empties a batch that has been hashed.
    pub(super) fn write_to(&mut self, files: &mut FullWriter) -> Result<()> {
        let mut pairs = &self.pairs[..];
        for (node, hash) in self.nodes.drain(..).zip(self.hashes.drain(..)) {
            match node {
                Node::Leaf { version, key_len, value_len } => {
                    let (key, value) = take_pair(&mut pairs, key_len, value_len);
                    files.push_leaf(version, key, value, hash)?;
                }
                Node::Branch { version, height, .. } => files.push_branch(height, version, hash)?,
            }
        }
        self.pairs.clear();
        Ok(())
    }
}

impl BatchHasher {
    pub(super) fn hash(&mut self, kernel: Kernel, batch: &mut Batch) {
        let mut pairs = &batch.pairs[..];
        for nodes in batch.nodes.chunks(NODES_AT_ONCE) {
            // Those of the open subtrees, then one for each node.
            let mut hashes = std::mem::take(&mut self.open);
            let first_slot = hashes.len();
            hashes.resize(first_slot + nodes.len(), [0; 32]);
            let mut open = Vec::from_iter(0..first_slot);
            let (mut leaf_slots, mut leaves, mut branches) = (Vec::new(), Vec::new(), Vec::new());
            for (slot, node) in (first_slot..).zip(nodes) {
                match *node {
                    Node::Leaf { version, key_len, value_len } => {
                        let (key, value) = take_pair(&mut pairs, key_len, value_len);
                        leaf_slots.push(slot);
                        leaves.push(LeafInput { version, key, value });
                    }
                    Node::Branch { version, height, size } => {
                        let left = open.len() - 2;
                        let header = NodeHeader::new(height, size, version);
                        branches.push((height, slot, header, [open[left], open[left + 1]]));
                        open.truncate(left);
                    }
                }
                open.push(slot);
            }
            for (slot, hash) in leaf_slots.into_iter().zip(self.leaf_hasher.hash(kernel, &leaves)) {
                hashes[slot] = *hash;
            }
            branches.sort_unstable_by_key(|(height, ..)| *height);
            let mut messages = Vec::new();
            for level in branches.chunk_by(|a, b| a.0 == b.0) {
                messages.clear();
                for &(_, _, header, children) in level {
                    let message = messages.push_mut(BranchMessage::BLANK);
                    for (at, child) in message.begin(header).into_iter().zip(children) {
                        message.put_child(at, &hashes[child]);
                    }
                }
                for (pair, messages) in level.chunks(2).zip(messages.chunks(2)) {
                    let last = pair.len() - 1;
                    [hashes[pair[0].1], hashes[pair[last].1]] =
                        BranchMessage::digest(kernel, [&messages[0], &messages[last]]);
                }
            }
            batch.hashes.extend_from_slice(&hashes[first_slot..]);
            self.open = open.into_iter().map(|slot| hashes[slot]).collect();
        }
    }
}
