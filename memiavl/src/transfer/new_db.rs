//! A database that appears whole and verified, or not at all.

use std::path::{Path, PathBuf};

use snapshot_format::{Hash, Version, control::Control};

use crate::{
    Error, Result,
    db::{CONTROL, write_control},
    disk::{self, LOCK, WriterLock},
    snapshot::{Description, LayerCache, dir, load_tree},
};

/// Holds the files of a backup while a database is built from them.
pub(super) const DOWNLOAD: &str = "__download-tmp";
/// Holds the files of an archive, in the same way.
pub(super) const UNPACKED: &str = "__unpacked-tmp";

/// Unless it is finished, dropping it leaves the directory as it was found.
pub(super) struct NewDb {
    pub dir: PathBuf,
    /// The topmost directory that was made for it.
    created: Option<PathBuf>,
    finished: bool,
    spares_download: bool,
    _lock: WriterLock,
}

impl NewDb {
    /// Built in place, because the directory may be a mount point.
    pub(super) fn begin(dir: &Path) -> Result<Self> {
        Self::start(dir, false)
    }

    /// Leaves [`DOWNLOAD`] to the caller, now and when it is dropped.
    #[cfg(feature = "backup")]
    pub(super) fn begin_with_download(dir: &Path) -> Result<Self> {
        Self::start(dir, true)
    }

    fn start(dir: &Path, spares_download: bool) -> Result<Self> {
        check_vacant(dir)?;
        let created = disk::ensure_root(dir)?;
        let lock = WriterLock::acquire(dir)?;
        check_vacant(dir)?;
        let new =
            Self { dir: dir.to_owned(), created, finished: false, spares_download, _lock: lock };
        new.clear()?;
        Ok(new)
    }

    fn clear(&self) -> Result<()> {
        let names = disk::list(&self.dir)?;
        let (snapshots, others): (Vec<_>, Vec<_>) = names
            .iter()
            .filter(|name| *name != LOCK && !(self.spares_download && *name == DOWNLOAD))
            .partition(|name| name.starts_with("snapshot-"));
        // The snapshot goes last: beside it the rest is a database or a leftover, and alone neither.
        others.iter().try_for_each(|name| disk::remove_all(&self.dir.join(name)))?;
        disk::sync_dir(&self.dir)?;
        snapshots.iter().try_for_each(|name| match dir::parse(name) {
            // Half a snapshot must never stand under its name.
            Some(_) => dir::discard(&self.dir.join(name)),
            None => dir::remove_staged(&self.dir.join(name)),
        })
    }

    /// Opens the staged snapshot, which shows that its files fit together and end in its roots.
    pub(super) fn check_loads(&self, description: &Description) -> Result<()> {
        let (staging, cache) =
            (dir::staging(&self.dir, description.version), LayerCache::default());
        let load = |tree| load_tree(description, &staging, tree, &cache).map(drop);
        description.trees.iter().try_for_each(load)
    }

    pub(super) fn finish(mut self, description: &Description) -> Result<()> {
        // The snapshot records the rules too, so the database is whole from its rename on.
        dir::publish(&self.dir, description.version)?;
        write_control(&self.dir, &Control { rules: description.rules, ..Control::default() })?;
        self.finished = true;
        Ok(())
    }
}

pub(super) fn check_app_hash(version: Version, expected: Option<Hash>, actual: Hash) -> Result<()> {
    let other = expected.filter(|&expected| expected != actual);
    other.map_or(Ok(()), |expected| Err(Error::AppHashMismatch { version, expected, actual }))
}

/// What a restore that was killed leaves behind does not count.
pub(super) fn check_vacant(dir: &Path) -> Result<()> {
    let names = if dir.is_file() { None } else { Some(disk::list(dir)?) };
    let staged = names.iter().flatten().filter_map(|name| dir::parse(name.strip_suffix("-tmp")?));
    // Alone, such an archive is the user's.
    let archives: Vec<_> = staged.map(|version| format!("extensions-{version}.tar.gz")).collect();
    let is_leftover = |name: &String| {
        let is_staged = name.strip_suffix("-tmp").is_some_and(|stem| {
            dir::parse(stem).is_some() || [dir::CURRENT, CONTROL].contains(&stem)
        });
        is_staged || [LOCK, DOWNLOAD, UNPACKED].contains(&name.as_str()) || archives.contains(name)
    };
    match names.is_some_and(|names| names.iter().all(is_leftover)) {
        true => Ok(()),
        false => Err(Error::NotEmpty { path: dir.to_owned() }),
    }
}

impl Drop for NewDb {
    fn drop(&mut self) {
        if self.finished {
            return;
        }
        self.created.take_if(|_| self.spares_download && self.dir.join(DOWNLOAD).exists());
        let removed =
            self.clear().and_then(|()| disk::remove_all(&self.dir.join(LOCK))).and_then(|()| {
                let made =
                    |dir: &&Path| self.created.as_ref().is_some_and(|top| dir.starts_with(top));
                self.dir.ancestors().take_while(made).try_for_each(disk::remove_empty_dir)
            });
        if let Err(error) = removed {
            tracing::warn!(%error, "cannot remove an unfinished database");
        }
    }
}
