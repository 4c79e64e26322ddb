//! What indexing a block needs beside its log entry.

use std::sync::Arc;

use snapshot_format::{Hash, Version, history::Root};

use crate::{state::State, wal::EntryPlace};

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
    pub(crate) fn advanced_to(&self, state: &State) -> Self {
        let stores = state.stores.iter().enumerate().map(|(position, (name, tree))| {
            let same = self.stores.get(position).filter(|(_, root)| root.hash == tree.root_hash);
            (name.clone(), same.map_or_else(|| tree.summary(), |&(_, root)| root))
        });
        Self { app_hash: state.app_hash, stores: stores.collect() }
    }
}

#[derive(Clone)]
pub(crate) struct BlockSummary {
    pub version: Version,
    pub place: EntryPlace,
    pub before: Arc<Roots>,
    pub after: Arc<Roots>,
}
