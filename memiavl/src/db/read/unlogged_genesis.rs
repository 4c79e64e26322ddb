//! A first block that was too large for the log, as its snapshot still gives it.

use snapshot_format::{Version, settings::IavlRules};

use crate::{
    Options, Result, Store, directory::Inventory, layer::check_sums, load::Loader, state::State,
    tree::has_sorted_shape,
};

/// The log of a restored database begins after a snapshot too. Where that is not version 1, a
/// state with fewer keys may be one whose block has happened to write them all.
const MIN_KEYS: u64 = 1024;

/// The state after that block, if setting its pairs in order gives exactly these trees.
pub(super) fn find(inventory: &Inventory, version: Version) -> Result<Option<State>> {
    if !inventory.manager.usable_at(version).is_some_and(|it| it.is_imported()) {
        return Ok(None);
    }
    let options = Options::default().threads(false);
    let state =
        Loader::new(&inventory.manager, &inventory.control, &options).load_snapshot(version)?;
    if version > 1 && state.stores().map(|store| store.len()).sum::<u64>() < MIN_KEYS {
        return Ok(None);
    }
    let stamp = if state.chain.rules == IavlRules::V0 { 1 } else { version };
    let mut stores = Vec::from_iter(state.stores());
    // The small ones tell soonest.
    stores.sort_by_key(|store: &Store<'_>| store.len());
    for store in stores {
        if !has_sorted_shape(store.export(), stamp)? {
            return Ok(None);
        }
    }
    // An entry of the log would have a checksum too.
    let mut layers = state.trees().flat_map(|tree| &tree.layers);
    let damage = layers.find_map(|layer| check_sums(layer, state.cache_use()).pop());
    damage.map_or(Ok(Some(state.clone())), Err)
}
