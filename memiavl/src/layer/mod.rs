//! Node storage. A layer is an array of branches, an array of leaves and the leaves' bytes;
//! a tree is a root and a stack of layers.

mod checksums;
mod copy;
mod delta_writer;
mod extent;
mod files;
mod full_copy;
mod full_writer;
mod index;
mod nodes;
mod origin;
mod pages;
mod piece;
mod piece_check;
mod piece_walk;
mod region;
mod run;
mod stack;
mod summed_file;
mod walk;

use std::{convert::Infallible, path::PathBuf};

pub(crate) use checksums::{SumCheck, check_sums};
pub(crate) use copy::{LayerCopy, Relocation, Sink, Unmoved};
pub(crate) use delta_writer::DeltaWriter;
pub(crate) use extent::Extent;
pub(crate) use files::{
    MISMATCH, check_full_sizes, link_into, map_files_that_exist, open_delta, open_full,
    sum_of_file, warm_up,
};
pub(crate) use full_copy::FullCopy;
pub(crate) use full_writer::FullWriter;
pub(crate) use index::rebuild_index_and_checksums;
pub(crate) use nodes::{MAX_DEPTH, Nodes, Stack};
pub(crate) use origin::{Origin, branch_file, file};
pub(crate) use pages::release_spare_pages;
pub(crate) use piece::{PieceNode, PieceNodes};
pub(crate) use piece_walk::PieceWalk;
use region::Region;
pub(crate) use snapshot_format::delta::{Branch, BranchRecord, LayerPosition, NodeRef};
use snapshot_format::{
    Hash, Version,
    checksums::{FileSum, LayerChecksums},
    full::{LeafRecord, NodeRecord, write_pair},
    index::IndexRecord,
    probe::Probe,
};
pub(crate) use stack::{LayerStack, StackLimits, position_above};
pub(crate) use walk::{PostOrder, Visit};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::error::BoxResult;
use crate::{Error, limits::narrow, sha::Digest};

/// Marks a node of an open layer whose hash is yet to be computed.
pub(crate) const UNHASHED: Digest = [0; 32];

/// Immutable once shared. Only a layer in memory is ever changed.
#[derive(Clone, Default)]
#[repr(C)] // The fields that most reads need come first.
pub(crate) struct Layer {
    is_full: bool,
    /// `NodeRecord`s in a full layer, `BranchRecord`s in any other.
    branches: Region,
    leaves: Region,
    kvs: Region,
    /// A full layer's `IndexRecord`s, if it has them.
    index: Region,
    origin: Option<Box<Origin>>,
}

#[inline(always)]
fn record<T: FromBytes + Immutable + KnownLayout + Unaligned>(
    bytes: &[u8],
    index: u32,
) -> Option<&T> {
    let start = index as usize * size_of::<T>();
    T::ref_from_bytes(bytes.get(start..start + size_of::<T>())?).ok()
}

#[inline(always)]
fn record_mut<T: FromBytes + IntoBytes + KnownLayout + Unaligned>(
    region: &mut Region,
    index: u32,
) -> Option<&mut T> {
    let start = index as usize * size_of::<T>();
    T::mut_from_bytes(region.writable().get_mut(start..start + size_of::<T>())?).ok()
}

