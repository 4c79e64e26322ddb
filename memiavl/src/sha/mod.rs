//! SHA-256 for many short messages at once.

mod batch;
#[cfg(target_arch = "x86_64")]
mod ni;
mod node;

pub(crate) use batch::Batch;
pub(crate) use node::{BranchMessage, LeafHasher, LeafInput, NodeHeader};
use sha2::{Digest as _, Sha256};

pub(crate) type Digest = [u8; 32];
type Block = [u8; 64];

pub(crate) fn digest(parts: &[&[u8]]) -> Digest {
    parts.iter().fold(Sha256::new(), Sha256::chain_update).finalize().into()
}

/// The code that compresses padded messages.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Kernel {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Interleaved(ni::ShaNi),
}

impl Kernel {
    /// The fastest kernel that this CPU runs.
    pub(crate) fn detect() -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(extensions) = ni::ShaNi::detect() {
            return Self::Interleaved(extensions);
        }
        Self::Portable
    }

    #[inline]
    fn digest<const N: usize>(self, padded: [&[Block]; N]) -> [Digest; N] {
        match self {
            Self::Portable => padded.map(|blocks| digest(&[unpadded(blocks)])),
            #[cfg(target_arch = "x86_64")]
            Self::Interleaved(extensions) => extensions.digest(padded),
        }
    }
}

/// The size of a message of `len` bytes once it is padded.
const fn padded_len(len: usize) -> usize {
    (len + 9).next_multiple_of(64)
}

/// Pads the message of `len` bytes that starts `bytes`, whose rest is zero.
#[inline(always)]
fn pad(bytes: &mut [u8], len: usize) {
    bytes[len] = 0x80;
    let end = bytes.len();
    bytes[end - 8..].copy_from_slice(&(len as u64 * 8).to_be_bytes());
}

fn unpadded(blocks: &[Block]) -> &[u8] {
    let bytes = blocks.as_flattened();
    let bits = bytes.last_chunk().map_or(0, |bits| u64::from_be_bytes(*bits));
    &bytes[..(bits / 8) as usize]
}
