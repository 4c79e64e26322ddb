//! A database that appears whole and verified, or not at all.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
};

use serde::Serialize;
use snapshot_format::{Hash, Version, archive::ArchiveRecord, control::Control};

use crate::{
    Error, Options, Result,
    directory::{
        CONTROL,
        marks::{OF_UNFINISHED_WORK, RESTORED, RESTORING, UNFINISHED},
        write_control,
    },
    disk::{self, Appender, LOCK, WriterLock},
    snapshot::{Description, LayerCache, archive, dir, load_tree},
    wal::{ARCHIVE, Log, MARKER},
};

/// A new database.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RestoreReport {
    /// Its version.
    pub version: Version,
    /// Its app hash.
    pub app_hash: Hash,
    /// The first of the versions that came from Go's log entries, which have no hash or checksum.
    /// `None` also when an expected app hash has confirmed them.
    pub unverified_from: Option<Version>,
    /// The extension items of a state-sync snapshot, if it had any.
    pub extensions: Option<SavedExtensions>,
}

/// Where an import has put the extension items.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SavedExtensions {
    /// A state-sync dump in the new database's directory that holds only them. Read it with
    /// [`read_extensions`](crate::state_sync::Source::read_extensions); the database does not use
    /// it.
    #[serde(serialize_with = "crate::lossy::path")]
    pub file: PathBuf,
    /// The modules that they belong to.
    pub names: Vec<String>,
}

/// Whose files a state is read from.
#[derive(PartialEq)]
pub(crate) enum Ownership {
    /// The new database must share nothing with them.
    Foreign,
    /// They were made for this restore, and are removed after it.
    Scratch,
    /// They stay in use. Their writer has synced them, and nothing changes them in place.
    Shared,
}

/// Unless it is finished, dropping it leaves the directory as it was found.
pub(super) struct NewDb {
    pub dir: PathBuf,
    /// The topmost directory that was made for it.
    created: Option<PathBuf>,
    finished: bool,
    spared: &'static [&'static str],
    _lock: WriterLock,
}

impl NewDb {
    /// Built in place, because the directory may be a mount point.
    pub(super) fn begin(dir: &Path) -> Result<Self> {
        Self::begin_sparing(dir, &[])
    }

    /// Leaves these names to the caller, now and when it is dropped.
    pub(super) fn begin_sparing(dir: &Path, spared: &'static [&'static str]) -> Result<Self> {
        let new = Self::lock(dir, spared)?;
        // It needs no sync: without it, a power cut only looks like one before this restore.
        if !disk::exists(&dir.join(UNFINISHED))? {
            Appender::create(&dir.join(UNFINISHED))?;
        }
        new.clear().map(|()| new)
    }

    /// If this one is killed, a writer may start an empty chain in its directory.
    pub(super) fn begin_unmarked(dir: &Path) -> Result<Self> {
        let new = Self::lock(dir, &[])?;
        new.clear().and_then(|()| new.admit_writers()).map(|()| new)
    }

    fn lock(dir: &Path, spared: &'static [&'static str]) -> Result<Self> {
        check_vacant(dir)?;
        let created = disk::ensure_root(dir)?;
        let lock = WriterLock::acquire(dir)?;
        check_vacant(dir)?;
        Ok(Self { dir: dir.to_owned(), created, finished: false, spared, _lock: lock })
    }

    fn admit_writers(&self) -> Result<()> {
        disk::remove_all(&self.dir.join(UNFINISHED))
    }

    fn clear(&self) -> Result<()> {
        // An archive comes apart in many steps, as it was put together.
        let restoring = self.dir.join(RESTORING);
        if archive::is_archive(&self.dir) && !disk::exists(&restoring)? {
            disk::create_dir(&restoring)?;
        }
        let is_marked = disk::exists(&restoring)?;
        if is_marked {
            // First the mark must be durable, and then Go must not find a database.
            disk::sync_dir(&self.dir)?;
            disk::remove_all(&self.dir.join(dir::CURRENT))?;
            disk::sync_dir(&self.dir)?;
        }
        self.remove_files()?;
        if is_marked { self.unmark() } else { Ok(()) }
    }

    /// Removes [`RESTORING`], once all else is durable.
    fn unmark(&self) -> Result<()> {
        disk::sync_dir(&self.dir)?;
        disk::remove_all(&self.dir.join(RESTORING))?;
        disk::sync_dir(&self.dir)
    }

    fn remove_files(&self) -> Result<()> {
        let names = disk::list(&self.dir)?;
        let (snapshots, others): (Vec<_>, Vec<_>) = names
            .iter()
            .filter(|name| ![LOCK, RESTORING, UNFINISHED].contains(&name.as_str()))
            .filter(|name| !self.spared.contains(&name.as_str()))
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

    pub(super) fn finish(mut self, description: &Description, options: &Options) -> Result<()> {
        if options.archive {
            disk::create_dir(&self.dir.join(RESTORING))?;
            disk::sync_dir(&self.dir)?;
            archive::write_record(
                &self.dir,
                &new_record(vec![description.version], None, options),
            )?;
        }
        // The snapshot records the rules too, so the database is whole from its rename on.
        dir::publish(&self.dir, description.version)?;
        write_control(&self.dir, &Control { rules: description.rules, ..Control::default() })?;
        if options.archive {
            self.unmark()?;
        }
        self.admit_writers()?;
        self.finished = true;
        Ok(())
    }

    /// Where a database with a log is built.
    pub(super) fn staged_history(&self) -> PathBuf {
        self.dir.join(RESTORED)
    }

    /// Moves that database, which must be synced, into place. No one rename can do that.
    pub(super) fn finish_history(mut self) -> Result<()> {
        let restoring = self.dir.join(RESTORING);
        disk::rename(&self.staged_history(), &restoring)?;
        disk::sync_dir(&self.dir)?;
        let move_up = |name: &str| disk::rename(&restoring.join(name), &self.dir.join(name));
        let names = disk::list(&restoring)?;
        names.iter().filter(|name| *name != dir::CURRENT).try_for_each(|name| move_up(name))?;
        // Go knows a database by this link alone.
        disk::sync_dir(&self.dir)?;
        move_up(dir::CURRENT)?;
        self.unmark()?;
        self.admit_writers()?;
        self.finished = true;
        Ok(())
    }
}

