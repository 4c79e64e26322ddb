//! The layers of one tree.

use std::{
    ops::{Deref, Range},
    sync::Arc,
};

use super::{
    Extent, Layer, LoggedValues, NodeRef, Stack, StackLimits,
    arena::{Absorbed, Arena, Block, slots::indexes_in},
    position_above,
    spare::keep_as_spare,
};
use crate::{Error, error::BoxResult, workers::Workers};

/// The layers of a tree, lowest first: the mapped ones, then those in memory.
#[derive(Default)]
pub(crate) struct LayerStack(Vec<Arc<Layer>>);

impl Clone for LayerStack {
    /// Most clones get an open layer next.
    fn clone(&self) -> Self {
        let mut layers = Vec::with_capacity(self.len() + 1);
        layers.extend_from_slice(self);
        Self(layers)
    }
}

impl LayerStack {
    pub(crate) fn of(bottom: Arc<Layer>) -> Self {
        Self(vec![bottom])
    }

    pub(crate) fn push(&mut self, layer: Arc<Layer>) -> BoxResult<()> {
        position_above(self)?;
        self.0.push(layer);
        Ok(())
    }

    /// `layer` has the same nodes at the same places.
    pub(crate) fn replace_lowest(&mut self, layer: Arc<Layer>) {
        if let Some(lowest) = self.0.first_mut() {
            *lowest = layer;
        }
    }

    /// The lowest `count` layers.
    pub(crate) fn lowest(&self, count: usize) -> Self {
        Self(self.iter().take(count).cloned().collect())
    }

    /// Moves the nodes of a block, which has the layers from `from` up, into an arena. `replaced` are
    /// all nodes that it has taken out of the tree. Returns where `root` is then.
    pub(crate) fn absorb(
        &mut self,
        from: usize,
        root: Option<NodeRef>,
        replaced: &[NodeRef],
        workers: Workers,
    ) -> BoxResult<Option<NodeRef>> {
        let (lower, layers) = self.split_at(from);
        let Absorbed { version, position, root } =
            Block { lower, layers, root, replaced, workers }.absorb()?;
        self.0.drain(from..).for_each(keep_as_spare);
        self.0.truncate(position.get());
        self.0.push(version);
        Ok(root)
    }

    /// For the tree that a block has just made. Its large values are read from the log from now on.
    pub(crate) fn move_values_to_log(&mut self, logged: &LoggedValues) {
        if let Some(top) = self.0.last_mut() {
            Arena::move_values_to_log(top, logged);
        }
    }

    /// Makes these layers stay in place under later blocks, as a rebase needs them to.
    pub(crate) fn freeze(&self) {
        self.last().and_then(|top| top.arena.as_ref()).inspect(|arena| arena.freeze());
    }

    /// The memory that those of `nodes` take that are in these layers. A large value counts too.
    pub(crate) fn bytes_of(&self, nodes: &[NodeRef], layers: Range<usize>) -> u64 {
        let mut bytes = 0;
        for position in layers {
            let [branches, leaves] = indexes_in(nodes, position);
            let (stored, large) = self[position].pair_bytes(&leaves).unwrap_or_default();
            let records = Extent { branches: branches.len(), leaves: leaves.len(), kvs_bytes: 0 };
            bytes += records.bytes() + stored + large;
        }
        bytes
    }

    /// Whether no other tree has the top layer, so that it may be changed.
    pub(crate) fn owns_top(&mut self) -> bool {
        self.0.last_mut().and_then(Arc::get_mut).is_some()
    }

    /// The lower layers, and the top one to change.
    pub(crate) fn open_top(&mut self) -> BoxResult<(&Stack, &mut Layer)> {
        let split = self.0.split_last_mut();
        let open = split.and_then(|(top, lower)| Some((&*lower, Arc::get_mut(top)?)));
        open.ok_or_else(|| Error::bug("a layer that is shared was about to be changed").into())
    }

    /// Whether the next block fits. This holds for every tree that a view shows.
    pub(crate) fn has_room_for_block(&self) -> bool {
        let limits = StackLimits::current();
        self.len() + limits.in_block <= limits.total
    }

    /// Whether commits can go on for any time while these layers stay in place.
    pub(crate) fn has_room_for_background_work(&self) -> bool {
        Self::room_above(self.len()).is_some()
    }

