//! A run of bytes on the heap, in anonymous pages or in a mapped file, read the same way.
#![allow(unsafe_code)]

use std::{
    alloc::{self, Layout},
    fs::File,
    ops::Deref,
    path::Path,
    ptr::NonNull,
    slice,
};

use memmap2::{Advice, Mmap, MmapMut};

use super::pages;
use crate::{Result, error::IoContext};

const CACHE_LINE: usize = 64;
// Larger regions have pages of their own, so that freeing them leaves no holes in the heap.
const OWN_PAGES_FROM: usize = 64 << 10;

/// For a few nodes, an aligned allocation costs more than their straddling cache lines does.
fn alignment(capacity: usize) -> usize {
    if capacity < 64 * CACHE_LINE { 16 } else { CACHE_LINE }
}

/// Invariant: `start` is valid for reading `len` initialised bytes, and for writing `capacity`
/// bytes, for as long as `owner` lives. A mapped file has no capacity.
pub(crate) struct Region {
    start: NonNull<u8>,
    len: usize,
    capacity: usize,
    /// `None` for the heap. Boxed, so that the fields that reads need lie close together.
    owner: Option<Box<Owner>>,
}

enum Owner {
    Pages(MmapMut),
    File(Mmap),
}

// SAFETY: a region owns its bytes, and changes them only through `&mut self`.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl Default for Region {
    fn default() -> Self {
        Self { start: NonNull::dangling(), len: 0, capacity: 0, owner: None }
    }
}

impl Region {
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        if capacity == 0 {
            return Self::default();
        }
        if capacity >= OWN_PAGES_FROM
            && let Some(mut map) = pages::take(capacity)
        {
            let (start, capacity) = (NonNull::from(&mut map[..]).cast(), map.len());
            return Self { start, len: 0, capacity, owner: Some(Box::new(Owner::Pages(map))) };
        }
        let Ok(layout) = Layout::from_size_align(capacity, alignment(capacity)) else {
            alloc::handle_alloc_error(Layout::new::<u8>())
        };
        // SAFETY: the layout's size is not zero.
        let Some(start) = NonNull::new(unsafe { alloc::alloc(layout) }) else {
            alloc::handle_alloc_error(layout)
        };
        Self { start, len: 0, capacity, owner: None }
    }

    /// Maps a snapshot file. It holds no descriptor, and outlives the file's name.
    pub(crate) fn map(path: &Path) -> Result<Self> {
        let file = File::open(path).context("open", path)?;
        if file.metadata().context("inspect", path)?.len() == 0 {
            return Ok(Self::default());
        }
        // SAFETY: nothing of ours or Go's writes to or truncates a snapshot file once it is
        // finished. That no other program does is an assumption that the docs state.
        let map = unsafe { Mmap::map(&file) }.context("map", path)?;
        let start = NonNull::from(&map[..]).cast();
        Ok(Self { start, len: map.len(), capacity: 0, owner: Some(Box::new(Owner::File(map))) })
    }

    /// Asks the kernel to map in the pages of a file now, which spares readers the faults.
    pub(crate) fn populate(&self, range: std::ops::Range<usize>) {
        let Some(Owner::File(map)) = self.owner.as_deref() else { return };
        // Linux before 5.14 refuses this.
        #[cfg(target_os = "linux")]
        if map.advise_range(Advice::PopulateRead, range.start, range.len()).is_ok() {
            return;
        }
        let _ = map.advise_range(Advice::WillNeed, range.start, range.len());
    }

    #[inline(always)]
    pub(crate) fn extend(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len());
        // SAFETY: `reserve` made room, and `bytes` cannot borrow from `self`.
        unsafe {
            self.start.add(self.len).as_ptr().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
        self.len += bytes.len();
    }

    #[inline(always)]
    pub(crate) fn reserve(&mut self, more: usize) {
        if more > self.capacity.saturating_sub(self.len) {
            self.grow(more);
        }
    }

    pub(crate) fn clear(&mut self) {
        self.len = 0;
    }

    #[cold]
    fn grow(&mut self, more: usize) {
        let capacity = self.len.saturating_add(more).max(2 * self.len).max(256);
        #[cfg(all(target_os = "linux", not(miri)))]
        if let Some(Owner::Pages(map)) = self.owner.as_deref_mut()
            && map.len() >= pages::HUGE_PAGE
            && let Some(capacity) = capacity.checked_next_multiple_of(pages::HUGE_PAGE)
            // SAFETY: the map is anonymous, and `&mut self` shows that nothing points into it.
            && unsafe { map.remap(capacity, memmap2::RemapOptions::new().may_move(true)) }.is_ok()
        {
            (self.start, self.capacity) = (NonNull::from(&mut map[..]).cast(), capacity);
            return;
        }
        *self = self.copy(capacity);
    }

    fn copy(&self, capacity: usize) -> Self {
        let mut copy = Self::with_capacity(capacity);
        copy.extend(self);
        copy
    }

    /// The bytes that may be changed: none of a mapped file.
    #[inline(always)]
    pub(crate) fn writable(&mut self) -> &mut [u8] {
        // SAFETY: these bytes are both initialised and writable, by the invariant.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len.min(self.capacity)) }
    }

    /// Starts loading the cache line at `offset`, which need not be in range.
    #[inline(always)]
    pub(crate) fn prefetch(&self, offset: usize) {
        let address = self.start.as_ptr().wrapping_add(offset);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch never faults, whatever the address, and every x86-64 has SSE.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(address.cast());
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = address;
    }
}

impl Deref for Region {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the invariant.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl Clone for Region {
    fn clone(&self) -> Self {
        self.copy(self.len)
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        match self.owner.take().map(|owner| *owner) {
            Some(Owner::Pages(map)) => pages::give_back(map),
            // SAFETY: `with_capacity` checked this layout, and allocated `start` with it.
            None if self.capacity > 0 => unsafe {
                alloc::dealloc(
                    self.start.as_ptr(),
                    Layout::from_size_align_unchecked(self.capacity, alignment(self.capacity)),
                );
            },
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn region_keeps_its_bytes_as_it_outgrows_the_heap() {
        let (mut region, mut expected) = (Region::default(), Vec::new());
        for round in 0..=21 {
            let piece = vec![round; (1 << round) - 1];
            region.extend(&piece);
            expected.extend(piece);
        }
        region.writable()[5] = 99;
        expected[5] = 99;
        assert!(*region == *expected && *region.clone() == *expected);
        assert_eq!(region.as_ptr().addr() % CACHE_LINE, 0);
    }

    #[test]
    fn mapped_file_is_copied_before_it_changes() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, b"abc").unwrap();
        let mut region = Region::map(file.path()).unwrap();
        assert!(region.writable().is_empty());
        region.extend(b"d");
        assert_eq!(&*region, b"abcd");
        assert_eq!(std::fs::read(&file).unwrap(), b"abc");
    }
}
