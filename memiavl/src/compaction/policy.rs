//! Which layers are compacted, and which compactions the calling thread does itself.

use std::sync::Arc;

use crate::{
    Result,
    layer::LayerStack,
    simulation::{self, Threshold},
    state::State,
    tree::{Tree, compacted},
};

/// Less than this is copied sooner than a thread starts and the tree is rebased onto its result.
pub(super) const INLINE_BYTES: Threshold<u64> = Threshold::new("inline bytes", 512 << 10, 2000);
/// How many layers with little garbage a compaction waits for.
const FEWEST_LAYERS: Threshold<usize> = Threshold::new("layers of a compaction", 16, 3);
/// Less garbage than this is not worth another layer.
const MIN_GARBAGE: Threshold<u64> = Threshold::new("bytes of garbage", 32 << 10, 1500);

/// Does every compaction that is due, for a state that no commit is waiting on.
pub(crate) fn compact_now(state: &mut State) -> Result<()> {
    compact_small(state, &[], false, u64::MAX).map(drop)
}

/// Compacts until a snapshot job may hold the layers of `state` for any time. Nothing else may hold
/// them now. Returns whether a tree has changed.
pub(crate) fn make_room_for_snapshot(state: &mut State) -> Result<bool> {
    let mut changed = false;
    for (_, tree) in &mut state.stores {
        while !tree.layers.has_room_for_background_work() {
            simulation::note("compaction makes room for a snapshot");
            let (layers, floor) = (&tree.layers, tree.mapped_layers());
            let due = layers.due_compaction(floor, 2);
            let from = due.map_or_else(|| layers.forced_compaction(floor), Ok)?;
            *tree = Arc::new(compacted(tree, from)?);
            changed = true;
        }
    }
    Ok(changed)
}

/// Does the due compactions that are small or cannot wait, and returns the others. The layers of
/// the `held` trees stay in place. Afterwards every tree has room for the next block.
/// A compaction that memory has no room for is left to the snapshot that is then due.
pub(super) fn compact_small(
    state: &mut State,
    held: &[&Arc<Tree>],
    may_defer: bool,
    mut room_in_memory: u64,
) -> Result<Vec<(Arc<Tree>, usize)>> {
    let (mut large, fewest) = (Vec::new(), FEWEST_LAYERS.get());
    for (_, tree) in &mut state.stores {
        let is_short = tree.layers.len() < fewest && tree.layers.has_room_for_background_work();
        if is_short && garbage_of(tree) < MIN_GARBAGE.get() {
            continue;
        }
        let floors = held.iter().filter(|held| held.lineage == tree.lineage);
        let floor = floors.map(|held| held.layers.len()).fold(tree.mapped_layers(), usize::max);
        // Above a long chain, half the room is left for the blocks that come while the copy runs.
        let room = LayerStack::room_above(floor).unwrap_or(0);
        let piled_up = tree.layers.due_compaction(floor, (room / 2).clamp(2, fewest));
        let due = piled_up.into_iter().chain(mostly_garbage_from(tree, floor)).min();
        let due = due.map(|from| (from, tree.copied_bytes_from(from)));
        if let Some((from, bytes)) = due.filter(|&(_, bytes)| bytes <= room_in_memory) {
            room_in_memory -= bytes;
            let is_large = may_defer && bytes > INLINE_BYTES.get();
            if !is_large || !tree.layers.has_room_for_block() {
                simulation::note(if is_large {
                    "large compaction cannot wait"
                } else {
                    "small compaction"
                });
                *tree = Arc::new(compacted(tree, from)?);
            } else if tree.layers.has_room_for_background_work() {
                large.push((tree.clone(), from));
            }
        }
        while !tree.layers.has_room_for_block() {
            simulation::note("compaction forced by a full stack");
            *tree = Arc::new(compacted(tree, tree.layers.forced_compaction(floor)?)?);
        }
    }
    Ok(large)
}

fn garbage_of(tree: &Tree) -> u64 {
    tree.other_garbage + tree.layers.last().map_or(0, |top| top.garbage_bytes())
}

/// The lowest layer from `floor` up that, with those above it, is more than half garbage. Copying
/// them costs less than making that garbage did.
fn mostly_garbage_from(tree: &Tree, floor: usize) -> Option<usize> {
    let (mut bytes, mut garbage, mut lowest) = (0, 0, None);
    let first_in_memory = tree.mapped_layers();
    for (position, layer) in tree.layers.iter().enumerate().skip(floor).rev() {
        bytes += layer.bytes();
        garbage += layer.garbage_bytes();
        garbage += if position == first_in_memory { tree.other_garbage } else { 0 };
        if garbage >= MIN_GARBAGE.get() && 2 * garbage > bytes {
            lowest = Some(position);
        }
    }
    lowest.inspect(|_| simulation::note("compaction for garbage"))
}
