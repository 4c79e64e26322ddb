//! How much of the process's maps and descriptors old versions may take.
//!
//! A process without a free map cannot even allocate memory, and aborts. So old versions always
//! leave a quarter of the maps to the writers and the rest of the program.

use std::{io, path::Path};

use crate::{
    Error, Result,
    memory::{Tally, descriptor_limit, map_limit, maps_in_use},
    wal::SegmentFile,
};

/// Of the segments that views hold and that could not be mapped.
static DESCRIPTORS: Tally = Tally::new();

/// Why a file is wanted. Each reason leaves room for the next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// A view can do without holding it.
    Optional,
    /// A view must hold it, because it lends from it or because the file is about to be removed.
    Held,
    /// Nothing can be read without it.
    Read,
}

impl Need {
    pub(super) fn has_room(self, more_maps: usize) -> bool {
        let eighths = match self {
            Self::Optional => 3,
            Self::Held => 5,
            Self::Read => 6,
        };
        maps_in_use() + more_maps < map_limit() / 8 * eighths
    }

    pub(super) fn check_room(self, more_maps: usize, db: &Path) -> Result<()> {
        let advice = "the process has too many maps; drop some views of old versions, or raise vm.max_map_count";
        self.has_room(more_maps).then_some(()).ok_or_else(|| shortage(db, advice))
    }

    /// Whether a view may hold this segment from now on.
    pub(super) fn check_hold(self, segment: &SegmentFile, db: &Path) -> Result<()> {
        if segment.is_mapped() {
            return self.check_room(0, db);
        }
        if segment.counted.get().is_none() {
            let share = if self == Self::Optional { 8 } else { 4 };
            let advice =
                "views of old versions have too many files open; drop some, or raise `ulimit -n`";
            let counted = DESCRIPTORS.add_within(descriptor_limit() / share);
            let _ = segment.counted.set(counted.ok_or_else(|| shortage(db, advice))?);
        }
        Ok(())
    }
}

fn shortage(db: &Path, advice: &'static str) -> Error {
    let cause = io::Error::new(io::ErrorKind::OutOfMemory, advice);
    Error::Io { action: "open more files of", path: db.to_owned(), cause }
}

/// For a view that had no room to hold its files when they were removed.
pub(super) fn files_lost(db: &Path) -> Error {
    let advice = "its files were removed while too many old views were held to keep them all; take a new view";
    let cause = io::Error::other(advice);
    Error::Io { action: "read an old version of", path: db.to_owned(), cause }
}
