//! Blocks reuse the memory of the nodes that they replace, and no reader may notice.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use memiavl::{Db, Version, View};

use crate::support::*;

const KEYS: u32 = 200;

/// Every fourth value is large.
fn value(key: u32, version: Version) -> Vec<u8> {
    version.to_le_bytes().repeat(if key.is_multiple_of(4) { 500 } else { 1 })
}

fn rewrite_all(db: &mut Db) {
    let version = db.version() + 1;
    commit(db, |block| {
        (0..KEYS).for_each(|key| block.set("a", key.to_be_bytes(), value(key, version)).unwrap())
    });
}

fn check(view: &View) {
    let expected = (0..KEYS).map(|key| (key.to_be_bytes().into(), value(key, view.version())));
    assert!(contents(*view.store("a").unwrap()) == expected.collect(), "{view:?}");
}

#[test]
fn replaced_nodes_and_large_values_are_freed_after_the_recent_versions() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"]).recent_versions(2)).unwrap();
    rewrite_all(&mut db);
    let one_block = db.health().memory_bytes;
    for _ in 0..500 {
        rewrite_all(&mut db);
        // Five versions, as much garbage again, and a huge page. Without reuse, 32 would wait.
        assert!(db.health().memory_bytes < 20 * one_block, "{:?}", db.health());
    }
}

#[test]
fn view_that_is_held_keeps_its_pairs_and_holds_up_no_reuse_for_long() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"]).threads(false)).unwrap();
    rewrite_all(&mut db);
    let (one_block, mut held) = (db.health().memory_bytes, Vec::new());
    for round in 0..600 {
        held.extend((round % 150 == 20).then(|| db.view()));
        rewrite_all(&mut db);
        // The nodes of 32 blocks may wait, and as much garbage again.
        assert!(db.health().memory_bytes < 80 * one_block, "{:?}", db.health());
    }
    held.iter().for_each(check);
}

#[test]
fn readers_beside_the_commits_see_whole_versions() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"]).recent_versions(0)).unwrap();
    rewrite_all(&mut db);
    let (reader, is_done) = (db.reader(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while !is_done.load(SeqCst) {
                    check(&reader.view());
                }
            });
        }
        (0..1000).for_each(|_| rewrite_all(&mut db));
        is_done.store(true, SeqCst);
    });
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn index_that_misleads_an_insert_is_an_error() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"])).unwrap();
    commit(&mut db, |block| ["b", "d"].iter().for_each(|key| block.set("a", key, "").unwrap()));
    db.snapshot(FULL).unwrap();
    db.close().unwrap();
    edit(snapshot_dir(&dir, 1).join("a/index"), |index| {
        *index.iter_mut().find(|byte| **byte == b'd').unwrap() = b'b';
    });
    let db = Db::open(&dir, manual()).unwrap();
    let mut block = db.fork();
    block.set("a", "c", "").unwrap();
    crate::assert_err!(block.app_hash(), memiavl::Error::Corrupt { .. });
}
