//! Blocks that have been read and not yet applied. A node is copied and hashed once for all of them.

use std::{fmt::Display, path::Path};

use snapshot_format::{Version, log::Changes};

use crate::{
    Error, Result,
    layer::{Journal, LoggedValue, is_large},
    limits::check_pair,
    simulation::{self, Threshold},
    state::{OpenBlock, State},
    tree::{Batch, Stamps},
};

/// So many writes to an empty store end a window: they may be sorted, and later ones can be split.
const GENESIS_WRITES: Threshold<usize> = Threshold::new("writes of a genesis", 1024, 8);

pub(crate) struct Window {
    pub block: OpenBlock,
    /// For each store: its writes, and the [stamps](Stamps::ByBlock) of their blocks.
    stores: Vec<(Journal, Vec<(usize, Version)>)>,
    /// How many more bytes of memory the writes may take; `None` once it is full.
    room: Option<usize>,
}

impl Window {
    pub(crate) fn after(state: &State, max_bytes: usize) -> Self {
        Self { block: OpenBlock::after(state), stores: Vec::new(), room: Some(max_bytes) }
    }

    /// Whether a further block may join. A shape needs the tree of the block before it, so its
    /// block is applied alone.
    pub(crate) fn takes(&self, has_shape: bool) -> bool {
        self.room.is_some() && !has_shape
    }

    /// Adds what one block has done to the store at `position`. `in_log` may find a large value there.
    pub(crate) fn add(
        &mut self,
        position: usize,
        changes: Changes<'_>,
        stamp: Version,
        mut in_log: impl FnMut(&[u8]) -> Option<LoggedValue>,
        unusable: impl Fn(&dyn Display) -> Error,
    ) -> Result<()> {
        self.stores.resize_with(self.block.store_count(), Default::default);
        let (journal, stamps) = &mut self.stores[position];
        if !changes.shape().is_empty() || journal.is_from_nodes() {
            if !stamps.is_empty() {
                return Err(unusable(&"a store has a shape and further changes"));
            }
            simulation::note("shape replayed");
            (*journal, self.room) = (Journal::with_shape(changes.shape()), None);
        }
        let before = journal.pending().len();
        for change in changes {
            let change = change.map_err(|error| unusable(&error))?;
            check_pair(change.key, change.value.unwrap_or_default())
                .map_err(|error| unusable(&error))?;
            match change.value.filter(|value| is_large(value)).and_then(&mut in_log) {
                Some(logged) => journal.push_logged(change.key, logged),
                None => journal.push(change),
            }
        }
        let count = journal.pending().len();
        stamps.push((count, stamp));
        let bytes = changes.0.len() + (count - before) * Batch::BYTES_PER_WRITE;
        let is_genesis = count >= GENESIS_WRITES.get() && self.block.is_empty(position);
        self.room = self.room.and_then(|room| room.checked_sub(bytes)).filter(|_| !is_genesis);
        Ok(())
    }

    /// The state after its blocks. A bad shape is blamed on `log_dir`.
    pub(crate) fn apply(mut self, log_dir: &Path) -> Result<State> {
        self.stores.resize_with(self.block.store_count(), Default::default);
        let batches = Vec::from_iter(self.stores.iter().map(|(journal, stamps)| Batch {
            writes: journal.pending(),
            stamps: Stamps::ByBlock(stamps),
        }));
        self.block.hash_batches(&batches).map_err(|error| error.in_shape_from(log_dir))?;
        let app_hash = self.block.app_hash();
        self.block.seal(app_hash)
    }
}
