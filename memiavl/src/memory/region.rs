//! Bytes on the heap, in anonymous pages or in a mapped file, read the same way.
#![allow(unsafe_code)]

use std::{
    alloc::{self, Layout},
    fs::File,
    marker::PhantomData,
    ops::Deref,
    path::Path,
    ptr::NonNull,
    slice,
    sync::Arc,
};

use memmap2::{Mmap, MmapMut};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{
    mapped_file::{MappedFile, Marks, Tick},
    pages,
    process_limits::{can_reserve_memory, has_address_space},
    tally::{Counted, MAPS},
};
use crate::{Result, error::IoContext};

const CACHE_LINE: usize = 64;
// Larger regions have pages of their own, so that freeing them leaves no holes in the heap.
const OWN_PAGES_FROM: usize = 64 << 10;

/// For a few nodes, an aligned allocation costs more than their straddling cache lines does.
fn alignment(capacity: usize) -> usize {
    if capacity < 64 * CACHE_LINE { 16 } else { CACHE_LINE }
}

/// Invariant: `start` is valid for reading `len` initialised bytes, and for writing `capacity`
/// bytes, for as long as `owner` lives. Of the regions that share an owner, at most one has a
/// capacity, and none is longer than that one. A mapped file has no capacity.
pub(crate) struct Region {
    start: NonNull<u8>,
    len: usize,
    capacity: usize,
    /// Whether clones read the same bytes. Only [`slots`](Self::slots) and
    /// [`overwrite`](Self::overwrite) change those then.
    is_shared: bool,
    /// `None` for bytes on the heap that are not shared.
    owner: Option<Arc<Owner>>,
}

enum Owner {
    Heap {
        _bytes: Region,
    },
    /// `None` only while it is dropped.
    Pages(Option<MmapMut>, #[expect(dead_code, reason = "it counts until it is dropped")] Counted),
    File(MappedFile),
}

impl Drop for Owner {
    fn drop(&mut self) {
        if let Self::Pages(map, _) = self {
            map.take().into_iter().for_each(pages::give_back);
        }
    }
}

// SAFETY: a region changes only bytes that no other region reads, and only through `&mut self`.
// For the records of an arena, the caller of `RecordSlots::put` or `overwrite` sees to that.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl Default for Region {
    fn default() -> Self {
        Self { start: NonNull::dangling(), len: 0, capacity: 0, is_shared: false, owner: None }
    }
}

