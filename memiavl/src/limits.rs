//! The largest inputs. They are the Cosmos SDK's, and fit the 32-bit fields of Go's files.

use crate::{Error, Result};

/// The longest key, in bytes.
pub const MAX_KEY_LEN: usize = (1 << 17) - 1;
/// The longest value, in bytes.
pub const MAX_VALUE_LEN: usize = (1 << 31) - 1;
/// How far compressed input may inflate, by default, once it is past 128 MiB. State inflates
/// less than tenfold.
pub const DEFAULT_MAX_DECOMPRESSION_RATIO: u64 = 200;

#[inline]
pub(crate) fn check_pair(key: &[u8], value: &[u8]) -> Result<()> {
    let within = |what, len: usize, max: usize| match len <= max {
        true => Ok(()),
        false => Err(Error::Limit { what, actual: len as u64, max: max as u64 }),
    };
    within("the length of a key", key.len(), MAX_KEY_LEN)?;
    within("the length of a value", value.len(), MAX_VALUE_LEN)
}

/// Narrows a version or a count to the 32 bits that the files give it.
#[inline]
pub(crate) fn narrow(what: &'static str, actual: u64) -> Result<u32> {
    u32::try_from(actual).map_err(|_| Error::Limit { what, actual, max: u32::MAX.into() })
}
