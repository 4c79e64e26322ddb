//! How long it takes to write a store in full.

use snapshot_format::{
    full::{LeafRecord, NodeRecord},
    index::IndexRecord,
};

use crate::{
    layer::{StackLimits, mean_pair_len},
    simulation::Threshold,
    state::State,
    tree::Tree,
};

/// Writing more takes seconds or hours, so incremental snapshots do not wait for it.
const LONG_FROM_BYTES: Threshold<u64> = Threshold::new("bytes of a long copy", 1 << 30, 20_000);

pub(crate) fn is_long(bytes: u64) -> bool {
    bytes >= LONG_FROM_BYTES.get()
}

/// About the size of the tree in Go's format, taking its pairs to be as long as all stored ones.
pub(super) fn full_bytes(tree: &Tree) -> u64 {
    let records = size_of::<LeafRecord>() + size_of::<NodeRecord>() + size_of::<IndexRecord>();
    tree.len().saturating_mul((records + mean_pair_len(&tree.layers)) as u64)
}

/// About what a full snapshot writes. It links the stores that have not changed.
pub(crate) fn rewritten_bytes(state: &State) -> u64 {
    let changed = state.trees().filter(|tree| {
        tree.full_layer().is_none_or(|(_, origin)| origin.id.checksum != tree.root_hash)
    });
    changed.map(|tree| full_bytes(tree)).fold(0, u64::saturating_add)
}

/// Whether a large store will soon have to be written in full. The last eighth of the layers is left
/// for the deltas that are written meanwhile.
pub(crate) fn has_overgrown_chain(state: &State) -> bool {
    let max_depth = StackLimits::current().on_disk_for(state.stores.len());
    state.trees().any(|tree| {
        let Some((full, _)) = tree.full_layer() else { return false };
        let (bytes, deltas) = (full_bytes(tree), tree.mapped_bytes() - full.mapped_bytes());
        let depth = tree.mapped_layers();
        is_long(bytes) && depth > 1 && (deltas > bytes || depth >= max_depth - max_depth / 8)
    })
}
