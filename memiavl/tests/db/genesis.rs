//! A first block that goes straight into a snapshot.

use memiavl::{BlockReader, Db, Error, IavlRules, Options, Version};

use crate::{assert_err, support::*};

fn pairs(count: u32) -> impl Iterator<Item = ([u8; 4], Vec<u8>)> {
    (0..count).map(|key| ((key * 3).to_be_bytes(), vec![key as u8; key as usize % 40]))
}

/// Store `n` has `n` keys.
const SIZES: [u32; 12] = [0, 1, 2, 3, 4, 5, 6, 7, 12, 13, 1000, 70_000];

fn load(db: &mut Db, version: Version) {
    let mut genesis = db.genesis().unwrap();
    for size in SIZES {
        genesis.add_store(&size.to_string()).unwrap();
        pairs(size).for_each(|(key, value)| genesis.set(&size.to_string(), key, value).unwrap());
    }
    let commit = genesis.commit(version, |view| view.version() == version).unwrap().unwrap();
    assert_eq!((commit.version, commit.app_hash), (db.version(), db.app_hash()));
}

fn go_on(db: &mut Db) -> memiavl::Hash {
    commit(db, |block| {
        SIZES.iter().for_each(|size| block.set(&size.to_string(), [0; 3], "x").unwrap())
    })
}

#[test]
fn genesis_has_the_hashes_files_and_log_entry_of_a_fork() {
    for (rules, version) in [(IavlRules::V1, 1), (IavlRules::V1, 500), (IavlRules::V0, 500)] {
        let (dirs, options) =
            ([scratch(), scratch()], manual().iavl_rules(rules).stores(["first"]));
        let mut forked = Db::open(&dirs[0], options.clone().initial_version(version)).unwrap();
        commit(&mut forked, |block| {
            SIZES.iter().for_each(|size| block.add_store(&size.to_string()).unwrap());
            for size in SIZES {
                pairs(size)
                    .for_each(|(key, value)| block.set(&size.to_string(), key, value).unwrap());
            }
        });
        forked.snapshot(FULL).unwrap();
        let mut db = Db::open(&dirs[1], options).unwrap();
        load(&mut db, version);

        let [expected, written] = dirs.each_ref().map(|dir| files(snapshot_dir(dir, version)));
        assert!(expected == written);
        let [expected, logged] = dirs.each_ref().map(|dir| {
            let mut log = BlockReader::open(dir, Some(version)).unwrap();
            format!("{:?}", log.next_block().unwrap().unwrap())
        });
        assert!(expected == logged);
        assert_eq!((db.initial_version(), db.health().memory_bytes), (version, 0));
        assert_eq!(go_on(&mut db), go_on(&mut forked));
        db.close().unwrap();
        assert_verifies(&dirs[1], forked.app_hash());
    }
}

#[test]
fn genesis_gets_an_entry_up_to_the_memory_budget_and_none_past_it() {
    let load = |budget| {
        let dir = scratch();
        let mut db = Db::open(&dir, manual().memory_budget(budget)).unwrap();
        load(&mut db, 7);
        let (logged, next) = (db.initial_version() == 7, go_on(&mut db));
        let first = BlockReader::open(&dir, None).unwrap().next_block().unwrap().unwrap().version;
        assert_eq!(first, 7);
        assert_eq!(db.rollback(7).unwrap().version, 7);
        assert_eq!(go_on(&mut db), next);
        let copy = crash_copy(&dir);
        assert_eq!(Db::open(&copy, manual()).unwrap().app_hash(), next);
        assert_verifies(&copy, next);
        (logged, next, std::fs::metadata(&segments(&dir)[0]).unwrap().len())
    };
    let (logged, app_hash, log_len) = load(0);
    assert!(logged);
    for (budget, is_logged) in [(log_len, true), (log_len - 1000, false)] {
        let (logged, next, _) = load(budget);
        assert_eq!((logged, next), (is_logged, app_hash));
    }
}

