//! The two files of ours at the top of a database directory.

use serde::{Deserialize, Serialize};

use crate::{
    Version,
    envelope::Envelope,
    settings::{IavlRules, SnapshotSettings},
};

/// `__control`: what a database remembers besides its state.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Control {
    /// Unknown until a writer of ours has been told them or has committed.
    pub rules: Option<IavlRules>,
    /// The settings of the last writer that committed.
    pub snapshots: Option<SnapshotSettings>,
    /// Counts rollbacks. A version number means the same state only while this stays the same.
    pub rollbacks: u64,
    /// A rollback that has begun, and that the next writer must complete.
    pub rollback_to: Option<Version>,
}

impl Envelope for Control {
    const MAGIC: [u8; 4] = *b"MCTL";
}

/// `__writer`: how far the log is known to be whole, and who may have written past that.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriterMarker {
    /// Every entry through this version was synced before the marker was.
    pub synced: Version,
    /// Whether the entry of that version is one of ours. Zeros in its place are then damage.
    pub sealed: bool,
    /// Set while a writer of ours is open, to the random number that its seals repeat.
    pub open_writer: Option<u64>,
}

impl Envelope for WriterMarker {
    const MAGIC: [u8; 4] = *b"MWRT";
}
