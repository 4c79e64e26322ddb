//! The checksums that stand beside node files and beside Go's `__metadata`.

use serde::{Deserialize, Serialize};

use crate::{Hash, envelope::Envelope, settings::IavlRules};

/// The length and CRC-32 of one file.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileSum {
    /// Length in bytes.
    pub len: u64,
    /// CRC-32 (IEEE) of the content.
    pub crc: u32,
}

impl FileSum {
    /// Sums `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self { len: bytes.len() as u64, crc: crc32fast::hash(bytes) }
    }
}

/// `<store>/checksums`. Its format number also covers a delta's files and a full store's `index`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LayerChecksums {
    /// The root of the tree that the files were written from.
    pub root_hash: Hash,
    /// `nodes` of a full store, `branches` of a delta.
    pub branches: FileSum,
    /// `leaves`.
    pub leaves: FileSum,
    /// `kvs`.
    pub kvs: FileSum,
    /// `index`; all zero for a delta, which has none.
    pub index: FileSum,
}

impl Envelope for LayerChecksums {
    const MAGIC: [u8; 4] = *b"MSUM";
}

/// `__extras` of a full snapshot: what Go's `__metadata` has no room for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotExtras {
    /// The sum of `__metadata`.
    pub metadata: FileSum,
    /// The rules of the chain, for a restore from this directory alone.
    pub rules: IavlRules,
}

impl Envelope for SnapshotExtras {
    const MAGIC: [u8; 4] = *b"MEXT";
}
