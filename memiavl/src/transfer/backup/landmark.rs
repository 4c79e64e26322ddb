//! Tells whether a directory still holds the database that a publisher has been reading.

use std::{fs::File, os::unix::fs::FileExt, path::PathBuf};

use snapshot_format::{Hash, Version};

use crate::{
    Result, disk,
    snapshot::{Description, dir},
    wal::{Log, LogEntry},
};

const MAX_BYTES: usize = 256;

/// Some bytes of its last version. Another database has others there, or none.
pub(super) struct Landmark {
    path: PathBuf,
    offset: u64,
    bytes: Vec<u8>,
}

impl Landmark {
    pub(super) fn of_entry(entry: &LogEntry<'_>) -> Self {
        let bytes = entry.bytes[..entry.bytes.len().min(MAX_BYTES)].to_vec();
        Self { path: entry.path.to_owned(), offset: entry.place.span.offset, bytes }
    }

    /// Also returns the snapshot's app hash.
    pub(super) fn of_snapshot(log: &Log, version: Version) -> Result<(Self, Hash)> {
        let path = dir::path(log.db(), version).join(dir::METADATA);
        let mut bytes = disk::read_small(&path)?;
        bytes.truncate(MAX_BYTES);
        Ok((Self { path, offset: 0, bytes }, Description::read_in(log.db(), version)?.app_hash()))
    }

    pub(super) fn stands(&self) -> bool {
        let mut found = vec![0; self.bytes.len()];
        File::open(&self.path).and_then(|file| file.read_exact_at(&mut found, self.offset)).is_ok()
            && found == self.bytes
    }
}
