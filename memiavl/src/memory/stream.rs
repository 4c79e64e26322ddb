//! Reads a mapped file ahead of a walk that goes through it in order. The kernel does not, because
//! a file that lacks pages is mapped for random access.

use std::{collections::VecDeque, ops::Range, path::PathBuf};

use super::{page_cache, process_limits::room_for_page_cache, region::Region};
use crate::simulation::{self, Threshold};

const PAGE: usize = 4096;
/// Each page that the walk reads lets this many be read ahead. So a walk that passes over most of
/// a file reads little in vain.
const PAGES_EARNED: usize = 8;
/// After a longer jump the walk must earn its lead again.
const MAX_GAP: usize = 8 * PAGE;
/// The disk is asked for this much at once, where the lead allows.
const STEP: usize = 256 << 10;
/// How much of what a walk has passed stays in the cache, as a multiple of its lead.
const KEPT_LEADS: Threshold<usize> = Threshold::new("leads kept behind a walk", 2, 0);

/// What a walk does with the pages that it has brought into the cache.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum CacheUse {
    #[default]
    Keep,
    /// It leaves them in the cache, and takes them out of the process.
    Unmap,
    /// It drops them, so that they do not push out the pages that the node uses.
    Spare,
}

impl CacheUse {
    /// For work that goes through a whole state of this size.
    pub(crate) fn for_state_of(bytes: u64) -> Self {
        // Asking takes longer than such work.
        const SURELY_FITS: Threshold<u64> = Threshold::new("bytes that surely fit", 16 << 20, 0);
        match bytes > SURELY_FITS.get() && bytes > room_for_page_cache() {
            true => {
                // Not in the walks, whose number depends on how their threads share the work.
                simulation::note("walk spares the cache");
                Self::Spare
            }
            false => Self::Keep,
        }
    }
}

/// Its positions count from the end of the last page if it goes backward.
pub(crate) struct Stream {
    file: Region,
    is_backward: bool,
    max_lead: usize,
    /// The end of the last page that the walk has read.
    reached: usize,
    requested: usize,
    /// How much more may be requested than the walk has read.
    credit: usize,
    cache: CacheUse,
    path: PathBuf,
    /// The parts that are yet to be released. To spare the cache, only those that it did not have.
    brought: VecDeque<Range<usize>>,
}

impl Stream {
    pub(crate) fn new(file: &Region, path: PathBuf, max_lead: usize, cache: CacheUse) -> Self {
        let (file, (reached, requested, credit, brought)) = (file.clone(), Default::default());
        Self {
            file,
            is_backward: false,
            max_lead,
            reached,
            requested,
            credit,
            cache,
            path,
            brought,
        }
    }

    /// Requests exactly this part.
    #[cfg(feature = "backup")]
    pub(crate) fn of_part(
        file: &Region,
        path: PathBuf,
        part: Range<usize>,
        cache: CacheUse,
    ) -> Self {
        let mut stream = Self::new(file, path, 0, cache);
        stream.request(part);
        stream
    }

    pub(crate) fn backward(file: &Region, max_lead: usize) -> Self {
        let mut stream = Self::new(file, PathBuf::new(), max_lead, CacheUse::Keep);
        stream.is_backward = true;
        stream
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.file
    }

    pub(crate) fn file(&self) -> &Region {
        &self.file
    }

    pub(crate) fn reached(&self) -> usize {
        self.reached
    }

    /// Turns offsets into positions, and positions into offsets.
    #[inline(always)]
    fn oriented(&self, range: Range<usize>) -> Range<usize> {
        let len = self.file.len().next_multiple_of(PAGE);
        let (start, end) = (range.start.min(len), range.end.min(len));
        if self.is_backward { len - end..len - start } else { start..end }
    }

    /// The walk reads these bytes now.
    #[inline(always)]
    pub(crate) fn touch(&mut self, range: Range<usize>) {
        let range = self.oriented(range);
        if range.end > self.reached && !range.is_empty() {
            self.advance(range.start - range.start % PAGE, range.end.next_multiple_of(PAGE));
        }
    }

