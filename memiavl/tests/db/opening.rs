use std::fs;

use memiavl::{Db, Error, HealthProblem, IavlRules, Options, SyncMode};

use crate::{assert_err, support::*};

#[test]
fn contradictory_options_are_refused_before_any_file_is_made() {
    let dir = scratch();
    let contradictions = [
        read_only().create_if_missing(true),
        read_only().rollback_to(1),
        manual().at_version(1),
        manual().threads(false).sync(SyncMode::Background),
    ];
    for options in contradictions {
        assert_err!(Db::open(&dir, options), Error::InvalidOptions { .. });
    }
    assert_err!(Db::open(&dir, Options::default()), Error::NotFound { .. });
    assert_err!(Db::open(&dir, read_only()), Error::NotFound { .. });
    assert!(files(&dir).is_empty());
}

#[test]
fn second_writer_is_refused_until_the_first_closes() {
    let dir = scratch();
    let first = Db::open(&dir, manual()).unwrap();
    let outliving = (first.reader(), first.view());
    assert_err!(Db::open(&dir, manual()), Error::Locked { .. });
    Db::open(&dir, read_only()).unwrap();
    drop(first);
    Db::open(&dir, manual()).unwrap();
    drop(outliving);
}

#[test]
fn read_only_handle_changes_nothing() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::chain(&mut db, &[3, 6]);
    ring::grow(&mut db, 9);
    let crashed = crash_copy(&dir);
    edit(&segments(&crashed)[0], |log| log.truncate(log.len() - 3));
    fs::remove_file(crashed.path().join("LOCK")).unwrap();
    fs::remove_file(snapshot_dir(&crashed, 3).join("ring/index")).unwrap();
    let before = files(&crashed);

    let mut reader = Db::open(&crashed, read_only()).unwrap();
    ring::check(&reader.view(), 8);
    assert_err!(reader.commit(reader.fork()), Error::ReadOnly);
    assert_err!(reader.snapshot(None), Error::ReadOnly);
    assert_err!(reader.rollback(4), Error::ReadOnly);
    assert_err!(reader.prune(), Error::ReadOnly);
    reader.close().unwrap();
    assert!(files(&crashed) == before);
}

#[test]
fn log_without_snapshots_is_not_taken_for_a_new_database() {
    let dir = scratch();
    ring::grow(&mut ring::open(&dir, manual()), 3);
    fs::remove_dir_all(snapshot_dir(&dir, 0)).unwrap();
    fs::remove_file(dir.path().join("current")).unwrap();
    let before = files(&dir);
    assert!(Db::open(&dir, manual()).is_err());
    assert!(files(&dir) == before);
}

#[test]
fn rules_are_remembered_and_others_refused() {
    let dir = scratch();
    ring::grow(&mut ring::open(&dir, manual().iavl_rules(IavlRules::V0)), 1);
    assert_eq!(Db::open(&dir, read_only()).unwrap().iavl_rules(), IavlRules::V0);
    assert_err!(Db::open(&dir, manual().iavl_rules(IavlRules::V1)), Error::InvalidOptions { .. });
}

#[test]
fn unreadable_newest_snapshot_falls_back_to_an_older_one_and_is_made_up() {
    let damages: [fn(&std::path::Path); 4] = [
        |snapshot| edit(snapshot.join("__metadata"), |bytes| bytes[20] ^= 1),
        |snapshot| edit(snapshot.join("ring/kvs"), |bytes| bytes.truncate(5)),
        |snapshot| fs::remove_dir_all(snapshot.join("ring")).unwrap(),
        |snapshot| fs::remove_dir_all(snapshot).unwrap(),
    ];
    for damage in damages {
        let dir = scratch();
        let mut db = ring::open(&dir, manual());
        ring::chain(&mut db, &[10, 20]);
        ring::grow(&mut db, 25);
        drop(db);
        damage(&snapshot_dir(&dir, 20));

        let mut db = ring::open(
            &dir,
            manual().background_snapshots(true).incremental_interval(10).keep_recent(0),
        );
        ring::check(&db.view(), 25);
        let problems = db.health().problems;
        assert!(
            matches!(problems[0], HealthProblem::FellBack { unreadable: 20, used: 10, .. }),
            "{problems:?}"
        );
        ring::grow(&mut db, 26);
        db.finish_snapshot().unwrap();
        assert_eq!((db.health().snapshot_version, db.health().problems), (26, vec![]));
        assert_verifies(&dir, db.app_hash());
    }
}

#[test]
fn fallback_that_cannot_reach_the_last_version_is_refused() {
    let (_unpacked, dir) = go_directory("cronos-chain");
    edit(&segments(&dir)[0], |log| log.truncate(log.len() / 2));
    edit(snapshot_dir(&dir, 50).join("bank/nodes"), Vec::clear);
    assert_err!(Db::open(&dir, manual()), Error::Corrupt { path, .. } if path.ends_with("bank/nodes"));
}

#[test]
fn health_names_damaged_older_snapshots() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::chain(&mut db, &[1, 2, 3]);
    ring::grow(&mut db, 4);
    db.snapshot(FULL).unwrap();
    drop(db);
    fs::remove_dir_all(snapshot_dir(&dir, 2).join("ring")).unwrap();
    edit(snapshot_dir(&dir, 2).join("incremental_metadata"), |bytes| bytes[8] ^= 1);
    let problems = Db::open(&dir, read_only()).unwrap().health().problems;
    assert!(
        matches!(
            problems[..],
            [
                HealthProblem::InvalidMetadata { version: 2, .. },
                HealthProblem::BrokenChain { version: 3, .. }
            ]
        ),
        "{problems:?}"
    );
}

#[test]
fn warm_up_finds_the_damage_that_opening_does_not_read() {
    let dir = scratch();
    ring::chain(&mut ring::open(&dir, manual()), &[10, 20]);
    edit(snapshot_dir(&dir, 20).join("ring/kvs"), |bytes| *bytes.last_mut().unwrap() ^= 1);
    assert!(Db::open(&dir, read_only()).unwrap().health().is_ok());

    let db = Db::open(&dir, read_only().warm_up(true)).unwrap();
    ring::check(&db.view(), 20);
    assert!(
        matches!(&db.health().problems[0], HealthProblem::FellBack { error, .. } if error.contains("ring/kvs"))
    );
}

#[test]
fn newer_format_is_refused_and_not_fallen_back_from() {
    let dir = scratch();
    ring::chain(&mut ring::open(&dir, manual()), &[1, 2]);
    for file in [
        snapshot_dir(&dir, 2).join("__metadata"),
        snapshot_dir(&dir, 2).join("ring/checksums"),
        dir.path().join("__control"),
        dir.path().join("__writer"),
    ] {
        let original = fs::read(&file).unwrap();
        edit(&file, |bytes| {
            bytes[4] = 2;
            bytes.truncate(bytes.len() - 4);
            bytes.extend(crc32fast::hash(bytes).to_le_bytes());
        });
        assert_err!(Db::open(&dir, manual()), Error::NewerFormat { path, found: 2, .. } if *path == file);
        fs::write(file, original).unwrap();
    }
}

#[test]
fn read_only_options_repair_nothing() {
    let dir = scratch();
    ring::chain(&mut ring::open(&dir, manual()), &[1]);
    fs::write(dir.path().join("__control"), "garbage").unwrap();
    let before = files(&dir);
    assert_err!(memiavl::repair(&dir, read_only()), Error::ReadOnly);
    assert_eq!(files(&dir), before);
}
