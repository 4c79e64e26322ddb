//! Node storage. A layer is an array of branches, an array of leaves and the leaves' bytes;
//! a tree is a root and a stack of layers.

mod arena;
mod copy;
mod extent;
mod files;
mod in_memory;
mod nodes;
mod open;
mod spare;
mod stack;
mod stack_limits;
mod values;
mod walk;
mod write;

use std::{
    hint::select_unpredictable,
    path::PathBuf,
    sync::{Arc, atomic::AtomicBool},
};

use arena::Arena;
pub(crate) use arena::prefault::Prefaulter;
pub(crate) use copy::{CopiedNodes, LayerCopy, Relocation, Sink, Unmoved};
pub(crate) use extent::Extent;
use files::top::Top;
pub(crate) use files::{
    check_full_sizes,
    checksums::{FileCheck, MISMATCH, SumCheck, check_sums},
    link_into, map_files_that_exist, open_delta, open_full,
    origin::{Origin, branch_file, file},
    read_ahead::ReadAhead,
    requests::BranchPart,
    sum_of_file,
    top::has_sound_top,
    usage::Usage,
};
pub(crate) use in_memory::not_open;
pub(crate) use nodes::{MAX_DEPTH, Nodes, Stack};
pub(crate) use open::{LentPairs, MAX_PART_BYTES, OpenLayer, Part};
pub(crate) use snapshot_format::delta::{Branch, BranchRecord, LayerPosition, NodeRef};
use snapshot_format::{
    Hash,
    checksums::{FileSum, LayerChecksums},
    full::{LeafRecord, NodeRecord},
    index::IndexRecord,
    probe::Probe,
};
pub(crate) use spare::spare_layer;
pub(crate) use stack::LayerStack;
pub(crate) use stack_limits::{StackLimits, position_above};
use values::large::LargeValues;
pub(crate) use values::{
    journal::{Journal, WriteRef, Writes},
    large::release_stock,
    logged::{LogFailure, LoggedValue, MappedEntries},
    pair::is_large,
    places::{LoggedValues, MAPPED_FROM, ValuePlaces},
};
pub(crate) use walk::{PostOrder, Visit};
pub(crate) use write::{
    delta_writer::DeltaWriter,
    derived::{lacks_derived_files, rebuild_derived_files},
    full_copy::{CopyCheck, FullCopy},
    full_writer::FullWriter,
    piece::{PieceNode, PieceNodes},
    piece_walk::PieceWalk,
    spool::{Spool, SpooledPairs},
};

use crate::{
    Result,
    error::BoxResult,
    limits::narrow,
    memory::{CacheUse, Region, request},
    sha::Digest,
};

/// The disk is asked for all pages of a longer value at once.
const MAX_UNREQUESTED_LEN: usize = 16 << 10;

/// Marks a node of an open layer whose hash is yet to be computed.
pub(crate) const UNHASHED: Digest = [0; 32];

/// What a tree reaches of a layer never changes once the layer is shared. An arena reuses its other
/// slots, so its records must be read one by one, and never as a slice.
#[derive(Default)]
#[repr(C)] // The fields that most reads need come first.
pub(crate) struct Layer {
    is_full: bool,
    /// Whether `leaves` and `kvs` come from files, and so may hold anything.
    is_mapped: bool,
    is_cold: AtomicBool,
    origin: Option<Box<Origin>>,
    top: Option<Box<Top>>,
    /// `NodeRecord`s in a full layer, `BranchRecord`s in any other.
    branches: Region,
    leaves: Region,
    kvs: Region,
    /// A full layer's `IndexRecord`s, if it has them.
    index: Region,
    /// Those that `kvs` refers to. An arena keeps them itself, and its versions only count them.
    large: LargeValues,
    /// What of `kvs` and the large values is known to belong to no leaf of the tree.
    dead_pair_bytes: u64,
    /// How many slots of `leaves` are known to hold no leaf of the tree.
    dead_leaves: usize,
    /// What only a compaction frees, as far as it was known when the layer was committed.
    garbage_bytes: u64,
    /// The arena of which this is a version.
    arena: Option<Arc<Arena>>,
}

/// The index of the node after `count` others of its kind. The new count must fit 32 bits too.
#[inline(always)]
fn next_index(count: u64) -> BoxResult<u32> {
    Ok(narrow("the node count of one layer", count + 1)? - 1)
}

