//! How a pair lies in memory: as in a `kvs` file, with two more kinds of value.
//!
//! A removal has no value. A large value lies in an allocation of its own or in the log, and the
//! pair holds its address. So it is not copied, however many journals and layers it passes through.
#![allow(unsafe_code)]

use std::{ptr, sync::Arc};

use snapshot_format::full::PAIR_OVERHEAD;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{
    large::{self, LargeValue, LargeValues, capacity_for},
    logged::{LoggedValue, MappedEntries},
};
use crate::{Error, limits::MAX_VALUE_LEN, memory::Region, simulation::Threshold};

/// Shorter values are copied sooner than they are allocated and counted.
const LARGE_FROM: Threshold<usize> = Threshold::new("bytes of a large value", 1024, 25);

// In place of a value's length.
const REMOVAL: u32 = u32::MAX;
const LARGE: u32 = u32::MAX - 1;
const _: () = assert!(MAX_VALUE_LEN < LARGE as usize);

/// What a pair has in place of a large value.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Place {
    address: usize,
    /// The address of the [`MappedEntries`] that has the value, or 0 for an allocation.
    entry: usize,
    len: u32,
    /// Only for a value in the log.
    crc: u32,
}

impl Place {
    pub(in crate::layer) fn of(value: &LoggedValue) -> Self {
        let (bytes, entry) = (value.bytes(), Arc::as_ptr(&value.entry).expose_provenance());
        let address = bytes.as_ptr().expose_provenance();
        Self { address, entry, len: stored_len(bytes), crc: value.crc }
    }
}

#[inline(always)]
pub(crate) fn is_large(value: &[u8]) -> bool {
    value.len() >= LARGE_FROM.get()
}

#[expect(clippy::cast_possible_truncation, reason = "the pair has passed the library's limits")]
#[inline(always)]
fn stored_len(bytes: &[u8]) -> u32 {
    bytes.len() as u32
}

/// Adds a pair, or the removal of a key, that has passed the library's limits.
#[inline]
pub(crate) fn push(kvs: &mut Region, large: &mut LargeValues, key: &[u8], value: Option<&[u8]>) {
    match value {
        None => write(kvs, key, REMOVAL, &[]),
        Some(value) if !is_large(value) => write(kvs, key, stored_len(value), value),
        Some(value) => {
            let copy = large::copy_of(value);
            let address = Arc::as_ptr(&copy).expose_provenance();
            let place = Place { address, entry: 0, len: stored_len(value), crc: 0 };
            write(kvs, key, LARGE, place.as_bytes());
            large.extend([LargeValue::Allocated(copy)]);
        }
    }
}

/// The same for a value that stays in the log.
pub(super) fn push_logged(
    kvs: &mut Region,
    large: &mut LargeValues,
    key: &[u8],
    value: LoggedValue,
) {
    write(kvs, key, LARGE, Place::of(&value).as_bytes());
    large.extend([LargeValue::Logged(value)]);
}

#[inline(always)]
fn write(kvs: &mut Region, key: &[u8], value_len: u32, value: &[u8]) {
    kvs.reserve(PAIR_OVERHEAD + key.len() + value.len());
    kvs.extend(&stored_len(key).to_le_bytes());
    kvs.extend(key);
    kvs.extend(&value_len.to_le_bytes());
    kvs.extend(value);
}

/// A pair in memory.
#[derive(Clone, Copy)]
pub(crate) struct Pair<'a> {
    /// All that it takes of `kvs`.
    pub stored: &'a [u8],
    pub key: &'a [u8],
    pub value: Option<&'a [u8]>,
    large: Option<Place>,
}

impl<'a> Pair<'a> {
    /// The pair that starts at `offset`.
    ///
    /// # Safety
    ///
    /// [`push`] or [`push_logged`] must have written the bytes there as one pair. The large value that its
    /// [`Place`] names must be kept for `'a`.
    #[inline(always)]
    pub(in crate::layer) unsafe fn at(kvs: &'a [u8], offset: usize) -> Option<Self> {
        let bytes = kvs.get(offset..)?;
        let (key_len, rest) = bytes.split_first_chunk()?;
        let (key, rest) = rest.split_at_checked(u32::from_le_bytes(*key_len) as usize)?;
        let (value_len, rest) = rest.split_first_chunk()?;
        let (value, large, taken) = match u32::from_le_bytes(*value_len) {
            len @ ..LARGE => (Some(rest.get(..len as usize)?), None, len as usize),
            LARGE => {
                let (place, _) = Place::read_from_prefix(rest).ok()?;
                let start = ptr::with_exposed_provenance(place.address);
                // SAFETY: this is the place of a value, which the caller says is kept.
                let value = unsafe { std::slice::from_raw_parts(start, place.len as usize) };
                (Some(value), Some(place), size_of::<Place>())
            }
            REMOVAL => (None, None, 0),
        };
        Some(Self { stored: bytes.get(..PAIR_OVERHEAD + key.len() + taken)?, key, value, large })
    }

    /// Whoever copies [`stored`](Self::stored) must keep this.
    #[inline]
    pub(in crate::layer) fn large_value(&self) -> Option<LargeValue> {
        let Place { address, entry, len, crc } = self.large?;
        if entry == 0 {
            let start = ptr::with_exposed_provenance(address);
            // SAFETY: the pointer and length are those of an `Arc`, which is kept for `'a`.
            let whole =
                unsafe { share(ptr::slice_from_raw_parts(start, capacity_for(len as usize))) };
            return Some(LargeValue::Allocated(whole));
        }
        // SAFETY: as above.
        let entry = unsafe { share(ptr::with_exposed_provenance::<MappedEntries>(entry)) };
        let start = address - entry.start();
        Some(LargeValue::Logged(LoggedValue { entry, range: start..start + len as usize, crc }))
    }

    /// The error that a read must give instead of the value.
    #[inline]
    pub(in crate::layer) fn loss(&self) -> Option<Box<Error>> {
        let entry = ptr::with_exposed_provenance::<MappedEntries>(self.large?.entry);
        // SAFETY: it is null, or the entry that is kept for `'a`.
        unsafe { entry.as_ref() }.filter(|entry| entry.must_check_reads())?;
        self.large_value()?.logged()?.check().err().map(Box::new)
    }

    /// The [weight](LargeValue::weight) of its large value.
    #[inline]
    pub(in crate::layer) fn large_len(&self) -> u64 {
        self.large.map_or(0, |place| capacity_for(place.len as usize) as u64)
    }
}

/// # Safety
///
/// `pointer` must be that of a live `Arc`.
unsafe fn share<T: ?Sized>(pointer: *const T) -> Arc<T> {
    // SAFETY: the new `Arc` gets a count of its own.
    unsafe {
        Arc::increment_strong_count(pointer);
        Arc::from_raw(pointer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn value_is_shared_from_its_threshold_and_outlives_its_first_keeper() {
        for (len, is_large) in [(0, false), (1023, false), (1024, true)] {
            let (mut kvs, mut large, value) =
                (Region::default(), LargeValues::default(), vec![7; len]);
            push(&mut kvs, &mut large, b"key", Some(&value));
            // SAFETY: it has just been pushed, and first `large` and then `kept` holds its value.
            let read = || unsafe { Pair::at(&kvs, 0) }.unwrap();
            let kept = read().large_value();
            drop(large);
            assert_eq!((read().key, read().value), (&b"key"[..], Some(&value[..])));
            assert_eq!((kept.is_some(), read().stored.len()), (is_large, kvs.len()));
        }
    }
}
