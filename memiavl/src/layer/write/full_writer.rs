use std::path::{Path, PathBuf};

use snapshot_format::{
    Hash, Version,
    checkpoint::StoreCheckpoint,
    checksums::{FileSum, LayerChecksums},
    full::{LeafRecord, NodeRecord, encode_store_metadata},
    top::{MIN_HEIGHT, TopRecord},
};
use zerocopy::FromBytes;

use super::{
    search_index::{IndexWriter, Subtree},
    summed_file::{LeafFiles, Output, SummedFile},
    verbatim::Verbatim,
};
use crate::{
    Error, Result,
    disk::{self, EarlySync},
    error::BoxResult,
    layer::{
        Layer, LayerPosition, NodeRef, file,
        files::{finish_dir, top::TopWriter},
    },
    limits::narrow,
    memory::{CacheUse, Region},
    sha::Digest,
    simulation::Threshold,
};

/// A writer that spares the cache drops its pages each time that it has written this much.
const SPARE_EVERY_BYTES: Threshold<u64> = Threshold::new("bytes between evictions", 16 << 20, 9000);

/// Writes a store in Go's format from nodes that arrive in post-order: to files, or to buffers.
#[derive(Default)]
pub(crate) struct FullWriter<F = SummedFile> {
    dir: PathBuf,
    nodes: F,
    pairs: LeafFiles<F>,
    index: IndexWriter<F>,
    /// `None` for buffers.
    top: Option<TopWriter>,
    /// The first leaf of each subtree whose parent is yet to come.
    pending: Vec<u32>,
    early_sync: EarlySync,
    /// The bytes that `early_sync` has been told of.
    announced: u64,
    pub(super) cache: CacheUse,
}

impl<F: Output> FullWriter<F> {
    pub(crate) fn bytes(&self) -> u64 {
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
        let node = NodeRecord {
            height,
            pre_trees: pre_trees(self.pending.len() - 1)?,
            padding: [0; 2],
            version: version.into(),
            size: (self.leaf_count()? - first_leaf).into(),
            key_leaf: key_leaf.into(),
            hash,
        };
        let (branch, index) = (self.nodes.push(&node)?, self.index.branch()?);
        self.top.as_mut().map_or(Ok(()), |top| top.push(branch, TopRecord { index, node }))
    }

    pub(super) fn push_verbatim(&mut self, whole: &Verbatim<'_>) -> BoxResult<()> {
        // It may move either way. Each field fits its type before and after, so the shifts wrap.
        let first_leaf = self.leaf_count()?;
        let leaf_shift = first_leaf.wrapping_sub(whole.first_leaf);
        let offset_shift = self.pairs.kvs.len().wrapping_sub(whole.first_offset);
        let pre_trees_shift = pre_trees(self.pending.len())?.wrapping_sub(whole.pre_trees);
        self.pending.push(first_leaf);
        for mut leaf in whole.leaves.iter().copied() {
            leaf.offset = leaf.offset.get().wrapping_add(offset_shift).into();
            self.pairs.leaves.push(&leaf)?;
        }
        for (mut node, index) in whole.nodes.iter().copied().zip(whole.index) {
            node.key_leaf = node.key_leaf.get().wrapping_add(leaf_shift).into();
            node.pre_trees = node.pre_trees.wrapping_add(pre_trees_shift);
            let branch = self.nodes.push(&node)?;
            if let Some(top) = self.top.as_mut().filter(|_| node.height >= MIN_HEIGHT) {
                top.push(branch, TopRecord { index: index.moved_by(offset_shift), node })?;
            }
        }
        let (size, offset) = (self.leaf_count()? - first_leaf, self.pairs.kvs.len());
        self.index.subtree(whole.first_key, Subtree { size, offset, shared: whole.shared });
        for record in whole.index {
            self.index.file.push(&record.moved_by(offset_shift))?;
        }
        self.pairs.kvs.write(whole.kvs)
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
        let files = [open(file::NODES)?, open(file::LEAVES)?, open(file::KVS)?];
        Ok(Self::new(dir, files, IndexWriter::create(&dir.join(file::INDEX))?, None))
    }

    fn new(
        dir: &Path,
        [nodes, leaves, kvs]: [SummedFile; 3],
        index: IndexWriter,
        top: Option<SummedFile>,
    ) -> Self {
        Self {
            dir: dir.to_owned(),
            nodes,
            pairs: LeafFiles { leaves, kvs },
            index,
            top: Some(TopWriter::new(dir.join(file::TOP), top)),
            pending: Vec::new(),
            early_sync: EarlySync::default(),
            announced: 0,
            cache: CacheUse::Keep,
        }
    }

    /// Syncs what is written, so that the writer can be [resumed](Self::resume) from here.
    pub(super) fn checkpoint(&mut self) -> Result<StoreCheckpoint> {
        let written = self.sync_files()?;
        let top = self.top.as_mut().and_then(|top| top.file.as_mut());
        let top_len = top.map(SummedFile::checkpoint).transpose()?.map_or(0, |sum| sum.len);
        disk::sync_dir(&self.dir)?;
        Ok(StoreCheckpoint { written, top_len, checked: Vec::new() })
    }

