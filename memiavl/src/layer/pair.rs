//! How a pair lies in memory: as in a `kvs` file, with two more kinds of value.
//!
//! A removal has no value. A large value has an allocation of its own, and the pair holds its
//! address. So it is copied once, however many journals and layers it passes through.
#![allow(unsafe_code)]

use std::{ptr, sync::Arc};

use snapshot_format::full::PAIR_OVERHEAD;

use super::{
    Region,
    large::{self, LargeValue, LargeValues, capacity_for},
};
use crate::{limits::MAX_VALUE_LEN, simulation::Threshold};

/// Shorter values are copied sooner than they are allocated and counted.
const LARGE_FROM: Threshold<usize> = Threshold::new("bytes of a large value", 1024, 25);

// In place of a value's length.
const REMOVAL: u32 = u32::MAX;
const LARGE: u32 = u32::MAX - 1;
const _: () = assert!(MAX_VALUE_LEN < LARGE as usize);

#[expect(clippy::cast_possible_truncation, reason = "the pair has passed the library's limits")]
#[inline(always)]
fn stored_len(bytes: &[u8]) -> u32 {
    bytes.len() as u32
}

/// Adds a pair, or the removal of a key, that has passed the library's limits.
#[inline]
pub(super) fn push(kvs: &mut Region, large: &mut LargeValues, key: &[u8], value: Option<&[u8]>) {
    let mut write = |value_len: u32, value: &[u8]| {
        kvs.reserve(PAIR_OVERHEAD + key.len() + value.len());
        kvs.extend(&stored_len(key).to_le_bytes());
        kvs.extend(key);
        kvs.extend(&value_len.to_le_bytes());
        kvs.extend(value);
    };
    match value {
        None => write(REMOVAL, &[]),
        Some(value) if value.len() < LARGE_FROM.get() => write(stored_len(value), value),
        Some(value) => {
            let copy = large::copy_of(value);
            let place = [Arc::as_ptr(&copy).expose_provenance(), value.len()];
            write(LARGE, place.map(usize::to_ne_bytes).as_flattened());
            large.extend([copy]);
        }
    }
}

/// A pair in memory.
#[derive(Clone, Copy)]
pub(super) struct Pair<'a> {
    /// All that it takes of `kvs`.
    pub stored: &'a [u8],
    pub key: &'a [u8],
    pub value: Option<&'a [u8]>,
    large: Option<*const [u8]>,
}

impl<'a> Pair<'a> {
    /// The pair that starts at `offset`.
    ///
    /// # Safety
    ///
    /// [`push`] must have written the bytes there as one pair, and its large value must be kept
    /// for `'a`.
    #[inline(always)]
    pub(super) unsafe fn at(kvs: &'a [u8], offset: usize) -> Option<Self> {
        let bytes = kvs.get(offset..)?;
        let (key_len, rest) = bytes.split_first_chunk()?;
        let (key, rest) = rest.split_at_checked(u32::from_le_bytes(*key_len) as usize)?;
        let (value_len, rest) = rest.split_first_chunk()?;
        let (value, large, taken) = match u32::from_le_bytes(*value_len) {
            len @ ..LARGE => (Some(rest.get(..len as usize)?), None, len as usize),
            LARGE => {
                let [address, len] = rest.as_chunks().0.first_chunk()?.map(usize::from_ne_bytes);
                let large = ptr::slice_from_raw_parts(ptr::with_exposed_provenance(address), len);
                // SAFETY: `push` stored the place of a value, which the caller says is kept.
                (Some(unsafe { &*large }), Some(large), 2 * size_of::<usize>())
            }
            REMOVAL => (None, None, 0),
        };
        Some(Self { stored: bytes.get(..PAIR_OVERHEAD + key.len() + taken)?, key, value, large })
    }

    /// Whoever copies [`stored`](Self::stored) must keep this.
    #[inline]
    pub(super) fn large_value(&self) -> Option<LargeValue> {
        let whole = ptr::slice_from_raw_parts(self.large?.cast(), capacity_for(self.large?.len()));
        // SAFETY: the pointer and length are those of an `Arc`, which is kept for `'a`.
        unsafe {
            Arc::increment_strong_count(whole);
            Some(Arc::from_raw(whole))
        }
    }

    /// The memory of its large value.
    #[inline]
    pub(super) fn large_len(&self) -> u64 {
        self.large.map_or(0, |large| capacity_for(large.len()) as u64)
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
