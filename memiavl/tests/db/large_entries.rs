//! A large log entry is written while its block is hashed, and gets its seal last.

use std::{
    io,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
};

use memiavl::{
    BlockReader, Db, Error, Fork,
    faults::{Operation, intercept},
};

use crate::{assert_err, support::*};

fn block(db: &Db, value_len: usize) -> Fork {
    let mut block = ring::block(db);
    block.set("idle", "large", vec![7; value_len]).unwrap();
    block
}

#[test]
fn entry_is_sealed_last_from_16_kib() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::grow(&mut db, 1);
    static SEALED_LAST: AtomicUsize = AtomicUsize::new(0);
    let _watch = intercept(dir.path(), |_, operation, change| {
        SEALED_LAST.fetch_add(matches!(operation, Operation::Overwrite(..)).into(), SeqCst);
        change()
    });
    // The last two values are longer than the writer's buffer, and the very last gets its blocks ahead.
    for (value_len, expected) in [(15 << 10, 0), (16 << 10, 1), (1 << 20, 2), (2 << 20, 3)] {
        db.commit(block(&db, value_len)).unwrap();
        assert_eq!(SEALED_LAST.load(SeqCst), expected);
    }
    assert_verifies(crash_copy(&dir), db.app_hash());
}

#[test]
fn entry_that_waits_for_its_seal_counts_for_no_reader_and_no_restart() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::grow(&mut db, 3);
    let gate = Gate::closed(dir.path(), |operation| matches!(operation, Operation::Overwrite(..)));
    let mut follower = std::thread::scope(|scope| {
        scope.spawn(|| db.commit(block(&db, 200 << 10)).unwrap());
        gate.wait_until_reached();
        ring::check(&ring::open(crash_copy(&dir), manual()).view(), 3);
        let follower = Db::open(&dir, read_only()).unwrap();
        drop(gate);
        follower
    });
    assert_eq!((follower.version(), follower.catch_up().unwrap()), (3, 4));
    assert_eq!(follower.app_hash(), db.app_hash());
}

#[test]
fn block_that_is_refused_after_its_entry_was_begun_leaves_the_log_as_it_was() {
    for threads in [true, false] {
        let dir = scratch();
        ring::grow(&mut ring::open(&dir, manual()), 3);
        let before = files(dir.path().join("wal"));
        // The first commit records the new setting, once it is hashed.
        let mut db = ring::open(&dir, manual().keep_recent(5).threads(threads));
        let limit = intercept(dir.path(), |path, operation, change| match operation {
            Operation::Create if path.ends_with("__control-tmp") => {
                Err(io::Error::from_raw_os_error(libc::EMFILE))
            }
            _ => change(),
        });
        assert_err!(db.commit(block(&db, 200 << 10)), Error::Io { .. });
        drop(limit);
        assert!(files(dir.path().join("wal")) == before);

        ring::grow(&mut db, 5);
        let app_hash = db.app_hash();
        db.close().unwrap();
        assert_verifies(&dir, app_hash);
    }
}

#[test]
fn first_entry_that_has_lost_its_end_is_not_taken_for_one_on_its_way() {
    let dir = scratch();
    ring::grow(&mut ring::open(&dir, manual()), 3);
    edit(&segments(&dir)[0], |log| log.truncate(100));
    let first = BlockReader::open(&dir, None).and_then(|mut blocks| blocks.next_block());
    assert_err!(first, Error::Corrupt { .. });
}
