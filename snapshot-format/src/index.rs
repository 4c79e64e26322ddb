//! The `index` of a full store: what a search needs of each branch, close together.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, little_endian::U64};

use crate::probe::Probe;

const OFFSET_SHIFT: u32 = 16;
const LEFT_IS_LEAF: u64 = 1 << 15;
const RIGHT_SIZE: u64 = LEFT_IS_LEAF - 1;

/// One record of `index`, for the record of `nodes` at the same position.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct IndexRecord {
    probe: U64,
    /// Zero where the fields do not fit, as for the few branches near the root.
    shortcut: U64,
}

/// The way on from a branch, without a look at `nodes` or `leaves`.
#[derive(Debug, Clone, Copy)]
pub struct Shortcut {
    /// Where the pair with the routing key starts in `kvs`.
    pub pair_offset: u64,
    /// Whether the left child is a leaf.
    pub left_is_leaf: bool,
    /// The leaves below the right child. In post-order, the left child stands that far back.
    pub right_size: u32,
}

impl IndexRecord {
    /// The record of a branch.
    #[inline]
    pub fn new(probe: Probe, shortcut: Shortcut) -> Self {
        let Shortcut { pair_offset, left_is_leaf, right_size } = shortcut;
        let fits =
            u64::from(right_size) <= RIGHT_SIZE && pair_offset.leading_zeros() >= OFFSET_SHIFT;
        let packed = pair_offset << OFFSET_SHIFT
            | (u64::from(left_is_leaf) * LEFT_IS_LEAF)
            | u64::from(right_size);
        Self { probe: probe.0.into(), shortcut: if fits { packed } else { 0 }.into() }
    }

    /// Part of the routing key.
    #[inline(always)]
    pub fn probe(&self) -> Probe {
        Probe(self.probe.get())
    }

    /// The shortcut, if the record has one.
    #[inline(always)]
    pub fn shortcut(&self) -> Option<Shortcut> {
        let packed = self.shortcut.get();
        (packed != 0).then_some(Shortcut {
            pair_offset: packed >> OFFSET_SHIFT,
            left_is_leaf: packed & LEFT_IS_LEAF != 0,
            right_size: (packed & RIGHT_SIZE) as u32,
        })
    }

    /// The record after its pair has moved within `kvs`, by a number that wraps around.
    #[inline]
    pub fn moved_by(self, bytes: u64) -> Self {
        self.shortcut().map_or(self, |at| {
            Self::new(
                self.probe(),
                Shortcut { pair_offset: at.pair_offset.wrapping_add(bytes), ..at },
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LAST_OFFSET: u64 = (1 << 48) - 1;
    const LARGEST_SIZE: u32 = (1 << 15) - 1;

    fn record(pair_offset: u64, left_is_leaf: bool, right_size: u32) -> IndexRecord {
        IndexRecord::new(Probe(7), Shortcut { pair_offset, left_is_leaf, right_size })
    }

    fn fields(record: IndexRecord) -> Option<(u64, bool, u32)> {
        assert_eq!(record.probe(), Probe(7));
        record.shortcut().map(|at| (at.pair_offset, at.left_is_leaf, at.right_size))
    }

    #[test]
    fn shortcut_keeps_its_largest_fields_and_is_left_out_past_them() {
        for is_leaf in [false, true] {
            for (offset, size) in [(LAST_OFFSET, LARGEST_SIZE), (LAST_OFFSET, 1), (0, LARGEST_SIZE)]
            {
                assert_eq!(fields(record(offset, is_leaf, size)), Some((offset, is_leaf, size)));
            }
            assert_eq!(fields(record(LAST_OFFSET + 1, is_leaf, 1)), None);
            assert_eq!(fields(record(1, is_leaf, LARGEST_SIZE + 1)), None);
        }
    }

    #[test]
    fn shortcut_that_moves_out_of_range_is_left_out() {
        let moved = |by| fields(record(10, true, 1).moved_by(by));
        assert_eq!(moved(LAST_OFFSET - 10), Some((LAST_OFFSET, true, 1)));
        assert_eq!(moved(LAST_OFFSET - 9), None);
        assert_eq!(moved(10u64.wrapping_neg()), Some((0, true, 1)));
        assert_eq!(moved(11u64.wrapping_neg()), None);
    }
}