/// The versions of the blocks, whose app hashes a replica must reach.
fn replicate(dir: &std::path::Path, from: Option<Version>, options: Options) -> Vec<Version> {
    let (replica, mut blocks) = (scratch(), BlockReader::open(dir, from).unwrap());
    let mut db = Db::open(&replica, options).unwrap();
    let apply = |block: memiavl::LoggedBlock| {
        if db.version() == 0 {
            db.set_initial_version(block.version).unwrap();
        }
        let app_hash = commit(&mut db, |fork| {
            for upgrade in &block.upgrades {
                let memiavl::Upgrade::Add { name } = upgrade else { panic!("{upgrade:?}") };
                fork.add_store(name).unwrap();
            }
            for (store, changes) in block.changes() {
                changes.for_each(|(key, value)| fork.set(store, key, value.unwrap()).unwrap());
            }
        });
        assert_eq!(Some(app_hash), block.app_hash);
        block.version
    };
    std::iter::from_fn(|| blocks.next_block().unwrap()).map(apply).collect()
}

#[test]
fn genesis_without_an_entry_is_given_from_its_snapshot() {
    for (rules, version) in [(IavlRules::V1, 1), (IavlRules::V1, 500), (IavlRules::V0, 500)] {
        let (dir, copy, options) = (scratch(), scratch(), manual().iavl_rules(rules));
        let mut db = Db::open(&dir, options.clone().memory_budget(100_000).archive(true)).unwrap();
        load(&mut db, version);
        go_on(&mut db);
        memiavl::restore(&dir, &copy, None, manual().archive(true)).unwrap();
        for (dir, from) in [(&dir, None), (&copy, Some(version))] {
            assert_eq!(replicate(dir.path(), from, options.clone()), [version, version + 1]);
        }
        edit(snapshot_dir(&copy, version).join("1000/kvs"), |bytes| {
            *bytes.last_mut().unwrap() ^= 1
        });
        assert_err!(BlockReader::open(&copy, None), Error::Corrupt { .. });
    }
}

#[test]
fn restored_state_passes_for_a_genesis_only_if_it_is_one() {
    let first_block = |version, keys: &[u32]| {
        let (dir, copy) = (scratch(), scratch());
        let mut db = Db::open(&dir, manual().stores(["s"]).initial_version(version)).unwrap();
        commit(&mut db, |block| {
            keys.iter().for_each(|key| block.set("s", key.to_be_bytes(), "v").unwrap())
        });
        memiavl::restore(&dir, &copy, None, manual()).unwrap();
        BlockReader::open(&copy, None).unwrap().next_block().unwrap().map(|block| block.version)
    };
    let sorted = Vec::from_iter(0..1024);
    assert_eq!([first_block(1, &sorted[..3]), first_block(9, &sorted)], [Some(1), Some(9)]);
    assert_eq!([first_block(1, &[2, 1, 0]), first_block(9, &sorted[1..])], [None, None]);
}

#[test]
fn genesis_that_is_refused_or_dropped_leaves_an_empty_database() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"])).unwrap();
    let empty = entries(&dir);
    for is_dropped in [true, false] {
        let mut genesis = db.genesis().unwrap();
        genesis.set("a", "k", "1").unwrap();
        assert_err!(genesis.set("a", "k", "2"), Error::InvalidOptions { .. });
        assert_err!(genesis.set("a", "j", "2"), Error::InvalidOptions { .. });
        assert_err!(genesis.set("b", "l", "2"), Error::UnknownStore { .. });
        assert_err!(
            genesis.set("a", vec![b'z'; memiavl::MAX_KEY_LEN + 1], ""),
            Error::Limit { .. }
        );
        assert!(genesis.add_store("A").is_err() && genesis.add_store("../b").is_err());
        genesis.set("a", "l", "").unwrap();
        if is_dropped {
            drop(genesis);
        } else {
            let refuse = |view: &memiavl::View| contents(*view.store("a").unwrap()).len() != 2;
            assert_eq!(genesis.commit(1, refuse).unwrap(), None);
        }
        assert_eq!((db.version(), entries(&dir)), (0, empty.clone()));
    }
    commit(&mut db, |block| block.set("a", "k", "1").unwrap());
    assert_err!(db.genesis(), Error::InvalidOptions { .. });
    let mut reader = Db::open(&dir, Options::default().read_only(true)).unwrap();
    assert_err!(reader.genesis(), Error::ReadOnly);
}
