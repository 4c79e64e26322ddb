use std::{
    mem::MaybeUninit,
    sync::{Arc, Mutex},
};

use memiavl::{Db, Options, Reader, SnapshotKind, View};

use crate::{
    bytes::{MemiavlBuffer, MemiavlBytes, MemiavlCommit},
    error::{MemiavlError, Result, answer, give, guard, lock, required, unwrap_lock},
    fork::MemiavlFork,
    view::MemiavlView,
};

/// Creates the database, and its directory, if there is none.
pub const MEMIAVL_OPEN_CREATE_IF_MISSING: u32 = 1;
/// Opens without the lock and changes no file, so it is safe beside a running writer.
pub const MEMIAVL_OPEN_READ_ONLY: u32 = 2;

/// The settings pick the kind of snapshot.
pub const MEMIAVL_SNAPSHOT_AUTO: u32 = 0;
/// A snapshot that stands on no other.
pub const MEMIAVL_SNAPSHOT_FULL: u32 = 1;
/// Only what has changed, if there is a snapshot to stand on.
pub const MEMIAVL_SNAPSHOT_INCREMENTAL: u32 = 2;

/// An open database. Taking a view never waits for a commit.
pub struct MemiavlDb {
    db: Mutex<Db>,
    reader: Reader,
    options: Arc<Options>,
}

impl MemiavlDb {
    fn give_view(&self, view: View) -> *mut MemiavlView {
        give(MemiavlView { view, options: self.options.clone() })
    }
}

pub(crate) fn options(config: &MemiavlBytes) -> Result<Options> {
    Ok(Options::default().merge_toml(config.text()?)?)
}

fn with_db<T>(
    db: Option<&MemiavlDb>,
    call: impl FnOnce(&mut Db) -> memiavl::Result<T>,
) -> Result<T> {
    Ok(call(&mut *lock(&required(db)?.db)?)?)
}

/// Whether `dir` holds a database, sound or not.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_exists(
    dir: MemiavlBytes,
    out: Option<&mut MaybeUninit<bool>>,
) -> *mut MemiavlError {
    answer(out, || Ok(Db::exists(dir.path()?)?))
}

/// Opens the database in `dir` at its latest version. `config` is TOML with the keys of
/// docs/reference/configuration.md, and may be empty. `flags` is 0 or a `MEMIAVL_OPEN_*`.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_open(
    dir: MemiavlBytes,
    config: MemiavlBytes,
    flags: u32,
    out: Option<&mut MaybeUninit<*mut MemiavlDb>>,
) -> *mut MemiavlError {
    answer(out, || {
        if flags & !(MEMIAVL_OPEN_CREATE_IF_MISSING | MEMIAVL_OPEN_READ_ONLY) != 0 {
            return Err(MemiavlError::invalid(format!("{flags:#x} has unknown flags")));
        }
        let options = options(&config)?
            .create_if_missing(flags & MEMIAVL_OPEN_CREATE_IF_MISSING != 0)
            .read_only(flags & MEMIAVL_OPEN_READ_ONLY != 0);
        let db = Db::open(dir.path()?, options.clone())?;
        Ok(give(MemiavlDb { reader: db.reader(), db: Mutex::new(db), options: options.into() }))
    })
}

/// The latest version.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_view(
    db: Option<&MemiavlDb>,
    out: Option<&mut MaybeUninit<*mut MemiavlView>>,
) -> *mut MemiavlError {
    answer(out, || required(db).map(|db| db.give_view(db.reader.view())))
}

/// Any version from the earliest to the latest. One that is no longer in memory is loaded from a
/// snapshot and the log, on this thread.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_view_at(
    db: Option<&MemiavlDb>,
    version: u32,
    out: Option<&mut MaybeUninit<*mut MemiavlView>>,
) -> *mut MemiavlError {
    answer(out, || {
        let db = required(db)?;
        Ok(db.give_view(db.reader.view_at(version)?))
    })
}

/// The oldest version that can be viewed or rolled back to.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_earliest_version(
    db: Option<&MemiavlDb>,
    out: Option<&mut MaybeUninit<u32>>,
) -> *mut MemiavlError {
    answer(out, || Ok(required(db)?.reader.earliest_version()?))
}

