//! What root creates belongs to the database's owner, so that `sudo` does not lock the node out.

use std::{os::unix::fs::MetadataExt, path::Path};

use rustix::fs::{AtFlags, FileType, Gid, Mode, OFlags, Uid, chownat, fstat, open, statat};

/// For a file, link or directory that has just been created. Where root may not give files away,
/// it is probably the node's own user, so that is only a warning.
pub(super) fn give_to_owner(path: &Path) {
    if path.symlink_metadata().is_ok_and(|created| created.uid() == 0)
        && let Err(error) = change_owner(path)
    {
        tracing::warn!(path = %path.display(), %error, "cannot give the file to the database's owner");
    }
}

/// It works through one descriptor of the parent. The owner could else redirect root's `chown`
/// to any file, by putting a link in place of a directory.
fn change_owner(path: &Path) -> rustix::io::Result<()> {
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return Ok(()) };
    let parent = if parent.as_os_str().is_empty() { Path::new(".") } else { parent };
    let dir = open(parent, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    let mut owner = fstat(&dir)?;
    // A database's own directory may be another user's volume that a group can write to. Its
    // log tells the owner. In a directory such as /tmp, anyone could make a file of that name.
    if !Mode::from_raw_mode(owner.st_mode).contains(Mode::SVTX) {
        let log = statat(&dir, "wal", AtFlags::SYMLINK_NOFOLLOW).ok();
        owner = log.filter(|log| log.st_uid != 0).unwrap_or(owner);
    }
    if owner.st_uid == 0 {
        return Ok(());
    }
    let created = statat(&dir, name, AtFlags::SYMLINK_NOFOLLOW)?;
    if created.st_nlink > 1 && FileType::from_raw_mode(created.st_mode) != FileType::Directory {
        return Ok(());
    }
    let (user, group) = (Uid::from_raw(owner.st_uid), Gid::from_raw(owner.st_gid));
    chownat(&dir, name, Some(user), Some(group), AtFlags::SYMLINK_NOFOLLOW)
}
