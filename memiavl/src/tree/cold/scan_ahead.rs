//! Reads ahead of a scan, once that has had to wait for the disk. Until then it costs a look at a
//! counter now and then.

use std::ops::Range;

use crate::{
    layer::{NodeRef, ReadAhead, Stack},
    memory::DiskReads,
    simulation::Threshold,
};

/// The pairs before the first look. The distance grows eightfold up to the longest.
const FIRST_LOOK: Threshold<u64> = Threshold::new("pairs before a look at the disk", 64, 3);
const LONGEST_LOOK: u64 = 16_384;
/// A cold scan tells the read-ahead of this many pairs at a time.
const COLD_ROW: u64 = 64;
/// Between longer rows, a scan reads too few branches to read them ahead.
const MAX_ROW_WITH_BRANCHES: u64 = 256;

/// Leaves that lie side by side: the first, and the indexes of all.
pub(crate) type Row = (NodeRef, Range<u64>);

pub(crate) struct ScanAhead {
    /// The pairs until the next look, and the distance after that.
    countdown: u64,
    distance: u64,
    /// With the last index that was asked for.
    ahead: Option<Box<(ReadAhead, u64)>>,
}

impl Default for ScanAhead {
    fn default() -> Self {
        Self { countdown: FIRST_LOOK.get(), distance: FIRST_LOOK.get(), ahead: None }
    }
}

impl Clone for ScanAhead {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl ScanAhead {
    /// The part of `row` around `index` that may be read before the next call.
    #[inline(always)]
    pub(in crate::tree) fn admit(&mut self, layers: &Stack, row: Row, index: u64) -> Row {
        let len = row.1.end - row.1.start;
        if len < self.countdown {
            self.countdown -= len;
            return row;
        }
        self.look(layers, row, index)
    }

    /// A forward scan has passed all below a branch, or a backward one comes to it.
    #[inline(always)]
    pub(in crate::tree) fn pass(&mut self, layers: &Stack, branch: NodeRef, is_backward: bool) {
        if let Some((ahead, _)) = self.ahead.as_deref_mut()
            && ahead.is_backward() == is_backward
        {
            ahead.pass(layers, branch);
        }
    }

    #[inline(never)]
    fn look(&mut self, layers: &Stack, (first, span): Row, index: u64) -> Row {
        let around = |reach: u64| {
            let start = span.start.max(index.saturating_sub(reach - 1));
            let offset = u32::try_from(start - span.start).unwrap_or(u32::MAX);
            let leaf = NodeRef::leaf(first.position(), first.index().saturating_add(offset));
            (leaf, start..span.end.min(index + reach))
        };
        if self.ahead.is_none() && self.countdown > 0 {
            // What is left until the look lets a short scan end without one.
            return around(std::mem::take(&mut self.countdown));
        } else if self.ahead.is_none() && !DiskReads::are_recent() {
            self.distance = LONGEST_LOOK.min(8 * self.distance);
            let row = around(self.distance);
            self.countdown = self.distance.saturating_sub(row.1.end - row.1.start);
            return row;
        }
        let (ahead, last) =
            &mut **self.ahead.get_or_insert_with(|| Box::new((ReadAhead::default(), index)));
        if index != *last && (index < *last) != ahead.is_backward() {
            *ahead = ReadAhead::for_scan(index < *last);
        }
        *last = index;
        let (leaf, part) = around(COLD_ROW);
        let count = u32::try_from(part.end - part.start).unwrap_or(u32::MAX);
        ahead.pass_leaves(layers, leaf, count, span.end - span.start <= MAX_ROW_WITH_BRANCHES);
        (leaf, part)
    }
}
