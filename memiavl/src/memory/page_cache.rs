//! Hints to the kernel's page cache, and questions to it. No result depends on any of them.
#![allow(unsafe_code)]

use std::{cell::Cell, collections::HashMap, fs::File, ops::Range, path::Path};

use rustix::param::page_size;

use super::{
    mapped_file::{Marks, Tick},
    region::Region,
    residence::cached_pages,
};

/// Linux cuts one request down to the read-ahead of the device, which is this much by default.
const REQUEST_BYTES: usize = 128 << 10;

/// The addresses of the pages that `bytes` lie in.
fn pages_of(bytes: &[u8]) -> Range<usize> {
    let start = bytes.as_ptr().addr();
    start - start % page_size()..(start + bytes.len()).next_multiple_of(page_size())
}

fn request_addresses(pages: Range<usize>) {
    for start in pages.clone().step_by(REQUEST_BYTES).filter(|_| !cfg!(miri)) {
        let address = std::ptr::without_provenance_mut(start);
        // SAFETY: this advice changes no memory, whatever the address.
        unsafe {
            libc::madvise(address, REQUEST_BYTES.min(pages.end - start), libc::MADV_WILLNEED)
        };
    }
}

/// Starts reading these bytes of a mapped file from the disk, and does not wait for them.
#[cold]
#[inline(never)]
pub(crate) fn request(bytes: &[u8]) {
    if !bytes.is_empty() {
        request_addresses(pages_of(bytes));
    }
}

/// The parts of `range` of a file that are not in the cache. Linux hides them from a user who may
/// not write the file.
pub(crate) fn absent_parts(file: &Region, range: Range<usize>) -> Vec<Range<usize>> {
    let Some(bytes) = file.get(range).filter(|bytes| !bytes.is_empty()) else { return Vec::new() };
    let (is_cached, page) = (cached_pages(bytes), page_size());
    let mut end = pages_of(bytes).start.saturating_sub(file.as_ptr().addr());
    let parts = is_cached.chunk_by(|a, b| a == b).filter_map(|part| {
        end += part.len() * page;
        (!part[0]).then(|| end - part.len() * page..end)
    });
    parts.collect()
}

/// Drops parts of a file from the cache, unless a process has them mapped.
pub(super) fn evict(path: &Path, parts: &[Range<usize>]) {
    let Some(file) = parts.first().and_then(|_| File::open(path).ok()) else { return };
    for part in parts {
        crate::disk::drop_from_cache(&file, part.start as u64, part.len() as u64);
    }
}

/// Counts the pages that the calling thread reads from the disk.
#[derive(Clone, Copy, Default)]
pub(crate) struct DiskReads {
    faults: u64,
    /// Not every file system counts these.
    sectors: u64,
}

impl DiskReads {
    pub(crate) fn now() -> Self {
        // One seed must take the same paths, whatever the real disk does.
        if crate::simulation::is_running() {
            return Self::default();
        }
        #[cfg(target_os = "linux")]
        let who = libc::RUSAGE_THREAD;
        #[cfg(not(target_os = "linux"))]
        let who = libc::RUSAGE_SELF;
        // SAFETY: zeros are a valid `rusage`, and the call writes only to that.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(who, &raw mut usage);
            usage
        };
        let [faults, sectors] =
            [usage.ru_majflt, usage.ru_inblock].map(|count| count.try_into().unwrap_or(0));
        Self { faults, sectors }
    }

    /// How many pages have been read since then.
    pub(crate) fn pages_since(self) -> u64 {
        Self::now().pages_after(self)
    }

    pub(super) fn pages_after(self, earlier: Self) -> u64 {
        let pages = self.sectors.saturating_sub(earlier.sectors) / 8;
        pages.max(self.faults.saturating_sub(earlier.faults))
    }

    /// Whether this thread has read from the disk since it last asked.
    pub(crate) fn are_recent() -> bool {
        thread_local! {
            static LAST: Cell<DiskReads> = Cell::default();
        }
        let now = Self::now();
        now.pages_after(LAST.replace(now)) > 0 || super::process_limits::pretends_to_lack_memory()
    }
}

/// The pages that searches have asked for. They go in rounds, and a search reads a page only in a
/// later round. By then the disk has had the requests of all the others.
#[derive(Default)]
pub(crate) struct PageRequests {
    /// By address.
    round_of_page: HashMap<usize, u32>,
    round: u32,
    /// When the round began. In the first one no page is read.
    began: Option<Tick>,
}

impl PageRequests {
    pub(crate) fn next_round(&mut self) {
        (self.round, self.began) = (self.round + 1, Some(Tick::now()));
    }

    /// Asks for `len` bytes of a file. Returns whether that was done in an earlier round.
    pub(crate) fn are_ready(&mut self, file: &Region, offset: usize, len: usize) -> bool {
        let Some(bytes) = file.get(offset..file.len().min(offset.saturating_add(len))) else {
            return true;
        };
        let (pages, round, mut is_new) = (pages_of(bytes), self.round, false);
        let mut latest = 0;
        for page in pages.clone().step_by(page_size()) {
            latest = latest.max(*self.round_of_page.entry(page).or_insert_with(|| {
                is_new = true;
                round
            }));
        }
        if is_new {
            request_addresses(pages);
        }
        if let Some(now) = self.began.filter(|_| latest < round) {
            file.note_use(offset..offset + bytes.len(), now, Marks::Reused);
        }
        latest < round
    }
}
