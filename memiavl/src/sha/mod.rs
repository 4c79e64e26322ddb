//! SHA-256 for many short messages at once.

mod batch;
mod message;
#[cfg(target_arch = "x86_64")]
mod ni;
mod node;

pub(crate) use batch::Batch;
pub(crate) use message::Digest;
use message::{MessageBlock, pad, padded_len, unpadded};
pub(crate) use node::{BranchMessage, LeafHasher, LeafInput, NodeHeader};
use sha2::{Digest as _, Sha256};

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
    fn digest<const N: usize>(self, padded: [&[MessageBlock]; N]) -> [Digest; N] {
        match self {
            Self::Portable => padded.map(|blocks| digest(&[unpadded(blocks)])),
            #[cfg(target_arch = "x86_64")]
            Self::Interleaved(extensions) => extensions.digest(padded),
        }
    }

    /// The digests, in the order of the messages.
    pub(crate) fn digest_all<'a>(
        self,
        messages: impl ExactSizeIterator<Item = &'a [u8]>,
    ) -> Vec<Digest> {
        let mut digests = vec![[0; 32]; messages.len()];
        self.digest_each(messages.enumerate(), |number, digest| digests[number] = digest);
        digests
    }

    /// Hashes messages where they lie, and hands `done` the number and digest of each.
    fn digest_each<'a>(
        self,
        messages: impl Iterator<Item = (usize, &'a [u8])>,
        mut done: impl FnMut(usize, Digest),
    ) {
        match self {
            Self::Portable => messages.for_each(|(number, bytes)| done(number, digest(&[bytes]))),
            #[cfg(target_arch = "x86_64")]
            Self::Interleaved(extensions) => extensions.digest_each(messages, done),
        }
    }
}