impl Region {
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        if capacity == 0 {
            return Self::default();
        }
        if capacity >= OWN_PAGES_FROM
            && let Some(region) = pages::take(capacity).map(Self::in_pages)
        {
            return region;
        }
        let Ok(layout) = Layout::from_size_align(capacity, alignment(capacity)) else {
            alloc::handle_alloc_error(Layout::new::<u8>())
        };
        // SAFETY: the layout's size is not zero.
        let Some(start) = NonNull::new(unsafe { alloc::alloc(layout) }) else {
            alloc::handle_alloc_error(layout)
        };
        Self { start, len: 0, capacity, is_shared: false, owner: None }
    }

    fn in_pages(mut map: MmapMut) -> Self {
        let (start, capacity) = (NonNull::from(&mut map[..]).cast(), map.len());
        let owner = Some(Arc::new(Owner::Pages(Some(map), MAPS.add())));
        Self { start, len: 0, capacity, is_shared: false, owner }
    }

    /// Maps a file that is never cut. It holds no descriptor, and outlives the file's name.
    pub(crate) fn map(path: &Path) -> Result<Self> {
        Self::map_open(&File::open(path).context("open", path)?, path)
    }

    fn map_open(file: &File, path: &Path) -> Result<Self> {
        let metadata = file.metadata().context("inspect", path)?;
        if metadata.len() == 0 {
            return Ok(Self::default());
        }
        // SAFETY: nothing of ours or Go's writes to or truncates a snapshot file, a run or a packed
        // segment once it is finished. That no other program does is an assumption that the docs state.
        let map = unsafe { Mmap::map(file) }.context("map", path)?;
        let (start, len) = (NonNull::from(&map[..]).cast(), map.len());
        let owner = Some(Arc::new(Owner::File(MappedFile::new(map, &metadata))));
        Ok(Self { start, len, capacity: 0, is_shared: true, owner })
    }

    /// The same for a packed segment. `None` if that fails, or address space is short.
    pub(crate) fn map_packed(file: &File, path: &Path) -> Option<Self> {
        has_address_space().then(|| Self::map_open(file, path).ok())?
    }

    fn file(&self) -> Option<&MappedFile> {
        match self.owner.as_deref()? {
            Owner::File(file) => Some(file),
            _ => None,
        }
    }

    /// See [`MappedFile::note_use`].
    #[inline]
    pub(crate) fn note_use(&self, range: std::ops::Range<usize>, now: Tick, marks: Marks) {
        self.file().inspect(|file| file.note_use(range, now, marks));
    }

    /// Lets the kernel read ahead in a file from now on.
    pub(crate) fn expect_sequential_reads(&self) {
        self.file().inspect(|file| file.expect_sequential_reads());
    }

    /// Asks the kernel to map in the pages of a file now, which spares readers the faults.
    pub(crate) fn populate(&self, range: std::ops::Range<usize>) {
        self.file().inspect(|file| file.populate(range));
    }

    /// Takes the pages of a file out of this process. They stay in the cache.
    pub(super) fn unmap_pages(&self, range: std::ops::Range<usize>) {
        if let Some(MappedFile { map, .. }) = self.file()
            && range.start < range.end
            && range.end <= map.len()
        {
            let advice = memmap2::UncheckedAdvice::DontNeed;
            // SAFETY: the map is shared and read-only, so the next read finds the same bytes.
            let _ = unsafe { map.unchecked_advise_range(advice, range.start, range.len()) };
        }
    }

    /// Gives memory to those of these bytes that the region can grow into in place.
    pub(crate) fn prefault(&self, range: std::ops::Range<usize>) {
        #[cfg(all(target_os = "linux", not(miri)))]
        if let Some(Owner::Pages(Some(map), _)) = self.owner.as_deref()
            && range.end <= map.len()
        {
            let _ = map.advise_range(memmap2::Advice::PopulateWrite, range.start, range.len());
        }
        let _ = range;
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

    /// Makes room without copying more than `max_copied` bytes, and returns whether it could. Past
    /// that size it takes `address_space` bytes at once. Only the pages that are written take memory.
    pub(crate) fn reserve_in_place(
        &mut self,
        more: usize,
        max_copied: usize,
        address_space: usize,
    ) -> bool {
        let needed = self.len.saturating_add(more);
        if needed <= self.capacity {
            return true;
        } else if self.len > max_copied {
            return false;
        }
        let roomy = match needed > max_copied {
            true if can_reserve_memory() => pages::take(address_space.max(needed)),
            true => pages::take(needed.saturating_mul(2)),
            false if needed <= OWN_PAGES_FROM / 2 || !can_reserve_memory() => None,
            // Each copy holds up a commit and takes new pages, so most are spared.
            false if needed > max_copied / 8 => pages::take(max_copied),
            false => pages::untouched(max_copied / 8),
        };
        match roomy {
            Some(roomy) => self.move_into(Self::in_pages(roomy)),
            None => self.grow(more),
        }
        true
    }

    /// From now on a clone copies nothing. More bytes can still be added.
    pub(crate) fn share(&mut self) {
        if self.owner.is_none() && self.capacity > 0 {
            let Self { start, len, capacity, .. } = *self;
            let owner = Some(Arc::new(Owner::Heap { _bytes: std::mem::take(self) }));
            *self = Self { start, len, capacity, is_shared: true, owner };
        }
        self.is_shared = true;
    }

    /// Unlike that of the slice, this forms no reference to the bytes.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn clear(&mut self) {
        match self.is_shared {
            true => *self = Self::default(),
            false => self.len = 0,
        }
    }

    #[cold]
    fn grow(&mut self, more: usize) {
        let factor = if self.len < OWN_PAGES_FROM / 8 { 4 } else { 2 };
        let capacity = self.len.saturating_add(more).max(factor * self.len).max(256);
        #[cfg(all(target_os = "linux", not(miri)))]
        if let Some(Owner::Pages(Some(map), _)) = self.owner.as_mut().and_then(Arc::get_mut)
            && map.len() >= pages::HUGE_PAGE
            && let Some(capacity) = capacity.checked_next_multiple_of(pages::HUGE_PAGE)
            // SAFETY: the map is anonymous and has no other region, so nothing points into it.
            && unsafe { map.remap(capacity, memmap2::RemapOptions::new().may_move(true)) }.is_ok()
        {
            (self.start, self.capacity) = (NonNull::from(&mut map[..]).cast(), capacity);
            return;
        }
        self.move_into(Self::with_capacity(capacity));
    }

    fn move_into(&mut self, mut empty: Self) {
        empty.extend(self);
        if self.is_shared {
            empty.share();
        }
        *self = empty;
    }

    /// The bytes that may be changed: none of a shared region.
    #[inline(always)]
    pub(crate) fn writable(&mut self) -> &mut [u8] {
        let len = if self.is_shared { 0 } else { self.len };
        // SAFETY: these bytes are initialised, and a region that is not shared owns them.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), len) }
    }

    /// Changes bytes of a shared region. Returns whether they are this region's to change.
    ///
    /// # Safety
    ///
    /// Nothing may be using those bytes, through any clone.
    pub(crate) unsafe fn overwrite(&mut self, offset: usize, bytes: &[u8]) -> bool {
        let fits = offset.saturating_add(bytes.len()) <= self.len.min(self.capacity);
        if fits {
            // SAFETY: they are within the capacity, and have no other user.
            unsafe { self.start.add(offset).as_ptr().copy_from(bytes.as_ptr(), bytes.len()) };
        }
        fits
    }

    /// One record of an array. It borrows no other, so others may be [replaced](Self::slots).
    #[inline(always)]
    pub(crate) fn record<T>(&self, index: u32) -> Option<&T>
    where
        T: FromBytes + Immutable + KnownLayout + Unaligned,
    {
        self.at(index as usize * size_of::<T>())
    }

    /// The same at any offset.
    #[inline(always)]
    pub(crate) fn at<T: FromBytes + Immutable + Unaligned>(&self, start: usize) -> Option<&T> {
        // SAFETY: the bytes are in range, and any bytes at any address are a `T`.
        (start.checked_add(size_of::<T>())? <= self.len)
            .then(|| unsafe { self.start.add(start).cast().as_ref() })
    }

    /// Room for `count` records in all, to be written by several threads. `None` if they do not fit.
    pub(crate) fn slots<T>(&mut self, count: usize) -> Option<RecordSlots<'_, T>> {
        let fits = count.checked_mul(size_of::<T>())? <= self.capacity;
        fits.then_some(RecordSlots { region: self, count, record: PhantomData })
    }

    /// Starts loading the cache line at `offset`, which need not be in range.
    #[inline(always)]
    pub(crate) fn preload(&self, offset: usize) {
        let address = self.start.as_ptr().wrapping_add(offset);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a preload never faults, whatever the address, and every x86-64 has SSE.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(address.cast());
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = address;
    }
}

