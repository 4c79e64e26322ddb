//! A layer that takes the nodes of block after block, so that they need not be compacted.
//!
//! Each block makes a new version of the arena, and all versions read the same memory. A node that
//! a block replaces keeps its slot until all earlier versions are dropped. Then a later block
//! reuses the slot. This is sound because a reader only follows references down from its own root,
//! and [`Nodes::branch`](super::Nodes::branch) refuses a reference from a file into memory.
#![allow(unsafe_code)]

use std::{
    collections::{HashMap, VecDeque},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError, Weak,
        atomic::{Ordering, fence},
    },
};

use snapshot_format::full::LeafRecord;

use super::{
    BranchRecord, Layer, LayerPosition, NodeRef, Region, Stack, next_index, pair::LargeValue,
    position_above, slots::Slots,
};
use crate::{
    Error,
    error::BoxResult,
    simulation::{self, Threshold},
};

/// An array of up to this size is copied when it must grow.
const MAX_COPIED: Threshold<usize> = Threshold::new("bytes of a movable array", 2 << 20, 4000);
/// A larger one takes this much address space. When that is used up, a new arena goes on top.
const ADDRESS_SPACE: Threshold<usize> = Threshold::new("bytes of an arena", 256 << 20, 16 << 10);
/// The slots of this many blocks may wait for their reuse, and not count as garbage.
const WAITING_BLOCKS: u64 = 32;
/// How many records ahead a slot is loaded.
const PREFETCH_AHEAD: usize = 16;

/// For a branch, and for a leaf.
const RECORD_LEN: [usize; 2] = [size_of::<BranchRecord>(), size_of::<LeafRecord>()];

/// What the versions of an arena have in common. With the standard library's mutex, `Fork` is
/// `UnwindSafe`.
#[derive(Default)]
pub(super) struct Arena(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    /// The only version that can take a block.
    latest: Weak<Layer>,
    /// Branches, then leaves.
    arrays: [Array; 2],
    kvs: Region,
    /// The bytes of `kvs` that the latest version does not reach.
    dead_kvs: u64,
    /// By the slot of their leaf, until that is free.
    large: HashMap<u32, LargeValue>,
    large_bytes: u64,
    /// Of those, the bytes that the latest version does not reach.
    dead_large: u64,
    /// Oldest first.
    retired: VecDeque<Retired>,
}

#[derive(Default)]
struct Array {
    records: Region,
    /// The slots that the latest version does not reach, oldest first.
    spare: VecDeque<u32>,
    /// How many of those no version reaches.
    free: usize,
}

/// The nodes that one block has replaced.
struct Retired {
    /// The last version that reaches them.
    version: Weak<Layer>,
    /// How many spare slots they take in each array.
    slots: [usize; 2],
}

/// The edits of one block, all hashed.
pub(super) struct Block<'a> {
    pub lower: &'a Stack,
    /// The layers that it has added.
    pub layers: &'a Stack,
    pub root: Option<NodeRef>,
    /// Each node that it has taken out of the tree, in whatever layer.
    pub replaced: &'a [NodeRef],
}

/// An arena with a block in it.
pub(super) struct Absorbed {
    pub version: Arc<Layer>,
    pub position: LayerPosition,
    pub root: Option<NodeRef>,
}

impl Arena {
    fn lock(&self) -> MutexGuard<'_, Inner> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Later blocks go into a new arena above this one.
    pub(super) fn freeze(&self) {
        self.lock().latest = Weak::new();
    }
}

impl Block<'_> {
    /// Moves the block's nodes into the arena below it, or into a new one if that cannot take them.
    pub(super) fn absorb(&self) -> BoxResult<Absorbed> {
        if let Some((top, below)) = self.lower.split_last()
            && let Some(arena) = &top.arena
        {
            let mut inner = arena.lock();
            // An error from here on leaves the arena frozen.
            if Weak::as_ptr(&inner.latest) == Arc::as_ptr(top) {
                let previous = std::mem::take(&mut inner.latest);
                inner.free_unreachable_slots();
                if inner.make_room(self.layers) {
                    let position = position_above(below)?;
                    inner.retire(previous, top, position, self.replaced)?;
                    return inner.take_in(self, arena, position);
                }
                simulation::note("arena full");
            }
        }
        let arena = Arc::<Arena>::default();
        let mut inner = arena.lock();
        inner.make_room(self.layers);
        inner.take_in(self, &arena, position_above(self.lower)?)
    }
}

impl Inner {
    fn free_unreachable_slots(&mut self) {
        while let Some(Retired { slots, .. }) =
            self.retired.pop_front_if(|oldest| oldest.version.strong_count() == 0)
        {
            let leaves = &self.arrays[1];
            if self.dead_large > 0 {
                let freed = leaves.spare.range(leaves.free..leaves.free + slots[1]);
                let values = freed.filter_map(|slot| self.large.remove(slot));
                // What the version's last reader did comes before this, as in `Arc`'s own drop.
                fence(Ordering::Acquire);
                let bytes: u64 = values.map(|value| value.len() as u64).sum();
                (self.large_bytes, self.dead_large) =
                    (self.large_bytes - bytes, self.dead_large - bytes);
            }
            self.arrays.iter_mut().zip(slots).for_each(|(array, count)| array.free += count);
        }
        fence(Ordering::Acquire);
    }

