//! A layer that takes the nodes of block after block, so that they need not be compacted.
//!
//! Each block makes a new version of the arena, and all versions read the same memory. A node that
//! a block replaces keeps its slot until all earlier versions are dropped. Then a later block
//! reuses the slot. This is sound because a reader only follows references down from its own root,
//! and [`Nodes::branch`](super::Nodes::branch) refuses a reference from a file into memory.

mod moves;
pub(super) mod poison;
pub(super) mod prefault;
pub(super) mod slots;
mod vacancies;

use std::{
    collections::{HashMap, VecDeque},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError, Weak,
        atomic::{Ordering, fence},
    },
};

use moves::{BRANCHES_PER_THREAD, BranchMoves};
use poison::POISON;
use prefault::{Frontier, Pages};
use slots::{Indexes, Slots, indexes_in, lost};
use snapshot_format::full::LeafRecord;
use vacancies::Vacancies;
use zerocopy::IntoBytes;

use super::{
    BranchRecord, Layer, LayerPosition, NodeRef, Stack, byte_offset, next_index, position_above,
    values::{large::LargeValue, logged::LoggedValue, pair::Place},
};
use crate::{
    error::BoxResult,
    layer::LoggedValues,
    memory::Region,
    simulation::{self, Threshold},
    workers::Workers,
};

/// An array of up to this size is copied when it must grow.
const MAX_COPIED: Threshold<usize> = Threshold::new("bytes of a movable array", 8 << 20, 4000);
/// A larger one takes this much address space. When that is used up, a new arena goes on top.
const ADDRESS_SPACE: Threshold<usize> = Threshold::new("bytes of an arena", 256 << 20, 16 << 10);
/// The slots of this many blocks may wait for their reuse, and not count as garbage.
const WAITING_BLOCKS: u64 = 32;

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
    /// The keys that the last block has added to `large`.
    newest_large: Vec<u32>,
    large_bytes: u64,
    /// Of those, the bytes that the latest version does not reach.
    dead_large: u64,
    /// Oldest first.
    retired: VecDeque<Retired>,
    /// Of the two arrays and of `kvs`.
    frontiers: [Frontier; 3],
}

#[derive(Default)]
struct Array {
    records: Region,
    /// The slots that no version reaches.
    free: Vacancies,
    /// How many more only earlier versions reach.
    waiting: usize,
}

/// The nodes that one block has replaced.
struct Retired {
    /// The last version that reaches them.
    version: Weak<Layer>,
    /// In each array.
    slots: [Indexes; 2],
    /// What their pairs take of `kvs`, and in large values.
    pair_bytes: (u64, u64),
}

impl Retired {
    /// Those of `replaced` that are in `version`, which has this position.
    fn of(version: &Arc<Layer>, position: LayerPosition, replaced: &[NodeRef]) -> BoxResult<Self> {
        let slots = indexes_in(replaced, position.get());
        let pair_bytes = version.pair_bytes(&slots[1]).ok_or_else(lost)?;
        Ok(Self { version: Arc::downgrade(version), slots, pair_bytes })
    }
}

/// The edits of one block, all hashed.
pub(super) struct Block<'a> {
    pub lower: &'a Stack,
    /// The layers that it has added.
    pub layers: &'a Stack,
    pub root: Option<NodeRef>,
    /// Each node that it has taken out of the tree, in whatever layer.
    pub replaced: &'a [NodeRef],
    pub workers: Workers,
}

/// An arena with a block in it.
pub(super) struct Absorbed {
    pub version: Arc<Layer>,
    pub position: LayerPosition,
    pub root: Option<NodeRef>,
}

#[allow(unsafe_code)]
impl Arena {
    fn lock(&self) -> MutexGuard<'_, Inner> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Later blocks go into a new arena above this one.
    pub(super) fn freeze(&self) {
        self.lock().latest = Weak::new();
    }

    pub(super) fn logged_values(&self) -> Vec<LoggedValue> {
        self.lock().large.values().filter_map(|value| value.logged().cloned()).collect()
    }

