//! The writes that are applied to a tree at once.

use snapshot_format::{Version, full::LeafRecord};

use crate::layer::{WriteRef, Writes};

#[derive(Clone, Copy)]
pub(crate) struct Batch<'a> {
    pub writes: Writes<'a>,
    pub stamps: Stamps<'a>,
}

/// The version that the nodes take which a write changes.
#[derive(Clone, Copy)]
pub(crate) enum Stamps<'a> {
    Same(Version),
    /// For each of several blocks: the number of writes up to its end, and its version.
    ByBlock(&'a [(usize, Version)]),
}

/// A write whose pair is in the open layer.
#[derive(Clone, Copy)]
pub(crate) struct Edit<'a> {
    pub key: &'a [u8],
    /// The [head](key_head) of the key. The keys of a large batch lie too far apart for the cache.
    pub head: u64,
    pub write: WriteRef<'a>,
    pub stamp: Version,
    /// -1 for a removal. `MAX_VALUE_LEN` fits.
    value_len: i32,
}

/// The first bytes of a key. Where those of two keys differ, they are in the order of the keys.
#[inline(always)]
pub(crate) fn key_head(key: &[u8]) -> u64 {
    let padded = || std::array::from_fn(|at| key.get(at).copied().unwrap_or(0));
    u64::from_be_bytes(key.first_chunk().copied().unwrap_or_else(padded))
}

impl Edit<'_> {
    #[inline(always)]
    pub(in crate::tree) fn is_removal(&self) -> bool {
        self.value_len < 0
    }

    #[inline(always)]
    pub(super) fn value_len(&self) -> usize {
        usize::try_from(self.value_len).unwrap_or(0)
    }
}

impl<'a> Batch<'a> {
    /// The memory that applying a write takes beside its pair, if it touches no new branch.
    pub(crate) const BYTES_PER_WRITE: usize = size_of::<Edit<'_>>() + size_of::<LeafRecord>();

    #[inline]
    pub(super) fn edits(self) -> impl Iterator<Item = Edit<'a>> + Clone {
        let (mut stamp, mut until, mut blocks) = match self.stamps {
            Stamps::Same(stamp) => (stamp, usize::MAX, [].iter()),
            Stamps::ByBlock(blocks) => (0, 0, blocks.iter()),
        };
        self.writes.iter().enumerate().map(move |(number, (write, change))| {
            while number >= until {
                (until, stamp) = blocks.next().copied().unwrap_or((usize::MAX, stamp));
            }
            let value_len =
                change.value.map_or(-1, |value| value.len().try_into().unwrap_or(i32::MAX));
            Edit { key: change.key, head: key_head(change.key), write, stamp, value_len }
        })
    }
}
