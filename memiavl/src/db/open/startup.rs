//! Brings a directory from wherever its last writer stopped to a state that can be appended to.

use std::path::Path;

use snapshot_format::{Version, control::Control, log::Dialect};

use super::create;
use crate::{
    Error, HybridSnapshotManager, Options, Result, SyncMode,
    directory::{joining, marks, read_control, write_control},
    disk::{self, WriterLock},
    load::{Loaded, Loader},
    snapshot::{Unfinished, archive, dir, published_version},
    state::State,
    wal::{Log, LogWriter},
};

pub(crate) fn check_writable(db: &Path, may_create: bool) -> Result<()> {
    if Log::dialect_in(db) == Dialect::Sei {
        let advice =
            "is a Sei database, which can only be read; `memiavl restore` makes a writable copy";
        return Err(Error::invalid_options(format!("{} {advice}", db.display())));
    }
    if may_create { marks::refuse_unfinished(db) } else { marks::require_database(db) }
}

/// Also removes all that is unfinished.
pub(crate) fn lock_and_prepare(db: &Path, options: &Options) -> Result<WriterLock> {
    lock_and_spare(db, options, |_| None).map(|(lock, _)| lock)
}

/// The same, but leaves the full snapshot that `find` gives.
pub(crate) fn lock_and_spare(
    db: &Path,
    options: &Options,
    find: fn(&Path) -> Option<Unfinished>,
) -> Result<(WriterLock, Option<Unfinished>)> {
    check_writable(db, options.create_if_missing)?;
    if !marks::holds_database(db)? {
        disk::ensure_root(db)?;
    }
    let lock = WriterLock::acquire(db)?;
    marks::refuse_unfinished(db)?;
    // A restore has died right after its last step.
    disk::remove_all(&db.join(marks::UNFINISHED))?;
    archive::claim_if_linked(db)?;
    joining::settle(db)?;
    dir::settle_replacements(db)?;
    let unfinished = find(db);
    // What stays is in nobody's way, and a writer reports it once it is open.
    let _ = dir::remove_leftovers(db, unfinished.as_ref().map(Unfinished::version));
    create::adopt_dereferenced_current(db)?;
    if options.create_if_missing && !marks::holds_database(db)? {
        create::create(db)?;
    }
    Ok((lock, unfinished))
}

/// Once this is synced, the rollback happens. Else a crash could leave snapshots from before the
/// rollback to be loaded under the log from after it.
pub(crate) fn begin_rollback(db: &Path, control: &mut Control, version: Version) -> Result<()> {
    *control = Control {
        rollbacks: control.rollbacks.wrapping_add(1),
        rollback_to: Some(version),
        ..control.clone()
    };
    write_control(db, control)
}

/// Makes the files end where the loaded state does, which completes a rollback if one has begun.
pub(crate) fn recover(
    manager: &HybridSnapshotManager,
    options: &Options,
    control: &mut Control,
    mut loaded: Loaded,
) -> Result<(State, LogWriter)> {
    loaded.check_log()?;
    let (db, state) = (manager.dir(), loaded.replayed.state);
    // The last writer may have died before its renames were synced.
    disk::sync_dir(db)?;
    if state.version == 0 {
        disk::sync_dir(&dir::path(db, 0))?;
    }
    let (current, rolling_back) = (published_version(db), control.rollback_to.is_some());
    if rolling_back {
        let passes_over =
            manager.try_newest_through(state.version)?.is_some_and(|it| it.version > loaded.base);
        dir::set_current(db, loaded.base)?;
        manager.discard_after(if passes_over { loaded.base } else { state.version })?;
    } else {
        // A copy of `current` is all that tells against them, so it is replaced only after they go.
        if current.is_some_and(|current| current <= loaded.base) {
            // Never published, left by a rollback of Go's, or left from another node's data.
            for snapshot in manager.paths_after(loaded.base)? {
                let why = "the log does not confirm a snapshot after the current one";
                disk::rename_aside(db, &snapshot, why)?;
            }
            manager.discard_after(loaded.base)?;
        }
        if dir::current(db).is_none_or(|linked| linked < loaded.base) {
            dir::set_current(db, loaded.base)?;
        }
    }
    let log = LogWriter::resume(
        loaded.log,
        (state.version, rolling_back),
        options.sync,
        options.log_segment_bytes,
    )?;
    if control.rollback_to.take().is_some() {
        write_control(db, control)?;
        tracing::info!(version = state.version, "rolled back");
    }
    Ok((state, log))
}

/// The same for the holder of the lock who will not commit. Returns the latest version.
pub(crate) fn recover_files(db: &Path, options: &Options) -> Result<State> {
    let options = options.clone().sync(SyncMode::Manual).warm_up(false);
    let mut control = read_control(db)?;
    let manager = HybridSnapshotManager::open_lazily(db, options.snapshot_settings(&control))?;
    let loader = Loader { may_write: true, ..Loader::new(&manager, &control, &options) };
    let loaded = loader.load(None)?;
    recover(&manager, &options, &mut control, loaded).map(|(state, _)| state)
}