#[inline(always)]
fn push_record<T: IntoBytes + Immutable>(region: &mut Region, record: &T) -> BoxResult<u32> {
    let index = next_index((region.len() / size_of::<T>()) as u64)?;
    region.extend(record.as_bytes());
    Ok(index)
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

impl Layer {
    pub(crate) fn reserve(&mut self, more: Extent) {
        self.branches.reserve(more.branches * size_of::<BranchRecord>());
        self.leaves.reserve(more.leaves * size_of::<LeafRecord>());
        self.kvs.reserve(more.kvs_bytes);
    }

    pub(crate) fn extent(&self) -> Extent {
        let branch_len =
            if self.is_full { size_of::<NodeRecord>() } else { size_of::<BranchRecord>() };
        Extent {
            branches: self.branches.len() / branch_len,
            leaves: self.leaves.len() / size_of::<LeafRecord>(),
            kvs_bytes: self.kvs.len(),
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        (self.branches.len() + self.leaves.len() + self.kvs.len() + self.index.len()) as u64
    }

    /// What it takes if it is in memory.
    pub(crate) fn resident_bytes(&self) -> u64 {
        let regions = [&self.branches, &self.leaves, &self.kvs];
        regions.iter().map(|region| pages::resident_len(region.len()) as u64).sum()
    }

    #[inline(always)]
    pub(crate) fn is_full(&self) -> bool {
        self.is_full
    }

    /// How many maps of the kernel's it takes.
    pub(crate) fn file_maps(&self) -> usize {
        let regions = [&self.branches, &self.leaves, &self.kvs, &self.index];
        regions.iter().filter(|region| self.origin.is_some() && !region.is_empty()).count()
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
    pub(crate) fn prefetch_pair(&self, offset: u64, lines: usize) {
        (0..lines).for_each(|line| self.kvs.prefetch(byte_offset(offset).wrapping_add(64 * line)));
    }

    #[inline(always)]
    pub(crate) fn leaf(&self, index: u32) -> Option<&LeafRecord> {
        record(&self.leaves, index)
    }

    /// A branch of a full layer, as Go stores it.
    #[inline(always)]
    pub(crate) fn go_node(&self, index: u32) -> Option<&NodeRecord> {
        record(&self.branches, index)
    }

    #[inline(always)]
    fn branch(&self, node: NodeRef) -> Option<Branch> {
        let index = node.index();
        if !self.is_full {
            return record(&self.branches, index).map(BranchRecord::branch);
        }
        let stored = self.go_node(index)?;
        let layer = node.position();
        Some(Branch {
            probe: self.index_record(index).map_or(Probe::UNKNOWN, IndexRecord::probe),
            children: stored.children(index).map(|(leaf, index)| NodeRef::new(layer, leaf, index)),
            key_leaf: NodeRef::leaf(layer, stored.key_leaf.get()),
            height: stored.height,
            version: stored.version.get(),
            size: stored.size.get(),
        })
    }

    #[inline(always)]
    pub(crate) fn hash(&self, node: NodeRef) -> Option<&Digest> {
        match (node.is_leaf(), self.is_full) {
            (true, _) => self.leaf(node.index()).map(|leaf| &leaf.hash),
            (false, true) => self.go_node(node.index()).map(|branch| &branch.hash),
            (false, false) => {
                record::<BranchRecord>(&self.branches, node.index()).map(|branch| &branch.hash)
            }
        }
    }

    #[inline(always)]
    fn prefetch(&self, node: NodeRef) {
        const GO_RECORD: usize = size_of::<LeafRecord>();
        let index = node.index() as usize;
        if !(node.is_leaf() | self.is_full) {
            return self.branches.prefetch(index * size_of::<BranchRecord>());
        }
        // Go's records straddle cache lines.
        let records = if node.is_leaf() { &self.leaves } else { &self.branches };
        records.prefetch(index * GO_RECORD);
        records.prefetch(index * GO_RECORD + GO_RECORD - 1);
    }

    #[inline(always)]
    pub(crate) fn branch_mut(&mut self, index: u32) -> Option<&mut BranchRecord> {
        record_mut(&mut self.branches, index)
    }

    #[inline(always)]
    pub(crate) fn leaf_mut(&mut self, index: u32) -> Option<&mut LeafRecord> {
        record_mut(&mut self.leaves, index)
    }

    #[inline(always)]
    pub(crate) fn set_hash(&mut self, node: NodeRef, hash: &Digest) -> BoxResult<()> {
        let slot = match node.is_leaf() {
            true => self.leaf_mut(node.index()).map(|leaf| &mut leaf.hash),
            false => self.branch_mut(node.index()).map(|branch| &mut branch.hash),
        };
        *slot.ok_or_else(|| not_open(node))? = *hash;
        Ok(())
    }

    pub(crate) fn clear(&mut self) {
        [&mut self.branches, &mut self.leaves, &mut self.kvs].into_iter().for_each(Region::clear);
    }

    /// Adds the nodes of `part`, which was built for the same place in a stack, and returns where
    /// its node `root` now is.
    pub(crate) fn append(&mut self, part: &Self, root: NodeRef) -> BoxResult<NodeRef> {
        let before = self.extent();
        let after: Extent = [before, part.extent()].into_iter().sum();
        let count = |count: usize| narrow("the node count of one layer", count as u64);
        count(after.branches.max(after.leaves))?;
        let shift = [count(before.branches)?, count(before.leaves)?];
        let cut = || Error::bug("a layer in memory ends within a record");
        let branches = <[BranchRecord]>::ref_from_bytes(&part.branches).map_err(|_| cut())?;
        for mut branch in branches.iter().copied() {
            branch.shift_links(root.layer(), shift);
            self.branches.extend(branch.as_bytes());
        }
        let leaves = <[LeafRecord]>::ref_from_bytes(&part.leaves).map_err(|_| cut())?;
        for mut leaf in leaves.iter().copied() {
            leaf.offset += before.kvs_bytes as u64;
            self.leaves.extend(leaf.as_bytes());
        }
        self.kvs.extend(&part.kvs);
        Ok(NodeRef::new(
            root.position(),
            root.is_leaf(),
            root.index() + shift[usize::from(root.is_leaf())],
        ))
    }

    /// Starts loading what follows a node. Blocks and copies store nodes in about the order in
    /// which a walk meets them, but in more layers than the processor follows by itself.
    #[inline(always)]
    fn prefetch_beyond(&self, node: NodeRef) {
        let index = node.index() as usize;
        if !node.is_leaf() {
            return self.branches.prefetch((index + 16) * size_of::<BranchRecord>());
        }
        self.leaves.prefetch((index + 4) * size_of::<LeafRecord>());
        let pair = self.leaf(node.index()).map_or(0, |leaf| byte_offset(leaf.offset.get()));
        (6..9).for_each(|line| self.kvs.prefetch(pair.wrapping_add(64 * line)));
    }

    /// Stores a pair, and returns the record of a leaf that holds it.
    #[inline]
    pub(crate) fn push_pair(
        &mut self,
        version: Version,
        key: &[u8],
        value: &[u8],
        hash: Digest,
    ) -> LeafRecord {
        let leaf = LeafRecord::new(version, key, self.kvs.len() as u64, hash);
        let Ok(()) = write_pair::<Infallible>(key, value, |bytes| {
            self.kvs.extend(bytes);
            Ok(())
        });
        leaf
    }

    #[inline]
    pub(crate) fn push_leaf(
        &mut self,
        version: Version,
        key: &[u8],
        value: &[u8],
        hash: Digest,
    ) -> BoxResult<u32> {
        let leaf = self.push_pair(version, key, value, hash);
        push_record(&mut self.leaves, &leaf)
    }

    #[inline(always)]
    pub(crate) fn push_branch(&mut self, branch: &BranchRecord) -> BoxResult<u32> {
        push_record(&mut self.branches, branch)
    }

    fn record_file(&self, node: NodeRef) -> &'static str {
        if node.is_leaf() { file::LEAVES } else { branch_file(self.is_full) }
    }

    /// The name and content of each file that cannot be derived from the others.
    #[cfg(feature = "backup")]
    pub(crate) fn data_files(&self) -> impl Iterator<Item = (&'static str, &[u8])> {
        let names = [branch_file(self.is_full), file::LEAVES, file::KVS];
        names.into_iter().zip([&*self.branches, &*self.leaves, &*self.kvs])
    }

    /// The checksums that the files have now.
    pub(crate) fn sums(&self, root_hash: Hash, index: FileSum) -> LayerChecksums {
        let [branches, leaves, kvs] =
            [&self.branches, &self.leaves, &self.kvs].map(|bytes| FileSum::of(bytes));
        LayerChecksums { root_hash, branches, leaves, kvs, index }
    }

    /// Each mapped file whose sum is recorded.
    fn summed_files(&self) -> Vec<(PathBuf, &Region, FileSum)> {
        let Some(Origin { dir, checksums: Some(sums), .. }) = self.origin() else {
            return Vec::new();
        };
        let mut files = vec![
            (dir.join(branch_file(self.is_full)), &self.branches, sums.branches),
            (dir.join(file::LEAVES), &self.leaves, sums.leaves),
            (dir.join(file::KVS), &self.kvs, sums.kvs),
        ];
        if !self.index.is_empty() {
            files.push((dir.join(file::INDEX), &self.index, sums.index));
        }
        files
    }

    pub(crate) fn is_indexed(&self) -> bool {
        self.index.len() == self.extent().branches * size_of::<IndexRecord>()
    }

    #[inline(always)]
    pub(crate) fn index_record(&self, branch: u32) -> Option<&IndexRecord> {
        record(&self.index, branch)
    }

    /// Starts loading the `count` index records before this one, which are those below it.
    #[inline(always)]
    pub(crate) fn prefetch_index_before(&self, branch: u32, count: u32) {
        let end = branch as usize * size_of::<IndexRecord>();
        let lines = (count as usize * size_of::<IndexRecord>()).div_ceil(64);
        (1..=lines).for_each(|line| self.index.prefetch(end.wrapping_sub(64 * line)));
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

#[cold]
pub(crate) fn not_open(node: NodeRef) -> Box<Error> {
    Box::new(Error::bug(format!("{node:?} was to be changed, and is not in the open layer")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn layer_takes_nodes_while_their_count_fits_32_bits() {
        let last = u64::from(u32::MAX);
        assert_eq!(next_index(last - 1).unwrap(), u32::MAX - 1);
        assert!(matches!(*next_index(last).unwrap_err(), Error::Limit { .. }));
    }

    #[test]
    fn hash_for_a_node_that_is_not_there_is_an_error() {
        let mut layer = Layer::default();
        let index = layer.push_leaf(1, b"k", b"v", UNHASHED).unwrap();
        let mut set = |node| layer.set_hash(node, &[1; 32]);
        set(NodeRef::leaf(LayerPosition::BOTTOM, index)).unwrap();
        for missing in [(true, index + 1), (false, index)] {
            let error = set(NodeRef::new(LayerPosition::BOTTOM, missing.0, missing.1)).unwrap_err();
            assert!(matches!(*error, Error::Internal { .. }));
        }
    }
}
