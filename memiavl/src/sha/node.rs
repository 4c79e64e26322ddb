//! The bytes that IAVL hashes for a node. They are consensus.

use snapshot_format::Version;

use super::{Batch, Digest, Kernel, MessageBlock, pad};

/// Height, size and version as zigzag varints: the start of every node's message.
#[derive(Clone, Copy)]
pub(crate) struct NodeHeader([u64; 3]);

impl NodeHeader {
    #[inline(always)]
    pub(crate) fn new(height: u8, size: u32, version: Version) -> Self {
        Self([u64::from(height) << 1, u64::from(size) << 1, u64::from(version) << 1])
    }

    /// Writes it at the start of `out`, with up to seven zeros after it, and returns its length.
    #[inline(always)]
    pub(crate) fn write(self, out: &mut [u8]) -> usize {
        let [height, size, version] = self.0;
        let len = put_varint(out, 0, height);
        let len = put_varint(out, len, size);
        put_varint(out, len, version)
    }
}

/// Writes a value below 2^35 without branching, as sizes are unpredictable. Returns its end.
#[inline(always)]
fn put_varint(out: &mut [u8], at: usize, value: u64) -> usize {
    debug_assert!(value < 1 << 35);
    let more = (value | 1).ilog2() as usize / 7;
    let groups =
        (0..5).fold(0, |groups, group| groups | (value >> (7 * group) & 0x7f) << (8 * group));
    let continued = 0x8080_8080 & ((1 << (8 * more)) - 1);
    out[at..at + 8].copy_from_slice(&u64::to_le_bytes(groups | continued));
    at + more + 1
}

/// A branch's message, padded: always two blocks.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(crate) struct BranchMessage([MessageBlock; 2]);

impl BranchMessage {
    pub(crate) const BLANK: Self = Self([[0; 64]; 2]);

    /// Fills a blank message but for the children's hashes, and returns where those go.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "a header has at most 2 + 5 + 5 bytes")]
    pub(crate) fn begin(&mut self, header: NodeHeader) -> [u8; 2] {
        let bytes = self.0.as_flattened_mut();
        let len = header.write(bytes);
        bytes[len] = 32;
        bytes[len + 33] = 32;
        pad(bytes, len + 66);
        [len as u8 + 1, len as u8 + 34]
    }

    #[inline(always)]
    pub(crate) fn put_child(&mut self, at: u8, hash: &Digest) {
        self.0.as_flattened_mut()[usize::from(at)..][..32].copy_from_slice(hash);
    }

    #[inline]
    pub(crate) fn new(header: NodeHeader, left: &Digest, right: &Digest) -> Self {
        let mut message = Self::BLANK;
        let [left_at, right_at] = message.begin(header);
        message.put_child(left_at, left);
        message.put_child(right_at, right);
        message
    }

    #[inline]
    pub(crate) fn digest<const N: usize>(kernel: Kernel, messages: [&Self; N]) -> [Digest; N] {
        kernel.digest(messages.map(|message| &message.0[..]))
    }
}

/// What a leaf's hash covers.
#[derive(Clone, Copy)]
pub(crate) struct LeafInput<'a> {
    pub version: Version,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

/// Hashes leaves: all values first, then all messages.
#[derive(Default)]
pub(crate) struct LeafHasher {
    leaves: Batch,
}

impl LeafHasher {
    pub(crate) fn hash(&mut self, kernel: Kernel, leaves: &[LeafInput<'_>]) -> &[Digest] {
        self.leaves.clear();
        let value_hashes = kernel.digest_all(leaves.iter().map(|leaf| leaf.value));
        for (leaf, value_hash) in leaves.iter().zip(&value_hashes) {
            let mut head = [0; 24];
            let len = NodeHeader::new(0, 1, leaf.version).write(&mut head);
            let len = put_varint(&mut head, len, leaf.key.len() as u64);
            self.leaves.push(kernel, &[&head[..len], leaf.key, &[32], value_hash]);
        }
        self.leaves.finish(kernel)
    }
}

#[cfg(test)]
mod tests {
    use snapshot_format::wire::put_uvarint;

    use super::*;
    use crate::sha::digest;

    #[test]
    fn branch_hash_is_right_at_every_width_of_its_header() {
        let edges = || (0..32).flat_map(|bit| [(1 << bit) - 1, 1 << bit]).chain([u32::MAX]);
        let (left, right) = ([1; 32], [2; 32]);
        for height in [1, 63, 64, u8::MAX] {
            for (size, version) in edges().flat_map(|size| edges().map(move |other| (size, other)))
            {
                let mut head = Vec::new();
                for number in [height.into(), size, version] {
                    put_uvarint(&mut head, 2 * u64::from(number));
                }
                let expected = digest(&[&head, &[32], &left, &[32], &right]);
                let message =
                    BranchMessage::new(NodeHeader::new(height, size, version), &left, &right);
                for kernel in [Kernel::Portable, Kernel::detect()] {
                    let hashed = BranchMessage::digest(kernel, [&message]);
                    assert_eq!(hashed, [expected], "{height} {size} {version}");
                }
            }
        }
    }
}
