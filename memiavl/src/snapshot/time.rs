//! The time of a snapshot's own block. Its file is optional, and its loss costs nothing else.

use std::{path::Path, time::SystemTime};

use snapshot_format::{envelope::Envelope, time::SnapshotTime};

use super::{Description, dir};
use crate::{
    Error, Result, disk,
    error::{InFile, optional},
};

impl Description {
    /// What the file in `snapshot` says, if there is one.
    pub(crate) fn read_time(&self, snapshot: &Path) -> Result<Option<SystemTime>> {
        let path = snapshot.join(dir::TIME);
        let Some(file) = optional(disk::read_record::<SnapshotTime>(&path))? else {
            return Ok(None);
        };
        if (file.version, file.app_hash) != (self.version, self.app_hash()) {
            return Err(Error::corrupt(path, "it belongs to another snapshot"));
        }
        SystemTime::try_from(file.time).map(Some).in_file(&path)
    }

    /// The bytes of that file, if the block has a time.
    pub(crate) fn encode_time(&self, snapshot: &Path) -> Result<Option<Vec<u8>>> {
        let file = self.time.map(|time| SnapshotTime {
            version: self.version,
            app_hash: self.app_hash(),
            time: time.into(),
        });
        file.map(|file| file.encode().in_file(&snapshot.join(dir::TIME))).transpose()
    }
}
