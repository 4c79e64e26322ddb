//! Iteration in batches, for views and forks alike. It keeps no state between calls.

use std::ops::Bound;

use memiavl::Pairs;

use crate::{
    bytes::MemiavlBytes,
    error::{MemiavlError, Result},
};

/// The keys from `start` up to, but without, `end`. A bound whose `data` is NULL is open.
///
/// For the next batch, make `start` the last key with a zero byte appended or, in reverse, make
/// `end` the last key.
#[repr(C)]
pub struct MemiavlRange {
    pub start: MemiavlBytes,
    pub end: MemiavlBytes,
    pub reverse: bool,
}

/// A key and its value.
#[repr(C)]
pub struct MemiavlPair {
    pub key: MemiavlBytes,
    pub value: MemiavlBytes,
}

impl MemiavlRange {
    /// Returns how many pairs it wrote. Unless it is null, `out` must have room for `capacity`.
    pub(crate) unsafe fn scan(
        &self,
        pairs: Pairs<'_>,
        out: *mut MemiavlPair,
        capacity: usize,
    ) -> Result<usize> {
        if out.is_null() || capacity == 0 {
            return Err(MemiavlError::invalid("a scan needs room for at least one pair"));
        }
        let (start, end) = (self.start.read()?, self.end.read()?);
        let end = if self.end.data.is_null() { Bound::Unbounded } else { Bound::Excluded(end) };
        let start = if start.is_empty() { Bound::Unbounded } else { Bound::Included(start) };
        let mut range = pairs.range::<&[u8]>((start, end))?;
        for count in 0..capacity {
            let next = if self.reverse { range.next_back() } else { range.next() };
            let Some((key, value)) = next.transpose()? else { return Ok(count) };
            let [key, value] = [Some(key), Some(value)].map(MemiavlBytes::lend);
            // SAFETY: `count` is below `capacity`.
            unsafe { out.add(count).write(MemiavlPair { key, value }) };
        }
        Ok(capacity)
    }
}
