//! Sizes as people write them.

use crate::{Error, Result};

/// Reads a number of bytes, such as `4096`, `512MB` or `1.5 GiB`, as every byte setting takes it.
///
/// `KB`, `MB`, `GB` and `TB` are powers of 1000; `KiB`, `MiB`, `GiB` and `TiB` are powers of 1024.
/// Case does not matter, and the `B` may be left out.
///
/// ```
/// assert_eq!(memiavl::parse_size("1GiB")?, 1 << 30);
/// # Ok::<(), memiavl::Error>(())
/// ```
pub fn parse_size(text: &str) -> Result<u64> {
    read_size(text).map_err(Error::invalid_options)
}

pub(crate) fn read_size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    // "1.000" may mean a thousand, and "0.4" would round to 0, which means no limit.
    let splits_a_byte = text.contains('.')
        && text.trim_end_matches(['b', 'B', ' ']).ends_with(|c: char| !c.is_ascii_alphabetic());
    match text.parse().or_else(|_| parse_size::parse_size(text)) {
        Ok(bytes) if !splits_a_byte => Ok(bytes),
        Err(parse_size::Error::PosOverflow) => {
            Err(format!("{text:?} is more than {} bytes", u64::MAX))
        }
        _ => Err(format!(
            "{text:?} is not a size; write a whole number of bytes, or a size such as 512MB or 1.5GiB"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_decimal_unless_they_have_an_i() {
        for (text, bytes) in [
            ("0", 0),
            ("+7", 7),
            ("64_000_000", 64_000_000),
            ("512MB", 512_000_000),
            ("512m", 512_000_000),
            (" 1.5 GiB ", 3 << 29),
            ("2Gi", 2 << 30),
            ("10 B", 10),
        ] {
            assert_eq!(read_size(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        for text in ["", "GiB", "-1", "1,5GiB", "1,000", "1.000", "0.4B", "1GiBs", "1 GiB 2", "½G"]
        {
            assert!(read_size(text).is_err_and(|why| why.contains("is not a size")), "{text}");
        }
    }

    #[test]
    fn largest_size_is_read_and_a_larger_one_refused() {
        assert_eq!(read_size("18446744073709551615"), Ok(u64::MAX));
        for text in ["18446744073709551616", "16EiB"] {
            assert!(read_size(text).is_err_and(|why| why.contains("is more than")), "{text}");
        }
    }
}
