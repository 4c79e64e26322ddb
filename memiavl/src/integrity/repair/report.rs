use std::path::PathBuf;

use serde::Serialize;
use snapshot_format::{Hash, Version};

use crate::{Problem, lossy};

/// What a repair does.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RepairReport {
    /// The latest version afterwards.
    pub version: Version,
    /// Its app hash.
    pub app_hash: Hash,
    /// The damage that was found, besides that in the rebuilt files.
    pub problems: Vec<Problem>,
    /// The files that are rebuilt without loss, relative to the database's directory. Those of the
    /// history index are only removed, and the next writer builds them. So is a block time that is
    /// lost, which `problems` then names.
    #[serde(serialize_with = "lossy::list")]
    pub rebuilt: Vec<PathBuf>,
    /// How many blocks after `version` the database is known to have had. They are removed.
    pub dropped_blocks: u32,
    /// The snapshots that are removed.
    pub dropped_snapshots: Vec<Version>,
    /// Set if damage cuts off the log's start: only blocks after this version stay in it.
    pub dropped_log_through: Option<Version>,
    /// For an archive: the first and last version of each stretch of old blocks that is missing or
    /// damaged. The versions from there to the next checkpoint cannot be read.
    pub lost_blocks: Vec<(Version, Version)>,
    /// The directory, within the database's, that keeps every file that is removed or truncated.
    #[serde(serialize_with = "lossy::optional")]
    pub kept_in: Option<PathBuf>,
    /// The versions from this one on are unverified: they depend on Go's log entries, which have no
    /// hash or checksum.
    pub unverified_from: Option<Version>,
}

impl RepairReport {
    /// Whether there was nothing to repair.
    pub fn changes_nothing(&self) -> bool {
        self.rebuilt.is_empty() && self.kept_in.is_none()
    }
}
