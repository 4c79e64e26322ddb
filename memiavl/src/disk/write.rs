use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{
        self,
        ErrorKind::{InvalidInput, Unsupported},
        Read, Seek, SeekFrom, Write,
    },
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use snapshot_format::envelope::Envelope;

use super::{
    faults::{Operation, perform},
    owner::give_to_owner,
};
use crate::{
    Result,
    error::{InFile, IoContext, optional},
};

const COPY_BYTES: usize = 1 << 20;

/// A file that is written from start to end. With `O_APPEND`, Linux would not let it fill in a blank.
pub(crate) struct Appender {
    file: File,
    path: PathBuf,
}

impl Appender {
    /// Never opens an existing file, which may be mapped or hard-linked.
    pub(crate) fn create(path: &Path) -> Result<Self> {
        let mut created = None;
        let mut create = || {
            created = Some(OpenOptions::new().read(true).write(true).create_new(true).open(path)?);
            Ok(())
        };
        perform(path, Operation::Create, &mut create).context("create", path)?;
        give_to_owner(path);
        created.map_or_else(|| Self::open(path), |file| Ok(Self { file, path: path.to_owned() }))
    }

    pub(crate) fn open(path: &Path) -> Result<Self> {
        let mut file =
            OpenOptions::new().read(true).write(true).open(path).context("open", path)?;
        file.seek(SeekFrom::End(0)).context("open", path)?;
        Ok(Self { file, path: path.to_owned() })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn append(&self, bytes: &[u8]) -> Result<()> {
        perform(&self.path, Operation::Append(bytes), &mut || (&self.file).write_all(bytes))
            .context("write", &self.path)
    }

    /// Gives the file the blocks for `len` bytes at `offset` at once, which is quicker than one by one
    /// as they are written. It is only a hint, and leaves the file's length as it is.
    pub(crate) fn reserve(&self, offset: u64, len: u64) {
        #[cfg(all(target_os = "linux", not(miri)))]
        let _ =
            rustix::fs::fallocate(&self.file, rustix::fs::FallocateFlags::KEEP_SIZE, offset, len);
        let _ = (offset, len);
    }

    /// The file, to be mapped. From now until it is closed, [`shorten`] keeps its bytes.
    pub(crate) fn guard_against_cuts(&self) -> Option<&File> {
        self.file.try_lock_shared().ok().map(|()| &self.file)
    }

    /// Fills in bytes that were appended as a blank.
    pub(crate) fn overwrite(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let mut write = || self.file.write_all_at(bytes, offset);
        perform(&self.path, Operation::Overwrite(offset, bytes), &mut write)
            .context("write", &self.path)
    }

    /// Takes back all but the first `len` bytes.
    pub(crate) fn truncate(&self, len: u64) -> Result<()> {
        let mut cut = || self.file.set_len((&self.file).seek(SeekFrom::Start(len))?);
        perform(&self.path, Operation::Truncate(len), &mut cut).context("truncate", &self.path)
    }

    #[track_caller]
    pub(crate) fn sync(&self) -> Result<()> {
        perform(&self.path, Operation::Sync, &mut || self.file.sync_data())
            .context("sync", &self.path)
    }

    /// Drops from the cache what has reached the disk.
    pub(crate) fn drop_from_cache(&self) {
        super::drop_from_cache(&self.file, 0, 0);
    }

    /// Lets the disk work while more is produced, so that the final sync has little left to do.
    #[allow(unsafe_code)]
    pub(crate) fn start_writeback(&self) {
        #[cfg(all(target_os = "linux", not(miri)))]
        // SAFETY: the call takes no pointers, and the descriptor is open.
        unsafe {
            use std::os::fd::AsRawFd;
            // Only a hint: without a WAIT flag it consumes no error that `sync` must report.
            libc::sync_file_range(self.file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE);
        }
    }
}

/// Creates a file with this content and syncs it, but not its directory.
pub(crate) fn write_new(path: &Path, bytes: &[u8]) -> Result<()> {
    let file = Appender::create(path)?;
    file.append(bytes)?;
    file.sync()
}

/// The name under which `path` is built or taken apart.
pub(crate) fn temporary(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push("-tmp");
    name.into()
}

/// Gives `path` this content, atomically and durably.
pub(crate) fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    let staged = temporary(path);
    remove_all(&staged)?;
    write_new(&staged, bytes)?;
    rename(&staged, path)?;
    sync_parent(path)
}