    /// Makes `version` read the large values of its block from the log, and lets go of their
    /// memory. It does nothing unless that is a new version which nobody else has.
    pub(super) fn move_values_to_log(version: &mut Arc<Layer>, logged: &LoggedValues) {
        let Some(arena) = &version.arena else { return };
        let Inner { latest, kvs, large, newest_large, .. } = &mut *arena.lock();
        if Weak::as_ptr(latest) != Arc::as_ptr(version) || Arc::strong_count(version) > 1 {
            return;
        }
        let moves = newest_large.drain(..).filter_map(|slot| {
            let (start, pair) = (version.leaf(slot)?.offset.get(), version.pair_in_memory(slot)?);
            Some((slot, byte_offset(start) + pair.stored.len(), logged.copy_of(pair.value?)?))
        });
        for (slot, pair_end, value) in Vec::from_iter(moves) {
            simulation::note("value moved to the log");
            let place = Place::of(&value);
            // SAFETY: earlier versions end before this pair, and nothing borrows from this one. No
            // weak pointer to a version is ever upgraded.
            if unsafe { kvs.overwrite(pair_end - size_of::<Place>(), place.as_bytes()) } {
                large.insert(slot, LargeValue::Logged(value));
            }
        }
    }

    pub(super) fn pages_needed_soon(&self) -> Vec<Pages> {
        let Inner { arrays: [branches, leaves], kvs, frontiers, .. } = &mut *self.lock();
        let regions = [&branches.records, &leaves.records, &*kvs].into_iter().zip(frontiers);
        let needed = regions.filter_map(|(region, frontier)| {
            frontier.advance(region.len()).map(|range| (region.clone(), range))
        });
        needed.collect()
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
                inner.latest = Weak::new();
                inner.free_unreachable_slots();
                if inner.make_room(self.layers) {
                    let position = position_above(below)?;
                    let is_large = self.replaced.len() > BRANCHES_PER_THREAD.get();
                    let workers = Workers { threads: self.workers.threads && is_large };
                    let inner_mut = &mut *inner;
                    let (taken, retired) = workers.join(
                        || inner_mut.take_in(self, position),
                        || Retired::of(top, position, self.replaced),
                    );
                    let (root, added) = taken?;
                    inner.retire(retired?);
                    return Ok(Absorbed {
                        version: inner.next_version(arena, added),
                        position,
                        root,
                    });
                }
                simulation::note("arena full");
            }
        }
        let arena = Arc::<Arena>::default();
        let mut inner = arena.lock();
        inner.make_room(self.layers);
        let position = position_above(self.lower)?;
        let (root, added) = inner.take_in(self, position)?;
        Ok(Absorbed { version: inner.next_version(&arena, added), position, root })
    }
}

