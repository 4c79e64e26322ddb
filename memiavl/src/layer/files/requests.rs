//! Asks the disk for single nodes. Each function returns whether its node may be read in this round.

use std::sync::atomic::Ordering::Relaxed;

use snapshot_format::{
    full::{LeafRecord, NodeRecord, PAIR_OVERHEAD},
    index::IndexRecord,
    top::{BRANCHES_PER_PAGE, TopPage},
};

use crate::{
    MAX_KEY_LEN,
    layer::{BranchRecord, Layer, NodeRef, byte_offset},
    memory::{PageRequests, Region, pretends_to_lack_memory},
};

/// What is read of a branch of a full layer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum BranchPart {
    Node,
    Index,
    Both,
}

impl PageRequests {
    fn record<T>(&mut self, file: &Region, index: u32) -> bool {
        self.are_ready(file, index as usize * size_of::<T>(), size_of::<T>())
    }

    pub(crate) fn node(&mut self, layer: &Layer, node: NodeRef, part: BranchPart) -> bool {
        let index = node.index();
        if layer.origin.is_none() {
            return true;
        } else if node.is_leaf() {
            return self.record::<LeafRecord>(&layer.leaves, index);
        } else if !layer.is_full {
            return self.record::<BranchRecord>(&layer.branches, index);
        }
        if let Some(pages) = layer.top_pages_in_use() {
            let is_ready = self.record::<TopPage>(pages, index / BRANCHES_PER_PAGE);
            if !is_ready || layer.in_top(index).is_some() {
                return is_ready;
            }
        }
        (part == BranchPart::Index || self.record::<NodeRecord>(&layer.branches, index))
            & (part == BranchPart::Node || self.record::<IndexRecord>(&layer.index, index))
    }

    /// A leaf's record, and then its key and the length of its value.
    pub(crate) fn key(&mut self, layer: &Layer, leaf: NodeRef) -> bool {
        layer.origin.is_none()
            || self.record::<LeafRecord>(&layer.leaves, leaf.index())
                && layer.leaf(leaf.index()).is_none_or(|record| {
                    self.key_at(layer, record.offset.get(), record.key_len.get() as usize)
                })
    }

    pub(crate) fn key_at(&mut self, layer: &Layer, offset: u64, key_len: usize) -> bool {
        self.are_ready(&layer.kvs, byte_offset(offset), PAIR_OVERHEAD + key_len.min(MAX_KEY_LEN))
    }
}

/// The lowest layer of a tree remembers whether the tree's pages are in the cache.
impl Layer {
    /// Whether the last changes to the tree have waited for the disk.
    #[inline]
    pub(crate) fn is_cold(&self) -> bool {
        self.is_cold.load(Relaxed) || (self.origin.is_some() && pretends_to_lack_memory())
    }

    pub(crate) fn set_cold(&self, is_cold: bool) {
        if self.origin.is_some() && self.is_cold.load(Relaxed) != is_cold {
            self.is_cold.store(is_cold, Relaxed);
        }
        // It stays in use, since `nodes` then lacks the pages that it has stood in for.
        if is_cold {
            self.use_top(true);
        }
    }
}
