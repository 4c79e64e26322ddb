use super::{Digest, Kernel, digest, pad, padded_len};

// Past this, copying a message to pad it costs more memory than interleaving saves time.
const MAX_COPIED: usize = 64 << 10;
// Copies are hashed while they are still in the cache.
const FLUSH_AT: usize = 128 << 10;

/// Collects messages of any length and hashes them two at a time.
#[derive(Default)]
pub(crate) struct Batch {
    padded: Vec<u8>,
    waiting: Vec<Waiting>,
    digests: Vec<Digest>,
}

struct Waiting {
    blocks: u32,
    first_block: u32,
    position: usize,
}

impl Batch {
    pub(crate) fn clear(&mut self) {
        self.digests.clear();
        self.padded.clear();
        self.waiting.clear();
    }

    /// Adds the message that `parts` make up.
    #[inline]
    #[expect(
        clippy::cast_possible_truncation,
        reason = "`len` is at most MAX_COPIED, and `start` is below FLUSH_AT"
    )]
    pub(crate) fn push(&mut self, kernel: Kernel, parts: &[&[u8]]) {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        if len > MAX_COPIED {
            return self.digests.push(digest(parts));
        }
        let start = self.padded.len();
        parts.iter().for_each(|part| self.padded.extend_from_slice(part));
        self.padded.resize(start + padded_len(len), 0);
        pad(&mut self.padded[start..], len);
        self.waiting.push(Waiting {
            blocks: (padded_len(len) / 64) as u32,
            first_block: (start / 64) as u32,
            position: self.digests.len(),
        });
        self.digests.push([0; 32]);
        if self.padded.len() >= FLUSH_AT {
            self.flush(kernel);
        }
    }

    /// The digests of all messages since `clear`, in order.
    pub(crate) fn finish(&mut self, kernel: Kernel) -> &[Digest] {
        self.flush(kernel);
        &self.digests
    }

    fn flush(&mut self, kernel: Kernel) {
        // Only messages of one length are interleaved all the way.
        self.waiting.sort_unstable_by_key(|message| message.blocks);
        let (blocks, _) = self.padded.as_chunks();
        let of =
            |message: &Waiting| &blocks[message.first_block as usize..][..message.blocks as usize];
        let (pairs, odd) = self.waiting.as_chunks();
        for [a, b] in pairs {
            [self.digests[a.position], self.digests[b.position]] = kernel.digest([of(a), of(b)]);
        }
        for message in odd {
            [self.digests[message.position]] = kernel.digest([of(message)]);
        }
        self.padded.clear();
        self.waiting.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_kernels_agree_with_sha2_at_every_length() {
        let mut rng = fastrand::Rng::with_seed(1);
        let lengths = (0..700).chain([MAX_COPIED, MAX_COPIED + 1, 5000]);
        let mut messages: Vec<Vec<u8>> =
            lengths.map(|len| (0..len).map(|_| rng.u8(..)).collect()).collect();
        rng.shuffle(&mut messages);
        let expected: Vec<Digest> = messages.iter().map(|message| digest(&[message])).collect();
        for kernel in [Kernel::Portable, Kernel::detect()] {
            let mut batch = Batch::default();
            for message in &messages {
                let (head, tail) = message.split_at(message.len() / 3);
                batch.push(kernel, &[head, tail]);
            }
            assert_eq!(batch.finish(kernel), expected, "{kernel:?}");

            let in_place = kernel.digest_all(messages.iter().map(Vec::as_slice));
            assert_eq!(in_place, expected, "{kernel:?}");
        }
    }
}
