//! A mapped file, and what the kernel is told about its use.
//!
//! Advice for random reads keeps a fault from reading megabytes around its page. But since Linux
//! 6.3 it also makes the kernel ignore which pages are read, so it drops the hot ones with the rest.
//! So a file has that advice only while pages of it are missing from the cache, and meanwhile its
//! readers mark the pages that they use.

use std::{
    fs::Metadata,
    ops::Range,
    os::unix::fs::MetadataExt,
    sync::{
        LazyLock,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::Instant,
};

use memmap2::{Advice, Mmap};
use rustix::param::page_size;

use super::{
    residence::seems_cached,
    tally::{Counted, MAPS},
};

/// A page must be marked twice before the kernel comes to it, which can take only a few seconds.
const TICK_MILLIS: u128 = 500;
/// So many places of a file show whether it is in the cache.
const SAMPLES: usize = 8;
/// For one that was not. It is asked again and again, and must not pass by chance.
const SAMPLES_AFTER_MISS: usize = 64;
/// The rest of a longer value is asked for at once, and so is soon read again.
const MAX_MARKED_BYTES: usize = 16 << 10;

/// The tick in which a page was last used, and some bits of its address. Addresses are the
/// process's, and so is this table. Two pages may be mixed up, which only costs or saves a mark.
static USED: [AtomicU32; 1 << 17] = [const { AtomicU32::new(0) }; _];

/// A coarse time. In each, a page is marked and a file is looked at no more than once.
#[derive(Clone, Copy)]
pub(crate) struct Tick(u32);

impl Tick {
    pub(crate) fn now() -> Self {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        let ticks = START.elapsed().as_millis() / TICK_MILLIS;
        Self(u32::try_from(ticks % u128::from(u32::MAX)).unwrap_or(0) + 1)
    }

    /// Notes a use of the page with this number, and returns whether to mark it.
    fn takes(self, page: usize, marks: Marks) -> bool {
        let (slot, tag) = (&USED[page % USED.len()], (page / USED.len()) & 0xffff);
        let (stamp, before) = (u32::try_from(tag).unwrap_or(0) | self.0 << 16, slot.load(Relaxed));
        if before == stamp {
            return false;
        }
        slot.store(stamp, Relaxed);
        marks == Marks::All || before & 0xffff == stamp & 0xffff
    }
}

/// Which of the pages that are read get a mark.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Marks {
    All,
    /// Those that were also read a short while ago. Most pages of a cold block are read only once.
    Reused,
}

pub(super) struct MappedFile {
    pub map: Mmap,
    is_random: AtomicBool,
    /// Whether the advice follows what the cache has.
    follows_cache: AtomicBool,
    /// The tick in which that was last looked at.
    reviewed: AtomicU32,
    _counted: Counted,
}

impl MappedFile {
    pub(super) fn new(map: Mmap, metadata: &Metadata) -> Self {
        // Linux tells other users that all pages are in the cache.
        let user = rustix::process::geteuid();
        let can_ask = user.is_root() || user.as_raw() == metadata.uid();
        let file = Self {
            map,
            is_random: false.into(),
            follows_cache: (can_ask && cfg!(target_os = "linux")).into(),
            reviewed: Tick::now().0.into(),
            _counted: MAPS.add(),
        };
        file.advise(!(file.follows_cache.load(Relaxed) && seems_cached(&file.map, SAMPLES, 0)));
        file
    }

    fn advise(&self, is_random: bool) {
        if self.is_random.swap(is_random, Relaxed) != is_random {
            let _ = self.map.advise(if is_random { Advice::Random } else { Advice::Normal });
        }
    }

    /// Lets the kernel read ahead from now on.
    pub(super) fn expect_sequential_reads(&self) {
        self.follows_cache.store(false, Relaxed);
        self.advise(false);
    }

    /// These bytes are being read.
    #[inline]
    pub(super) fn note_use(&self, bytes: Range<usize>, now: Tick, marks: Marks) {
        if self.reviewed.load(Relaxed) < now.0 {
            self.review(now);
        }
        if self.is_random.load(Relaxed) {
            let end = bytes.end.min(bytes.start.saturating_add(MAX_MARKED_BYTES));
            self.mark(bytes.start..end.min(self.map.len()), now, marks);
        }
    }

    #[cold]
    fn review(&self, now: Tick) {
        if self.reviewed.fetch_max(now.0, Relaxed) < now.0 && self.follows_cache.load(Relaxed) {
            let samples = if self.is_random.load(Relaxed) { SAMPLES_AFTER_MISS } else { SAMPLES };
            self.advise(!seems_cached(&self.map, samples, now.0));
        }
    }

    fn mark(&self, bytes: Range<usize>, now: Tick, marks: Marks) {
        let page_of = |offset: usize| (self.map.as_ptr().addr() + offset) >> page_size().ilog2();
        if !bytes.is_empty()
            && (page_of(bytes.start)..=page_of(bytes.end - 1))
                .fold(false, |any, page| any | now.takes(page, marks))
        {
            self.populate(bytes);
        }
    }

    /// Maps in these pages. Whatever the advice, the kernel counts that as a use of each.
    pub(super) fn populate(&self, bytes: Range<usize>) {
        // Linux before 5.14 refuses this.
        #[cfg(target_os = "linux")]
        let _ = self.map.advise_range(Advice::PopulateRead, bytes.start, bytes.len());
        let _ = bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of so many pages, of which the first `present` are in memory. It has the advice for random reads.
    #[cfg(all(target_os = "linux", not(miri)))]
    fn file_of(pages: usize, present: usize) -> MappedFile {
        let mut map = memmap2::MmapMut::map_anon(pages * page_size()).unwrap();
        let _ = map.advise(Advice::NoHugePage);
        map[..present * page_size()].fill(1);
        let own = tempfile::tempfile().unwrap().metadata().unwrap();
        let file = MappedFile::new(map.make_read_only().unwrap(), &own);
        file.advise(true);
        file
    }

    #[cfg(all(target_os = "linux", not(miri)))]
    #[test]
    fn file_that_has_lacked_pages_does_not_pass_by_chance() {
        for (present, stays_random) in [(1023, true), (1024, false)] {
            let file = file_of(1024, present);
            for tick in 1_000_000..1_000_020 {
                file.review(Tick(tick));
                assert_eq!(file.is_random.load(Relaxed), stays_random);
            }
        }
    }

    #[cfg(all(target_os = "linux", not(miri)))]
    #[test]
    fn only_the_start_of_a_long_value_is_marked() {
        let (file, now) = (file_of(64, 0), Tick(60_000));
        file.note_use(0..file.map.len(), now, Marks::All);
        let first = file.map.as_ptr().addr() / page_size();
        let marked = (first..first + 64).filter(|&page| !now.takes(page, Marks::All)).count();
        assert_eq!(marked, MAX_MARKED_BYTES.div_ceil(page_size()));
    }

    #[test]
    fn page_is_marked_once_in_each_tick_and_by_a_block_only_if_it_is_used_again() {
        let (page, rival) = (5 + USED.len(), 5 + 2 * USED.len());
        let uses = [(1, page), (1, page), (2, page), (2, page), (2, rival), (2, page), (3, rival)];
        let marked = |marks| uses.map(|(tick, page)| Tick(tick).takes(page, marks));
        assert_eq!(marked(Marks::All), [true, false, true, false, true, true, true]);
        assert_eq!(marked(Marks::Reused), [false, false, true, false, false, false, false]);
    }
}
