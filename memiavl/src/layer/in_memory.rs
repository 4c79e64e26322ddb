//! Building and changing a layer in memory.
#![allow(unsafe_code)]

use snapshot_format::{Version, full::LeafRecord};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{
    BranchRecord, Extent, Layer, NodeRef, Nodes, Sink, Stack, byte_offset, next_index,
    values::pair::{self, Pair},
};
use crate::{Error, error::BoxResult, limits::narrow, memory::Region, sha::Digest};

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

impl Layer {
    pub(crate) fn reserve_nodes(&mut self, branches: usize, leaves: usize) {
        self.branches.reserve(branches * size_of::<BranchRecord>());
        self.leaves.reserve(leaves * size_of::<LeafRecord>());
    }

    /// Makes room for a copy of `layers`. Pages that their garbage leaves untouched cost nothing.
    pub(crate) fn reserve_for(&mut self, layers: &Stack) {
        let Extent { branches, leaves, .. } = layers.iter().map(|layer| layer.extent()).sum();
        self.reserve_nodes(branches, leaves);
        self.kvs.reserve(layers.iter().map(|layer| layer.kvs.len()).sum());
    }

    /// The pair of a leaf, if this layer is in memory.
    #[inline(always)]
    pub(super) fn pair_in_memory(&self, leaf: u32) -> Option<Pair<'_>> {
        let offset = self.leaf(leaf).filter(|_| !self.is_mapped)?.offset.get();
        // SAFETY: a leaf in memory comes from this file, from `OpenLayer` or from an arena, and each
        // points it at a pair of its layer. The layer keeps the large value, or the journal that a
        // part borrows does. An arena keeps it until it frees the slot, which no reader then reaches.
        unsafe { Pair::at(&self.kvs, byte_offset(offset)) }
    }

    /// What the pairs of these leaves take of `kvs`, and in large values.
    pub(super) fn pair_bytes(&self, leaves: &[u32]) -> Option<(u64, u64)> {
        let (mut stored, mut large) = (0, 0);
        // They lie far apart, so the misses of a group are made to overlap.
        for group in leaves.chunks(32) {
            group
                .iter()
                .for_each(|&leaf| self.leaves.preload(leaf as usize * size_of::<LeafRecord>()));
            for leaf in group.iter().filter_map(|&leaf| self.leaf(leaf)) {
                self.preload_pair(leaf.offset.get(), 2);
            }
            for &leaf in group {
                let pair = self.pair_in_memory(leaf)?;
                (stored, large) = (stored + pair.stored.len() as u64, large + pair.large_len());
            }
        }
        Some((stored, large))
    }

    #[inline(always)]
    pub(crate) fn branch_mut(&mut self, index: u32) -> Option<&mut BranchRecord> {
        record_mut(&mut self.branches, index)
    }

    #[inline(always)]
    pub(crate) fn set_hash(&mut self, node: NodeRef, hash: &Digest) -> BoxResult<()> {
        let slot = match node.is_leaf() {
            true => record_mut(&mut self.leaves, node.index())
                .map(|leaf: &mut LeafRecord| &mut leaf.hash),
            false => self.branch_mut(node.index()).map(|branch| &mut branch.hash),
        };
        *slot.ok_or_else(|| not_open(node))? = *hash;
        Ok(())
    }

    /// # Safety
    ///
    /// The leaf must point at the start of a pair in `kvs`. Its large value, if it has one, must
    /// stay for as long as the layer has the leaf.
    #[inline(always)]
    pub(super) unsafe fn push_leaf_record(&mut self, leaf: &LeafRecord) -> BoxResult<u32> {
        push_record(&mut self.leaves, leaf)
    }

    #[inline(always)]
    pub(crate) fn push_branch(&mut self, branch: &BranchRecord) -> BoxResult<u32> {
        push_record(&mut self.branches, branch)
    }

    /// Drops the nodes but keeps their memory, and the pairs.
    pub(super) fn clear_nodes(&mut self) {
        self.branches.clear();
        self.leaves.clear();
    }

    /// See [`OpenLayer::append`](super::OpenLayer::append).
    ///
    /// # Safety
    ///
    /// Each leaf of `part` must be fit for [`push_leaf_record`](Self::push_leaf_record).
    pub(super) unsafe fn append(&mut self, part: &Self, position: usize) -> BoxResult<[u32; 2]> {
        let before = self.extent();
        let after: Extent = [before, part.extent()].into_iter().sum();
        let count = |count: usize| narrow("the node count of one layer", count as u64);
        count(after.branches.max(after.leaves))?;
        let shift = [count(before.branches)?, count(before.leaves)?];
        let cut = || Error::bug("a layer in memory ends within a record");
        self.branches.extend(&part.branches);
        let added = self.branches.writable().get_mut(before.branches * size_of::<BranchRecord>()..);
        let added = <[BranchRecord]>::mut_from_bytes(added.ok_or_else(cut)?).map_err(|_| cut())?;
        added.iter_mut().for_each(|branch| branch.shift_links(position, shift));
        self.leaves.extend(&part.leaves);
        Ok(shift)
    }
}

impl Sink for Layer {
    #[inline]
    fn push_leaf(
        &mut self,
        version: Version,
        key: &[u8],
        value: &[u8],
        hash: Digest,
    ) -> BoxResult<u32> {
        let leaf = LeafRecord::new(version, key, self.kvs.len() as u64, hash);
        pair::push(&mut self.kvs, &mut self.large, key, Some(value));
        // SAFETY: the pair has just been added there, with its value.
        unsafe { self.push_leaf_record(&leaf) }
    }

    #[inline]
    fn copy_leaf(&mut self, layers: &Stack, node: NodeRef) -> BoxResult<u32> {
        let leaf = layers.leaf(node)?.0;
        let pair = layers.layer(node.layer()).and_then(|layer| layer.pair_in_memory(node.index()));
        let Some(pair) = pair else {
            let (key, value) = layers.pair(node)?;
            return self.push_leaf(leaf.version.get(), key, value, leaf.hash);
        };
        let leaf = LeafRecord { offset: (self.kvs.len() as u64).into(), ..*leaf };
        self.kvs.extend(pair.stored);
        self.large.extend(pair.large_value());
        // SAFETY: as above.
        unsafe { self.push_leaf_record(&leaf) }
    }

    #[inline(always)]
    fn push_branch(&mut self, branch: &BranchRecord) -> BoxResult<u32> {
        Layer::push_branch(self, branch)
    }
}

#[cold]
pub(crate) fn not_open(node: NodeRef) -> Box<Error> {
    Box::new(Error::bug(format!("{node:?} was to be changed, and is not in the open layer")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layer::{LayerPosition, UNHASHED, file, map_files_that_exist};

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

    #[test]
    fn file_is_never_read_as_if_it_had_the_address_of_a_value() {
        let (mut layer, dir) = (Layer::default(), tempfile::tempdir().unwrap());
        layer.push_leaf(1, b"k", &[1; 2000], UNHASHED).unwrap();
        std::fs::write(dir.path().join(file::LEAVES), &*layer.leaves).unwrap();
        std::fs::write(dir.path().join(file::KVS), &*layer.kvs).unwrap();
        let mapped = map_files_that_exist(dir.path(), false).unwrap();
        assert!(layer.pair(0).is_some() && mapped.pair(0).is_none());
    }
}
