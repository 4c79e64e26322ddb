//! How far an unfinished full snapshot has come.

use serde::{Deserialize, Serialize};

use crate::{checksums::FileSum, envelope::Envelope};

/// `__checkpoint` in the directory in which a full snapshot is written.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The rollback count of the database when the snapshot began.
    pub rollbacks: u64,
    /// The stores whose directories are complete, each with the nodes that were written for it.
    pub finished: Vec<(String, u64)>,
    /// The stores that are written in part.
    pub begun: Vec<(String, StoreCheckpoint)>,
}

/// The synced start of a store's files.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreCheckpoint {
    /// The start of `nodes`, `leaves`, `kvs` and `index`.
    pub written: [FileSum; 4],
    /// The length of `top`; 0 if there is none yet.
    pub top_len: u64,
    /// By name: the start of each file of the old full layer that has been summed.
    pub checked: Vec<(String, FileSum)>,
}

impl Envelope for Checkpoint {
    const MAGIC: [u8; 4] = *b"MCKP";
}
