//! The records of one block's pages, which are made from its trees soon after its commit.

use std::{
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use parking_lot::Mutex;
use snapshot_format::Version;

use super::diff::write_pages;
use crate::{
    Error, Result, history::RecordList, state::State, task::unwinding_as_error, tree::Tree,
};

/// A store that the block has changed.
struct Change {
    store: u32,
    /// `None` if the block has added it.
    before: Option<Arc<Tree>>,
    after: Arc<Tree>,
}

pub(crate) struct BlockPages {
    version: Version,
    /// Until someone begins with the records. An arena reuses no node of a tree that is held.
    changes: Mutex<Option<Vec<Change>>>,
    records: OnceLock<Result<RecordList, (PathBuf, String)>>,
}

impl BlockPages {
    /// For the block that has led from `before` to `after`. It reads no node yet.
    pub(crate) fn new(before: &State, after: &State) -> Self {
        let changes = (0..).zip(after.trees()).filter_map(|(store, after)| {
            // Stores change their places only at an upgrade.
            let in_place = before.stores.get(store as usize).map(|(_, tree)| tree);
            let before = in_place
                .filter(|tree| tree.lineage == after.lineage)
                .or_else(|| before.relative_of(after));
            before.is_none_or(|before| before.root_hash != after.root_hash).then(|| Change {
                store,
                before: before.cloned(),
                after: after.clone(),
            })
        });
        let changes = Mutex::new(Some(changes.collect()));
        Self { version: after.version, changes, records: OnceLock::new() }
    }

    pub(crate) fn is_made(&self) -> bool {
        self.records.get().is_some()
    }

    pub(crate) fn is_begun(&self) -> bool {
        self.changes.lock().is_none()
    }

    /// The memory that the records take so far.
    pub(crate) fn bytes(&self) -> u64 {
        self.records.get().and_then(|made| made.as_ref().ok()).map_or(0, RecordList::bytes)
    }

    /// Makes them if nobody has yet, and lets go of the trees.
    pub(crate) fn records(&self) -> Result<&RecordList> {
        let made = self.records.get_or_init(|| {
            unwinding_as_error(|| self.make()).map_err(|error| match error {
                Error::Corrupt { path, detail } => (path, detail),
                other => ("memory".into(), other.to_string()),
            })
        });
        made.as_ref().map_err(|(path, detail)| Error::corrupt(path, detail))
    }

    fn make(&self) -> Result<RecordList> {
        let (changes, mut records) = (self.changes.lock().take(), RecordList::default());
        for Change { store, before, after } in changes.into_iter().flatten() {
            let before = before.as_deref().unwrap_or(Tree::none());
            write_pages([before, &after], (store, self.version), &mut records)?;
        }
        Ok(records)
    }
}
