//! How far the nodes in memory may grow, and how far a snapshot must have come by then.

use crate::Progress;

/// A snapshot is due once the nodes in memory exceed the budget. Together with the copies that
/// compactions and rebases make of them, they stay within twice the budget.
#[derive(Clone, Copy)]
pub(crate) struct MemoryBudget(pub u64);

/// The room in which memory may grow while one snapshot is written and rebased onto.
#[derive(Clone, Copy)]
pub(super) struct Pace {
    /// Up to here no commit waits.
    floor: u64,
    ceiling: u64,
}

impl MemoryBudget {
    pub(in crate::db) fn is_exceeded_by(self, bytes: u64) -> bool {
        self.0 > 0 && bytes > self.0
    }

    /// Whether a full snapshot may keep this much for itself, beside the budget.
    pub(super) fn is_little(self, bytes: u64) -> bool {
        self.0 == 0 || bytes <= self.0 / 8
    }

    /// For a snapshot that begins with `at_start` bytes in memory. The rebase copies all that is
    /// committed meanwhile, so that growth counts twice.
    pub(super) fn pace(self, at_start: u64) -> Pace {
        let budget = if self.0 == 0 { u64::MAX } else { self.0 };
        let ceiling = budget.saturating_add(at_start.min(budget) / 2);
        Pace { floor: at_start.max(ceiling - budget / 2), ceiling }
    }

    /// Whether it is too late for any snapshot to run beside the commits.
    pub(super) fn is_at_ceiling(self, bytes: u64) -> bool {
        self.pace(bytes).is_at_ceiling(bytes)
    }

    /// How much a compaction may copy beside `bytes`. Where snapshots fail and the budget is lost,
    /// compaction is all that still frees memory.
    pub(super) fn room_for_copies(self, bytes: u64) -> u64 {
        self.0.saturating_mul(2).checked_sub(bytes).filter(|_| self.0 > 0).unwrap_or(u64::MAX)
    }
}

impl Pace {
    pub(super) fn is_at_ceiling(self, bytes: u64) -> bool {
        bytes >= self.ceiling
    }

    /// Whether the snapshot is too slow for `bytes` in memory.
    ///
    /// It must advance as the room fills, so each commit waits for a small part of it, and none
    /// for the whole. The first eighth of the room lets it get started, and the last one is for
    /// the rebase.
    pub(super) fn is_behind(self, progress: Option<Progress>, bytes: u64) -> bool {
        if self.is_at_ceiling(bytes) || bytes <= self.floor {
            return self.is_at_ceiling(bytes);
        }
        let eighths_filled = 8.0 * (bytes - self.floor) as f64 / (self.ceiling - self.floor) as f64;
        let needed = (eighths_filled - 1.0) / 6.0;
        let done = progress.map_or(0.0, |at| at.done as f64 / at.total.max(1) as f64);
        done < needed || needed >= 1.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Stage;

    #[test]
    fn snapshot_must_keep_pace_up_to_the_ceiling() {
        // Bytes at the start and now; the percentage from which the snapshot is fast enough.
        let table = [
            ((1600, 1600), Some(0)),
            ((1600, 1700), Some(0)),
            ((1600, 1705), Some(1)),
            ((1600, 2000), Some(50)),
            ((1600, 2299), Some(100)),
            ((1600, 2300), None),
            ((0, 900), Some(0)),
            ((0, 1200), Some(50)),
            ((0, 1500), None),
            ((2000, 2000), Some(0)),
            ((2000, 2200), Some(50)),
            ((2400, 2400), None),
            ((9000, 2400), None),
        ];
        for ((at_start, bytes), expected) in table {
            let enough = (0..=100).find(|&done| {
                let progress = Progress { stage: Stage::Writing, done, total: 100 };
                !MemoryBudget(1600).pace(at_start).is_behind(Some(progress), bytes)
            });
            assert_eq!(enough, expected, "{at_start} {bytes}");
        }
    }

    #[test]
    fn nodes_and_their_copies_fit_twice_the_budget() {
        let budget = MemoryBudget(1600);
        for at_start in (0..2400).step_by(100) {
            let ceiling = budget.pace(at_start).ceiling;
            assert!(ceiling + (ceiling - at_start) <= 3200, "{at_start}");
        }
        assert_eq!([200, 201].map(|bytes| budget.is_little(bytes)), [true, false]);
        assert_eq!([2399, 2400].map(|bytes| budget.is_at_ceiling(bytes)), [false, true]);
        assert_eq!([0, 3200, 3201].map(|bytes| budget.room_for_copies(bytes)), [3200, 0, u64::MAX]);
    }

    #[test]
    fn no_budget_and_the_largest_one_hold_nothing_back() {
        for budget in [0, u64::MAX].map(MemoryBudget) {
            assert!(!budget.pace(0).is_behind(None, 1 << 60) && !budget.is_at_ceiling(1 << 60));
            assert!(budget.room_for_copies(0) == u64::MAX);
        }
    }
}
