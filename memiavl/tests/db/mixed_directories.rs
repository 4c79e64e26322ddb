//! Directories that an operator has copied over each other, or removed files from.

use std::{fs, path::Path};

use memiavl::{Db, Error, HealthProblem, MergedSnapshot, Options, Version};

use crate::{assert_err, support::*};

/// A good node at version 6, with the snapshot of a node that diverged at version 4 and went on to
/// `foreign`.
fn with_foreign_snapshot(foreign: Version, segment_bytes: u64) -> tempfile::TempDir {
    let (good, diverged) = (scratch(), scratch());
    ring::grow(&mut ring::open(&good, manual().log_segment_bytes(segment_bytes)), 6);
    let mut db = ring::open(&diverged, manual());
    ring::grow(&mut db, 3);
    commit(&mut db, |block| block.set("ring", "wrong", "value").unwrap());
    ring::chain(&mut db, &[foreign]);
    copy_dir(snapshot_dir(&diverged, foreign), snapshot_dir(&good, foreign));
    good
}

fn point_current_at(db: &Path, version: Version) {
    fs::remove_file(db.join("current")).unwrap();
    std::os::unix::fs::symlink(snapshot_dir("", version), db.join("current")).unwrap();
}

#[test]
fn snapshot_that_the_log_contradicts_is_never_used() {
    // With small segments, the snapshot's entry is not in the segment that replay starts with.
    let cases = [4, 6].into_iter().flat_map(|foreign| [(foreign, 1), (foreign, 1 << 20)]);
    for ((foreign, segment_bytes), is_current) in
        cases.flat_map(|case| [(case, false), (case, true)])
    {
        let dir = with_foreign_snapshot(foreign, segment_bytes);
        if is_current {
            point_current_at(dir.path(), foreign);
        }
        ring::check(&Db::open(&dir, read_only().at_version(foreign)).unwrap().view(), foreign);
        ring::check(&Db::open(&dir, read_only()).unwrap().view_at(foreign).unwrap(), foreign);

        let (snapshot, target) = (snapshot_dir(&dir, foreign), scratch());
        assert_err!(MergedSnapshot::open(&snapshot), Error::Corrupt { path, .. } if *path == snapshot);
        assert_err!(
            memiavl::restore(&snapshot, &target, None, Options::default()),
            Error::Corrupt { .. }
        );
        for path in [dir.path(), &snapshot] {
            let problems = memiavl::verify(path, Options::default()).unwrap().problems;
            assert_eq!(problems[0].file.as_ref(), Some(&snapshot));
        }

        let repaired = crash_copy(&dir);
        let report = memiavl::repair(&repaired, Options::default()).unwrap();
        assert_eq!((report.version, report.dropped_snapshots), (6, vec![foreign]));

        let mut db = ring::open(&dir, manual().rollback_to(foreign));
        ring::check(&db.view(), foreign);
        ring::chain(&mut db, &[8]);
        drop(db);
        ring::check(&ring::open(&dir, manual()).view_at(foreign).unwrap(), foreign);
    }
}

#[test]
fn snapshot_past_the_end_of_the_log_is_no_version_of_the_chain() {
    let dir = with_foreign_snapshot(10, 1 << 20);
    for options in [read_only().at_version(10), manual().rollback_to(10)] {
        assert_err!(Db::open(&dir, options), Error::VersionUnavailable { latest: 6, .. });
    }
    ring::check(&ring::open(&dir, manual()).view(), 6);
}

#[test]
fn damaged_seal_does_not_contradict_a_sound_snapshot() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::chain(&mut db, &[5]);
    let app_hash = db.app_hash();
    db.close().unwrap();
    edit(&segments(&dir)[0], |log| {
        let at = log.windows(32).position(|bytes| bytes == app_hash.as_bytes()).unwrap();
        log[at] ^= 1;
    });
    assert_eq!(MergedSnapshot::open(snapshot_dir(&dir, 5)).unwrap().app_hash(), app_hash);
}

#[test]
fn nothing_done_to_the_lock_file_admits_a_second_writer() {
    let dir = scratch();
    let (mut db, lock) = (ring::open(&dir, manual()), dir.path().join("LOCK"));
    let meddlings: [fn(&Path) -> std::io::Result<()>; 4] = [
        |_| Ok(()),
        |lock| fs::write(lock, "another file"),
        |lock| std::os::unix::fs::symlink("elsewhere", lock),
        |lock| fs::create_dir(lock),
    ];
    for meddle in meddlings {
        let _ = fs::remove_file(&lock);
        meddle(&lock).unwrap();
        assert_err!(Db::open(&dir, manual()), Error::Locked { .. });
        assert_err!(memiavl::repair(&dir, manual()), Error::Locked { .. });
        db.commit(ring::block(&db)).unwrap();
    }
    assert_verifies(&dir, db.app_hash());
}

