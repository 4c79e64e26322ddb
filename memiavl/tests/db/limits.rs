//! The largest inputs, and the edges of packed fields, through every form that a tree is stored in.

use std::fs;

use memiavl::{Db, Error, MAX_KEY_LEN, MAX_VALUE_LEN, Options, SnapshotKind};

use crate::{assert_err, support::*};

/// Checks the state as it is replayed from the log, then in each of these kinds of snapshot.
fn in_each_form(mut db: Db, dir: &tempfile::TempDir, kinds: &[SnapshotKind], check: impl Fn(&Db)) {
    let app_hash = db.app_hash();
    check(&db);
    for kind in [None].into_iter().chain(kinds.iter().copied().map(Some)) {
        if kind.is_some() {
            assert_eq!(Some(db.snapshot(kind).unwrap().kind), kind);
        }
        db.close().unwrap();
        assert_verifies(dir, app_hash);
        db = Db::open(dir, manual()).unwrap();
        assert_eq!(db.app_hash(), app_hash);
        check(&db);
    }
}

const BOTH: [SnapshotKind; 2] = [SnapshotKind::Incremental, SnapshotKind::Full];

/// With a base for a delta to stand on.
fn with_base(dir: &tempfile::TempDir, store: &str) -> Db {
    let mut db = Db::open(dir, manual().stores([store])).unwrap();
    commit(&mut db, |block| block.set(store, "base", "base").unwrap());
    db.snapshot(FULL).unwrap();
    db
}

#[test]
fn longest_keys_in_the_store_of_the_longest_name_survive_every_form() {
    let (dir, name) = (scratch(), "n".repeat(255));
    let key = |last: u8| [vec![b'k'; MAX_KEY_LEN - 1], vec![last]].concat();
    let mut db = with_base(&dir, &name);
    commit(&mut db, |block| {
        assert_err!(block.add_store(&"n".repeat(256)), Error::InvalidStoreName { .. });
        (1..4).for_each(|last| block.set(&name, key(last), [last]).unwrap());
        block.remove(&name, key(2)).unwrap();
        let longer = vec![b'k'; MAX_KEY_LEN + 1];
        assert_err!(block.set(&name, &longer, ""), Error::Limit { max: 131_071, .. });
        assert_err!(block.remove(&name, &longer), Error::Limit { max: 131_071, .. });
    });
    let check = |db: &Db| {
        let view = db.view();
        let found = [1, 2, 3].map(|last| view.store(&name).unwrap().get(key(last)).unwrap());
        assert_eq!(found, [Some(&[1][..]), None, Some(&[3][..])]);
    };
    in_each_form(db, &dir, &BOTH, check);
    let copy = scratch();
    memiavl::restore(&dir, &copy, None, Options::default()).unwrap();
    check(&Db::open(&copy, manual()).unwrap());
}

#[test]
fn too_long_a_value_is_refused_and_the_block_goes_on() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["s"])).unwrap();
    commit(&mut db, |block| {
        // Never touched, so it takes no memory.
        let value = vec![0; MAX_VALUE_LEN + 1];
        assert_err!(block.set("s", "long", value), Error::Limit { max: 2_147_483_647, .. });
        block.set("s", "short", "v").unwrap();
    });
    assert_eq!(contents(*db.view().store("s").unwrap()), Map::from([("short".into(), "v".into())]));
}

/// With two of them, the pairs that follow also lie past 4 GiB.
#[test]
#[ignore = "takes gigabytes; `make torture` runs it"]
fn limit_longest_values_survive_every_form() {
    let (dir, mut value) = (scratch(), vec![0; MAX_VALUE_LEN]);
    (value[0], value[MAX_VALUE_LEN - 1]) = (1, 2);
    let mut db = with_base(&dir, "s");
    commit(&mut db, |block| block.set("s", "long 1", &value).unwrap());
    commit(&mut db, |block| block.set("s", "long 2", &value).unwrap());
    commit(&mut db, |block| block.set("s", "short", "v").unwrap());
    in_each_form(db, &dir, &BOTH, |db| {
        let view = db.view();
        let get = |key: &str| view.store("s").unwrap().get(key).unwrap().unwrap();
        assert!(get("long 1") == value && get("long 2") == value && get("short") == b"v");
    });
}

#[test]
fn keys_are_told_apart_on_both_sides_of_a_probes_reach() {
    let key =
        |shared: usize, last: u8| [vec![shared.to_le_bytes()[0]; shared], vec![last]].concat();
    let all = || (246..=262).flat_map(|shared| (0..16).map(move |last| (shared, last)));
    let dir = scratch();
    let mut db = with_base(&dir, "s");
    commit(&mut db, |block| {
        for (shared, last) in all().filter(|(_, last)| last % 2 == 1) {
            block.set("s", key(shared, last), [last]).unwrap();
        }
    });
    in_each_form(db, &dir, &BOTH, |db| {
        let view = db.view();
        let store = view.store("s").unwrap();
        for (shared, last) in all() {
            let (mut key, value) = (key(shared, last), [last]);
            assert_eq!(store.get(&key).unwrap(), (last % 2 == 1).then_some(&value[..]), "{shared}");
            // It differs only where a probe may skip.
            key[200] ^= 1;
            assert_eq!(store.get(&key).unwrap(), None, "{shared}");
        }
    });
}

#[test]
fn keys_are_found_below_the_largest_shortcut_and_below_a_branch_without_one() {
    for right_size in [(1 << 15) - 1, 1 << 15] {
        let (dir, count) = (scratch(), (1_u32 << 15) + right_size);
        let mut db = Db::open(&dir, manual().stores(["s"])).unwrap();
        let key = |number: u32| (2 * number).to_be_bytes();
        commit(&mut db, |block| {
            (0..count).for_each(|at| block.set("s", key(at), key(at)).unwrap())
        });
        db.snapshot(FULL).unwrap();
        let index = fs::read(snapshot_dir(&dir, 1).join("s/index")).unwrap();
        let of_root = u64::from_le_bytes(*index.last_chunk().unwrap());
        assert_eq!(of_root & 0xffff, if right_size < 1 << 15 { right_size.into() } else { 0 });
        in_each_form(db, &dir, &[], |db| {
            let view = db.view();
            let store = view.store("s").unwrap();
            for at in 0..count {
                assert_eq!(store.get(key(at)).unwrap(), Some(&key(at)[..]));
                assert_eq!(store.get((2 * at + 1).to_be_bytes()).unwrap(), None);
            }
        });
    }
}

#[test]
fn entries_on_both_sides_of_the_log_readers_buffer_are_passed_over() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["s"])).unwrap();
    // Each entry is one byte longer than the last, and its value is less than 128 bytes shorter.
    for len in (64 << 10) - 128..=(64 << 10) + 1 {
        commit(&mut db, |block| block.set("s", "key", vec![7; len]).unwrap());
    }
    db.snapshot(FULL).unwrap();
    commit(&mut db, |block| block.set("s", "key", "last").unwrap());
    assert_eq!(segments(&dir).len(), 1);
    in_each_form(db, &dir, &[], |db| {
        assert_eq!(db.view().store("s").unwrap().get("key").unwrap(), Some(&b"last"[..]));
    });
}