#[allow(unsafe_code)]
impl Inner {
    fn free_unreachable_slots(&mut self) {
        while let Some(Retired { slots, .. }) =
            self.retired.pop_front_if(|oldest| oldest.version.strong_count() == 0)
        {
            // What the version's last reader did comes before this, as in `Arc`'s own drop.
            fence(Ordering::Acquire);
            if self.dead_large > 0 {
                let values = slots[1].iter().filter_map(|slot| self.large.remove(slot));
                let bytes: u64 = values.map(|value| value.weight()).sum();
                (self.large_bytes, self.dead_large) =
                    (self.large_bytes - bytes, self.dead_large - bytes);
            }
            for (kind, array) in self.arrays.iter_mut().enumerate() {
                array.free.add(&slots[kind], array.records.len() / RECORD_LEN[kind]);
                array.waiting -= slots[kind].len();
                if poison::is_on() {
                    let record = vec![POISON; RECORD_LEN[kind]];
                    for &slot in &slots[kind] {
                        // SAFETY: every version that reached the slot has been dropped.
                        unsafe { array.records.overwrite(slot as usize * record.len(), &record) };
                    }
                }
            }
        }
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
            let reusable = free.available(records.len() / RECORD_LEN[kind]);
            reserve(records, added[kind].saturating_sub(reusable * RECORD_LEN[kind]))
        }) && reserve(&mut self.kvs, sum(|layer| layer.kvs.len()))
    }

    fn retire(&mut self, retired: Retired) {
        let Retired { slots, pair_bytes: (stored, large), .. } = &retired;
        (self.dead_kvs, self.dead_large) = (self.dead_kvs + stored, self.dead_large + large);
        self.arrays.iter_mut().zip(slots).for_each(|(array, slots)| array.waiting += slots.len());
        self.retired.push_back(retired);
    }

    /// Returns the block's root, and the bytes for [`next_version`](Self::next_version).
    fn take_in(
        &mut self,
        block: &Block<'_>,
        position: LayerPosition,
    ) -> BoxResult<(Option<NodeRef>, u64)> {
        let mut slots = Slots::of(block.lower.len(), block.layers, block.replaced, position)?;
        let (mut added, mut ends) = (0, [0; 2]);
        for (kind, Array { records, free, .. }) in self.arrays.iter_mut().enumerate() {
            ends[kind] = records.len() / RECORD_LEN[kind];
            let (end, mut reusable) =
                (&mut ends[kind], 0..free.available(records.len() / RECORD_LEN[kind]));
            if !reusable.is_empty() {
                simulation::note("slot reused");
            }
            let count =
                slots.assign(kind == 1, || match reusable.next().and_then(|_| free.take()) {
                    Some(slot) => Ok(slot),
                    None => next_index(*end as u64).inspect(|_| *end += 1),
                })?;
            added += (count * RECORD_LEN[kind]) as u64;
        }
        self.copy_nodes(block, &slots, ends)?;
        let root = block.root.map(slots.finder());
        if root.is_some_and(Slots::is_missing) {
            return Err(lost());
        }
        Ok((root, added + block.layers.iter().map(|layer| layer.large.bytes).sum::<u64>()))
    }

    /// `added` are the bytes that the last block has added, without its small pairs.
    fn next_version(&mut self, arena: &Arc<Arena>, added: u64) -> Arc<Layer> {
        let [branches, leaves] = self.arrays.each_ref().map(|array| array.records.clone());
        let spare = self.arrays.iter().zip(RECORD_LEN);
        let spare = spare.map(|(array, len)| ((array.free.count() + array.waiting) * len) as u64);
        let waiting = spare.sum::<u64>() + self.dead_large;
        let mut version = Layer { branches, leaves, kvs: self.kvs.clone(), ..Layer::default() };
        version.large.bytes = self.large_bytes;
        version.dead_leaves = self.arrays[1].free.count() + self.arrays[1].waiting;
        version.dead_pair_bytes = self.dead_kvs + self.dead_large;
        version.garbage_bytes = self.dead_kvs + waiting.saturating_sub(WAITING_BLOCKS * added);
        version.arena = Some(arena.clone());
        let version = Arc::new(version);
        self.latest = Arc::downgrade(&version);
        version
    }

    /// `ends` are the numbers of branches and of leaves that the arena has afterwards.
    fn copy_nodes(&mut self, block: &Block<'_>, slots: &Slots, ends: [usize; 2]) -> BoxResult<()> {
        let Self { arrays: [branches, leaves], kvs, large, newest_large, large_bytes, .. } = self;
        newest_large.clear();
        let branches = branches.records.slots(ends[0]).ok_or_else(lost)?;
        let leaves = leaves.records.slots(ends[1]).ok_or_else(lost)?;
        for (number, layer) in block.layers.iter().enumerate() {
            let mut copy_leaves = || {
                let targets = (0..).zip(slots.of_layer(number, true));
                for (index, &slot) in targets.filter(|&(_, &slot)| slot != Slots::NONE) {
                    let found = layer.leaf(index).zip(layer.pair_in_memory(index));
                    let (leaf, pair) = found.ok_or_else(lost)?;
                    // SAFETY: no other node has the slot. It is new, or every version that
                    // reached it has been dropped.
                    let copy = unsafe { leaves.put(slot, *leaf) }.ok_or_else(lost)?;
                    copy.offset = (kvs.len() as u64).into();
                    kvs.extend(pair.stored);
                    if let Some(value) = pair.large_value() {
                        *large_bytes += value.weight();
                        newest_large.push(slot);
                        large.insert(slot, value);
                    }
                }
                BoxResult::Ok(())
            };
            let targets = slots.of_layer(number, false);
            let moves = BranchMoves { layer, into: &branches, slots, workers: block.workers };
            if targets.len() > BRANCHES_PER_THREAD.get() {
                let (moved, copied) = block.workers.join(|| moves.run(0, targets), copy_leaves);
                moved.and(copied)?;
            } else {
                moves.run(0, targets).and_then(|()| copy_leaves())?;
            }
        }
        // SAFETY: each new slot was given to one node, and every node that has a slot is written.
        unsafe {
            branches.finish();
            leaves.finish();
        }
        Ok(())
    }
}
