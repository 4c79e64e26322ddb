//! Builds a full layer from nodes that arrive in post-order and without hashes, from a stranger.

use std::path::Path;

use snapshot_format::{Hash, Version, state_sync::NodeItem};

use crate::{
    Error, Result,
    layer::{FullWriter, MAX_DEPTH},
    limits::check_pair,
    sha::{BranchMessage, Digest, Kernel, LeafHasher, LeafInput, NodeHeader},
};

const BATCH_NODES: usize = 2048;
const BATCH_BYTES: usize = 4 << 20;

pub(crate) struct TreeImport {
    files: FullWriter,
    version: Version,
    kernel: Kernel,
    /// The subtrees whose parents are yet to come.
    open: Vec<Subtree>,
    last_key: Option<Vec<u8>>,
    /// The nodes that wait to be hashed and written.
    batch: Vec<Node>,
    batch_bytes: usize,
    /// Those of the subtrees from before the batch, then one for each node in it.
    hashes: Vec<Digest>,
    leaf_hasher: LeafHasher,
}

struct Subtree {
    first_key: Vec<u8>,
    height: u8,
    size: u32,
    version: Version,
    /// Where its hash is, or will be.
    slot: usize,
}

enum Node {
    Leaf { version: Version, key: Vec<u8>, value: Vec<u8> },
    Branch { version: Version, height: u8, size: u32, children: [usize; 2] },
}

fn require(holds: bool, what: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::invalid_stream(what())) }
}

impl TreeImport {
    pub(crate) fn create(dir: &Path, version: Version, kernel: Kernel) -> Result<Self> {
        Ok(Self {
            files: FullWriter::create(dir)?,
            version,
            kernel,
            open: Vec::new(),
            last_key: None,
            batch: Vec::new(),
            batch_bytes: 0,
            hashes: Vec::new(),
            leaf_hasher: LeafHasher::default(),
        })
    }

    pub(crate) fn push(&mut self, node: NodeItem) -> Result<()> {
        let version = Version::try_from(node.version).unwrap_or(0);
        require((1..=self.version).contains(&version), || {
            format!("a node has version {}, outside 1 to {}", node.version, self.version)
        })?;
        check_pair(&node.key, &node.value)?;
        self.batch_bytes += node.key.len() + node.value.len();
        if node.height == 0 {
            self.push_leaf(node, version)?
        } else {
            self.push_branch(&node, version)?
        }
        self.hashes.push([0; 32]);
        if self.batch.len() >= BATCH_NODES || self.batch_bytes >= BATCH_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    fn push_leaf(&mut self, NodeItem { key, value, .. }: NodeItem, version: Version) -> Result<()> {
        require(self.last_key.as_ref().is_none_or(|last| *last < key), || {
            format!("key {} is out of order", shown(&key))
        })?;
        require(self.open.len() < MAX_DEPTH, || {
            "it has more leftover nodes than any tree can join".into()
        })?;
        self.last_key.get_or_insert_default().clone_from(&key);
        self.open.push(Subtree {
            first_key: key.clone(),
            height: 0,
            size: 1,
            version,
            slot: self.hashes.len(),
        });
        self.batch.push(Node::Leaf { version, key, value });
        Ok(())
    }

    /// No hash covers a routing key, so a forged one would pass under the right root.
    fn push_branch(&mut self, node: &NodeItem, version: Version) -> Result<()> {
        let flaw =
            |what: &'static str| move || format!("the branch at key {} {what}", shown(&node.key));
        let (Some(right), Some(left)) = (self.open.pop(), self.open.pop()) else {
            return Err(Error::invalid_stream(flaw("comes without two children")()));
        };
        let height = left.height.max(right.height) + 1;
        require(
            node.key == right.first_key,
            flaw("does not route by the first key of its right subtree"),
        )?;
        require(node.value.is_empty(), flaw("has a value"))?;
        require(node.height == i32::from(height), flaw("has the wrong height"))?;
        require(left.height.abs_diff(right.height) < 2, flaw("is out of balance"))?;
        require(version >= left.version.max(right.version), flaw("is older than a child"))?;
        let size = crate::limits::narrow(
            "the key count of a store",
            u64::from(left.size) + u64::from(right.size),
        )?;
        self.batch.push(Node::Branch { version, height, size, children: [left.slot, right.slot] });
        self.open.push(Subtree {
            first_key: left.first_key,
            height,
            size,
            version,
            slot: self.hashes.len(),
        });
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let first_slot = self.hashes.len() - self.batch.len();
        let (mut leaf_slots, mut leaves, mut branches) = (Vec::new(), Vec::new(), Vec::new());
        for (slot, node) in (first_slot..).zip(&self.batch) {
            match *node {
                Node::Leaf { version, ref key, ref value } => {
                    leaf_slots.push(slot);
                    leaves.push(LeafInput { version, key, value });
                }
                Node::Branch { version, height, size, children } => {
                    branches.push((height, slot, NodeHeader::new(height, size, version), children))
                }
            }
        }
        for (slot, hash) in leaf_slots.into_iter().zip(self.leaf_hasher.hash(self.kernel, &leaves))
        {
            self.hashes[slot] = *hash;
        }
        branches.sort_unstable_by_key(|(height, ..)| *height);
        for pair in branches.chunk_by(|a, b| a.0 == b.0).flat_map(|level| level.chunks(2)) {
            let ends = [pair[0], pair[pair.len() - 1]];
            let [a, b] = ends.map(|(_, _, header, [left, right])| {
                BranchMessage::new(header, &self.hashes[left], &self.hashes[right])
            });
            [self.hashes[ends[0].1], self.hashes[ends[1].1]] =
                BranchMessage::digest(self.kernel, [&a, &b]);
        }

        for (node, &hash) in self.batch.drain(..).zip(&self.hashes[first_slot..]) {
            match node {
                Node::Leaf { version, key, value } => {
                    self.files.push_leaf(version, &key, &value, hash)?
                }
                Node::Branch { version, height, .. } => {
                    self.files.push_branch(height, version, hash)?
                }
            }
        }
        let carried = self
            .open
            .iter_mut()
            .enumerate()
            .map(|(slot, subtree)| self.hashes[std::mem::replace(&mut subtree.slot, slot)]);
        self.hashes = carried.collect();
        self.batch_bytes = 0;
        Ok(())
    }

    /// Syncs the files, and returns the root hash.
    pub(crate) fn finish(mut self) -> Result<Hash> {
        require(self.open.len() < 2, || {
            format!("it has leftover nodes: {} subtrees lack a parent", self.open.len())
        })?;
        self.flush()?;
        let root_hash = self.hashes.first().map_or(Hash::EMPTY, |&root| root.into());
        self.files.finish(self.version, root_hash)?;
        Ok(root_hash)
    }
}

fn shown(key: &[u8]) -> String {
    format!(
        "{}{}",
        const_hex::encode(&key[..key.len().min(64)]),
        if key.len() > 64 { "..." } else { "" }
    )
}