/// An offset into mapped bytes. One that does not fit lies outside them anyway.
#[inline(always)]
fn byte_offset(offset: u64) -> usize {
    usize::try_from(offset).unwrap_or(usize::MAX)
}

/// For a value that has just been found in a mapped file.
#[inline(always)]
pub(crate) fn request_if_long(value: &[u8]) {
    if value.len() > MAX_UNREQUESTED_LEN {
        request(value);
    }
}

/// About how many bytes a pair of these layers takes in a file.
pub(crate) fn mean_pair_len(layers: &Stack) -> usize {
    let stored: Extent = layers.iter().map(|layer| layer.extent()).sum();
    let dead: usize = layers.iter().map(|layer| layer.dead_leaves).sum();
    stored.kvs_bytes / stored.leaves.saturating_sub(dead).max(1)
}

impl Layer {
    pub(crate) fn extent(&self) -> Extent {
        let branch_len =
            if self.is_full { size_of::<NodeRecord>() } else { size_of::<BranchRecord>() };
        Extent {
            branches: self.branches.len() / branch_len,
            leaves: self.leaves.len() / size_of::<LeafRecord>(),
            kvs_bytes: self.kvs.len() + byte_offset(self.large.bytes)
                - byte_offset(self.dead_pair_bytes),
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.copied_bytes() + self.large.bytes
    }

    /// The most that a copy in memory takes. It shares the large values.
    pub(crate) fn copied_bytes(&self) -> u64 {
        self.node_bytes() + (self.kvs.len() + self.index.len()) as u64
    }

    pub(crate) fn node_bytes(&self) -> u64 {
        (self.branches.len() + self.leaves.len()) as u64
    }

    /// What it takes if it is in memory.
    pub(crate) fn resident_bytes(&self) -> u64 {
        let regions = [&self.branches, &self.leaves, &self.kvs];
        let of = if self.arena.is_some() {
            crate::memory::resident_while_growing
        } else {
            crate::memory::resident_len
        };
        regions.iter().map(|region| of(region.len()) as u64).sum::<u64>() + self.large.bytes
    }

    pub(crate) fn garbage_bytes(&self) -> u64 {
        self.garbage_bytes
    }

    /// The same only for the versions of one arena, which share their memory.
    pub(crate) fn memory_id(&self) -> usize {
        self.arena
            .as_ref()
            .map_or(std::ptr::from_ref(self).addr(), |arena| Arc::as_ptr(arena).addr())
    }

    #[inline(always)]
    pub(crate) fn is_full(&self) -> bool {
        self.is_full
    }

    /// How many maps of the kernel's it takes.
    pub(crate) fn file_maps(&self) -> usize {
        self.mapped_files().iter().filter(|(_, file, _)| !file.is_empty()).count()
    }

    /// The size of its files.
    pub(crate) fn mapped_bytes(&self) -> u64 {
        self.origin().map_or(0, |_| self.copied_bytes())
    }

    fn path_of(&self, name: &str) -> PathBuf {
        self.origin().map_or_else(PathBuf::new, |origin| origin.dir.join(name))
    }

    /// The same maps of a layer on disk, without those that can be derived.
    fn same_nodes(&self) -> Self {
        let [branches, leaves, kvs] = [&self.branches, &self.leaves, &self.kvs].map(Region::clone);
        let (is_full, origin) = (self.is_full, self.origin.clone());
        Self { is_full, is_mapped: true, origin, branches, leaves, kvs, ..Self::default() }
    }

    /// The files that this layer maps; `None` for one in memory.
    pub(crate) fn origin(&self) -> Option<&Origin> {
        self.origin.as_deref()
    }

    #[inline(always)]
    pub(crate) fn kvs(&self) -> &[u8] {
        &self.kvs
    }

    /// Starts loading the first `lines` cache lines of a pair.
    #[inline(always)]
    pub(crate) fn preload_pair(&self, offset: u64, lines: usize) {
        (0..lines).for_each(|line| self.kvs.preload(byte_offset(offset).wrapping_add(64 * line)));
    }

    #[inline(always)]
    pub(crate) fn leaf(&self, index: u32) -> Option<&LeafRecord> {
        self.leaves.record(index).filter(|leaf: &&LeafRecord| arena::poison::is_live(&leaf.hash))
    }

    /// The key and value of a leaf.
    #[inline(always)]
    pub(crate) fn pair(&self, index: u32) -> Option<(&[u8], &[u8])> {
        let plain = self.leaf(index)?.pair(&self.kvs);
        // In memory, a length that no value has marks a large one.
        let short = plain.filter(|(_, value)| value.len() <= MAX_UNREQUESTED_LEN);
        short.or_else(|| self.other_pair(index))
    }

    #[inline(never)]
    fn other_pair(&self, index: u32) -> Option<(&[u8], &[u8])> {
        match self.is_mapped {
            true => self.leaf(index)?.pair(&self.kvs).inspect(|pair| request_if_long(pair.1)),
            false => {
                let pair = self.pair_in_memory(index).filter(|pair| pair.loss().is_none())?;
                Some((pair.key, pair.value?))
            }
        }
    }

    /// The values that it reads from the log. Some may belong to no leaf of the tree.
    fn logged_values(&self) -> Vec<LoggedValue> {
        match &self.arena {
            Some(arena) => arena.logged_values(),
            None => self.large.values.iter().filter_map(|value| value.logged().cloned()).collect(),
        }
    }

    /// A branch of a full layer, as Go stores it.
    #[inline(always)]
    pub(crate) fn go_node(&self, index: u32) -> Option<&NodeRecord> {
        self.in_top(index).map(|copy| &copy.node).or_else(|| self.branches.record(index))
    }

    #[inline(always)]
    fn branch(&self, node: NodeRef) -> Option<Branch> {
        let index = node.index();
        if !self.is_full {
            let record = self.branches.record::<BranchRecord>(index);
            return record.filter(|it| arena::poison::is_live(&it.hash)).map(BranchRecord::branch);
        }
        let (stored, indexed): (&NodeRecord, _) = match self.in_top(index) {
            Some(copy) => (&copy.node, Some(&copy.index)),
            None => (self.branches.record(index)?, self.index.record(index)),
        };
        let layer = node.position();
        Some(Branch {
            probe: indexed.map_or(Probe::UNKNOWN, IndexRecord::probe),
            children: stored.children(index).map(|(leaf, index)| NodeRef::new(layer, leaf, index)),
            key_leaf: NodeRef::leaf(layer, stored.key_leaf.get()),
            height: stored.height,
            version: stored.version.get(),
            size: stored.size.get(),
        })
    }

    #[inline(always)]
    pub(crate) fn hash(&self, node: NodeRef) -> Option<&Digest> {
        if self.top_pages_in_use().is_some() && !node.is_leaf() {
            return self.go_node(node.index()).map(|stored| &stored.hash);
        }
        let (records, offset) = self.place_of_hash(node);
        records.at(offset).filter(|hash| arena::poison::is_live(hash))
    }

    #[inline(always)]
    fn preload_hash(&self, node: NodeRef) {
        let (records, offset) = self.place_of_hash(node);
        records.preload(offset);
        records.preload(offset + size_of::<Digest>() - 1);
    }

    /// Every record ends with its hash. The kinds of node come in no order, so this takes no branch.
    #[inline(always)]
    fn place_of_hash(&self, node: NodeRef) -> (&Region, usize) {
        const _: () = assert!(size_of::<NodeRecord>() == size_of::<LeafRecord>());
        let is_gos = node.is_leaf() | self.is_full;
        let len = select_unpredictable(is_gos, size_of::<LeafRecord>(), size_of::<BranchRecord>());
        let records = select_unpredictable(node.is_leaf(), &self.leaves, &self.branches);
        (records, (node.index() as usize + 1) * len - size_of::<Digest>())
    }

    #[inline(always)]
    fn preload(&self, node: NodeRef) {
        const GO_RECORD: usize = size_of::<LeafRecord>();
        let index = node.index() as usize;
        if !(node.is_leaf() | self.is_full) {
            return self.branches.preload(index * size_of::<BranchRecord>());
        }
        // Go's records straddle cache lines.
        let records = if node.is_leaf() { &self.leaves } else { &self.branches };
        records.preload(index * GO_RECORD);
        records.preload(index * GO_RECORD + GO_RECORD - 1);
    }

    /// Starts loading what follows a node. Blocks and copies store nodes in about the order in
    /// which a walk meets them, but in more layers than the processor follows by itself.
    #[inline(always)]
    fn preload_beyond(&self, node: NodeRef) {
        let index = node.index() as usize;
        if !node.is_leaf() {
            return self.branches.preload((index + 16) * size_of::<BranchRecord>());
        }
        self.leaves.preload((index + 4) * size_of::<LeafRecord>());
        let pair = self.leaf(node.index()).map_or(0, |leaf| byte_offset(leaf.offset.get()));
        (6..9).for_each(|line| self.kvs.preload(pair.wrapping_add(64 * line)));
    }

    fn record_file(&self, node: NodeRef) -> &'static str {
        if node.is_leaf() { file::LEAVES } else { branch_file(self.is_full) }
    }

