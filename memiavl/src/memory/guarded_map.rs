//! The only way to map a file that may be cut, as a segment of the live log is by a rollback.
//!
//! Reading a mapped byte that has been cut off ends the process. [`shorten`](crate::disk::shorten)
//! spares a file that is locked, or whose directory is. On overlayfs a map does not keep the lock
//! of its file, so each map here owns a descriptor that does.
#![allow(unsafe_code)]

use std::{
    fs::{self, File},
    ops::Deref,
    os::unix::fs::MetadataExt,
    path::Path,
    sync::{Arc, Weak},
};

use memmap2::{Mmap, MmapOptions};
use parking_lot::Mutex;

use super::{
    process_limits::{descriptor_limit, has_address_space},
    tally::{Counted, MAPS, Tally},
};
use crate::disk::Appender;

/// For the whole process. Past that, the maps of one directory share a descriptor.
fn max_open_files(descriptor_limit: usize) -> usize {
    (descriptor_limit / 16).min(64)
}

static OPEN_FILES: Tally = Tally::new();
static LOCKED_DIRS: Mutex<Vec<(DeviceAndInode, Weak<File>)>> = Mutex::new(Vec::new());

type DeviceAndInode = (u64, u64);

/// It only lends its bytes, so they cannot outlive the lock.
pub(crate) struct GuardedMap {
    map: Mmap,
    _lock: Lock,
    _counted: Counted,
}

enum Lock {
    Writer {
        _file: Arc<Appender>,
    },
    File {
        _file: File,
        /// `None` if the caller counts it.
        _counted: Option<Counted>,
    },
    /// Each cut in the directory then needs a copy, and so free space.
    Directory {
        _dir: Arc<File>,
    },
}

impl GuardedMap {
    fn new(map: Mmap, _lock: Lock) -> Self {
        Self { map, _lock, _counted: MAPS.add() }
    }

    /// Maps a whole entry that has been appended. `None` if the file cannot be locked, or address
    /// space is short.
    pub(crate) fn of_entry(segment: &Arc<Appender>, offset: u64, len: usize) -> Option<Self> {
        let file = has_address_space().then(|| segment.guard_against_cuts()).flatten()?;
        // SAFETY: we never change a whole log entry, and do not cut a file that is guarded. That no
        // other program does is an assumption that the docs state.
        let map = unsafe { MmapOptions::new().offset(offset).len(len).map(file) }.ok()?;
        Some(Self::new(map, Lock::Writer { _file: segment.clone() }))
    }

    /// Maps all of the segment that was opened at `path`. If that cannot be done, the file is given
    /// back, locked where possible.
    pub(crate) fn of_segment(file: File, path: &Path) -> Result<Self, File> {
        let Some(map) = lock_and_map(&file) else { return Err(file) };
        if let _counted @ Some(_) = OPEN_FILES.add_within(max_open_files(descriptor_limit())) {
            return Ok(Self::new(map, Lock::File { _file: file, _counted }));
        }
        // The file's own lock keeps cuts away until the directory has one.
        match path.parent().and_then(lock_dir) {
            Some(_dir) => Ok(Self::new(map, Lock::Directory { _dir })),
            None => Err(file),
        }
    }

    /// The same, but it never locks the directory, which would guard the last segment too.
    pub(crate) fn of_finished_segment(file: File) -> Option<Self> {
        Some(Self::new(lock_and_map(&file)?, Lock::File { _file: file, _counted: None }))
    }
}

fn lock_and_map(file: &File) -> Option<Mmap> {
    file.try_lock_shared().ok().filter(|()| has_address_space())?;
    // SAFETY: as for one entry. Only whole entries are read, and only a refused one is taken back.
    unsafe { Mmap::map(file) }.ok()
}

fn lock_dir(path: &Path) -> Option<Arc<File>> {
    let identity = |found: fs::Metadata| (found.dev(), found.ino());
    let wanted = identity(fs::metadata(path).ok()?);
    let mut locked = LOCKED_DIRS.lock();
    locked.retain(|(_, dir)| dir.strong_count() > 0);
    let known = locked.iter().filter(|(id, _)| *id == wanted).find_map(|(_, dir)| dir.upgrade());
    known.or_else(|| {
        let dir = Arc::new(File::open(path).ok().filter(|dir| dir.try_lock_shared().is_ok())?);
        locked.push((identity(dir.metadata().ok()?), Arc::downgrade(&dir)));
        Some(dir)
    })
}

impl Deref for GuardedMap {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.map
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::shorten;

    #[test]
    fn maps_keep_their_bytes_through_cuts_also_past_the_last_descriptor() {
        assert_eq!([256, 1024, 1 << 20].map(max_open_files), [16, 64, 64]);
        let (dir, bytes) = (tempfile::tempdir().unwrap(), [7; 9000]);
        let paths = Vec::from_iter((0..100).map(|name| dir.path().join(name.to_string())));
        let maps = Vec::from_iter(paths.iter().map(|path| {
            fs::write(path, bytes).unwrap();
            GuardedMap::of_segment(File::open(path).unwrap(), path).unwrap()
        }));
        let shared = Vec::from_iter(maps.iter().filter_map(|map| match &map._lock {
            Lock::Directory { _dir } => Some(Arc::as_ptr(_dir)),
            _ => None,
        }));
        assert!(shared.len() >= 100 - 64 && shared.iter().all(|&dir| dir == shared[0]));
        for (path, map) in paths.iter().zip(&maps) {
            shorten(path, 1).unwrap();
            assert!(fs::read(path).unwrap() == [7] && **map == bytes);
        }
    }
}
