//! The log: Go's segments of entries, with a seal on each entry of ours.

mod damage;
mod durability;
mod reader;
mod salvage;
mod segments;
mod writer;

use std::path::{Path, PathBuf};

pub(crate) use durability::Durability;
pub(crate) use reader::{LogEntry, LogReader};
pub(crate) use salvage::Start;
use snapshot_format::{Version, control::WriterMarker, log::Dialect};
pub(crate) use writer::LogWriter;

use crate::{Result, disk, error::optional};

pub(crate) const MARKER: &str = "__writer";

/// Where a database's log is. Log indexes stay within this module; all else speaks of versions.
#[derive(Debug, Clone)]
pub(crate) struct Log {
    db: PathBuf,
    pub dir: PathBuf,
    pub dialect: Dialect,
    /// The version of index 1.
    first_version: Version,
    /// Stands in for a marker that repair does not trust.
    assumed_marker: Option<WriterMarker>,
}

impl Log {
    pub(crate) fn dialect_in(db: &Path) -> Dialect {
        if db.join("changelog").is_dir() && !db.join("wal").exists() {
            Dialect::Sei
        } else {
            Dialect::Cronos
        }
    }

    pub(crate) fn new(db: &Path, initial_version: Version) -> Self {
        let dialect = Self::dialect_in(db);
        let dir = db.join(if dialect == Dialect::Sei { "changelog" } else { "wal" });
        Self {
            db: db.to_owned(),
            dir,
            dialect,
            first_version: initial_version.max(1),
            assumed_marker: None,
        }
    }

    /// The version that follows `version`, which may be past the last possible one.
    fn after(&self, version: Version) -> u64 {
        (u64::from(version) + 1).max(self.first_version.into())
    }

    fn marker(&self) -> Result<Option<WriterMarker>> {
        match self.assumed_marker {
            None => optional(disk::read_record(&self.db.join(MARKER))),
            assumed => Ok(assumed),
        }
    }

    fn set_marker(&self, marker: WriterMarker) -> Result<()> {
        disk::replace_record(&self.db.join(MARKER), &marker)
    }
}