    fn make_room(&mut self, layers: &Stack) -> bool {
        let reserve = |region: &mut Region, more: usize| {
            region.share();
            region.reserve_in_place(more, MAX_COPIED.get(), ADDRESS_SPACE.get())
        };
        let sum = |len: fn(&Layer) -> usize| layers.iter().map(|layer| len(layer)).sum::<usize>();
        let added = [sum(|layer| layer.branches.len()), sum(|layer| layer.leaves.len())];
        (0..2).all(|kind| {
            let Array { records, free, .. } = &mut self.arrays[kind];
            reserve(records, added[kind].saturating_sub(*free * RECORD_LEN[kind]))
        }) && reserve(&mut self.kvs, sum(|layer| layer.kvs.len()))
    }

    /// Queues the slots of this arena's replaced nodes, which `previous` still reaches.
    fn retire(
        &mut self,
        version: Weak<Layer>,
        previous: &Layer,
        position: LayerPosition,
        replaced: &[NodeRef],
    ) -> BoxResult<()> {
        let before = self.arrays.each_ref().map(|array| array.spare.len());
        for node in replaced.iter().filter(|node| node.position() == position) {
            self.arrays[usize::from(node.is_leaf())].spare.push_back(node.index());
        }
        for &slot in self.arrays[1].spare.range(before[1]..) {
            let pair = previous.pair_in_memory(slot).ok_or_else(lost)?;
            self.dead_kvs += pair.stored.len() as u64;
            self.dead_large += pair.large_len();
        }
        let slots = [0, 1].map(|kind| self.arrays[kind].spare.len() - before[kind]);
        self.retired.push_back(Retired { version, slots });
        Ok(())
    }

    fn take_in(
        &mut self,
        block: &Block<'_>,
        arena: &Arc<Arena>,
        position: LayerPosition,
    ) -> BoxResult<Absorbed> {
        let mut slots = Slots::of(block, position)?;
        let mut added = 0;
        for (kind, array) in self.arrays.iter_mut().enumerate() {
            let mut end = (array.records.len() / RECORD_LEN[kind]) as u64;
            let Array { spare, free, .. } = array;
            let mut reusable = spare.range(..*free).copied();
            let count = slots.assign(kind == 1, || match reusable.next() {
                Some(slot) => Ok(slot),
                None => next_index(end).inspect(|_| end += 1),
            })?;
            let reused = count.min(*free);
            if reused > 0 {
                simulation::note("slot reused");
            }
            spare.drain(..reused);
            *free -= reused;
            added += (count * RECORD_LEN[kind]) as u64;
        }
        for (number, layer) in block.layers.iter().enumerate() {
            self.copy_branches(layer, slots.of_layer(number, false), &slots)?;
            self.copy_leaves(layer, slots.of_layer(number, true))?;
        }
        let root = block.root.map(|root| slots.find(root));
        if root.is_some_and(Slots::is_missing) {
            return Err(lost());
        }

        let [branches, leaves] = self.arrays.each_ref().map(|array| array.records.clone());
        let spare = (0..2).map(|kind| (self.arrays[kind].spare.len() * RECORD_LEN[kind]) as u64);
        let waiting = spare.sum::<u64>() + self.dead_large;
        added += block.layers.iter().map(|layer| layer.large.bytes).sum::<u64>();
        let mut version = Layer { branches, leaves, kvs: self.kvs.clone(), ..Layer::default() };
        version.large.bytes = self.large_bytes;
        version.dead_pair_bytes = self.dead_kvs + self.dead_large;
        version.garbage_bytes = self.dead_kvs + waiting.saturating_sub(WAITING_BLOCKS * added);
        version.arena = Some(arena.clone());
        let version = Arc::new(version);
        self.latest = Arc::downgrade(&version);
        Ok(Absorbed { version, position, root })
    }

    fn copy_branches(&mut self, layer: &Layer, targets: &[u32], slots: &Slots) -> BoxResult<()> {
        let (records, mut is_sound) = (&mut self.arrays[0].records, true);
        for (index, &slot) in (0..).zip(targets) {
            if let Some(&ahead) = targets.get(index as usize + PREFETCH_AHEAD) {
                records.prefetch(ahead as usize * size_of::<BranchRecord>());
            }
            if slot != Slots::NONE {
                let mut branch: BranchRecord = *layer.branches.record(index).ok_or_else(lost)?;
                branch.map_links(|link| {
                    let moved = slots.find(link);
                    is_sound &= !Slots::is_missing(moved);
                    moved
                });
                // SAFETY: the slot is new, or every version that reached it has been dropped.
                is_sound &= unsafe { records.put(slot, &branch) };
            }
        }
        if is_sound { Ok(()) } else { Err(lost()) }
    }

    fn copy_leaves(&mut self, layer: &Layer, targets: &[u32]) -> BoxResult<()> {
        for (index, &slot) in (0..).zip(targets).filter(|&(_, &slot)| slot != Slots::NONE) {
            let (leaf, pair) = layer.leaf(index).zip(layer.pair_in_memory(index)).ok_or_else(lost)?;
            let leaf = LeafRecord { offset: (self.kvs.len() as u64).into(), ..*leaf };
            self.kvs.extend(pair.stored);
            if let Some(value) = pair.large_value() {
                self.large_bytes += value.len() as u64;
                self.large.insert(slot, value);
            }
            // SAFETY: as for a branch.
            if !unsafe { self.arrays[1].records.put(slot, &leaf) } {
                return Err(lost());
            }
        }
        Ok(())
    }
}

#[cold]
pub(super) fn lost() -> Box<Error> {
    Box::new(Error::bug("a block refers to a node that it has replaced, or that does not exist"))
}