/// The versions that an archive has lost: a line with the first and the last of each range, oldest
/// first.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_lost_versions(
    db: Option<&MemiavlDb>,
    out: Option<&mut MaybeUninit<MemiavlBuffer>>,
) -> *mut MemiavlError {
    answer(out, || {
        let archive = with_db(db, |db| db.history_info())?.archive;
        let lost = archive.into_iter().flat_map(|archive| archive.lost_versions);
        Ok(MemiavlBuffer::of_lines(lost.map(|(first, last)| format!("{first} {last}"))))
    })
}

/// How many views and forks of this database have not been freed. A leak shows here.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_live_views(
    db: Option<&MemiavlDb>,
    out: Option<&mut MaybeUninit<usize>>,
) -> *mut MemiavlError {
    answer(out, || Ok(required(db)?.reader.live_views().iter().map(|views| views.count).sum()))
}

/// What needs an operator's attention, a line each; empty if all is well. It reads no file.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_problems(
    db: Option<&MemiavlDb>,
    out: Option<&mut MaybeUninit<MemiavlBuffer>>,
) -> *mut MemiavlError {
    answer(out, || Ok(MemiavlBuffer::of_lines(required(db)?.reader.health().problems)))
}

/// Makes a fork of the latest version the next version, whole or not at all, and by default
/// durable. Frees `fork`, also on failure.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_commit(
    db: Option<&MemiavlDb>,
    fork: Option<Box<MemiavlFork>>,
    out: Option<&mut MaybeUninit<MemiavlCommit>>,
) -> *mut MemiavlError {
    answer(out, || {
        let fork = unwrap_lock(required(fork)?.0)?;
        let commit = with_db(db, |db| db.commit(fork))?;
        Ok(MemiavlCommit { version: commit.version, app_hash: commit.app_hash.into() })
    })
}

/// Sets the version of the first commit, before there is one. Open forks become stale.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_set_initial_version(
    db: Option<&MemiavlDb>,
    version: u32,
) -> *mut MemiavlError {
    guard(|| with_db(db, |db| db.set_initial_version(version)))
}

/// Makes `version` the latest, and removes the later ones for good. Open forks become stale.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_rollback(db: Option<&MemiavlDb>, version: u32) -> *mut MemiavlError {
    guard(|| with_db(db, |db| db.rollback(version).map(drop)))
}

/// Writes a snapshot of the latest version now, and prunes. `kind` is a `MEMIAVL_SNAPSHOT_*`.
/// Scheduled snapshots need no call.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_snapshot(db: Option<&MemiavlDb>, kind: u32) -> *mut MemiavlError {
    guard(|| {
        let kind = match kind {
            MEMIAVL_SNAPSHOT_AUTO => None,
            MEMIAVL_SNAPSHOT_FULL => Some(SnapshotKind::Full),
            MEMIAVL_SNAPSHOT_INCREMENTAL => Some(SnapshotKind::Incremental),
            _ => return Err(MemiavlError::invalid(format!("{kind} is no kind of snapshot"))),
        };
        with_db(db, |db| db.snapshot(kind).map(drop))
    })
}

/// Removes now what the settings do not keep, and gives its size in bytes.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_prune(
    db: Option<&MemiavlDb>,
    out_bytes: Option<&mut MaybeUninit<u64>>,
) -> *mut MemiavlError {
    answer(out_bytes, || Ok(with_db(db, Db::prune)?.dropped_bytes))
}

/// Makes every committed block durable, where the `sync` setting leaves that for later.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_sync(db: Option<&MemiavlDb>) -> *mut MemiavlError {
    guard(|| with_db(db, Db::sync))
}

/// Moves a read-only handle to the latest version on disk.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_catch_up(db: Option<&MemiavlDb>) -> *mut MemiavlError {
    guard(|| with_db(db, |db| db.catch_up().map(drop)))
}

/// Cancels a running snapshot, syncs the log and releases the lock. Frees `db`, also on failure.
/// Its views stay valid.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_close(db: Option<Box<MemiavlDb>>) -> *mut MemiavlError {
    guard(|| db.map_or(Ok(()), |db| Ok(unwrap_lock(db.db)?.close()?)))
}
