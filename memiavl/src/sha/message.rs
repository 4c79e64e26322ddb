//! Messages, padded as SHA-256 needs them.

pub(crate) type Digest = [u8; 32];
pub(super) type MessageBlock = [u8; 64];

/// The size of a message of `len` bytes once it is padded.
pub(super) const fn padded_len(len: usize) -> usize {
    (len + 9).next_multiple_of(64)
}

/// Pads the message of `len` bytes that starts `bytes`, whose rest is zero.
#[inline(always)]
pub(super) fn pad(bytes: &mut [u8], len: usize) {
    bytes[len] = 0x80;
    let end = bytes.len();
    bytes[end - 8..].copy_from_slice(&(len as u64 * 8).to_be_bytes());
}

pub(super) fn unpadded(blocks: &[MessageBlock]) -> &[u8] {
    let bytes = blocks.as_flattened();
    let bits = bytes.last_chunk().map_or(0, |bits| u64::from_be_bytes(*bits));
    &bytes[..(bits / 8) as usize]
}
