//! Copies the branches of a block into their slots in an arena, with their references redirected.
#![allow(unsafe_code)]

use super::slots::{Slots, lost};
use crate::{
    error::BoxResult,
    layer::{BranchRecord, Layer, next_index},
    memory::RecordSlots,
    simulation::{self, Threshold},
    workers::Workers,
};

/// More branches than this are moved by several threads.
pub(super) const BRANCHES_PER_THREAD: Threshold<usize> =
    Threshold::new("branches moved by a thread", 4096, 40);
/// How many records ahead a slot is loaded.
const PRELOAD_AHEAD: usize = 16;

/// The branches of one layer of a block, on their way into an arena.
pub(super) struct BranchMoves<'a> {
    pub layer: &'a Layer,
    pub into: &'a RecordSlots<'a, BranchRecord>,
    pub slots: &'a Slots,
    pub workers: Workers,
}

impl BranchMoves<'_> {
    /// `targets` are the slots of the branches from the one at `first`.
    pub(super) fn run(&self, first: usize, targets: &[u32]) -> BoxResult<()> {
        if targets.len() > BRANCHES_PER_THREAD.get() {
            simulation::note("branches moved in parallel");
            let (head, tail) = targets.split_at(targets.len() / 2);
            let halves =
                self.workers.join(|| self.run(first, head), || self.run(first + head.len(), tail));
            return halves.0.and(halves.1);
        }
        targets.iter().take(PRELOAD_AHEAD).for_each(|&slot| self.into.preload(slot));
        let (find, mut is_sound) = (self.slots.finder(), true);
        for ((index, &slot), ahead) in
            (next_index(first as u64)?..).zip(targets).zip(PRELOAD_AHEAD..)
        {
            targets.get(ahead).inspect(|&&slot| self.into.preload(slot));
            if slot != Slots::NONE {
                let branch: &BranchRecord = self.layer.branches.record(index).ok_or_else(lost)?;
                // SAFETY: no other node has the slot. It is new, or every version that reached it
                // has been dropped.
                let copy = unsafe { self.into.put(slot, *branch) }.ok_or_else(lost)?;
                let mut links = branch.links();
                for link in &mut links {
                    *link = find(*link);
                    is_sound &= !Slots::is_missing(*link);
                }
                copy.set_links(links);
            }
        }
        if is_sound { Ok(()) } else { Err(lost()) }
    }
}
