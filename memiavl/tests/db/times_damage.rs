//! A damaged block time is found, is never given out, and costs no version.

use std::{fs, path::Path};

use memiavl::{Db, Error, Options};
use snapshot_format::seal::SEAL_LEN;

use crate::{
    assert_err,
    support::{timed::time_of, *},
};

/// It has the snapshots 20 and 30. The log has the entry of the second only.
fn pruned(dir: &Path) {
    timed::grow(&mut ring::open(dir, manual().keep_recent(1).log_segment_bytes(1)), 33);
}

fn damages() -> [fn(&Path); 3] {
    [
        |file| edit(file, |bytes| bytes[50] ^= 1),
        |file| edit(file, Vec::clear),
        // That of another snapshot.
        |file| {
            let dir = scratch();
            timed::grow(&mut ring::open(&dir, manual()), 10);
            fs::copy(snapshot_dir(&dir, 10).join("__time"), file).unwrap();
        },
    ]
}

#[track_caller]
fn assert_is_the_problem(db: &Path, file: &Path) {
    let problems = memiavl::verify(db, Options::default()).unwrap().problems;
    assert_eq!(Vec::from_iter(problems.iter().map(|it| it.file.as_deref())), [Some(file)]);
}

#[test]
fn time_file_is_mended_from_the_log() {
    // The same state, with another time.
    let foreign: fn(&Path) = |file| {
        let dir = scratch();
        let mut db = ring::open(&dir, manual());
        ring::grow(&mut db, 29);
        let mut block = ring::block(&db);
        block.set_time(time_of(1));
        db.commit(block).and_then(|_| db.snapshot(FULL)).unwrap();
        fs::copy(snapshot_dir(&dir, 30).join("__time"), file).unwrap();
    };
    let missing: fn(&Path) = |file| fs::remove_file(file).unwrap();
    for (number, damage) in [foreign, missing].into_iter().chain(damages()).enumerate() {
        let dir = scratch();
        pruned(dir.path());
        let file = snapshot_dir(&dir, 30).join("__time");
        let sound = fs::read(&file).unwrap();
        damage(&file);
        if file.exists() {
            assert_is_the_problem(dir.path(), &file);
        } else {
            let report = memiavl::verify(&dir, Options::default()).unwrap();
            assert!(report.is_ok() && report.warnings.concat().contains("__time is missing"));
        }
        if number > 0 {
            timed::check(&Db::open(&dir, read_only()).unwrap(), 20..=33);
            let replayed = Db::open(&dir, read_only().at_version(30).defer_replay(false)).unwrap();
            assert_eq!(replayed.view().time().unwrap(), time_of(30));
        }

        let report = memiavl::repair(&dir, Options::default()).unwrap();
        assert_eq!(report.rebuilt, [file.strip_prefix(&dir).unwrap()]);
        assert_eq!((report.version, report.problems, report.kept_in), (33, vec![], None));
        assert_eq!(fs::read(&file).unwrap(), sound);
    }
}

#[test]
fn time_file_without_a_log_entry_is_dropped_and_its_version_stays() {
    for damage in damages() {
        let dir = scratch();
        pruned(dir.path());
        let file = snapshot_dir(&dir, 20).join("__time");
        damage(&file);
        assert_is_the_problem(dir.path(), &file);
        let check = || {
            let db = Db::open(&dir, read_only()).unwrap();
            ring::check(&db.view_at(20).unwrap(), 20);
            let times = [20, 22].map(|at| db.view_at(at).unwrap().time().unwrap());
            assert_eq!(times, [None, time_of(22)]);
        };
        check();

        let report = memiavl::repair(&dir, Options::default()).unwrap();
        assert!(report.problems[0].message.contains("version 20 loses its block time"));
        assert_eq!((report.version, report.dropped_snapshots, file.exists()), (33, vec![], false));
        assert_verifies(&dir, report.app_hash);
        check();
    }
}

#[test]
fn damaged_time_in_the_log_is_an_error_and_never_another_time() {
    let dir = scratch();
    pruned(dir.path());
    let segment = dir.path().join(format!("wal/{:020}", 25));
    // After the entry's length, which takes one byte.
    for at in 1 + SEAL_LEN..1 + SEAL_LEN + 18 {
        edit(&segment, |bytes| bytes[at] ^= 4);
        let view = Db::open(&dir, read_only()).unwrap().view_at(25).unwrap();
        assert_err!(view.time(), Error::Corrupt { path, .. } if *path == segment);
        assert!(!memiavl::verify(&dir, Options::default()).unwrap().is_ok());
        edit(&segment, |bytes| bytes[at] ^= 4);
    }
}

#[test]
fn snapshot_that_a_repair_writes_has_its_time() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().keep_recent(0).log_segment_bytes(1));
    timed::grow(&mut db, 40);
    commit(&mut db, |block| {
        block.set_time(time_of(41));
        block.delete_store("idle").unwrap();
    });
    db.close().unwrap();
    edit(snapshot_dir(&dir, 40).join("idle/kvs"), |bytes| bytes[10] ^= 1);
    memiavl::repair(&dir, Options::default()).unwrap();
    assert!(snapshot_dir(&dir, 41).join("__time").exists());
    timed::check(&Db::open(&dir, read_only()).unwrap(), 41..=41);
}
