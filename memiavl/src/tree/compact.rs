//! Moving a tree to other layers without changing it.

use std::sync::Arc;

use super::Tree;
use crate::{
    Result,
    layer::{Fold, Layer, Twin},
    task::Stop,
};

// How much is copied between two looks at whether to stop.
const STEP_BYTES: u64 = 1 << 20;

impl Tree {
    /// The layer from which at least `run` layers are worth folding. None below `floor` may be.
    ///
    /// A layer joins only when those above it weigh twice as much. That copies each node a logarithmic
    /// number of times, and keeps garbage within a constant factor of the live nodes.
    pub(crate) fn due_fold(&self, floor: usize, run: usize) -> Option<usize> {
        let (mut from, mut above) = (self.layers.len(), 0);
        for (position, layer) in self.layers.iter().enumerate().skip(floor).rev() {
            if 2 * layer.bytes() <= above {
                from = position;
            }
            above += layer.bytes();
        }
        (self.layers.len() - from >= run).then_some(from)
    }

    /// The same tree, with its layers from `from` up folded into one.
    pub(crate) fn fold(&self, from: usize, stop: &Stop) -> Result<Self> {
        let below = Self { layers: self.layers[..from].to_vec(), ..*self };
        self.copy_onto(below, from, None, stop)
    }

    /// Whether this tree was made by edits to `earlier`, with no fold among its layers since.
    pub(crate) fn extends(&self, earlier: &Self) -> bool {
        self.layers.len() >= earlier.layers.len()
            && self.layers.iter().zip(&earlier.layers).all(|(a, b)| Arc::ptr_eq(a, b))
    }

    /// The same tree, standing on `copy` in place of `earlier`, which it extends.
    /// Only the nodes committed since `earlier` are copied.
    pub(crate) fn graft(&self, earlier: &Self, copy: &Self, stop: &Stop) -> Result<Self> {
        let mut twin = Twin::new((&earlier.layers, earlier.root), (&copy.layers, copy.root))?;
        self.copy_onto(copy.clone(), earlier.layers.len(), Some(&mut twin), stop)
    }

    fn copy_onto(
        &self,
        mut below: Self,
        from: usize,
        mut twin: Option<&mut Twin<'_>>,
        stop: &Stop,
    ) -> Result<Self> {
        let mut layer = Layer::default();
        // Pages that garbage leaves untouched cost nothing.
        layer.reserve(self.layers[from..].iter().map(|layer| layer.extent()).sum());
        let mut fold = Fold::new(&self.layers, self.root, from, below.layers.len());
        while !fold.step(&self.layers, &mut layer, twin.as_deref_mut(), &mut { STEP_BYTES })? {
            stop.check()?;
        }
        if layer.bytes() > 0 {
            below.layers.push(Arc::new(layer));
        }
        Ok(Self { lineage: self.lineage, root: fold.root(), root_hash: self.root_hash, ..below })
    }
}
