//! Varints and protobuf fields, borrowed from their input: replay reads the log without copying.

use crate::FormatError;

/// The longest varint.
pub const MAX_VARINT_LEN: usize = 10;

/// Appends `value` as a protobuf varint.
#[inline]
pub fn put_uvarint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value.to_le_bytes()[0] | 0x80);
        value >>= 7;
    }
    out.push(value.to_le_bytes()[0]);
}

/// How many bytes [`put_uvarint`] appends.
#[inline]
pub fn uvarint_len(value: u64) -> usize {
    (value | 1).ilog2() as usize / 7 + 1
}

/// Takes a varint off the front of `input`; `None` if it is cut short or overlong.
#[inline]
pub fn take_uvarint(input: &mut &[u8]) -> Option<u64> {
    if let [short @ ..0x80, rest @ ..] = *input {
        *input = rest;
        return Some((*short).into());
    }
    let mut value = 0;
    for (position, &byte) in input.iter().take(MAX_VARINT_LEN).enumerate() {
        value |= u64::from(byte & 0x7f) << (7 * position);
        if byte < 0x80 {
            *input = &input[position + 1..];
            return (position < MAX_VARINT_LEN - 1 || byte <= 1).then_some(value);
        }
    }
    None
}

/// Appends the length of `bytes`, then `bytes`.
#[inline]
pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_uvarint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Takes what [`put_bytes`] appends off the front of `input`.
#[inline]
pub fn take_bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = usize::try_from(take_uvarint(input)?).ok()?;
    input.split_off(..len)
}

/// Appends the tag and length of a length-delimited field numbered below 16.
#[inline]
pub(crate) fn put_field_head(out: &mut Vec<u8>, number: u8, len: usize) {
    debug_assert!(number < 16);
    out.push(number << 3 | 2);
    put_uvarint(out, len as u64);
}

/// The size of such a field with `len` bytes of content.
#[inline]
pub(crate) fn field_len(len: usize) -> usize {
    1 + uvarint_len(len as u64) + len
}

pub(crate) enum Value<'a> {
    Varint(u64),
    Bytes(&'a [u8]),
    Fixed,
}

/// Takes one field, as its number and value, off the front of a message.
#[inline(always)]
pub(crate) fn take_field<'a>(input: &mut &'a [u8]) -> Result<(u64, Value<'a>), FormatError> {
    let cut = || FormatError::malformed("a field runs past the end of its message");
    let tag = take_uvarint(input).ok_or_else(cut)?;
    let value = match tag & 7 {
        _ if tag >> 3 == 0 => return Err(FormatError::malformed("a field has the number 0")),
        0 => Value::Varint(take_uvarint(input).ok_or_else(cut)?),
        1 => input.split_off(..8).map(|_| Value::Fixed).ok_or_else(cut)?,
        2 => Value::Bytes(take_bytes(input).ok_or_else(cut)?),
        5 => input.split_off(..4).map(|_| Value::Fixed).ok_or_else(cut)?,
        _ => return Err(FormatError::malformed("a field has an unknown wire type")),
    };
    Ok((tag >> 3, value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn varints_round_trip_at_every_width() {
        for value in (0..64).flat_map(|bit| [(1u64 << bit) - 1, 1 << bit]).chain([u64::MAX]) {
            let mut bytes = Vec::new();
            put_uvarint(&mut bytes, value);
            assert_eq!(bytes.len(), uvarint_len(value));
            assert_eq!(take_uvarint(&mut bytes.as_slice()), Some(value));
            assert_eq!(take_uvarint(&mut &bytes[..bytes.len() - 1]), None);
        }
    }

    #[test]
    fn varint_above_64_bits_is_refused() {
        let mut bytes = [0xff; 10];
        bytes[9] = 2;
        assert_eq!(take_uvarint(&mut bytes.as_slice()), None);
    }
}
