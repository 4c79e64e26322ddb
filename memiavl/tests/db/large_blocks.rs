//! Blocks that are large for their store, for an arena, or for one write to the log.

use std::io;

use memiavl::{
    BlockReader, Db, Error, Fork,
    faults::{Operation, intercept},
};

use crate::{assert_err, support::*};

#[test]
fn sorted_inserts_that_rotate_every_level_take_the_memory_of_one_pass() {
    const KEYS: u32 = 40_000;
    let memory_after = |writes_of_a_batch: u32| {
        let dir = scratch();
        let mut db = Db::open(&dir, manual().stores(["a"])).unwrap();
        let set = |block: &mut Fork, key: u32| block.set("a", key.to_be_bytes(), "").unwrap();
        commit(&mut db, |block| (0..KEYS).for_each(|key| set(block, 5 * key)));
        let app_hash = commit(&mut db, |block| {
            for (count, key) in (1..).zip((0..5 * KEYS).filter(|key| key % 5 > 0)) {
                set(block, key);
                if count % writes_of_a_batch == 0 {
                    // A read applies the writes before it.
                    block.store("a").unwrap().get([0]).unwrap();
                }
            }
        });
        (app_hash, db.health().memory_bytes)
    };
    let (in_order, at_once) = (memory_after(100), memory_after(u32::MAX));
    assert_eq!(at_once.0, in_order.0);
    assert!(at_once.1 < 2 * in_order.1, "{} and {} bytes", at_once.1, in_order.1);
}

#[test]
fn store_outgrows_an_arena_and_a_window_of_the_replay() {
    // Ten blocks overfill the 256 MiB of an arena. The next, of more than 32 MiB, keeps its layer.
    let blocks = [29_000; 10].into_iter().chain([34_000, 100]);
    let value = |key: u32| key.to_le_bytes().repeat(225);
    let key_of = |number: u32| [&number.to_be_bytes()[..], &[0; 50]].concat();
    let check = |db: &Db, count: u32| {
        let view = db.view();
        let store = view.store("a").unwrap();
        assert_eq!(store.len(), u64::from(count));
        for (number, pair) in (0..).zip(store.iter()) {
            assert!(pair.unwrap() == (&key_of(number)[..], &value(number)[..]), "{number}");
        }
    };
    let dir = scratch();
    let (mut db, mut count) = (Db::open(&dir, manual().stores(["a"])).unwrap(), 0);
    for added in blocks {
        commit(&mut db, |block| {
            // Each block also replaces nodes of all blocks before it.
            for number in (0..count).step_by(1000).chain(count..count + added) {
                block.set("a", key_of(number), value(number)).unwrap();
            }
        });
        count += added;
    }
    check(&db, count);
    let app_hash = db.app_hash();
    db.close().unwrap();

    let db = Db::open(&dir, manual()).unwrap();
    assert_eq!(db.app_hash(), app_hash);
    check(&db, count);
}

#[test]
fn block_reader_follows_an_initial_version_that_is_set_after_a_refused_genesis() {
    let dir = scratch();
    Db::open(&dir, manual().stores(["a"])).unwrap().close().unwrap();
    // The first commit records the new setting, once it is hashed.
    let mut db = Db::open(&dir, manual().stores(["a"]).keep_recent(5)).unwrap();
    let limit = intercept(dir.path(), |path, operation, change| match operation {
        Operation::Create if path.ends_with("__control-tmp") => {
            Err(io::Error::from_raw_os_error(libc::EMFILE))
        }
        _ => change(),
    });
    let mut genesis = db.fork();
    genesis.set("a", "key", vec![7; 200 << 10]).unwrap();
    assert_err!(db.commit(genesis), Error::Io { .. });
    drop(limit);

    let mut blocks = BlockReader::open(&dir, None).unwrap();
    db.set_initial_version(100).unwrap();
    commit(&mut db, |block| block.set("a", "key", "value").unwrap());
    assert_eq!(blocks.next_block().unwrap().map(|block| block.version), Some(100));
}
