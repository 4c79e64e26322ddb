//! Gives the files of a join their names, from wherever that has stopped.
//!
//! A join changes the initial version, and so the name of every segment and the metadata of every
//! snapshot. A pull that leaps to a snapshot replaces the log too. No one rename can do that. So each
//! new file is first staged beside its place, then one rename decides, and the next writer completes
//! what a crash has left.

use std::{
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use crate::{
    Error, Result,
    disk::{self, Appender},
    snapshot::{archive, dir},
    wal::{ARCHIVE, Log},
};

/// A directory that stands from the decision to the end. Before that it has its temporary name.
const JOINING: &str = "__joining";
/// An empty file in there, for as long as a segment with a plain name is one of the old numbering.
const OLD_SEGMENTS: &str = "old-segments";
const SUFFIX: &str = "-joined";
/// How long a reader waits for a join whose writer is alive. That may be paused.
const PATIENCE: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(5);

/// Where a file waits that is to become `path`.
pub(crate) fn staged(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(SUFFIX);
    name.into()
}

/// No reader can make sense of the files meanwhile.
pub(super) fn await_end(db: &Path) -> Result<()> {
    let (mark, began) = (db.join(JOINING), Instant::now());
    while mark.exists() {
        if (!disk::is_in_use(&mark) && mark.exists()) || began.elapsed() > PATIENCE {
            return Err(Error::invalid_options(format!(
                "an import or a pull is replacing the log of {}; if it was stopped, run it again or start the node, which completes that",
                db.display()
            )));
        }
        thread::sleep(POLL);
    }
    Ok(())
}

/// Calls `act` with each staged file and its final name, and syncs every directory that may have one.
fn for_each_staged(db: &Path, act: impl Fn(&Path, &Path) -> Result<()>) -> Result<()> {
    let in_dir = |dir: &Path| {
        for name in disk::list(dir)? {
            if let Some(stem) = name.strip_suffix(SUFFIX) {
                act(&dir.join(&name), &dir.join(stem))?;
            }
        }
        disk::sync_dir(dir)
    };
    let snapshots = dir::versions(db)?.into_iter().map(|version| dir::path(db, version));
    let others = [Log::new(db, 0).dir, db.join(ARCHIVE), db.join(super::HISTORY), db.to_owned()];
    snapshots.chain(others).filter(|dir| dir.is_dir()).try_for_each(|dir| in_dir(&dir))
}

/// Joins all that `stage` has put under its [`staged`] name, which must include every segment.
/// It needs the lock.
pub(crate) fn carry_out(db: &Path, stage: impl FnOnce() -> Result<()>) -> Result<()> {
    let undecided = disk::temporary(&db.join(JOINING));
    let prepare = || {
        // A disk that was not mounted at the last cleaning may still have some.
        for_each_staged(db, |file, _| disk::remove_all(file))?;
        disk::ensure_dir(&undecided)?;
        Appender::create(&undecided.join(OLD_SEGMENTS))?;
        disk::sync_dir(&undecided)?;
        stage()?;
        for_each_staged(db, |file, _| match file.is_dir() {
            true => disk::sync_dirs_below(file),
            false => Ok(()),
        })?;
        let in_use = disk::mark_in_use(&undecided);
        disk::rename(&undecided, &db.join(JOINING)).map(|()| in_use)
    };
    // The disk may be full.
    let _in_use = prepare().inspect_err(|_| drop(settle(db)))?;
    settle(db)
}

/// Completes a join that is decided, and undoes one that is not. It needs the lock.
pub(crate) fn settle(db: &Path) -> Result<()> {
    let mark = db.join(JOINING);
    if disk::exists(&disk::temporary(&mark))? {
        for_each_staged(db, |file, _| disk::remove_all(file))?;
        return disk::remove_all(&disk::temporary(&mark));
    }
    if !disk::exists(&mark)? {
        return Ok(());
    }
    // Without its disk, the archive would seem to have nothing left to rename.
    archive::read_record(db)?;
    disk::sync_dir(db)?;
    if disk::exists(&mark.join(OLD_SEGMENTS))? {
        let log = Log::new(db, 0);
        log.all_segments()?.iter().try_for_each(|segment| disk::remove_all(&segment.path))?;
        disk::sync_dir(&log.dir)?;
        if disk::exists(&db.join(ARCHIVE))? {
            disk::sync_dir(&db.join(ARCHIVE))?;
        }
        disk::remove_all(&mark.join(OLD_SEGMENTS))?;
    }
    disk::sync_dir(&mark)?;
    for_each_staged(db, disk::rename)?;
    disk::remove_all(&mark)?;
    disk::sync_dir(db)
}
