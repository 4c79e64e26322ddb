//! Tells the files of a tree which of their pages a search reads, so that those stay in the cache.

use snapshot_format::{
    full::LeafRecord,
    index::IndexRecord,
    top::{BRANCHES_PER_PAGE, TopPage},
};

use crate::{
    layer::{BranchRecord, NodeRef, Nodes, Stack},
    memory::{Marks, Region, Tick, watch_search},
};

/// One search that is watched.
#[derive(Clone, Copy)]
pub(crate) struct Usage<'a> {
    layers: &'a Stack,
    now: Tick,
}

impl<'a> Usage<'a> {
    /// `None` for most searches while the thread reads nothing from the disk.
    #[inline(always)]
    pub(crate) fn of_search(layers: &'a Stack) -> Option<Self> {
        watch_search().map(|now| Self { layers, now })
    }

    /// The record of `node` that a `get` reads.
    pub(crate) fn node(self, node: NodeRef) {
        let Some(layer) = self.layers.layer(node.layer()).filter(|it| it.is_mapped) else { return };
        let index = node.index();
        if node.is_leaf() {
            return self.record::<LeafRecord>(&layer.leaves, index);
        } else if !layer.is_full {
            return self.record::<BranchRecord>(&layer.branches, index);
        }
        if let Some(pages) = layer.top_pages_in_use() {
            self.record::<TopPage>(pages, index / BRANCHES_PER_PAGE);
        }
        if layer.in_top(index).is_none() {
            self.record::<IndexRecord>(&layer.index, index);
        }
    }

    /// A pair of any layer.
    pub(crate) fn pair(self, key: &[u8], value: &[u8]) {
        let mut files = self.layers.iter().take_while(|it| it.is_mapped).map(|it| &it.kvs);
        if let Some(kvs) = files.find(|kvs| kvs.as_ptr_range().contains(&key.as_ptr())) {
            let offset = |at: *const u8| at.addr().wrapping_sub(kvs.as_ptr().addr());
            kvs.note_use(
                offset(key.as_ptr())..offset(value.as_ptr_range().end),
                self.now,
                Marks::All,
            );
        }
    }

    fn record<T>(self, file: &Region, index: u32) {
        let start = index as usize * size_of::<T>();
        file.note_use(start..start + size_of::<T>(), self.now, Marks::All);
    }
}
