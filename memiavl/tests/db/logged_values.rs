//! Large values are read from the log's file, and no change to the log may reach their readers.
#![cfg(target_os = "linux")]

use std::{fs::File, io, os::unix::fs::FileExt, path::Path};

use memiavl::{
    Db, Error, SyncMode, Version, View,
    faults::{Operation, intercept},
};

use crate::{assert_err, support::*};

const VALUE_LEN: usize = 64 << 10;
/// Their values make up 1 MiB.
const KEYS: u8 = 16;

fn value(key: u8, version: Version) -> Vec<u8> {
    [key, version as u8].repeat(VALUE_LEN / 2)
}

/// Each store takes every other key, and a small pair after it.
fn rewrite(db: &mut Db, keys: u8) {
    let version = db.version() + 1;
    commit(db, |block| {
        for key in 0..keys {
            let store = ["a", "b"][usize::from(key % 2)];
            block.set(store, [key], value(key, version)).unwrap();
            block.set(store, [key, 0], "small").unwrap();
        }
    });
}

fn open_after(dir: &Path, blocks: Version) -> Db {
    let mut db = Db::open(dir, manual().stores(["a", "b"])).unwrap();
    (0..blocks).for_each(|_| rewrite(&mut db, KEYS));
    db
}

fn read(view: &View, key: u8) -> Result<Vec<u8>, Error> {
    Ok(view.store(["a", "b"][usize::from(key % 2)])?.get([key])?.unwrap().to_vec())
}

fn check(view: &View) {
    for key in 0..KEYS {
        assert!(read(view, key).unwrap() == value(key, view.version()), "{key} in {view:?}");
    }
}

/// As when the disk has other bytes than were written, and the kernel has dropped its own.
fn lose_part_of_last_value(db: &Path) {
    let segment = File::options().write(true).open(segments(db).pop().unwrap()).unwrap();
    segment.write_all_at(&[0xff; 100], segment.metadata().unwrap().len() - 1000).unwrap();
}

/// The history index maps a segment too, but only while it writes a run.
fn entry_maps(db: &mut Db, dir: &Path) -> usize {
    db.finish_history().unwrap();
    maps_of(dir.join("wal"))
}

#[test]
fn entry_is_mapped_from_1_mib_of_large_values_until_a_snapshot_has_them() {
    for sync in [SyncMode::EveryCommit, SyncMode::Background, SyncMode::Manual] {
        let dir = scratch();
        let options = manual().stores(["a", "b"]).sync(sync).recent_versions(0);
        let mut db = Db::open(&dir, options).unwrap();
        rewrite(&mut db, KEYS - 1);
        assert_eq!(entry_maps(&mut db, dir.path()), 0);
        rewrite(&mut db, KEYS);
        assert_eq!(entry_maps(&mut db, dir.path()), 1);
        check(&db.view());

        db.snapshot(FULL).unwrap();
        wait_until(|| maps_of(dir.path().join("wal")) == 0);
        check(&db.view());
        assert_verifies(&dir, db.app_hash());
    }
}

#[test]
fn entry_whose_values_are_all_replaced_is_unmapped() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a", "b"]).recent_versions(0)).unwrap();
    (0..30).for_each(|_| rewrite(&mut db, KEYS));
    assert!((1..=3).contains(&entry_maps(&mut db, dir.path())));
}

#[test]
fn view_keeps_its_values_through_a_rollback_and_the_blocks_that_take_their_place() {
    let dir = scratch();
    let mut db = open_after(dir.path(), 4);
    let held = [2, 3, 4].map(|version| db.view_at(version).unwrap());
    db.rollback(2).unwrap();
    held.iter().for_each(check);
    commit(&mut db, |block| block.set("a", "other", vec![9; 3 << 20]).unwrap());
    held.iter().for_each(check);
    assert_eq!(segments(&dir).len(), 1);
    assert_verifies(crash_copy(&dir), db.app_hash());
}

#[test]
fn view_that_outlives_its_handle_keeps_its_values_through_another_writers_rollback() {
    let dir = scratch();
    let held = open_after(dir.path(), 3).view();
    let db = Db::open(&dir, manual().rollback_to(1)).unwrap();
    check(&held);
    check(&db.view());
}

#[test]
fn view_keeps_its_values_through_a_rollback_into_an_earlier_segment() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a", "b"]).log_segment_bytes(2 << 20)).unwrap();
    (0..3).for_each(|_| rewrite(&mut db, KEYS));
    db.sync().unwrap();
    let held = db.view_at(2).unwrap();
    db.rollback(1).unwrap();
    (0..2).for_each(|_| _ = commit(&mut db, |block| block.set("a", "other", "branch").unwrap()));
    check(&held);
}

#[test]
fn rollback_on_a_full_disk_is_completed_once_nobody_maps_the_segment() {
    let dir = scratch();
    let mut db = open_after(dir.path(), 3);
    let _full = intercept(&dir.path().join("wal"), |_, operation, change| match operation {
        Operation::Append(_) => Err(io::Error::from_raw_os_error(libc::ENOSPC)),
        _ => change(),
    });
    assert_err!(db.rollback(1), Error::Io { .. });
    assert_eq!(segments(&dir).len(), 1);
    check(&db.view());
    drop(db);
    let db = Db::open(&dir, manual()).unwrap();
    assert_eq!(db.version(), 1);
    check(&db.view());
}

