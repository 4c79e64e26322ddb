//! The largest inputs. They are the Cosmos SDK's, and fit the 32-bit fields of Go's files.

use crate::{Error, Result};

/// The longest key, in bytes.
pub const MAX_KEY_LEN: usize = (1 << 17) - 1;
/// The longest value, in bytes.
pub const MAX_VALUE_LEN: usize = (1 << 31) - 1;
/// The default limit on the decompression ratio, which is checked after the first 128 MiB. Real
/// state expands less than ten times.
pub const DEFAULT_MAX_DECOMPRESSION_RATIO: u64 = 200;
// Small streams can compress very well, and are no danger.
const RATIO_APPLIES_FROM: u64 = 128 << 20;

#[inline]
pub(crate) fn check_pair(key: &[u8], value: &[u8]) -> Result<()> {
    within("the length of a key", key.len() as u64, MAX_KEY_LEN as u64)?;
    within("the length of a value", value.len() as u64, MAX_VALUE_LEN as u64)
}

#[inline]
pub(crate) fn within(what: &'static str, actual: u64, max: u64) -> Result<()> {
    if actual <= max { Ok(()) } else { Err(Error::Limit { what, actual, max }) }
}

/// Narrows a version or a count to the 32 bits that the files give it.
#[inline]
pub(crate) fn narrow(what: &'static str, actual: u64) -> Result<u32> {
    u32::try_from(actual).map_err(|_| Error::Limit { what, actual, max: u32::MAX.into() })
}

/// Stops a few compressed bytes from filling the disk. A `max` of 0 is no limit.
pub(crate) fn check_ratio(inflated: u64, compressed: u64, max: u64) -> Result<()> {
    if max == 0 || inflated <= RATIO_APPLIES_FROM {
        return Ok(());
    }
    match inflated / compressed.max(1) {
        actual if actual > max => Err(Error::Limit {
            what: "the decompression ratio (max-decompression-ratio)",
            actual,
            max,
        }),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn excess<T>(result: Result<T>) -> Option<(u64, u64)> {
        match result.err()? {
            Error::Limit { actual, max, .. } => Some((actual, max)),
            other => panic!("{other}"),
        }
    }

    #[test]
    fn longest_pair_passes_and_no_longer_one() {
        // Never touched, so it takes no memory.
        let zeros = vec![0; MAX_VALUE_LEN + 1];
        let check = |key, value| excess(check_pair(&zeros[..key], &zeros[..value]));
        assert_eq!(check(MAX_KEY_LEN, MAX_VALUE_LEN), None);
        assert_eq!(check(MAX_KEY_LEN + 1, 0), Some((1 << 17, (1 << 17) - 1)));
        assert_eq!(check(0, MAX_VALUE_LEN + 1), Some((1 << 31, (1 << 31) - 1)));
    }

    #[test]
    fn ratio_applies_from_one_byte_past_its_start_and_one_past_its_limit() {
        check_ratio(128 << 20, 1, 200).unwrap();
        assert!(matches!(check_ratio((128 << 20) + 1, 0, 200), Err(Error::Limit { max: 200, .. })));
        check_ratio(200 << 20, 1 << 20, 200).unwrap();
        let refusal = check_ratio(201 << 20, 1 << 20, 200);
        assert!(matches!(refusal, Err(Error::Limit { actual: 201, max: 200, .. })));
        check_ratio(u64::MAX, 1, 0).unwrap();
    }

    #[test]
    fn count_narrows_through_32_bits_and_no_further() {
        assert_eq!(narrow("a count", (1 << 32) - 1).unwrap(), u32::MAX);
        assert_eq!(excess(narrow("a count", 1 << 32)), Some((1 << 32, (1 << 32) - 1)));
    }
}