    /// Also returns the hash of each subtree whose parent is yet to come.
    pub(super) fn resume(dir: &Path, from: &StoreCheckpoint) -> Result<(Self, Vec<Digest>)> {
        let open = |name, sum| SummedFile::resume(&dir.join(name), sum);
        for name in [file::METADATA, file::CHECKSUMS] {
            disk::remove_all(&dir.join(name))?;
        }
        let top = match from.top_len {
            0 => disk::remove_all(&dir.join(file::TOP)).map(|()| None)?,
            len => Some(open(file::TOP, FileSum { len, crc: 0 })?),
        };
        let [nodes, leaves, kvs, index] = from.written;
        let files = [open(file::NODES, nodes)?, open(file::LEAVES, leaves)?, open(file::KVS, kvs)?];
        let mut writer = Self::new(dir, files, IndexWriter::new(open(file::INDEX, index)?), top);
        writer.announced = writer.bytes();

        let index = Region::map(&dir.join(file::INDEX))?;
        let written = Layer { index, ..crate::layer::map_files_that_exist(dir, true)? };
        let broken = || Error::corrupt(dir, "its files do not fit together");
        let hashes = writer.find_pending(&written).ok_or_else(broken)?;
        if let Some(top) = &mut writer.top {
            top.catch_up(&written, CacheUse::Keep, |_| Ok(()))?;
        }
        Ok((writer, hashes))
    }

    /// In post-order, each subtree that has no parent ends where the next one starts.
    fn find_pending(&mut self, written: &Layer) -> Option<Vec<Digest>> {
        let extent = written.extent();
        let (mut leaves, mut branches) =
            (u32::try_from(extent.leaves).ok()?, u32::try_from(extent.branches).ok()?);
        let mut found = Vec::new();
        while let Some(last_leaf) =
            leaves.checked_sub(1).filter(|_| found.len() < crate::layer::MAX_DEPTH)
        {
            let last_branch = branches.checked_sub(1).and_then(|branch| {
                let span = written.go_node(branch)?.leaf_span(branch);
                (span.1 == last_leaf).then_some((branch, span.0))
            });
            let (root, first_leaf, shared) = match last_branch {
                Some((branch, first_leaf)) => {
                    let skip = written.index_record(branch)?.probe().skip();
                    (NodeRef::branch(LayerPosition::BOTTOM, branch), first_leaf, skip)
                }
                None => (NodeRef::leaf(LayerPosition::BOTTOM, last_leaf), last_leaf, usize::MAX),
            };
            let size = last_leaf.checked_sub(first_leaf)? + 1;
            (leaves, branches) = (first_leaf, branches.checked_sub(size - 1)?);
            found.push((*written.hash(root)?, first_leaf, size, shared));
        }
        for &(_, first_leaf, size, shared) in found.iter().rev() {
            let leaf = written.leaf(first_leaf)?;
            let offset = leaf.offset.get();
            self.index.subtree(leaf.key(written.kvs())?, Subtree { size, offset, shared });
            self.pending.push(first_leaf);
        }
        let is_whole = (leaves, branches) == (0, 0) && written.is_indexed();
        is_whole.then(|| found.into_iter().rev().map(|(hash, ..)| hash).collect())
    }

    fn files(&mut self) -> [&mut SummedFile; 4] {
        [&mut self.nodes, &mut self.pairs.leaves, &mut self.pairs.kvs, &mut self.index.file]
    }

    /// With `threads`, other threads append to the files, and sync them now and then. Call it often.
    pub(crate) fn use_threads(&mut self, threads: bool) -> Result<()> {
        self.files().into_iter().for_each(|file| file.threads = threads);
        let bytes = self.bytes();
        let more = bytes - std::mem::replace(&mut self.announced, bytes);
        let every = SPARE_EVERY_BYTES.get();
        if self.cache == CacheUse::Spare && bytes / every > (bytes - more) / every {
            // Only what the disk has can be dropped.
            if !threads {
                self.pairs.kvs.wait_for_disk()?;
            }
            self.files().into_iter().for_each(|file| file.drop_from_cache());
        }
        // Syncing one file empties the drive's cache for all.
        self.pairs
            .kvs
            .own_path()
            .filter(|_| threads)
            .map_or(Ok(()), |path| self.early_sync.wrote(path, more))
    }

    fn sync_files(&mut self) -> Result<[FileSum; 4]> {
        // With all four on their way to the disk, the first sync waits for most of them.
        self.files().into_iter().try_for_each(SummedFile::flush)?;
        self.early_sync.wait()?;
        let (mut sums, cache) = ([FileSum::default(); 4], self.cache);
        for (sum, file) in sums.iter_mut().zip(self.files()) {
            *sum = file.checkpoint()?;
            if cache == CacheUse::Spare {
                file.drop_from_cache();
            }
        }
        Ok(sums)
    }

    /// Syncs the directory.
    pub(crate) fn finish(mut self, version: Version, root_hash: Hash) -> Result<()> {
        let [branches, leaves, kvs, index] = self.sync_files()?;
        let checksums = LayerChecksums { root_hash, branches, leaves, kvs, index };
        let count = self.leaf_count()?.saturating_sub(1);
        self.top.map(|top| top.finish(count)).transpose()?;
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
    pub(super) fn as_verbatim(&self) -> Option<Verbatim<'_>> {
        let (first_key, subtree) = self.index.only_subtree()?;
        Some(Verbatim {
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
