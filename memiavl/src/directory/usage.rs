//! How much of the disk a database takes.

use std::{collections::HashSet, fs, io, os::unix::fs::MetadataExt, path::Path};

use super::HISTORY;
use crate::{
    Result, disk,
    error::{IoContext, optional},
    snapshot::dir,
    task::Stop,
    telemetry::DiskUsage,
    wal::{ARCHIVE, Log},
};

/// Walks the whole directory, beside its writer.
pub(crate) fn measure_usage(db: &Path, stop: &Stop) -> Result<DiskUsage> {
    let space = rustix::fs::statvfs(db).map_err(io::Error::from).context("inspect", db)?;
    let free = space.f_bavail.saturating_mul(space.f_frsize);
    let mut usage = DiskUsage { free, ..DiskUsage::default() };
    let (log, mut linked) = (Log::new(db, 0).dir, HashSet::new());
    for name in disk::list(db)?.into_iter().filter(|name| name != dir::CURRENT) {
        let path = db.join(&name);
        let part = match name.as_str() {
            _ if name.starts_with("snapshot-") => &mut usage.snapshots,
            _ if path == log => &mut usage.log,
            HISTORY => &mut usage.history_index,
            ARCHIVE => &mut usage.archive,
            _ => &mut usage.other,
        };
        // An operator may have moved a part to another disk. Links further down may lead back.
        let Some(top) = optional(path.canonicalize().context("resolve", &path))? else { continue };
        let mut waiting = vec![top];
        while let Some(path) = waiting.pop() {
            stop.check()?;
            match optional(fs::symlink_metadata(&path).context("inspect", &path))? {
                Some(found) if found.is_dir() => {
                    waiting.extend(disk::list(&path)?.iter().map(|name| path.join(name)));
                }
                // Full snapshots share the files of unchanged stores.
                Some(file) if file.nlink() > 1 && !linked.insert((file.dev(), file.ino())) => {}
                Some(file) if file.is_file() => *part = part.saturating_add(file.len()),
                _ => {}
            }
        }
    }
    Ok(usage)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn each_file_counts_once_in_its_part_also_on_another_disk() {
        let (db, cold) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let at = |name: &str| db.path().join(name);
        symlink(&cold, at(ARCHIVE)).unwrap();
        symlink(&db, at("__archive/owner")).unwrap();
        symlink("snapshot-1", at("current")).unwrap();
        let files = [
            "snapshot-1/a/kvs",
            "snapshot-2-tmp/b",
            "wal/1",
            "__history/1",
            "__archive/1",
            "damaged-1/a",
        ];
        for (bit, name) in files.into_iter().enumerate() {
            fs::create_dir_all(at(name).parent().unwrap()).unwrap();
            fs::write(at(name), vec![0; 1 << bit]).unwrap();
        }
        fs::hard_link(at("snapshot-1/a/kvs"), at("snapshot-2-tmp/a")).unwrap();

        let it = measure_usage(db.path(), &Stop::NEVER).unwrap();
        let parts = [it.snapshots, it.log, it.history_index, it.archive, it.other];
        assert_eq!((parts, it.free > 0), ([3, 4, 8, 16, 32], true));
    }
}