    fn advance(&mut self, start: usize, end: usize) {
        let earned = PAGES_EARNED.saturating_mul(end - start.max(self.reached));
        let is_near = start <= self.requested.max(self.reached) + MAX_GAP;
        self.credit = if is_near { self.max_lead.min(self.credit + earned) } else { 0 };
        self.reached = end;

        let (from, needed) = (self.requested.max(start), self.requested.max(end));
        let until = (needed + self.credit).min(end + self.max_lead) / PAGE * PAGE;
        if from < end || until >= from + STEP.min(from - end + PAGE) {
            // Only damage or huge values give a longer range, and those are requested as they are read.
            let long_range = from + 2 * self.max_lead..needed;
            match long_range.is_empty() {
                true => self.request(from..until),
                false => [from..long_range.start, needed..until]
                    .into_iter()
                    .for_each(|it| self.request(it)),
            }
            (self.credit, self.requested) = (self.credit - (until - needed), until);
            self.release_before(start.saturating_sub(KEPT_LEADS.get() * self.max_lead));
        }
    }

    fn request(&mut self, positions: Range<usize>) {
        let Range { start, end } = self.oriented(positions);
        let range = start.min(end).min(self.file.len())..end.min(self.file.len());
        match self.cache {
            CacheUse::Keep => {}
            CacheUse::Unmap => self.brought.push_back(range.clone()),
            CacheUse::Spare => {
                self.brought.extend(page_cache::absent_parts(&self.file, range.clone()));
            }
        }
        page_cache::request(&self.file[range]);
    }

    fn release_before(&mut self, offset: usize) {
        let passed = self.brought.partition_point(|part| part.end <= offset);
        let passed = Vec::from_iter(self.brought.drain(..passed));
        if let Some((first, last)) = passed.first().zip(passed.last()) {
            // The kernel does not drop a page that is mapped.
            self.file.unmap_pages(first.start..last.end.min(self.file.len()));
        }
        if self.cache == CacheUse::Spare {
            page_cache::evict(&self.path, &passed);
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.release_before(usize::MAX);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEAD: usize = 1 << 20;

    fn with_file(test: impl FnOnce(&Region)) {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(16 * LEAD as u64 - 100).unwrap();
        test(&Region::map(file.path()).unwrap());
    }

    /// The longest lead, and the one at the end, of a walk that reads every `nth` page.
    fn leads(mut stream: Stream, nth: usize) -> (usize, usize) {
        let (mut longest, mut last) = (0, 0);
        for position in (0..8 * LEAD).step_by(nth * PAGE) {
            stream.touch(stream.oriented(position + 200..position + 300));
            last = stream.requested - stream.reached;
            longest = longest.max(last);
        }
        (longest, last)
    }

    #[test]
    fn dense_walk_gets_the_longest_lead_and_a_sparse_one_none() {
        with_file(|file| {
            let forward = || Stream::new(file, PathBuf::new(), LEAD, CacheUse::Keep);
            for stream in [forward(), Stream::backward(file, LEAD)] {
                let (longest, last) = leads(stream, 1);
                assert!(longest == LEAD && last >= LEAD - STEP, "{longest} {last}");
            }
            assert!(leads(forward(), PAGES_EARNED / 2).1 >= LEAD - STEP);
            assert_eq!(leads(forward(), 20).1, 0);
        });
    }

    #[test]
    fn ranges_outside_the_file_do_no_harm() {
        with_file(|file| {
            let spared = Stream::new(file, PathBuf::new(), LEAD, CacheUse::Spare);
            for mut stream in [spared, Stream::backward(file, LEAD)] {
                for (start, end) in [(9000, 10), (usize::MAX, usize::MAX), (0, usize::MAX)] {
                    stream.touch(start..end);
                }
                assert_eq!(stream.reached, 16 * LEAD);
            }
        });
    }
}