pub(crate) fn replace_record(path: &Path, record: &impl Envelope) -> Result<()> {
    replace(path, &record.encode().in_file(path)?)
}

#[track_caller]
pub(crate) fn sync_file(path: &Path) -> Result<()> {
    perform(path, Operation::Sync, &mut || File::open(path)?.sync_data()).context("sync", path)
}

#[track_caller]
pub(crate) fn sync_dir(path: &Path) -> Result<()> {
    perform(path, Operation::SyncDir, &mut || File::open(path)?.sync_all()).context("sync", path)
}

/// Syncs a directory and all those in it. Follows no links.
pub(crate) fn sync_dirs_below(path: &Path) -> Result<()> {
    let inside = super::list(path)?.into_iter().map(|name| path.join(name));
    inside
        .filter(|dir| dir.is_dir() && !dir.is_symlink())
        .try_for_each(|dir| sync_dirs_below(&dir))?;
    sync_dir(path)
}

/// Makes the creation, renaming or removal of `path` durable.
#[track_caller]
pub(crate) fn sync_parent(path: &Path) -> Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    sync_dir(parent.unwrap_or(Path::new(".")))
}

pub(crate) fn create_dir(path: &Path) -> Result<()> {
    perform(path, Operation::CreateDir, &mut || fs::create_dir(path)).context("create", path)?;
    give_to_owner(path);
    Ok(())
}

/// Durably creates `path` and its missing parents. Returns the topmost one that it created.
pub(crate) fn ensure_dir(path: &Path) -> Result<Option<PathBuf>> {
    let missing: Vec<&Path> =
        path.ancestors().take_while(|dir| !dir.as_os_str().is_empty() && !dir.is_dir()).collect();
    for dir in missing.iter().rev() {
        // A path such as `a/../b` names a directory twice.
        if !dir.is_dir() {
            create_dir(dir)?;
            sync_parent(dir)?;
        }
    }
    Ok(missing.last().map(|dir| dir.to_path_buf()))
}

/// Like [`ensure_dir`], for the directory of a new database.
pub(crate) fn ensure_root(path: &Path) -> Result<Option<PathBuf>> {
    if let Some(existing) = path.ancestors().find(|dir| dir.is_dir()) {
        // An earlier attempt may have died right after making it. Its parent need not be ours to open.
        let _ = sync_parent(existing);
    }
    ensure_dir(path)
}

pub(crate) fn truncate(path: &Path, len: u64) -> Result<()> {
    let mut cut = || OpenOptions::new().write(true).open(path)?.set_len(len);
    perform(path, Operation::Truncate(len), &mut cut).context("truncate", path)
}

/// Like [`truncate`], but a file that some process has locked, itself or by its directory, is
/// replaced by a copy. Reading a mapped byte that has been cut off would end that process.
pub(crate) fn shorten(path: &Path, len: u64) -> Result<()> {
    let staged = temporary(path);
    remove_all(&staged)?;
    let file = OpenOptions::new().read(true).write(true).open(path).context("open", path)?;
    let is_locked = |file: &File| matches!(file.try_lock(), Err(TryLockError::WouldBlock));
    // In this order, since a reader locks the directory before it lets go of the file.
    let is_guarded = is_locked(&file) || {
        let parent = path.parent().unwrap_or(path);
        let dir = File::open(parent).context("open", parent)?;
        let was_locked = is_locked(&dir);
        let _ = dir.unlock();
        was_locked
    };
    if !is_guarded || file.metadata().context("inspect", path)?.len() <= len {
        let cut = truncate(path, len);
        // A child process between fork and exec would keep the lock past the close.
        let _ = file.unlock();
        return cut;
    }
    let copy = Appender::create(&staged)?;
    let append = |piece: &[u8]| copy.append(piece).map_err(io::Error::other);
    let copied = each_piece(file.take(len), append).context("copy", path);
    // The disk may be full.
    copied.inspect_err(|_| drop(remove_all(&staged)))?;
    copy.sync()?;
    rename(&staged, path)
}

