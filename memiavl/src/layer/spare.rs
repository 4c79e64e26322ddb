//! Keeps the memory of small open layers, of which a block needs one for each store that it changes.

use std::{cell::RefCell, sync::Arc};

use super::Layer;

/// For each thread.
const MAX_LAYERS: usize = 32;
const MAX_BYTES: usize = 16 << 10;

thread_local! {
    static SPARE: RefCell<Vec<Arc<Layer>>> = RefCell::default();
}

/// An empty layer that nothing else has.
pub(crate) fn spare_layer() -> Arc<Layer> {
    SPARE.with_borrow_mut(Vec::pop).unwrap_or_default()
}

/// For a layer that a block has added, once its nodes are in an arena.
pub(super) fn keep_as_spare(mut used: Arc<Layer>) {
    let Some(layer) = Arc::get_mut(&mut used) else { return };
    let [branches, leaves, kvs] =
        [&mut layer.branches, &mut layer.leaves, &mut layer.kvs].map(|region| {
            region.clear();
            std::mem::take(region)
        });
    if branches.capacity() + leaves.capacity() + kvs.capacity() <= MAX_BYTES {
        *layer = Layer { branches, leaves, kvs, ..Layer::default() };
        SPARE.with_borrow_mut(|spare| spare.extend((spare.len() < MAX_LAYERS).then_some(used)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layer::{Sink, UNHASHED};

    fn with_key(len: usize) -> Arc<Layer> {
        let mut layer = Layer::default();
        layer.push_leaf(1, &vec![1; len], &[2; 2000], UNHASHED).unwrap();
        Arc::new(layer)
    }

    #[test]
    fn only_some_small_layers_that_nothing_else_has_are_kept_and_they_are_empty() {
        let shared = with_key(1);
        keep_as_spare(shared.clone());
        keep_as_spare(with_key(MAX_BYTES));
        assert_eq!((SPARE.with_borrow(Vec::len), shared.extent().leaves), (0, 1));
        (0..=MAX_LAYERS).for_each(|_| keep_as_spare(with_key(1)));
        let taken = Vec::from_iter((0..=MAX_LAYERS).map(|_| spare_layer()));
        assert_eq!(taken.iter().filter(|layer| layer.kvs.capacity() > 0).count(), MAX_LAYERS);
        assert!(taken.iter().all(|layer| layer.bytes() == 0));
    }
}