/// The records of a region, of which clones may be reading some.
pub(crate) struct RecordSlots<'a, T> {
    region: &'a mut Region,
    count: usize,
    record: PhantomData<T>,
}

impl<T: FromBytes + IntoBytes + Unaligned> RecordSlots<'_, T> {
    /// Writes a record, and returns it for more changes. `None` if `index` is out of range.
    ///
    /// # Safety
    ///
    /// Nothing else may be using that record, or all bytes of the region as one slice.
    #[inline(always)]
    #[expect(clippy::mut_from_ref, reason = "the caller has the slot to itself")]
    pub(crate) unsafe fn put(&self, index: u32, record: T) -> Option<&mut T> {
        // SAFETY: the slot is within the capacity, needs no alignment, and has no other user.
        ((index as usize) < self.count).then(|| unsafe {
            let mut slot = self.region.start.cast::<T>().add(index as usize);
            slot.write(record);
            slot.as_mut()
        })
    }

    #[inline(always)]
    pub(crate) fn preload(&self, index: u32) {
        self.region.preload(index as usize * size_of::<T>());
    }

    /// Makes the new records part of the region.
    ///
    /// # Safety
    ///
    /// Each slot past the region's old end must have been [written](Self::put).
    pub(crate) unsafe fn finish(self) {
        self.region.len = self.region.len.max(self.count * size_of::<T>());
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
        if self.is_shared {
            return Self { capacity: 0, owner: self.owner.clone(), ..*self };
        }
        let mut copy = Self::with_capacity(self.len);
        copy.extend(self);
        copy
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if self.owner.is_none() && self.capacity > 0 {
            // SAFETY: `with_capacity` checked this layout, and allocated `start` with it.
            unsafe {
                alloc::dealloc(
                    self.start.as_ptr(),
                    Layout::from_size_align_unchecked(self.capacity, alignment(self.capacity)),
                );
            }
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
    fn clones_of_a_shared_region_keep_their_bytes_whoever_grows() {
        let (mut region, mut clones) = (Region::default(), Vec::new());
        region.share();
        for round in 0..=22 {
            region.extend(&vec![round; 1 << round]);
            clones.push(region.clone());
            assert_eq!(clones[usize::from(round)].as_ptr(), region.as_ptr());
        }
        assert!(region.writable().is_empty());
        clones[3].extend(b"other");
        assert_eq!((&clones[3][15..], region[15]), (&b"other"[..], 4));
        clones.remove(3);
        assert!(clones.iter().all(|clone| region.starts_with(clone)));
    }

    #[test]
    fn region_that_is_too_large_to_copy_grows_only_within_its_address_space() {
        let mut region = Region::default();
        for (more, fits) in [(100, true), (4096 - 100, true), (4097, false), (4096, true)] {
            assert_eq!(region.reserve_in_place(more, 100, 8192), fits);
            region.extend(&vec![1; if fits { more } else { 0 }]);
        }
    }

    #[test]
    fn region_that_grows_in_place_is_moved_only_twice_once_it_has_left_the_heap() {
        let (mut region, mut capacities) = (Region::default(), Vec::new());
        for len in (1..=8 << 10).map(|kib| kib << 10) {
            assert!(region.reserve_in_place(1 << 10, 8 << 20, 0));
            region.extend(&[1; 1 << 10]);
            capacities.extend((len > OWN_PAGES_FROM).then_some(region.capacity()));
        }
        capacities.dedup();
        assert!(capacities.len() == 2 && capacities[0] == 1 << 20, "{capacities:?}");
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
