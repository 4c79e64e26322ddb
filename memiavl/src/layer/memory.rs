//! Building and changing a layer in memory.

use snapshot_format::{Version, full::LeafRecord};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{
    BranchRecord, Extent, Layer, NodeRef, Nodes, Region, Sink, Stack, byte_offset, next_index,
    pair::{self, Pair},
};
use crate::{Error, error::BoxResult, limits::narrow, sha::Digest};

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

    /// The pair of a leaf, if this layer is in memory. In an arena, a tree that has this version
    /// must reach the leaf.
    #[inline(always)]
    #[allow(unsafe_code)]
    pub(super) fn pair_in_memory(&self, leaf: u32) -> Option<Pair<'_>> {
        let offset = self.leaf(leaf).filter(|_| self.origin.is_none())?.offset.get();
        // SAFETY: a leaf in memory points at a pair of its layer. The layer, its arena, or for a
        // part the open layer, keeps a large value for as long as a tree reaches that leaf.
        unsafe { Pair::at(&self.kvs, byte_offset(offset)) }
    }

    /// What the pairs of these leaves take of `kvs`, and in large values.
    pub(super) fn pair_bytes(&self, leaves: &[u32]) -> Option<(u64, u64)> {
        let (mut stored, mut large) = (0, 0);
        // They lie far apart, so the misses of a group are made to overlap.
        for group in leaves.chunks(32) {
            group
                .iter()
                .for_each(|&leaf| self.leaves.prefetch(leaf as usize * size_of::<LeafRecord>()));
            for leaf in group.iter().filter_map(|&leaf| self.leaf(leaf)) {
                self.prefetch_pair(leaf.offset.get(), 2);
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

    /// Adds a leaf whose pair a [journal](super::Writes::add_to) has given this layer.
    #[inline(always)]
    pub(crate) fn push_leaf_record(&mut self, leaf: &LeafRecord) -> BoxResult<u32> {
        push_record(&mut self.leaves, leaf)
    }

    #[inline(always)]
    pub(crate) fn push_branch(&mut self, branch: &BranchRecord) -> BoxResult<u32> {
        push_record(&mut self.branches, branch)
    }

    /// A layer without nodes that reads this one's pairs, for as long as this one lives.
    pub(crate) fn lend_pairs(&mut self) -> Self {
        self.kvs.share();
        Self { kvs: self.kvs.clone(), ..Self::default() }
    }

    /// Drops the nodes but keeps their memory, and the pairs.
    pub(crate) fn clear_nodes(&mut self) {
        self.branches.clear();
        self.leaves.clear();
    }

    /// The same, and reads the pairs of `lender` from now on.
    pub(crate) fn reset_onto(&mut self, lender: &Self) {
        self.clear_nodes();
        self.kvs = lender.kvs.clone();
    }

    /// Adds the nodes of `part`, which was built on this layer's pairs for its place in a stack.
    /// Returns what the indexes of its branches and of its leaves have grown by.
    pub(crate) fn append(&mut self, part: &Self, position: usize) -> BoxResult<[u32; 2]> {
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
        self.push_leaf_record(&leaf)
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
        self.push_leaf_record(&leaf)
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
    use crate::layer::{LayerPosition, UNHASHED};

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
