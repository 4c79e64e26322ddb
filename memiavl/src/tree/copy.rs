//! Copying the top layers of a tree into one, without changing the tree.

use std::sync::Arc;

use super::{Scout, Tree};
use crate::{
    Error, Result,
    layer::{CopiedNodes, Layer, LayerCopy, Relocation, Unmoved, position_above},
    simulation::Threshold,
    task::Stop,
};

/// How much is copied between two looks at whether to stop.
const STEP_BYTES: Threshold<u64> = Threshold::new("bytes of a copy's step", 1 << 20, 3000);

/// The same tree, with its layers from `from` up made into one.
pub(crate) fn compacted(tree: &Tree, from: usize) -> Result<Tree> {
    copy_onto(tree, tree.lowest(from), from, &mut Unmoved, &[], &Stop::NEVER)
}

/// The same tree, with its nodes from layer `from` up copied into one layer on top of those of
/// `below`. That has its other nodes, at the places that `relocation` tells. It finds
/// them by following paths in the `guides`.
pub(crate) fn copy_onto(
    tree: &Tree,
    mut below: Tree,
    from: usize,
    relocation: &mut impl Relocation,
    guides: &[&Tree],
    stop: &Stop,
) -> Result<Tree> {
    let mut layer = Layer::default();
    layer.reserve_for(&tree.layers[from..]);
    let copied = CopiedNodes::from_layer(from);
    let mut copy = LayerCopy::new(&tree.layers, tree.root, copied, position_above(&below.layers)?);
    let mut scout = Scout::new(tree, copied, guides);
    loop {
        let mut budget = scout.go_ahead(tree, guides, STEP_BYTES.get())?;
        if copy.step(&tree.layers, &mut layer, relocation, &mut budget)? {
            break;
        }
        stop.check()?;
    }
    if layer.bytes() > 0 {
        below.layers.push(Arc::new(layer))?;
    }
    let copied =
        Tree { lineage: tree.lineage, root: copy.root(), root_hash: tree.root_hash, ..below };
    if copied.stored_hash()? != tree.root_hash {
        return Err(Error::bug("the copy of a store has another root than the store"));
    }
    Ok(copied.with_memory_counted())
}
