use std::{fs, io};

use memiavl::{
    Db, Error, HealthProblem, MergedSnapshot, Options,
    faults::{Operation, intercept},
};

use crate::{assert_err, support::*};

fn keeping(count: u32) -> Options {
    manual().keep_recent(count).log_segment_bytes(1).recent_versions(0)
}

#[test]
fn kept_snapshots_keep_their_bases_and_log() {
    let dir = scratch();
    let mut db = ring::open(&dir, keeping(1));
    ring::chain(&mut db, &[10, 20, 30, 40]);
    assert_eq!(snapshot_versions(&db), [10, 20, 30, 40]);
    assert_eq!((db.earliest_version().unwrap(), segments(&dir).len()), (30, 10));
    (30..=40).for_each(|version| ring::check(&db.view_at(version).unwrap(), version));

    ring::grow(&mut db, 50);
    db.snapshot(FULL).unwrap();
    assert_eq!(snapshot_versions(&db), [10, 20, 30, 40, 50]);
    ring::chain(&mut db, &[60]);
    assert_eq!(snapshot_versions(&db), [50, 60]);
    assert!(!snapshot_dir(&dir, 10).exists());
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn kept_versions_do_not_depend_on_how_many_snapshots_cover_them() {
    let dir = scratch();
    let mut db = ring::open(&dir, keeping(0).keep_versions(15));
    ring::chain(&mut db, &[10, 20, 30, 31, 32, 33, 34]);
    assert_eq!(db.earliest_version().unwrap(), 10);
    ring::chain(&mut db, &[35]);
    drop(db);

    let mut maintenance = Db::open(&dir, Options::default().inherit_settings(true)).unwrap();
    maintenance.prune().unwrap();
    assert_eq!(maintenance.earliest_version().unwrap(), 20);
    ring::check(&maintenance.view_at(20).unwrap(), 20);
}

#[test]
fn idle_store_keeps_only_itself_of_an_old_snapshot() {
    let dir = scratch();
    let mut db = ring::open(&dir, keeping(0).incremental_trees(["idle"]));
    ring::chain(&mut db, &[10, 20, 30]);
    assert_eq!(snapshot_versions(&db), [30]);
    assert_eq!(
        db.snapshot_manager()
            .trimmed_bases()
            .unwrap()
            .iter()
            .map(|base| base.version)
            .collect::<Vec<_>>(),
        [10]
    );
    assert!(
        snapshot_dir(&dir, 10).join("idle").exists()
            && !snapshot_dir(&dir, 10).join("ring").exists()
    );
    assert_err!(MergedSnapshot::open(snapshot_dir(&dir, 10)), Error::Trimmed { .. });
    drop(db);

    let mut db = ring::open(&dir, keeping(0));
    assert!(db.health().is_ok());
    assert_verifies(&dir, db.app_hash());
    db.snapshot(FULL).unwrap();
    assert!(!snapshot_dir(&dir, 10).exists());
}

#[test]
fn pin_lists_the_files_of_a_snapshot_and_keeps_them() {
    let (dir, copy) = (scratch(), scratch());
    let mut db = ring::open(&dir, keeping(0));
    ring::chain(&mut db, &[10, 20]);
    let pin = db.snapshot_manager().pin(25).unwrap();
    assert_eq!(pin.version(), 20);
    assert_err!(db.snapshot(FULL), Error::Pinned { version: 20, .. });
    ring::grow(&mut db, 30);
    db.snapshot(FULL).unwrap();
    ring::check(&db.view_at(25).unwrap(), 25);

    for file in pin.files().unwrap() {
        fs::create_dir_all(copy.path().join(&file).parent().unwrap()).unwrap();
        fs::copy(dir.path().join(&file), copy.path().join(&file)).unwrap();
    }
    assert_verifies(snapshot_dir(&copy, 20), db.view_at(20).unwrap().app_hash());

    drop(pin);
    let preview = db.prune_preview().unwrap();
    assert_eq!((&preview.dropped_snapshots[..], preview.dropped_log_segments), (&[10, 20][..], 9));
    assert_eq!(db.prune().unwrap(), preview);
    assert_eq!(snapshot_versions(&db), [30]);
}

#[test]
fn restart_between_switching_and_pruning_leaks_nothing() {
    let dir = scratch();
    let mut db = ring::open(&dir, keeping(0));
    ring::chain(&mut db, &[10]);
    ring::grow(&mut db, 20);
    let fault = intercept(&staging(&dir, 10), |_, operation, change| match operation {
        Operation::RenameFrom(_) => Err(io::Error::other("broken")),
        _ => change(),
    });
    db.snapshot(FULL).unwrap();
    assert!(matches!(db.health().problems[..], [HealthProblem::PruneFailed { .. }]));
    drop((db, fault));
    assert!(snapshot_dir(&dir, 10).exists());

    let mut db = ring::open(&dir, keeping(0));
    ring::grow(&mut db, 21);
    assert_eq!((snapshot_versions(&db), segments(&dir).len()), (vec![20], 1));
    assert!(!snapshot_dir(&dir, 10).exists());
}

#[test]
fn maintenance_uses_the_settings_of_the_last_writer_that_committed() {
    let dir = scratch();
    let maintenance = || Options::default().inherit_settings(true);
    let mut db = ring::open(&dir, keeping(3).incremental_interval(0));
    for version in 1..=4 {
        ring::grow(&mut db, version);
        db.snapshot(None).unwrap();
    }
    ring::grow(&mut db, 5);
    drop(db);

    let mut db = Db::open(&dir, maintenance()).unwrap();
    db.snapshot(None).unwrap();
    assert_eq!(snapshot_versions(&db), [2, 3, 4, 5]);
    drop(db);
    Db::open(&dir, maintenance().keep_recent(2)).unwrap().prune().unwrap();
    let db = Db::open(&dir, maintenance()).unwrap();
    assert_eq!(
        (snapshot_versions(&db), db.snapshot_manager().config().keep_recent),
        (vec![3, 4, 5], 3)
    );
}

#[test]
fn maintenance_prunes_nothing_where_nothing_is_remembered() {
    let (_unpacked, dir) = go_directory("cronos-chain");
    let mut db = Db::open(&dir, Options::default().inherit_settings(true)).unwrap();
    db.snapshot(FULL).unwrap();
    assert_eq!(snapshot_versions(&db), [0, 20, 50, 80]);
}
