//! What keeps an archive's costs level as it grows.

use std::fs;

use memiavl::{Db, HealthProblem, MergedSnapshot, Options, Version};

use crate::{
    archive::{archive, check_versions, checkpoints, options},
    support::{ring::grow_with_snapshots as grow, *},
};

fn on_disk(dir: &std::path::Path) -> Vec<Version> {
    let version = |name: &str| name.strip_prefix("snapshot-")?.parse().ok();
    entries(dir).iter().filter_map(|path| version(path.file_name()?.to_str()?)).collect()
}

#[test]
fn checkpoint_stands_on_the_last_one_and_the_snapshots_between_them_go() {
    let dir = scratch();
    let mut db = ring::open(&dir, options().archive(true).checkpoint_interval(20).keep_recent(0));
    ring::chain(&mut db, &Vec::from_iter((5..=70).step_by(5)));
    assert_eq!(checkpoints(&db), [0, 5, 20, 40, 60]);
    assert_eq!(on_disk(dir.path()), [0, 5, 20, 40, 60, 65, 70]);
    let checkpoint = MergedSnapshot::open(snapshot_dir(&dir, 60)).unwrap();
    assert_eq!(checkpoint.incremental_metadata().unwrap().base_version, 40);
    check_versions(&db, 1..=70);
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn neither_opening_nor_any_prune_but_the_first_reads_an_old_checkpoint() {
    let dir = scratch();
    let mut db = archive(&dir, 175);
    edit(snapshot_dir(&dir, 80).join("__metadata"), |bytes| bytes.truncate(7));
    grow(&mut db, 215);
    assert_eq!(on_disk(dir.path()), [0, 10, 40, 80, 120, 160, 200, 210]);
    let check = |db: Db| {
        check_versions(&db, (1..80).chain(120..=215));
        assert_eq!(db.health().problems, []);
        check_versions(&db, 80..120);
        let problems = db.health().problems;
        assert!(matches!(problems[..], [HealthProblem::InvalidMetadata { version: 80, .. }]));
        assert_eq!(snapshot_versions(&db), [0, 10, 40, 120, 160, 200, 210]);
    };
    check(db);
    [options(), read_only()].into_iter().for_each(|it| check(Db::open(&dir, it).unwrap()));
}

#[test]
fn old_checkpoint_without_its_base_costs_no_version() {
    let dir = scratch();
    let options = options().archive(true).checkpoint_interval(20);
    grow(&mut ring::open(&dir, options.clone()), 175);
    fs::remove_dir_all(snapshot_dir(&dir, 40).join("ring")).unwrap();
    check_versions(&ring::open(&dir, options), 1..=175);
}

#[test]
fn more_checkpoints_than_stay_in_memory_can_be_read_and_pinned() {
    let dir = scratch();
    let _skip = skip_syncs(dir.path());
    let mut db = ring::open(&dir, options().archive(true).checkpoint_interval(1));
    for version in 1..=140 {
        ring::grow(&mut db, version);
        db.snapshot(FULL).unwrap();
    }
    let pin = db.snapshot_manager().pin(3).unwrap();
    check_versions(&db, (1..=140).chain(1..=140));
    assert_eq!((pin.version(), db.snapshot_manager().pin(77).unwrap().version()), (3, 77));
    assert!(db.rollback(2).is_err());
}

#[test]
fn pruning_goes_on_after_a_rollback_into_the_old_checkpoints() {
    for reopens in [false, true] {
        let dir = scratch();
        let mut db = archive(&dir, 175);
        if reopens {
            drop(db);
            db = Db::open(&dir, options().rollback_to(45)).unwrap();
        }
        db.rollback(45).unwrap();
        grow(&mut db, 175);
        assert_eq!(on_disk(dir.path()), [0, 10, 40, 80, 120, 160, 170]);
        check_versions(&db, 1..=175);
    }
}

#[test]
fn pinned_snapshot_is_pruned_however_long_it_was_held() {
    let dir = scratch();
    let mut db = archive(&dir, 55);
    let pin = db.snapshot_manager().pin(55).unwrap();
    grow(&mut db, 175);
    assert!(on_disk(dir.path()).contains(&50));
    drop((pin, db));
    Db::open(&dir, Options::default().inherit_settings(true)).unwrap().prune().unwrap();
    assert_eq!(on_disk(dir.path()), [0, 10, 40, 80, 120, 160, 170]);
}