#[cfg(target_os = "linux")]
#[test]
fn named_pipe_in_place_of_the_lock_file_is_an_error_and_no_hang() {
    let dir = scratch();
    let lock = dir.path().join("LOCK");
    assert!(std::process::Command::new("mkfifo").arg(&lock).status().unwrap().success());
    assert_err!(Db::open(&dir, manual()), Error::Io { path, .. } if *path == lock);
}

#[test]
fn leftover_that_cannot_be_removed_shows_in_the_health_until_it_is_gone() {
    let dir = scratch();
    ring::grow(&mut ring::open(&dir, manual()), 3);
    fs::create_dir(staging(&dir, 2)).unwrap();
    let stuck = memiavl::faults::intercept(&staging(&dir, 2), |_, _, _| {
        Err(std::io::ErrorKind::PermissionDenied.into())
    });
    let mut db = ring::open(&dir, manual().keep_recent(0).log_segment_bytes(1));
    for version in [5, 9] {
        assert!(matches!(db.health().problems[..], [HealthProblem::PruneFailed { .. }]));
        ring::grow(&mut db, version);
        db.snapshot(FULL).unwrap();
        assert_eq!((snapshot_versions(&db), segments(&dir).len()), (vec![version], 1));
    }
    drop(stuck);
    ring::chain(&mut db, &[10]);
    assert!(db.health().is_ok() && !staging(&dir, 2).exists());
}

#[test]
fn repair_brings_back_the_empty_files_that_a_copy_has_left_out() {
    let dir = scratch();
    let options = manual().stores(["empty", "one", "two"]).keep_recent(0).log_segment_bytes(1);
    let mut db = Db::open(&dir, options).unwrap();
    for (kind, keys) in [(FULL, &["a", "b"][..]), (INCREMENTAL, &["a"])] {
        commit(&mut db, |block| {
            block.set("one", "key", "value").unwrap();
            keys.iter().for_each(|key| block.set("two", key, "value").unwrap());
        });
        db.snapshot(kind).unwrap();
    }
    db.close().unwrap();
    let whole = files(&dir);
    let empty = whole.iter().filter(|(_, bytes)| bytes.is_empty());
    assert_eq!(empty.map(|(name, _)| fs::remove_file(dir.path().join(name)).unwrap()).count(), 8);
    fs::remove_file(dir.path().join("current")).unwrap();

    let report = memiavl::repair(&dir, Options::default()).unwrap();
    assert_eq!((report.version, report.kept_in), (2, None));
    assert_eq!(files(&dir), whole);
}

#[test]
fn repair_replays_a_log_that_is_whole_from_the_first_version_without_any_snapshot() {
    for (first, keeps_damaged_base) in [(1, false), (700, false), (1, true)] {
        let dir = scratch();
        let mut db = ring::open(&dir, manual().initial_version(first).keep_recent(0));
        ring::chain(&mut db, &[first + 5, first + 9]);
        ring::grow(&mut db, first + 12);
        let app_hash = db.app_hash();
        db.close().unwrap();
        fs::remove_dir_all(snapshot_dir(&dir, first + 9)).unwrap();
        match keeps_damaged_base {
            true => fs::remove_file(snapshot_dir(&dir, first + 5).join("idle/kvs")).unwrap(),
            false => fs::remove_dir_all(snapshot_dir(&dir, first + 5)).unwrap(),
        }
        let report = memiavl::repair(&dir, Options::default()).unwrap();
        assert_eq!(
            (report.version, report.app_hash, report.dropped_blocks),
            (first + 12, app_hash, 0)
        );
        assert_verifies(&dir, app_hash);
        ring::chain(&mut ring::open(&dir, manual()), &[first + 14]);
    }
}

#[test]
fn repair_does_not_take_the_log_of_a_restored_database_for_the_whole_chain() {
    let (source, dir) = (scratch(), scratch());
    ring::grow(&mut ring::open(&source, manual()), 5);
    memiavl::restore(&source, &dir, None, Options::default()).unwrap();
    commit(&mut ring::open(&dir, manual()), |_| {});
    fs::remove_dir_all(snapshot_dir(&dir, 5)).unwrap();
    let before = files(&dir);
    assert_err!(memiavl::repair(&dir, Options::default()), Error::Corrupt { .. });
    assert_eq!(files(&dir), before);
}