/// Opens the staged snapshot, which shows that its files fit together and end in its roots.
pub(super) fn check_loads(db: &Path, description: &Description) -> Result<()> {
    let (staging, cache) = (dir::staging(db, description.version), LayerCache::default());
    let load = |tree| load_tree(description, &staging, tree, &cache).map(drop);
    description.trees.iter().try_for_each(load)
}

/// The record of a restored archive. `source` is that of the original, if it is known.
pub(super) fn new_record(
    checkpoints: Vec<Version>,
    source: Option<&ArchiveRecord>,
    options: &Options,
) -> ArchiveRecord {
    archive::new_record(
        options.checkpoint_interval.or(source.map(|it| it.checkpoint_interval)),
        checkpoints,
    )
}

pub(super) fn fails_the_check(source: &Path, problem: impl Display) -> Error {
    Error::corrupt(
        source,
        format!(
            "the restored state fails the check ({problem}); run `memiavl verify` on the original database for details"
        ),
    )
}

pub(super) fn check_app_hash(version: Version, expected: Option<Hash>, actual: Hash) -> Result<()> {
    let other = expected.filter(|&expected| expected != actual);
    other.map_or(Ok(()), |expected| Err(Error::AppHashMismatch { version, expected, actual }))
}

/// What a restore that was killed leaves behind does not count.
pub(super) fn check_vacant(dir: &Path) -> Result<()> {
    let names = if dir.is_file() { None } else { Some(disk::list(dir)?) };
    let staged = names.iter().flatten().filter_map(|name| dir::parse(name.strip_suffix("-tmp")?));
    // Alone, such a dump is the user's.
    let dumps: Vec<_> = staged.map(|version| format!("extensions-{version}.tar.gz")).collect();
    let is_restoring = names.iter().flatten().any(|name| name == RESTORING);
    let is_of_database = |name: &str| {
        let name = name.strip_suffix("-tmp").unwrap_or(name);
        let own = [RESTORING, dir::CURRENT, CONTROL, MARKER, ARCHIVE];
        own.contains(&name) || dir::parse(name).is_some() || Log::new(dir, 0).dir == dir.join(name)
    };
    let is_leftover = |name: &String| {
        if is_restoring && (is_of_database(name) || is_extensions(name)) {
            return true;
        }
        let is_staged = name.strip_suffix("-tmp").is_some_and(|stem| {
            dir::parse(stem).is_some() || [dir::CURRENT, CONTROL].contains(&stem)
        });
        is_staged
            || name == LOCK
            || OF_UNFINISHED_WORK.contains(&name.as_str())
            || dumps.contains(name)
    };
    match names.is_some_and(|names| names.iter().all(is_leftover)) {
        true => Ok(()),
        false => Err(Error::NotEmpty { path: dir.to_owned() }),
    }
}

fn is_extensions(name: &str) -> bool {
    let version = name.strip_prefix("extensions-").and_then(|rest| rest.strip_suffix(".tar.gz"));
    version.is_some_and(|version| version.parse::<Version>().is_ok())
}

impl Drop for NewDb {
    fn drop(&mut self) {
        if self.finished {
            return;
        }
        self.created.take_if(|_| self.spared.iter().any(|name| self.dir.join(name).exists()));
        let removed = self
            .clear()
            .and_then(|()| self.admit_writers())
            .and_then(|()| disk::remove_all(&self.dir.join(LOCK)))
            .and_then(|()| {
                let made =
                    |dir: &&Path| self.created.as_ref().is_some_and(|top| dir.starts_with(top));
                self.dir.ancestors().take_while(made).try_for_each(disk::remove_empty_dir)
            });
        if let Err(error) = removed {
            tracing::warn!(%error, "cannot remove an unfinished database");
        }
    }
}
