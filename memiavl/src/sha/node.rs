//! The bytes that IAVL hashes for a node. They are consensus.

use snapshot_format::Version;

use super::{Batch, Block, Digest, Kernel, pad};

/// Height, size and version as zigzag varints: the start of every node's message.
#[derive(Clone, Copy)]
pub(crate) struct NodeHeader {
    // At most 2 + 5 + 5 bytes, and 3 more for a leaf's key length, packed little-endian.
    packed: u128,
    len: usize,
}

impl NodeHeader {
    #[inline(always)]
    pub(crate) fn new(height: u8, size: u32, version: Version) -> Self {
        let mut header = Self { packed: 0, len: 0 };
        for field in [height.into(), size, version] {
            header.push_varint(u64::from(field) << 1);
        }
        header
    }

    #[inline(always)]
    fn push_varint(&mut self, mut value: u64) {
        let (mut bytes, mut len) = (0u64, 0);
        while value >= 0x80 {
            bytes |= (value & 0x7f | 0x80) << (8 * len);
            value >>= 7;
            len += 1;
        }
        self.packed |= u128::from(bytes | value << (8 * len)) << (8 * self.len);
        self.len += len + 1;
    }
}

/// A branch's message, padded: always two blocks.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(crate) struct BranchMessage([Block; 2]);

impl BranchMessage {
    pub(crate) const BLANK: Self = Self([[0; 64]; 2]);

    /// Fills a blank message but for the children's hashes, and returns where those go.
    #[inline(always)]
    pub(crate) fn begin(&mut self, header: NodeHeader) -> [u8; 2] {
        let bytes = self.0.as_flattened_mut();
        bytes[..16].copy_from_slice(&header.packed.to_le_bytes());
        bytes[header.len] = 32;
        bytes[header.len + 33] = 32;
        pad(bytes, header.len + 66);
        [header.len as u8 + 1, header.len as u8 + 34]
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
    values: Batch,
    leaves: Batch,
}

impl LeafHasher {
    pub(crate) fn hash(&mut self, kernel: Kernel, leaves: &[LeafInput<'_>]) -> &[Digest] {
        self.values.clear();
        self.leaves.clear();
        leaves.iter().for_each(|leaf| self.values.push(kernel, &[leaf.value]));
        for (leaf, value_hash) in leaves.iter().zip(self.values.finish(kernel)) {
            let mut header = NodeHeader::new(0, 1, leaf.version);
            header.push_varint(leaf.key.len() as u64);
            let head = header.packed.to_le_bytes();
            self.leaves.push(kernel, &[&head[..header.len], leaf.key, &[32], value_hash]);
        }
        self.leaves.finish(kernel)
    }
}
