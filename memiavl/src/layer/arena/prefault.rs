//! Faults in the memory that the next block will need, so that its commit does not have to.

use std::{ops::Range, sync::Arc};

use parking_lot::Mutex;

use crate::{
    Result,
    layer::{Layer, values::large},
    memory::{HUGE_PAGE, Region},
    task::Task,
};

/// Bytes past the end of a region.
pub(super) type Pages = (Region, Range<usize>);

/// It has one thread for good: the allocator reuses a thread's freed memory only for that thread.
#[derive(Default)]
pub(crate) struct Prefaulter {
    wanted: Arc<Mutex<Wanted>>,
    task: Option<Task<()>>,
}

#[derive(Default)]
struct Wanted {
    pages: Vec<Pages>,
    large_values: bool,
}

/// How far a growing region has its pages.
#[derive(Default)]
pub(super) struct Frontier {
    last_len: usize,
    end: usize,
}

impl Frontier {
    /// The whole huge pages that are lacking if the region, now at `len`, grows as it last did.
    pub(super) fn advance(&mut self, len: usize) -> Option<Range<usize>> {
        let last_len = std::mem::replace(&mut self.last_len, len);
        let growth = if last_len == 0 { 0 } else { len - last_len };
        // The thread may need the time of a block to get to it.
        let lacking = self.end.max(len.next_multiple_of(HUGE_PAGE))
            ..(len + (2 * growth).min(8 * HUGE_PAGE)).next_multiple_of(HUGE_PAGE);
        self.end = lacking.start.max(lacking.end);
        (!lacking.is_empty()).then_some(lacking)
    }
}

impl Prefaulter {
    /// `tops` are the top layers of the latest version.
    pub(crate) fn prepare_next_block<'a>(&mut self, tops: impl Iterator<Item = &'a Arc<Layer>>) {
        let large_tops = tops.filter(|top| top.copied_bytes() > HUGE_PAGE as u64);
        let arenas = large_tops.filter_map(|top| top.arena.as_ref());
        let pages: Vec<Pages> = arenas.flat_map(|arena| arena.pages_needed_soon()).collect();
        let large_values = large::needs_restocking();
        if pages.is_empty() && !large_values {
            return;
        }
        // What the thread has not got to, the commits have faulted in by now.
        *self.wanted.lock() = Wanted { pages, large_values };
        match &self.task {
            Some(task) => task.wake(),
            None => self.task = self.start().inspect_err(|_| self.wanted.lock().pages.clear()).ok(),
        }
    }

    fn start(&self) -> Result<Task<()>> {
        let wanted = self.wanted.clone();
        Task::spawn("memiavl-pages", move |stop| {
            loop {
                let Wanted { pages, large_values } = std::mem::take(&mut *wanted.lock());
                if large_values {
                    large::restock();
                }
                pages.into_iter().for_each(|(region, range)| region.prefault(range));
                stop.sleep(None)?;
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_page_is_asked_for_once_two_blocks_ahead_and_never_far_ahead() {
        const MIB: usize = 1 << 20;
        let mut frontier = Frontier::default();
        let asked = [3, 3, 4, 5, 5, 100].map(|len| frontier.advance(len * MIB));
        let asked = asked.map(|range| range.map(|range| (range.start / MIB, range.end / MIB)));
        assert_eq!(asked, [None, None, Some((4, 6)), Some((6, 8)), None, Some((100, 116))]);
    }
}