    /// The name and content of each file that cannot be derived from the others.
    #[cfg(feature = "backup")]
    pub(crate) fn data_files(&self) -> impl Iterator<Item = (&'static str, &[u8])> {
        self.mapped_files().into_iter().take(3).map(|(name, file, _)| (name, &**file))
    }

    /// Starts reading a part of one of its files. Dropping the stream ends the use of that part.
    #[cfg(feature = "backup")]
    pub(crate) fn load_part(
        &self,
        name: &str,
        part: std::ops::Range<usize>,
        cache: CacheUse,
    ) -> Option<crate::memory::Stream> {
        let (_, file, _) = self.mapped_files().into_iter().find(|file| file.0 == name)?;
        Some(crate::memory::Stream::of_part(file, self.path_of(name), part, cache))
    }

    /// The checksums that the files have now.
    pub(crate) fn sums(&self, root_hash: Hash, index: FileSum) -> Result<LayerChecksums> {
        let sum = |file| FileCheck::unrecorded(file, PathBuf::new(), CacheUse::Keep).finish();
        let (branches, leaves, kvs) = (sum(&self.branches)?, sum(&self.leaves)?, sum(&self.kvs)?);
        Ok(LayerChecksums { root_hash, branches, leaves, kvs, index })
    }

    /// The name and content of each mapped file, with its sum if that is recorded.
    fn mapped_files(&self) -> Vec<(&'static str, &Region, Option<FileSum>)> {
        let Some(Origin { checksums, .. }) = self.origin() else { return Vec::new() };
        let sums = checksums.as_ref();
        let mut files = vec![
            (branch_file(self.is_full), &self.branches, sums.map(|sums| sums.branches)),
            (file::LEAVES, &self.leaves, sums.map(|sums| sums.leaves)),
            (file::KVS, &self.kvs, sums.map(|sums| sums.kvs)),
        ];
        if !self.index.is_empty() {
            files.push((file::INDEX, &self.index, sums.map(|sums| sums.index)));
        }
        files.extend(self.top_pages().map(|pages| (file::TOP, pages, None)));
        files
    }

