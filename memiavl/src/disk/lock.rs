use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::Path,
};

use rustix::fs::{Access, OFlags, access};

use super::owner::give_to_owner;
use crate::{Error, Result, error::IoContext};

pub(crate) const LOCK: &str = "LOCK";

/// Keeps other writers, ours and Go's, out of a database until dropped.
pub(crate) struct WriterLock {
    /// Go's writers look only at this file, which an operator can remove or replace.
    file: File,
    /// So ours also lock the directory itself.
    dir: File,
}

#[derive(Clone, Copy)]
enum RangeLock {
    Write,
    /// It keeps out a writer's lock too, and needs no right to write.
    Read,
    None,
}

impl WriterLock {
    pub(crate) fn acquire(dir: &Path) -> Result<Self> {
        let path = dir.join(LOCK);
        let busy = || Error::Locked { path: dir.into() };
        loop {
            let directory = File::open(dir).context("open", dir)?;
            // NFS locks only what is open for writing, and leaves us with the file alone.
            if let Err(TryLockError::WouldBlock) = directory.try_lock() {
                return Err(busy());
            }
            let (file, kind) = open_lock_file(&path).context("open", &path)?;
            let lock = Self { file, dir: directory };
            match lock.file.try_lock().and_then(|()| set_range_lock(&lock.file, kind)) {
                Err(TryLockError::WouldBlock) => return Err(busy()),
                other => other.map_err(io::Error::from).context("lock", &path)?,
            }
            // A failed restore removes both, and a lock on a removed file excludes nobody.
            if is_at(&lock.dir, dir)? && is_at(&lock.file, &path)? {
                return Ok(lock);
            }
        }
    }
}

/// Tells others, until it is dropped, that no crash has left `dir`. `None` where no directory can
/// be locked, as on NFS.
pub(crate) fn mark_in_use(dir: &Path) -> Option<File> {
    File::open(dir).ok().filter(|dir| dir.try_lock().is_ok())
}

pub(crate) fn is_in_use(dir: &Path) -> bool {
    File::open(dir).is_ok_and(|dir| matches!(dir.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

fn open_lock_file(path: &Path) -> io::Result<(File, RangeLock)> {
    let is_in_writable_dir = path.parent().is_some_and(|dir| access(dir, Access::WRITE_OK).is_ok());
    // A named pipe in its place would make the call wait for ever.
    let mut options = OpenOptions::new();
    options.custom_flags(OFlags::NONBLOCK.bits().cast_signed());
    match options.clone().write(true).create(true).truncate(false).open(path) {
        Ok(file) => {
            give_to_owner(path);
            Ok((file, RangeLock::Write))
        }
        // Another user has made it, in a directory that is ours to write.
        Err(refusal) if refusal.kind() == io::ErrorKind::PermissionDenied && is_in_writable_dir => {
            options.read(true).open(path).map(|file| (file, RangeLock::Read)).map_err(|_| refusal)
        }
        Err(error) => Err(error),
    }
}

fn is_at(file: &File, path: &Path) -> Result<bool> {
    let open = file.metadata().context("inspect", path)?;
    Ok(fs::metadata(path).is_ok_and(|named| (named.dev(), named.ino()) == (open.dev(), open.ino())))
}

impl Drop for WriterLock {
    fn drop(&mut self) {
        // Closing is not enough while a child process between fork and exec shares the descriptor.
        let _ = set_range_lock(&self.file, RangeLock::None);
        let _ = self.file.unlock();
        let _ = self.dir.unlock();
    }
}

/// On Linux Go takes an open-file-description lock, which `flock` does not see.
#[cfg(all(target_os = "linux", not(miri)))]
#[allow(unsafe_code)]
#[expect(clippy::cast_possible_truncation, reason = "the constants are this field's own values")]
fn set_range_lock(file: &File, kind: RangeLock) -> Result<(), TryLockError> {
    use std::os::fd::AsRawFd;

    // SAFETY: `flock` is plain integers, and zeros describe the whole file.
    let mut range: libc::flock = unsafe { std::mem::zeroed() };
    range.l_type = match kind {
        RangeLock::Write => libc::F_WRLCK,
        RangeLock::Read => libc::F_RDLCK,
        RangeLock::None => libc::F_UNLCK,
    } as libc::c_short;
    // SAFETY: the descriptor is open, and `range` outlives the call.
    if unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &range) } == 0 {
        return Ok(());
    }
    let error = io::Error::last_os_error();
    match error.raw_os_error() {
        Some(libc::EAGAIN | libc::EACCES) => Err(TryLockError::WouldBlock),
        _ => Err(TryLockError::Error(error)),
    }
}

#[cfg(not(all(target_os = "linux", not(miri))))]
fn set_range_lock(_: &File, _: RangeLock) -> Result<(), TryLockError> {
    Ok(())
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn either_kind_of_lock_excludes_us_and_we_exclude_both() {
        let dir = tempfile::tempdir().unwrap();
        let other = || File::create(dir.path().join(LOCK)).unwrap();
        type Take = fn(&File) -> Result<(), TryLockError>;
        let kinds: [Take; 2] = [File::try_lock, |file| set_range_lock(file, RangeLock::Write)];
        for take in kinds {
            let held = other();
            take(&held).unwrap();
            assert!(matches!(WriterLock::acquire(dir.path()), Err(Error::Locked { .. })));
            drop(held);

            let _ours = WriterLock::acquire(dir.path()).unwrap();
            assert!(matches!(take(&other()), Err(TryLockError::WouldBlock)));
        }
    }
}
