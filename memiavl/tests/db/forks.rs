use std::thread;

use memiavl::{Db, Error};

use crate::{assert_err, support::*};

#[test]
fn forks_on_threads_have_their_own_hashes_and_only_one_commits() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::grow(&mut db, 5);
    let threads: Vec<_> = (0..3u8)
        .map(|proposer| {
            let reader = db.reader();
            thread::spawn(move || {
                let mut fork = reader.view().fork();
                fork.set("ring", "proposer", [proposer]).unwrap();
                (fork.app_hash().unwrap(), fork)
            })
        })
        .collect();
    let mut proposals: Vec<_> = threads.into_iter().map(|thread| thread.join().unwrap()).collect();
    assert!(proposals[0].0 != proposals[1].0 && proposals[1].0 != proposals[2].0);
    ring::check(&db.view(), 5);

    let (proposed, winner) = proposals.remove(1);
    assert_eq!(db.commit(winner).unwrap().app_hash, proposed);
    for (proposed, mut loser) in proposals {
        assert_eq!(loser.app_hash().unwrap(), proposed);
        assert_err!(db.commit(loser), Error::StaleFork);
    }
    assert_eq!(db.view().store("ring").unwrap().get("proposer").unwrap(), Some(&[1][..]));
}

#[test]
fn large_value_stays_where_the_fork_put_it() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().threads(false));
    let mut block = ring::block(&db);
    let mut transaction = block.fork().unwrap();
    transaction.set("ring", "k", [7; 1024]).unwrap();
    let address = transaction.store("ring").unwrap().get("k").unwrap().unwrap().as_ptr();
    block.merge(transaction).unwrap();
    db.commit(block).unwrap();
    // Far enough for several compactions.
    for version in [1, 5000] {
        ring::grow(&mut db, version);
        assert_eq!(db.view().store("ring").unwrap().get("k").unwrap().unwrap().as_ptr(), address);
    }
}

#[test]
fn merged_writes_replay_in_their_order() {
    let (dir, flat) = (scratch(), scratch());
    let (mut db, mut flat_db) = (ring::open(&dir, manual()), ring::open(&flat, manual()));
    // Deeper than the layers that nested forks may stack.
    let mut forks = vec![db.fork()];
    for depth in 0..200u8 {
        let parent = forks.last_mut().unwrap();
        parent.set("ring", [depth % 50], [depth]).unwrap();
        parent.remove("ring", [depth / 3]).unwrap();
        let child = parent.fork().unwrap();
        forks.push(child);
    }
    let innermost = forks.last_mut().unwrap().app_hash().unwrap();
    let block = forks
        .into_iter()
        .rev()
        .reduce(|child, mut parent| parent.merge(child).map(|()| parent).unwrap());
    assert_eq!(db.commit(block.unwrap()).unwrap().app_hash, innermost);

    let in_one = commit(&mut flat_db, |block| {
        for depth in 0..200u8 {
            block.set("ring", [depth % 50], [depth]).unwrap();
            block.remove("ring", [depth / 3]).unwrap();
        }
    });
    drop(db);
    assert_eq!((Db::open(&dir, manual()).unwrap().app_hash(), in_one), (innermost, innermost));
}

#[test]
fn stale_and_foreign_children_do_not_merge() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    let mut block = db.fork();
    block.set("ring", "k", "parent").unwrap();
    let [mut first, mut second, reading] = [(); 3].map(|()| block.fork().unwrap());
    first.set("ring", "k", "first").unwrap();
    second.set("ring", "k", "second").unwrap();
    assert_eq!(block.store("ring").unwrap().get("k").unwrap(), Some(&b"parent"[..]));

    block.merge(reading).unwrap();
    block.merge(first).unwrap();
    assert_eq!(second.store("ring").unwrap().get("k").unwrap(), Some(&b"second"[..]));
    assert_err!(block.merge(second), Error::StaleFork);
    assert_err!(block.merge(db.fork()), Error::StaleFork);
    assert_err!(db.fork().merge(block.fork().unwrap()), Error::StaleFork);
    assert_err!(db.commit(block.fork().unwrap()), Error::NestedFork);
    assert_eq!(block.store("ring").unwrap().get("k").unwrap(), Some(&b"first"[..]));
}

#[test]
fn fork_held_across_a_rebase_commits_onto_the_new_snapshot() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().keep_recent(0));
    for (version, kind) in [(20, FULL), (40, INCREMENTAL), (60, FULL)] {
        ring::grow(&mut db, version);
        let mut held = ring::block(&db);
        let (proposed, in_memory) = (held.app_hash().unwrap(), db.health().memory_bytes);
        db.snapshot(kind).unwrap();
        assert_eq!(db.commit(held).unwrap().app_hash, proposed);
        assert!(db.health().memory_bytes < in_memory / 5, "the old layers came back");
        ring::check(&db.view(), version + 1);
    }
    db.snapshot(INCREMENTAL).unwrap();
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn fork_held_across_a_rollback_is_stale_at_the_same_version() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::grow(&mut db, 5);
    let mut held = ring::block(&db);
    db.rollback(4).unwrap();
    commit(&mut db, |block| block.set("ring", "other", "branch").unwrap());
    assert_eq!(held.version().unwrap(), db.fork().version().unwrap());
    assert_eq!(contents(held.store("ring").unwrap()), ring::expected(6));
    assert_err!(db.commit(held), Error::StaleFork);
    assert_err!(db.commit(db.view_at(4).unwrap().fork()), Error::StaleFork);
}

/// The C API lets threads keep what a fork has lent while others read it.
#[test]
fn reads_of_a_fork_leave_in_place_what_it_has_lent() {
    let dir = scratch();
    let db = memiavl::Db::open(&dir, manual().stores(["a", "b"])).unwrap();
    let mut fork = db.fork();
    let place = |fork: &mut memiavl::Fork, store| {
        fork.store(store).unwrap().get([0; 4]).unwrap().unwrap().as_ptr()
    };
    for keys in [1, 10, 5000_u32] {
        for (store, key) in
            ["a", "b"].into_iter().flat_map(|it| (0..keys).map(move |key| (it, key)))
        {
            fork.set(store, key.to_be_bytes(), keys.to_string()).unwrap();
        }
        let lent = place(&mut fork, "a");
        for store in ["b", "a", "b"] {
            assert_eq!(contents(fork.store(store).unwrap()).len(), keys as usize);
            assert!(fork.store("missing").is_err());
            assert_eq!(place(&mut fork, "a"), lent);
        }
    }
}