    /// How many layers can go on the lowest `count`, before background work can no longer start.
    pub(crate) fn room_above(count: usize) -> Option<usize> {
        let limits = StackLimits::current();
        limits.total.checked_sub(count + limits.beside_background_work + limits.in_block)
    }

    /// Each position from `floor` up but the top one, with its bytes and those of all above it.
    fn weights(&self, floor: usize) -> impl Iterator<Item = (usize, u64, u64)> {
        let from_top = self.iter().enumerate().skip(floor).rev();
        let weights = from_top.scan(0, |above, (position, layer)| {
            let bytes = layer.bytes();
            Some((position, bytes, std::mem::replace(above, *above + bytes)))
        });
        weights.skip(1)
    }

    /// The layer from which at least `fewest` layers are worth compacting. None below `floor` may be.
    ///
    /// A layer joins only when those above it weigh twice as much. That copies each node a
    /// logarithmic number of times.
    pub(crate) fn due_compaction(&self, floor: usize, fewest: usize) -> Option<usize> {
        let outweighed = self.weights(floor).filter(|&(_, bytes, above)| 2 * bytes <= above);
        outweighed.last().map(|(from, ..)| from).filter(|from| self.len() - from >= fewest)
    }

    /// The layer from which to compact when a position must be freed: the one that is lightest beside
    /// those above it. Always taking the top two, or all, would copy more and more at each call.
    pub(crate) fn forced_compaction(&self, floor: usize) -> BoxResult<usize> {
        let lightest = self.weights(floor).min_by(|&(_, a, above_a), &(_, b, above_b)| {
            (u128::from(a) * u128::from(above_b)).cmp(&(u128::from(b) * u128::from(above_a)))
        });
        let from = lightest.map(|(from, ..)| from);
        from.ok_or_else(|| {
            Error::bug("a full stack has no two layers that may be compacted").into()
        })
    }
}

impl Deref for LayerStack {
    type Target = Stack;

    #[inline(always)]
    fn deref(&self) -> &Stack {
        &self.0
    }
}

impl<'a> IntoIterator for &'a LayerStack {
    type Item = &'a Arc<Layer>;
    type IntoIter = std::slice::Iter<'a, Arc<Layer>>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

#[cfg(test)]
mod tests {
    use snapshot_format::delta::MAX_LAYERS;

    use super::*;
    use crate::layer::{Sink, UNHASHED};

    fn layer(leaves: u64) -> Arc<Layer> {
        let mut layer = Layer::default();
        for _ in 0..leaves {
            layer.push_leaf(1, b"", b"", UNHASHED).unwrap();
        }
        Arc::new(layer)
    }

    #[test]
    fn each_share_of_the_stack_ends_at_its_limit() {
        let mut stack = LayerStack::default();
        for count in 1..=MAX_LAYERS {
            stack.push(layer(0)).unwrap();
            assert_eq!(stack.has_room_for_background_work(), count <= 104);
            assert_eq!(stack.has_room_for_block(), count <= 112);
        }
        let refused = stack.push(layer(0)).unwrap_err();
        assert!(matches!(*refused, Error::Limit { actual: 129, max: 128, .. }));
        assert_eq!(stack.len(), MAX_LAYERS);
    }

    #[test]
    fn many_stores_get_shorter_chains() {
        let depths =
            [0, 85, 86, 1200, 10_000].map(|stores| StackLimits::DEFAULT.on_disk_for(stores));
        assert_eq!(depths, [64, 64, 63, 4, 1]);
    }

    #[test]
    fn forced_compactions_in_eight_positions_copy_each_node_a_few_times() {
        const BLOCKS: u64 = 20_000;
        let (mut stack, mut copied) = (LayerStack::default(), 0);
        for _ in 0..BLOCKS {
            stack.push(layer(1)).unwrap();
            if stack.len() > 8 {
                let from = stack.forced_compaction(0).unwrap();
                let leaves: u64 = stack[from..].iter().map(|layer| layer.extent().nodes()).sum();
                stack = stack.lowest(from);
                stack.push(layer(leaves)).unwrap();
                copied += leaves;
            }
        }
        assert!(copied < 12 * BLOCKS, "{copied}");
        assert!(stack.forced_compaction(stack.len() - 1).is_err());
    }
}
