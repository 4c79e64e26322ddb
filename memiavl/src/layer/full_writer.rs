use std::path::{Path, PathBuf};

use snapshot_format::{
    Hash, Version,
    checksums::LayerChecksums,
    full::{LeafRecord, NodeRecord, encode_store_metadata},
    index::IndexRecord,
};
use zerocopy::FromBytes;

use super::{
    Layer, NodeRef, Nodes, PostOrder, Stack, Visit, byte_offset, file,
    files::finish_dir,
    index::{IndexWriter, Subtree},
    summed_file::{LeafFiles, SummedFile},
};
use crate::error::BoxResult;
use crate::{
    Error, Result, disk,
    limits::narrow,
    sha::Digest,
    simulation::{self, Threshold},
};

// A subtree of the old full layer up to this size is copied as runs of bytes.
const MAX_RUN_LEAVES: Threshold<u32> = Threshold::new("leaves of a run", 512, 6);

/// Writes a store in Go's format from nodes that arrive in post-order.
pub(crate) struct FullWriter {
    dir: PathBuf,
    nodes: SummedFile,
    pairs: LeafFiles,
    index: IndexWriter,
    /// The first leaf of each subtree whose parent is yet to come.
    pending: Vec<u32>,
}

impl FullWriter {
    pub(crate) fn create(dir: &Path) -> Result<Self> {
        disk::create_dir(dir)?;
        Ok(Self {
            dir: dir.to_owned(),
            nodes: SummedFile::create(&dir.join(file::NODES))?,
            pairs: LeafFiles::create(dir)?,
            index: IndexWriter::create(&dir.join(file::INDEX))?,
            pending: Vec::new(),
        })
    }

    fn bytes(&self) -> u64 {
        self.nodes.len() + self.pairs.len() + self.index.file.len()
    }

    pub(crate) fn leaf_count(&self) -> BoxResult<u32> {
        let count = self.pairs.leaves.len() / size_of::<LeafRecord>() as u64;
        Ok(narrow("the key count of a store", count)?)
    }

    #[inline]
    pub(crate) fn push_leaf(
        &mut self,
        version: Version,
        key: &[u8],
        value: &[u8],
        hash: Digest,
    ) -> BoxResult<()> {
        self.index.subtree(key, Subtree::leaf(self.pairs.kvs.len()));
        self.pending.push(self.pairs.push(version, key, value, hash)?);
        Ok(())
    }

    /// The branch above the last two subtrees.
    #[inline]
    pub(crate) fn push_branch(
        &mut self,
        height: u8,
        version: Version,
        hash: Digest,
    ) -> BoxResult<()> {
        let (Some(key_leaf), Some(&first_leaf)) = (self.pending.pop(), self.pending.last()) else {
            return Err(Error::bug("a branch was written before its children").into());
        };
        self.nodes.push(&NodeRecord {
            height,
            pre_trees: pre_trees(self.pending.len() - 1)?,
            padding: [0; 2],
            version: version.into(),
            size: (self.leaf_count()? - first_leaf).into(),
            key_leaf: key_leaf.into(),
            hash,
        })?;
        self.index.branch()
    }

    /// Writes about `budget` bytes of a walk, and takes them off it. Returns whether it has ended.
    pub(crate) fn copy(
        &mut self,
        layers: &Stack,
        walk: &mut PostOrder,
        budget: &mut u64,
    ) -> BoxResult<bool> {
        let base = layers.first().filter(|layer| layer.is_full && layer.is_indexed());
        let max_run_leaves = MAX_RUN_LEAVES.get();
        let is_run = |node: NodeRef| {
            node.layer() == 0
                && !node.is_leaf()
                && base
                    .and_then(|base| base.go_node(node.index()))
                    .is_some_and(|branch| branch.size.get() <= max_run_leaves)
        };
        let limit = self.bytes().saturating_add(*budget);
        let mut ended = false;
        while !ended && self.bytes() < limit {
            match walk.next(layers, |node| !is_run(node))? {
                None => ended = true,
                Some(Visit::Leaf(node)) => {
                    let ((leaf, _), (key, value)) = (layers.leaf(node)?, layers.pair(node)?);
                    self.push_leaf(leaf.version.get(), key, value, leaf.hash)?;
                }
                Some(Visit::Branch(node, branch)) => {
                    self.push_branch(branch.height, branch.version, *layers.hash(node)?)?;
                }
                Some(Visit::Skipped(node)) => {
                    let run = base.and_then(|base| Run::below(base, node.index()));
                    let run =
                        run.ok_or_else(|| layers.damaged(node, "covers nodes that do not exist"))?;
                    self.push_run(&run, layers.branch(node)?.probe.skip())?;
                }
            }
        }
        *budget = limit.saturating_sub(self.bytes());
        Ok(ended)
    }

    fn push_run(&mut self, run: &Run<'_>, shared: usize) -> BoxResult<()> {
        simulation::note("subtree copied as a run of bytes");
        // A run may move either way. Each field fits its type before and after, so the shifts wrap.
        let first_leaf = self.leaf_count()?;
        let leaf_shift = first_leaf.wrapping_sub(run.first_leaf);
        let offset_shift = self.pairs.kvs.len().wrapping_sub(run.first_offset);
        let pre_trees_shift = pre_trees(self.pending.len())?.wrapping_sub(run.pre_trees);
        self.pending.push(first_leaf);
        for mut leaf in run.leaves.iter().copied() {
            leaf.offset = leaf.offset.get().wrapping_add(offset_shift).into();
            self.pairs.leaves.push(&leaf)?;
        }
        for mut node in run.nodes.iter().copied() {
            node.key_leaf = node.key_leaf.get().wrapping_add(leaf_shift).into();
            node.pre_trees = node.pre_trees.wrapping_add(pre_trees_shift);
            self.nodes.push(&node)?;
        }
        let (size, offset) = (self.leaf_count()? - first_leaf, self.pairs.kvs.len());
        self.index.subtree(run.first_key, Subtree { size, offset, shared });
        for record in run.index {
            self.index.file.push(&record.moved_by(offset_shift))?;
        }
        self.pairs.kvs.write(run.kvs)
    }

    /// Syncs the directory.
    pub(crate) fn finish(mut self, version: Version, root_hash: Hash) -> Result<()> {
        // With all four on their way to the disk, the first sync waits for most of them.
        for file in
            [&mut self.nodes, &mut self.pairs.leaves, &mut self.pairs.kvs, &mut self.index.file]
        {
            file.flush()?;
        }
        let checksums = LayerChecksums {
            root_hash,
            branches: self.nodes.finish()?,
            leaves: self.pairs.leaves.finish()?,
            kvs: self.pairs.kvs.finish()?,
            index: self.index.file.finish()?,
        };
        disk::write_new(&self.dir.join(file::METADATA), &encode_store_metadata(version))?;
        finish_dir(&self.dir, &checksums).map(drop)
    }
}

/// No more subtrees wait for their parents than a tree has levels.
fn pre_trees(waiting: usize) -> BoxResult<u8> {
    u8::try_from(waiting).map_err(|_| Error::bug("a tree has more than 255 levels").into())
}

/// A subtree of a full layer: one range of each file.
struct Run<'a> {
    nodes: &'a [NodeRecord],
    index: &'a [IndexRecord],
    leaves: &'a [LeafRecord],
    kvs: &'a [u8],
    first_key: &'a [u8],
    first_leaf: u32,
    first_offset: u64,
    pre_trees: u8,
}

impl<'a> Run<'a> {
    fn below(layer: &'a Layer, index: u32) -> Option<Self> {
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
        })
    }
}
