//! Tells the files of a tree which of their pages a search reads, so that those stay in the cache.

use std::cell::Cell;

use snapshot_format::{
    full::LeafRecord,
    index::IndexRecord,
    top::{BRANCHES_PER_PAGE, TopPage},
};

use crate::{
    layer::{BranchRecord, NodeRef, Nodes, Stack},
    memory::{Region, Tick},
    simulation::Threshold,
};

/// While its files need no marks, one search of a thread in so many checks that they still do not.
const WATCHED_ONE_IN: Threshold<u32> = Threshold::new("searches for a watched one", 64, 3);

thread_local! {
    /// The searches since the last one whose pages needed marks.
    static SEARCHES: Cell<u32> = const { Cell::new(0) };
}

/// One search that is watched.
#[derive(Clone, Copy)]
pub(crate) struct Usage<'a> {
    layers: &'a Stack,
    now: Tick,
}

impl<'a> Usage<'a> {
    /// `None` for most searches while all files are in the cache.
    #[inline(always)]
    pub(crate) fn of_search(layers: &'a Stack) -> Option<Self> {
        let (count, one_in) =
            (SEARCHES.replace(SEARCHES.get().wrapping_add(1)), WATCHED_ONE_IN.get());
        (count < one_in || count.is_multiple_of(one_in)).then(|| Self { layers, now: Tick::now() })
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
            self.note(kvs, offset(key.as_ptr())..offset(value.as_ptr_range().end));
        }
    }

    fn record<T>(self, file: &Region, index: u32) {
        let start = index as usize * size_of::<T>();
        self.note(file, start..start + size_of::<T>());
    }

    fn note(self, file: &Region, bytes: std::ops::Range<usize>) {
        if file.note_use(bytes, self.now) {
            SEARCHES.set(0);
        }
    }
}
