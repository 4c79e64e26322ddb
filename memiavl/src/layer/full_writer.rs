use std::path::{Path, PathBuf};

use snapshot_format::{
    Hash, Version,
    checksums::LayerChecksums,
    full::{LeafRecord, NodeRecord, encode_store_metadata},
};
use zerocopy::FromBytes;

use super::{
    file,
    files::finish_dir,
    index::{IndexWriter, Subtree},
    run::Run,
    summed_file::{LeafFiles, Output, SummedFile},
};
use crate::error::BoxResult;
use crate::{
    Error, Result,
    disk::{self, EarlySync},
    limits::narrow,
    sha::Digest,
};

/// Writes a store in Go's format from nodes that arrive in post-order: to files, or to buffers.
#[derive(Default)]
pub(crate) struct FullWriter<F = SummedFile> {
    dir: PathBuf,
    nodes: F,
    pairs: LeafFiles<F>,
    index: IndexWriter<F>,
    /// The first leaf of each subtree whose parent is yet to come.
    pending: Vec<u32>,
    early_sync: EarlySync,
    /// The bytes that `early_sync` has been told of.
    announced: u64,
}

impl<F: Output> FullWriter<F> {
    pub(super) fn bytes(&self) -> u64 {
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

    pub(super) fn push_run(&mut self, run: &Run<'_>) -> BoxResult<()> {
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
        self.index.subtree(run.first_key, Subtree { size, offset, shared: run.shared });
        for record in run.index {
            self.index.file.push(&record.moved_by(offset_shift))?;
        }
        self.pairs.kvs.write(run.kvs)
    }
}

impl FullWriter {
    /// `original` is a store that probably has the same files, and gives them up if it does.
    pub(crate) fn create(dir: &Path, original: Option<&Path>) -> Result<Self> {
        disk::create_dir(dir)?;
        let open = |name| match original {
            Some(original) => SummedFile::adopt(&original.join(name), &dir.join(name)),
            None => SummedFile::create(&dir.join(name)),
        };
        Ok(Self {
            dir: dir.to_owned(),
            nodes: open(file::NODES)?,
            pairs: LeafFiles { leaves: open(file::LEAVES)?, kvs: open(file::KVS)? },
            index: IndexWriter::create(&dir.join(file::INDEX))?,
            pending: Vec::new(),
            early_sync: EarlySync::default(),
            announced: 0,
        })
    }

    fn files(&mut self) -> [&mut SummedFile; 4] {
        [&mut self.nodes, &mut self.pairs.leaves, &mut self.pairs.kvs, &mut self.index.file]
    }

    /// With `threads`, other threads append to the files, and sync them now and then. Call it often.
    pub(crate) fn use_threads(&mut self, threads: bool) -> Result<()> {
        self.files().into_iter().for_each(|file| file.threads = threads);
        let bytes = self.bytes();
        let more = bytes - std::mem::replace(&mut self.announced, bytes);
        // Syncing one file empties the drive's cache for all.
        self.pairs
            .kvs
            .own_path()
            .filter(|_| threads)
            .map_or(Ok(()), |path| self.early_sync.wrote(path, more))
    }

    /// Syncs the directory.
    pub(crate) fn finish(mut self, version: Version, root_hash: Hash) -> Result<()> {
        // With all four on their way to the disk, the first sync waits for most of them.
        self.files().into_iter().try_for_each(SummedFile::flush)?;
        self.early_sync.wait()?;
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

impl FullWriter<Vec<u8>> {
    pub(super) fn clear(&mut self) {
        self.nodes.clear();
        self.pairs.leaves.clear();
        self.pairs.kvs.clear();
        self.index.clear();
        self.pending.clear();
    }

    /// What was written, if that is one subtree.
    pub(super) fn as_run(&self) -> Option<Run<'_>> {
        let (first_key, subtree) = self.index.only_subtree()?;
        Some(Run {
            nodes: FromBytes::ref_from_bytes(&self.nodes).ok()?,
            index: FromBytes::ref_from_bytes(&self.index.file).ok()?,
            leaves: FromBytes::ref_from_bytes(&self.pairs.leaves).ok()?,
            kvs: &self.pairs.kvs,
            first_key,
            first_leaf: 0,
            first_offset: 0,
            pre_trees: 0,
            shared: subtree.shared,
        })
    }
}

/// No more subtrees wait for their parents than a tree has levels.
fn pre_trees(waiting: usize) -> BoxResult<u8> {
    u8::try_from(waiting).map_err(|_| Error::bug("a tree has more than 255 levels").into())
}
