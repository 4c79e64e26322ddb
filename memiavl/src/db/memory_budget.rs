//! How far the nodes in memory may grow, and how far a snapshot must have come by then.

use crate::Progress;

/// A snapshot is due once the nodes in memory exceed the budget. While it is written they may grow
/// by half the budget more, to the ceiling. The rebase then copies at most that half, so the nodes
/// and their copies together stay within twice the budget.
#[derive(Clone, Copy)]
pub(super) struct MemoryBudget(pub u64);

impl MemoryBudget {
    pub(super) fn is_exceeded_by(self, bytes: u64) -> bool {
        self.0 > 0 && bytes > self.0
    }

    pub(super) fn is_at_ceiling(self, bytes: u64) -> bool {
        self.is_exceeded_by(bytes) && bytes >= self.ceiling()
    }

    fn ceiling(self) -> u64 {
        self.0.saturating_add(self.0 / 2)
    }

    /// Whether a snapshot that began with `at_start` bytes in memory is too slow for `bytes` now.
    ///
    /// The snapshot must advance as the room below the ceiling fills, so each commit waits for a
    /// small part of it, and none for the whole. The first eighth of the room lets it get started,
    /// and the last one is for the rebase.
    pub(super) fn is_behind(self, progress: Option<Progress>, at_start: u64, bytes: u64) -> bool {
        let floor = at_start.max(self.0);
        if self.is_at_ceiling(bytes) || !self.is_exceeded_by(bytes) || bytes <= floor {
            return self.is_at_ceiling(bytes);
        }
        let eighths_filled = 8.0 * (bytes - floor) as f64 / (self.ceiling() - floor) as f64;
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
    fn snapshot_must_keep_pace_between_the_budget_and_the_ceiling() {
        // Bytes at the start and now; the percentage from which the snapshot is fast enough.
        let table = [
            ((0, 1600), Some(0)),
            ((0, 1700), Some(0)),
            ((0, 1705), Some(1)),
            ((0, 2000), Some(50)),
            ((2000, 2000), Some(0)),
            ((2000, 2200), Some(50)),
            ((0, 2299), Some(100)),
            ((0, 2300), None),
            ((2400, 2400), None),
            ((9000, 2400), None),
        ];
        for ((at_start, bytes), expected) in table {
            let enough = (0..=100).find(|&done| {
                let progress = Progress { stage: Stage::Writing, done, total: 100 };
                !MemoryBudget(1600).is_behind(Some(progress), at_start, bytes)
            });
            assert_eq!(enough, expected, "{at_start} {bytes}");
        }
    }

    #[test]
    fn no_budget_and_the_largest_one_hold_nothing_back() {
        for budget in [0, u64::MAX].map(MemoryBudget) {
            assert!(!budget.is_behind(None, 0, u64::MAX) && !budget.is_at_ceiling(u64::MAX));
        }
    }
}
