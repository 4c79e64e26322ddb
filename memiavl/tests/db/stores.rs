use memiavl::{Db, Error, Hash, MAX_KEY_LEN};

use crate::{assert_err, support::*};

#[test]
fn names_that_could_escape_or_collide_are_refused() {
    let dir = scratch();
    let db = Db::open(&dir, manual().stores(["bank"])).unwrap();
    let long = "x".repeat(256);
    let names = [
        "",
        ".",
        "..",
        "../x",
        "a/b",
        "a\\b",
        "/etc",
        "a\0b",
        "a\nb",
        "é",
        "._x",
        "__metadata",
        "incremental_metadata",
        "lost+found",
        "BANK",
        &long,
    ];
    for name in names {
        assert_err!(db.fork().add_store(name), Error::InvalidStoreName { .. });
        assert_err!(
            Db::open(scratch(), manual().stores(["bank", name])),
            Error::InvalidStoreName { .. }
        );
        let mut block = db.fork();
        block.add_store("acc").unwrap();
        assert_err!(block.rename_store("acc", name), Error::InvalidStoreName { .. });
    }
    assert_err!(db.fork().add_store("bank"), Error::StoreExists { .. });
}

#[test]
fn stores_may_be_named_like_files_within_a_store() {
    let dir = scratch();
    let names =
        ["manifest", "metadata", "index", "checksums", "current", "a-tmp", "08-wasm", "with space"];
    let mut db = Db::open(&dir, manual().stores(names).keep_recent(0)).unwrap();
    for _ in 0..3 {
        commit(&mut db, |block| names.iter().for_each(|name| block.set(name, "k", "v").unwrap()));
        db.snapshot(INCREMENTAL).unwrap();
    }
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn refused_call_leaves_the_block_usable_and_unchanged() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["acc", "bank"])).unwrap();
    let mut block = db.fork();
    assert_err!(block.rename_store("acc", "bank"), Error::StoreExists { .. });
    assert_err!(block.rename_store("", "gov"), Error::UnknownStore { .. });
    assert_err!(block.delete_store("gov"), Error::UnknownStore { .. });
    assert_err!(block.set("gov", "k", "v"), Error::UnknownStore { known, .. } if known == &["acc", "bank"]);
    assert_err!(block.set("bank", vec![0; MAX_KEY_LEN + 1], "v"), Error::Limit { .. });
    assert_eq!(block.app_hash().unwrap(), db.fork().app_hash().unwrap());

    block.set("bank", vec![0; MAX_KEY_LEN], "v").unwrap();
    assert_err!(block.add_store("gov"), Error::UpgradeAfterEdit);
    assert_err!(block.fork().unwrap().delete_store("acc"), Error::UpgradeAfterEdit);
    let app_hash = db.commit(block).unwrap().app_hash;
    assert_verifies(&dir, app_hash);
}

#[test]
fn reading_the_hash_changes_nothing_also_in_a_stores_first_block() {
    let hashes = [false, true].map(|peek| {
        let dir = scratch();
        let mut db = Db::open(&dir, manual().initial_version(700)).unwrap();
        ["a", "b"].map(|store| {
            let mut block = db.fork();
            block.add_store(store).unwrap();
            for key in 0..40u8 {
                block.set(store, [key % 25], [key]).unwrap();
                if peek {
                    assert_eq!(block.app_hash().unwrap(), block.app_hash().unwrap());
                }
            }
            let proposed = peek.then(|| block.app_hash().unwrap());
            let commit = db.commit(block).unwrap();
            assert!(proposed.is_none_or(|proposed| proposed == commit.app_hash));
            (commit.version, commit.app_hash)
        })
    });
    assert_eq!(hashes[0], hashes[1]);
    assert_eq!(hashes[0].map(|(version, _)| version), [700, 701]);
}

#[test]
fn initial_version_can_change_until_the_first_commit() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().initial_version(5)).unwrap();
    assert_eq!((db.version(), db.app_hash()), (0, Hash::EMPTY));
    let early = db.fork();
    db.set_initial_version(9).unwrap();
    assert_err!(db.commit(early), Error::StaleFork);
    assert_eq!(db.commit(db.fork()).unwrap().version, 9);
    assert_err!(db.set_initial_version(1), Error::InvalidOptions { .. });
    drop(db);
    let db = Db::open(&dir, manual().initial_version(1)).unwrap();
    assert_eq!((db.version(), db.earliest_version().unwrap()), (9, 9));
}

#[test]
fn commit_refuses_at_the_last_version() {
    let (dir, copy) = (scratch(), scratch());
    let mut db = Db::open(&dir, manual().stores(["a"]).initial_version(u32::MAX - 1)).unwrap();
    for _ in 0..2 {
        commit(&mut db, |block| block.set("a", "k", "v").unwrap());
        db.snapshot(INCREMENTAL).unwrap();
    }
    assert_err!(db.commit(db.fork()), Error::Limit { .. });
    let app_hash = db.app_hash();
    drop(db);
    memiavl::restore(&dir, &copy, Some(app_hash), manual()).unwrap();
    for dir in [dir, copy] {
        let mut db = Db::open(&dir, manual()).unwrap();
        assert_err!(db.commit(db.fork()), Error::Limit { .. });
        assert_verifies(&dir, app_hash);
    }
}
