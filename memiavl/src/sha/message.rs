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
    put_len(bytes, len);
}

#[inline(always)]
fn put_len(bytes: &mut [u8], len: usize) {
    let end = bytes.len();
    bytes[end - 8..].copy_from_slice(&(len as u64 * 8).to_be_bytes());
}

pub(super) fn unpadded(blocks: &[MessageBlock]) -> &[u8] {
    let bytes = blocks.as_flattened();
    let bits = bytes.last_chunk().map_or(0, |bits| u64::from_be_bytes(*bits));
    &bytes[..(bits / 8) as usize]
}

/// A message of which only the end is copied to be padded.
#[cfg(target_arch = "x86_64")]
pub(super) struct InPlace<'a> {
    whole_blocks: &'a [MessageBlock],
    end: [MessageBlock; 2],
    /// What is left of `end`.
    end_left: std::ops::Range<usize>,
}

#[cfg(target_arch = "x86_64")]
impl<'a> InPlace<'a> {
    pub(super) fn new(message: &'a [u8]) -> Self {
        let ((whole_blocks, rest), mut end) = (message.as_chunks(), [[0; 64]; 2]);
        let padded = &mut end.as_flattened_mut()[..padded_len(rest.len())];
        padded[..rest.len()].copy_from_slice(rest);
        padded[rest.len()] = 0x80;
        put_len(padded, message.len());
        Self { whole_blocks, end, end_left: 0..padded_len(rest.len()) / 64 }
    }

    /// The next blocks that lie side by side; none at the end.
    #[inline]
    pub(super) fn run(&self) -> &[MessageBlock] {
        match self.whole_blocks {
            [] => &self.end[self.end_left.clone()],
            blocks => blocks,
        }
    }

    /// Passes `blocks` blocks of the run.
    #[inline]
    pub(super) fn advance(&mut self, blocks: usize) {
        match self.whole_blocks {
            [] => self.end_left.start += blocks,
            whole => self.whole_blocks = &whole[blocks..],
        }
    }
}