/// Writes a file's bytes over themselves.
pub(crate) fn rewrite(path: &Path) -> Result<()> {
    let mut again = || {
        let mut writer = OpenOptions::new().write(true).open(path)?;
        // Not `io::copy`, which may leave it to the kernel to see that nothing changes.
        each_piece(&mut File::open(path)?, |piece| writer.write_all(piece))
    };
    perform(path, Operation::Rewrite, &mut again).context("write", path)
}

fn each_piece(
    mut file: impl Read,
    mut take: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut piece = Vec::with_capacity(COPY_BYTES);
    while file.by_ref().take(COPY_BYTES as u64).read_to_end(&mut piece)? > 0 {
        take(&piece)?;
        piece.clear();
    }
    Ok(())
}

/// Durably copies a file or a directory, by hard links where `may_link` and the file system allow.
pub(crate) fn duplicate(from: &Path, to: &Path, may_link: bool) -> Result<()> {
    if from.is_dir() {
        ensure_dir(to)?;
        let names = super::list(from)?;
        return names
            .iter()
            .try_for_each(|name| duplicate(&from.join(name), &to.join(name), may_link));
    }
    to.parent().map(ensure_dir).transpose()?;
    if !may_link || hard_link(from, to).is_err() {
        let (mut original, copy) = (File::open(from).context("open", from)?, Appender::create(to)?);
        each_piece(&mut original, |piece| copy.append(piece).map_err(io::Error::other))
            .context("copy", from)?;
    }
    // A link may lead nowhere.
    if !to.is_symlink() {
        sync_file(to)?;
    }
    sync_parent(to)
}

pub(crate) fn rename(from: &Path, to: &Path) -> Result<()> {
    perform(to, Operation::RenameFrom(from), &mut || fs::rename(from, to)).context("rename", from)
}

/// Swaps two directories atomically. Returns `false` where the file system cannot.
pub(crate) fn exchange(a: &Path, b: &Path) -> Result<bool> {
    #[cfg(any(target_os = "linux", target_vendor = "apple"))]
    let mut swap = || {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        renameat_with(CWD, a, CWD, b, RenameFlags::EXCHANGE).map_err(io::Error::from)
    };
    #[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
    let mut swap = || Err(io::Error::from(Unsupported));
    match perform(b, Operation::ExchangeWith(a), &mut swap) {
        Err(error) if matches!(error.kind(), InvalidInput | Unsupported) => Ok(false),
        swapped => swapped.map(|()| true).context("atomically replace", b),
    }
}

pub(crate) fn hard_link(original: &Path, link: &Path) -> Result<()> {
    perform(link, Operation::HardLinkTo(original), &mut || fs::hard_link(original, link))
        .context("hard-link", link)
}

pub(crate) fn symlink(target: &Path, link: &Path) -> Result<()> {
    perform(link, Operation::SymlinkTo(target), &mut || std::os::unix::fs::symlink(target, link))
        .context("link", link)?;
    give_to_owner(link);
    Ok(())
}

/// Removes a file or a whole directory, if it is there. Follows no links.
pub(crate) fn remove_all(path: &Path) -> Result<()> {
    match optional(fs::symlink_metadata(path).context("inspect", path))? {
        None => Ok(()),
        Some(metadata) if metadata.is_dir() => {
            for entry in fs::read_dir(path).context("list", path)? {
                remove_all(&entry.context("list", path)?.path())?;
            }
            remove_empty_dir(path)
        }
        Some(_) => {
            perform(path, Operation::Remove, &mut || fs::remove_file(path)).context("remove", path)
        }
    }
}

pub(crate) fn remove_empty_dir(path: &Path) -> Result<()> {
    perform(path, Operation::Remove, &mut || fs::remove_dir(path)).context("remove", path)
}

/// Returns `false` where the file system gives no such link.
pub(crate) fn hard_link_if_able(original: &Path, link: &Path) -> Result<bool> {
    use io::ErrorKind::{CrossesDevices, PermissionDenied, TooManyLinks};
    let refusals = [CrossesDevices, InvalidInput, PermissionDenied, TooManyLinks, Unsupported];
    match hard_link(original, link) {
        Err(crate::Error::Io { cause, .. }) if refusals.contains(&cause.kind()) => Ok(false),
        linked => linked.map(|()| true),
    }
}