#[test]
fn snapshot_refuses_a_value_that_the_log_has_lost() {
    for kind in [FULL, INCREMENTAL] {
        let dir = scratch();
        let mut db = open_after(dir.path(), 1);
        db.snapshot(FULL).unwrap();
        rewrite(&mut db, KEYS);
        lose_part_of_last_value(dir.path());
        assert_err!(db.snapshot(kind), Error::Corrupt { path, .. } if *path == segments(&dir)[0]);
        assert_eq!(snapshot_versions(&db).pop(), Some(1));
    }
}

#[test]
fn after_a_failed_sync_a_lost_value_is_an_error_and_the_others_are_read() {
    let dir = scratch();
    let mut db = open_after(dir.path(), 2);
    let other_dir = scratch();
    let other = open_after(other_dir.path(), 2);
    let _failing = intercept(dir.path(), |_, operation, change| match operation {
        Operation::Sync => Err(io::Error::from_raw_os_error(libc::EIO)),
        _ => change(),
    });
    assert_err!(db.sync(), Error::Io { .. });
    check(&db.view());
    lose_part_of_last_value(dir.path());
    let view = db.view();
    assert_err!(read(&view, KEYS - 1), Error::Corrupt { path, .. } if *path == segments(&dir)[0]);
    assert!(view.store("b").unwrap().iter().any(|pair| pair.is_err()));
    assert!(read(&view, 0).unwrap() == value(0, 2));

    // Only a read that is not checked can miss this.
    lose_part_of_last_value(other_dir.path());
    assert!(read(&other.view(), KEYS - 1).is_ok(), "another database's reads are checked too");
}

/// Versions 1 and 2, 3 and 4, and 5 and 6 share a segment. Only version 1 sets the last key.
fn three_segments(dir: &Path) -> Db {
    let mut db = Db::open(dir, manual().stores(["a", "b"]).log_segment_bytes(2 << 20)).unwrap();
    rewrite(&mut db, KEYS + 1);
    (0..5).for_each(|_| rewrite(&mut db, KEYS));
    assert_eq!(segments(dir).len(), 3);
    db
}

fn lose_value_of_first_block(db: &Path, key: u8) {
    let (path, wanted) = (&segments(db)[0], value(key, 1));
    let start = std::fs::read(path).unwrap().windows(100).position(|it| *it == wanted[..100]);
    let segment = File::options().write(true).open(path).unwrap();
    segment.write_all_at(&[0xff; 100], start.unwrap() as u64).unwrap();
}

#[test]
fn replay_maps_the_segments_with_live_values_until_a_snapshot_has_them() {
    let dir = scratch();
    three_segments(dir.path()).close().unwrap();
    let mut db = Db::open(&dir, manual().recent_versions(0).history_index(false)).unwrap();
    assert_eq!([0, 1, 2].map(|nth| maps_of(&segments(&dir)[nth])), [1, 0, 0]);
    check(&db.view());
    db.snapshot(FULL).unwrap();
    wait_until(|| maps_of(dir.path().join("wal")) == 0);
    assert!(read(&db.view(), KEYS).unwrap() == value(KEYS, 1));
}

#[test]
fn reader_keeps_its_replayed_values_through_a_rollback_into_their_segment() {
    let dir = scratch();
    let mut db = three_segments(dir.path());
    commit(&mut db, |block| block.set("a", "begins", "a fourth segment").unwrap());
    let held = Db::open(&dir, read_only()).unwrap().view();
    db.rollback(5).unwrap();
    commit(&mut db, |block| block.set("a", "other", vec![9; 3 << 20]).unwrap());
    (0..KEYS).for_each(|key| assert!(read(&held, key).unwrap() == value(key, 6)));
}

#[test]
fn replay_makes_neither_recovery_nor_a_rollback_need_free_space() {
    let dir = scratch();
    let writer = three_segments(dir.path());
    let torn = crash_copy(&dir);
    drop(writer);
    edit(segments(&torn).pop().unwrap(), |bytes| bytes.extend([0xff; 3]));
    let _reader = Db::open(&torn, read_only()).unwrap();
    for (dir, options) in [(&torn, manual()), (&dir, manual().rollback_to(1))] {
        let _full = intercept(&dir.path().join("wal"), |_, operation, change| match operation {
            Operation::Append(_) => Err(io::Error::from_raw_os_error(libc::ENOSPC)),
            _ => change(),
        });
        check(&Db::open(dir, options).unwrap().view());
    }
}

#[test]
fn snapshot_refuses_a_replayed_value_that_the_log_has_lost() {
    let dir = scratch();
    three_segments(dir.path()).close().unwrap();
    let mut db = Db::open(&dir, manual()).unwrap();
    lose_value_of_first_block(dir.path(), KEYS);
    assert_err!(db.snapshot(FULL), Error::Corrupt { path, .. } if *path == segments(&dir)[0]);
}

#[test]
fn reader_checks_each_read_of_a_value_that_the_writer_has_not_synced() {
    let dir = scratch();
    let _writer = three_segments(dir.path());
    let view = Db::open(&dir, read_only()).unwrap().view();
    assert!(read(&view, KEYS).unwrap() == value(KEYS, 1));
    lose_value_of_first_block(dir.path(), KEYS);
    assert_err!(read(&view, KEYS), Error::Corrupt { path, .. } if *path == segments(&dir)[0]);
}
