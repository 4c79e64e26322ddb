//! Moving a tree to other layers without changing it.

use std::sync::Arc;

use super::Tree;
use crate::{
    Result,
    layer::{Fold, Forwarding, Layer, Twin, position_above},
    task::Stop,
};

// How much is copied between two looks at whether to stop.
const STEP_BYTES: u64 = 1 << 20;

/// A copy of a tree, and where its nodes have gone if that was noted.
type Moved = (Tree, Option<Forwarding>);

impl Tree {
    /// The same tree, with its layers from `from` up folded into one.
    pub(crate) fn fold(&self, from: usize, stop: &Stop) -> Result<Self> {
        Ok(self.copy_onto(self.below(from), from, None, None, stop)?.0)
    }

    /// Like [`fold`](Self::fold), for a tree that is being edited meanwhile.
    pub(crate) fn fold_and_forward(&self, from: usize, stop: &Stop) -> Result<Moved> {
        self.copy_onto(self.below(from), from, Some(Forwarding::new(from)), None, stop)
    }

    fn below(&self, layer: usize) -> Self {
        Self { layers: self.layers.lowest(layer), ..*self }
    }

    /// Whether this tree was made by edits to `earlier`, with no fold among its layers since.
    pub(crate) fn extends(&self, earlier: &Self) -> bool {
        self.layers.len() >= earlier.layers.len()
            && self.layers.iter().zip(&earlier.layers).all(|(a, b)| Arc::ptr_eq(a, b))
    }

    /// The same tree, standing on `copy` in place of `earlier`, which it extends.
    /// Only the nodes committed since `earlier` are copied.
    pub(crate) fn graft(
        &self,
        earlier: &Self,
        copy: &Self,
        forwarding: Option<Forwarding>,
        stop: &Stop,
    ) -> Result<Moved> {
        let twin = || Twin::new((&earlier.layers, earlier.root), (&copy.layers, copy.root));
        let twin = forwarding.is_none().then(twin).transpose()?;
        self.copy_onto(copy.clone(), earlier.layers.len(), forwarding, twin, stop)
    }

    fn copy_onto(
        &self,
        mut below: Self,
        from: usize,
        forwarding: Option<Forwarding>,
        mut twin: Option<Twin<'_>>,
        stop: &Stop,
    ) -> Result<Moved> {
        let mut layer = Layer::default();
        // Pages that garbage leaves untouched cost nothing.
        layer.reserve(self.layers[from..].iter().map(|layer| layer.extent()).sum());
        let mut fold = Fold::new(&self.layers, self.root, from, position_above(&below.layers)?);
        forwarding.into_iter().for_each(|earlier| fold.forward(&self.layers, earlier));
        while !fold.step(&self.layers, &mut layer, twin.as_mut(), &mut { STEP_BYTES })? {
            stop.check()?;
        }
        if layer.bytes() > 0 {
            below.layers.push(Arc::new(layer))?;
        }
        below.memory_bytes = below.bytes_from(below.mapped_layers());
        let tree =
            Self { lineage: self.lineage, root: fold.root(), root_hash: self.root_hash, ..below };
        Ok((tree, fold.into_forwarding()))
    }
}
