//! What indexing a block needs beside its log entry.

use std::sync::Arc;

use snapshot_format::{Hash, Version, history::Root};

use crate::{history::BlockPages, state::State, wal::EntryPlace};

/// A state without its nodes.
pub(crate) struct Roots {
    pub app_hash: Hash,
    /// Sorted by name.
    pub stores: Vec<(Arc<str>, Root)>,
}

impl Roots {
    /// At version 0 it has no stores, whatever the state shows: the log adds them.
    pub(crate) fn of(state: &State) -> Self {
        match state.version {
            0 => Self { app_hash: Hash::EMPTY, stores: Vec::new() },
            _ => Self { app_hash: Hash::EMPTY, stores: Vec::new() }.advanced_to(state),
        }
    }

    /// Reads the root node only of the stores that have changed.
    fn advanced_to(&self, state: &State) -> Self {
        let stores = state.stores.iter().enumerate().map(|(position, (name, tree))| {
            let same = self.stores.get(position).filter(|(_, root)| root.hash == tree.root_hash);
            (name.clone(), same.map_or_else(|| tree.summary(), |&(_, root)| root))
        });
        Self { app_hash: state.app_hash, stores: stores.collect() }
    }
}

/// So many bytes of pages count as one byte of the log.
pub(super) const PAGES_PER_BYTE: u64 = 4;

#[derive(Clone)]
pub(crate) struct BlockSummary {
    pub version: Version,
    pub place: EntryPlace,
    pub before: Arc<Roots>,
    pub after: Arc<Roots>,
    pub pages: Arc<BlockPages>,
}

impl BlockSummary {
    /// For the block at `place`, which has led from one state to the other. `roots` are those of
    /// the first, and become those of the second.
    pub(crate) fn new([old, new]: [&State; 2], place: EntryPlace, roots: &mut Arc<Roots>) -> Self {
        let after = Arc::new(roots.advanced_to(new));
        let (before, pages) = (std::mem::replace(roots, after.clone()), BlockPages::new(old, new));
        Self { version: new.version, place, before, after, pages: pages.into() }
    }

    /// What it counts for in a batch: its entry, or its pages once they are made.
    pub(crate) fn bytes(&self) -> u64 {
        self.place.span.len.max(self.pages.bytes() / PAGES_PER_BYTE)
    }
}
