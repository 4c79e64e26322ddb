//! Decides which searches mark their pages. A mark takes about as long as a search in the cache, so
//! a thread earns them by reading from the disk. Where no page is lost, they cost next to nothing.

use std::cell::Cell;

use super::{mapped_file::Tick, page_cache::DiskReads};
use crate::simulation::Threshold;

/// One search of a thread in so many is always watched, and counts what the thread has earned.
const ONE_IN: Threshold<u32> = Threshold::new("searches for a watched one", 256, 3);
/// Their marks take about as long as the disk did for the page.
const SEARCHES_PER_PAGE: u64 = 32;
const MAX_EARNED: u64 = 1 << 18;

thread_local! {
    static UNTIL_COUNT: Cell<u32> = const { Cell::new(0) };
    static EARNED: Cell<u64> = const { Cell::new(0) };
    static COUNTED: Cell<DiskReads> = Cell::default();
}

/// The time, if the search that begins now is to mark its pages.
#[inline(always)]
pub(crate) fn watch_search() -> Option<Tick> {
    let Some(left) = UNTIL_COUNT.get().checked_sub(1) else { return Some(count_earnings()) };
    UNTIL_COUNT.set(left);
    EARNED.set(EARNED.get().checked_sub(1)?);
    Some(Tick::now())
}

#[cold]
fn count_earnings() -> Tick {
    let now = DiskReads::now();
    earn(now.pages_after(COUNTED.replace(now)));
    UNTIL_COUNT.set(ONE_IN.get() - 1);
    Tick::now()
}

fn earn(pages: u64) {
    EARNED
        .set(MAX_EARNED.min(pages.saturating_mul(SEARCHES_PER_PAGE).saturating_add(EARNED.get())));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_from_the_disk_earn_watched_searches_up_to_a_limit() {
        for (pages, expected) in [(0, 0), (3, 3 * SEARCHES_PER_PAGE), (u64::MAX, MAX_EARNED)] {
            UNTIL_COUNT.set(u32::MAX);
            earn(pages);
            assert_eq!(std::iter::from_fn(watch_search).count() as u64, expected);
        }
        UNTIL_COUNT.set(0);
        assert!(watch_search().is_some() && UNTIL_COUNT.get() == ONE_IN.get() - 1);
    }
}
