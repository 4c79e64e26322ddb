//! Decides which runs are joined. Fewer runs make reads faster, and each merge costs a copy.

use std::ops::Range;

use crate::simulation::{self, Threshold};

/// So many runs of a like size are merged.
const FAN_IN: Threshold<usize> = Threshold::new("runs that are merged", 8, 3);
const HURRIED_FAN_IN: Threshold<usize> = Threshold::new("runs merged in a hurry", 48, 4);
const MAX_MERGED: Threshold<usize> = Threshold::new("most runs in one merge", 64, 6);
/// Merging so much takes less time than a few blocks.
const MAX_CHEAP_BYTES: Threshold<u64> = Threshold::new("bytes of a cheap merge", 8 << 20, 5000);
/// A rollback into a run, or damage to it, makes all its blocks be indexed again.
const MAX_RUN_BYTES: Threshold<u64> = Threshold::new("bytes of a run", 256 << 20, 20_000);

/// How more runs will follow those that there are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Growth {
    /// The cores are idle between blocks.
    Calm,
    /// Blocks come without a pause, so each copy takes time from them.
    Hurried,
    Ended,
}

impl Growth {
    /// For runs of so many bytes that no others will follow. Unless they stay for good, a prune
    /// may take them before the hurry ends, and so before a merge has paid.
    pub(crate) fn at_end(self, bytes: u64, stay_for_good: bool) -> Self {
        let may_wait = self == Self::Hurried && !stay_for_good && bytes > MAX_CHEAP_BYTES.get();
        if may_wait { self } else { Self::Ended }
    }
}

/// Which of some consecutive runs to merge next.
pub(crate) fn choose_merge(sizes: &[u64], growth: Growth) -> Option<Range<usize>> {
    let fan_in = if growth == Growth::Hurried { HURRIED_FAN_IN } else { FAN_IN }.get();
    (0..sizes.len()).find_map(|start| {
        let mut total = 0;
        let fitting = sizes[start..].iter().take(MAX_MERGED.get()).take_while(|&&size| {
            total += size;
            total <= MAX_RUN_BYTES.get()
        });
        let chosen = start..start + fitting.count();
        let (&oldest, rest) = sizes[chosen.clone()].split_first()?;
        let (rest, is_last) = (rest.iter().sum::<u64>(), chosen.end == sizes.len());
        let is_capped = !is_last && chosen.len() < MAX_MERGED.get();
        // While a merge multiplies the size of its runs, each byte is copied only a few times.
        let is_due = match chosen.len() {
            0 | 1 => false,
            _ if is_last && growth == Growth::Ended => true,
            _ if is_capped => oldest <= rest,
            count => count >= fan_in && 3 * oldest <= rest,
        };
        if is_due && is_capped {
            simulation::note("merge limited by the size of a run");
        }
        is_due.then_some(chosen)
    })
}

#[cfg(test)]
mod tests {
    use super::{Growth::*, *};

    /// The runs at the end, the most at any time, and how often each byte was copied.
    fn grow(count: usize, size: u64, growth: Growth) -> (Vec<u64>, usize, u64) {
        let (mut sizes, mut most, mut copied) = (Vec::new(), 0, 0);
        for _ in 0..count {
            sizes.push(size);
            most = most.max(sizes.len());
            while let Some(chosen) = choose_merge(&sizes, growth) {
                let total = sizes[chosen.clone()].iter().sum();
                sizes.splice(chosen, [total]);
                copied += total;
            }
        }
        (sizes, most, copied / (count as u64 * size))
    }

    #[test]
    fn runs_stay_few_and_are_copied_few_times() {
        let (_, most, copies) = grow(10_000, 2000, Calm);
        assert!(most <= 24 && copies <= 6, "{most} runs, {copies} copies");
    }

    #[test]
    fn large_runs_are_copied_once_in_a_hurry() {
        let (_, most, copies) = grow(384, 3 << 20, Hurried);
        assert!(most <= 56 && copies == 1, "{most} runs, {copies} copies");
        assert_eq!(choose_merge(&[1; 47], Hurried), None);
        assert_eq!(choose_merge(&[1; 48], Hurried), Some(0..48));
        assert_eq!(choose_merge(&[1; 65], Ended), Some(0..64));
    }

    #[test]
    fn last_merge_waits_only_if_it_is_large_and_a_prune_may_spare_it() {
        let large = (8 << 20) + 1;
        let ends = [
            (Hurried, large, false),
            (Hurried, large - 1, false),
            (Hurried, large, true),
            (Calm, large, false),
        ];
        assert!(
            ends.map(|(growth, bytes, stay)| growth.at_end(bytes, stay))
                == [Hurried, Ended, Ended, Ended]
        );
    }

    #[test]
    fn no_run_grows_past_the_limit_and_few_stay_far_below_it() {
        let (sizes, _, copies) = grow(3000, 1 << 20, Calm);
        assert!(sizes.iter().all(|&size| size <= 256 << 20), "{sizes:?}");
        assert!(sizes.len() <= 32 && copies <= 6, "{sizes:?}, {copies} copies");
        assert_eq!(choose_merge(&[255 << 20, 1 << 20], Ended), Some(0..2));
        assert_eq!(choose_merge(&[255 << 20, (1 << 20) + 1], Ended), None);
    }
}
