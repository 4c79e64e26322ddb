//! The files of an archive: what it remembers, and its compressed log segments.

use serde::{Deserialize, Serialize};
use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned,
    little_endian::{U32, U64},
};

use crate::{Version, envelope::Envelope};

/// `__archive/record`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ArchiveRecord {
    /// The distance between checkpoints, in versions.
    pub checkpoint_interval: Version,
    /// The snapshots that are never pruned, ascending. The history starts at the first.
    pub checkpoints: Vec<Version>,
    /// The first and last version of each stretch of blocks that the log lacks.
    pub lost: Vec<(Version, Version)>,
}

impl ArchiveRecord {
    /// What `lost` has up to `latest`. A rollback has undone the rest.
    pub fn lost_through(&self, latest: Version) -> Vec<(Version, Version)> {
        let begun = self.lost.iter().filter(|&&(first, _)| first <= latest);
        begun.map(|&(first, last)| (first, last.min(latest))).collect()
    }
}

impl Envelope for ArchiveRecord {
    const MAGIC: [u8; 4] = *b"MARC";
}

/// A segment is compressed in frames of this many bytes, so that one value can be read alone.
pub const FRAME_BYTES: usize = 32 << 10;

/// One for each frame, after the last frame.
#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct FrameRecord {
    /// Where the frame ends in the file. It is compressed unless it has its full length.
    pub end: U64,
    /// See [`frame_crc`].
    pub crc: U32,
}

/// The checksum of a frame as it is stored. It covers the frame's place too.
pub fn frame_crc(number: u64, stored: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(number.to_le_bytes().as_slice());
    crc.update(stored);
    crc.finalize()
}

/// The start of a compressed segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackedHead {
    /// The version of its first entry.
    pub first: Version,
    /// That of its last.
    pub last: Version,
    /// The length of the segment before compression.
    pub len: u64,
}

impl PackedHead {
    /// Its size in the file.
    pub const LEN: u64 = 28;

    /// How many frames the segment has.
    pub fn frames(&self) -> u64 {
        self.len.div_ceil(FRAME_BYTES as u64)
    }
}

impl Envelope for PackedHead {
    const MAGIC: [u8; 4] = *b"MSEG";
}