    pub(crate) fn has_sums(&self) -> bool {
        self.origin().is_some_and(|origin| origin.checksums.is_some())
    }

    pub(crate) fn is_indexed(&self) -> bool {
        self.index.len() == self.extent().branches * size_of::<IndexRecord>()
    }

    #[inline(always)]
    pub(crate) fn index_record(&self, branch: u32) -> Option<&IndexRecord> {
        self.in_top(branch).map(|copy| &copy.index).or_else(|| self.in_index(branch))
    }

    /// The same, and never its copy in `top`.
    #[inline(always)]
    pub(crate) fn in_index(&self, branch: u32) -> Option<&IndexRecord> {
        self.index.record(branch)
    }

    /// Starts loading the `count` index records before this one, which are those below it.
    #[inline(always)]
    pub(crate) fn preload_index_before(&self, branch: u32, count: u32) {
        let end = branch as usize * size_of::<IndexRecord>();
        let lines = (count as usize * size_of::<IndexRecord>()).div_ceil(64);
        (1..=lines).for_each(|line| self.index.preload(end.wrapping_sub(64 * line)));
    }

    /// The root of a full layer, which is always the lowest of its stack.
    pub(crate) fn full_root(&self) -> Option<NodeRef> {
        // Opening has refused a larger count.
        match u32::try_from(self.extent().leaves).ok()? {
            0 => None,
            1 => Some(NodeRef::leaf(LayerPosition::BOTTOM, 0)),
            leaves => Some(NodeRef::branch(LayerPosition::BOTTOM, leaves - 2)),
        }
    }

    pub(crate) fn set_origin(&mut self, origin: Origin) {
        self.origin = Some(Box::new(origin));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;

    #[test]
    fn layer_takes_nodes_while_their_count_fits_32_bits() {
        let last = u64::from(u32::MAX);
        assert_eq!(next_index(last - 1).unwrap(), u32::MAX - 1);
        assert!(matches!(*next_index(last).unwrap_err(), Error::Limit { .. }));
    }
}
