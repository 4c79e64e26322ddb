use std::{
    fs::{File, OpenOptions, TryLockError},
    io,
    os::unix::fs::MetadataExt,
    path::Path,
};

use crate::{Error, Result, error::IoContext};

pub(crate) const LOCK: &str = "LOCK";

/// Keeps other writers, ours and Go's, out of a database until dropped.
pub(crate) struct WriterLock(File);

impl WriterLock {
    pub(crate) fn acquire(dir: &Path) -> Result<Self> {
        let path = dir.join(LOCK);
        loop {
            let mut options = OpenOptions::new();
            let file = options.write(true).create(true).open(&path).context("open", &path)?;
            let lock = Self(file);
            match lock.0.try_lock().and_then(|()| set_range_lock(&lock.0, true)) {
                Err(TryLockError::WouldBlock) => return Err(Error::Locked { path: dir.into() }),
                other => other.map_err(io::Error::from).context("lock", &path)?,
            }
            // A failed restore removes the file, and a lock on a removed file excludes nobody.
            if lock.0.metadata().context("inspect", &path)?.nlink() > 0 {
                return Ok(lock);
            }
        }
    }
}

impl Drop for WriterLock {
    fn drop(&mut self) {
        // Closing is not enough while a child process between fork and exec shares the descriptor.
        let _ = set_range_lock(&self.0, false);
        let _ = self.0.unlock();
    }
}

/// On Linux Go takes an open-file-description lock, which `flock` does not see.
#[cfg(all(target_os = "linux", not(miri)))]
#[allow(unsafe_code)]
#[expect(clippy::cast_possible_truncation, reason = "the constants are this field's own values")]
fn set_range_lock(file: &File, locked: bool) -> Result<(), TryLockError> {
    use std::os::fd::AsRawFd;

    // SAFETY: `flock` is plain integers, and zeros describe the whole file.
    let mut range: libc::flock = unsafe { std::mem::zeroed() };
    range.l_type = if locked { libc::F_WRLCK } else { libc::F_UNLCK } as libc::c_short;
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
fn set_range_lock(_: &File, _: bool) -> Result<(), TryLockError> {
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
        let kinds: [Take; 2] = [File::try_lock, |file| set_range_lock(file, true)];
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
