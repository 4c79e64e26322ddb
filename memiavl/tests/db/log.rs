//! What the log promises, and how its damage is told from a torn write.

use std::{
    fs, io,
    path::Path,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
};

use memiavl::{
    BlockReader, Db, Error, HealthProblem, SyncMode, Upgrade,
    faults::{Operation, intercept},
};
use tempfile::TempDir;

use crate::{assert_err, support::*};

/// A database of five blocks whose writer has crashed, and the length of the log after each.
fn crashed(mode: SyncMode) -> (TempDir, Vec<usize>) {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().sync(mode));
    let ends = (1..=5).map(|version| {
        ring::grow(&mut db, version);
        fs::read(&segments(&dir)[0]).unwrap().len()
    });
    let ends = ends.collect();
    (crash_copy(&dir), ends)
}

fn assert_recovers_to(dir: &Path, version: u32) {
    let mut db = ring::open(dir, manual());
    ring::check(&db.view(), version);
    ring::grow(&mut db, 7);
    assert_verifies(dir, db.app_hash());
}

fn assert_refused(dir: &Path, saying: &str) {
    let before = files(dir);
    for options in [manual(), read_only()] {
        assert_err!(Db::open(dir, options), error @ Error::Corrupt { .. } if error.to_string().contains(saying));
    }
    assert!(files(dir) == before);
}

#[test]
fn torn_or_zeroed_last_entry_is_cut_wherever_it_tears() {
    let (dir, ends) = crashed(SyncMode::EveryCommit);
    for kept in ends[3]..ends[4] {
        for zeroed in [false, true] {
            let copy = crash_copy(&dir);
            edit(&segments(&copy)[0], |log| {
                if zeroed { log[kept..].fill(0) } else { log.truncate(kept) }
            });
            assert_recovers_to(copy.path(), 4);
        }
    }
}

#[test]
fn zeros_after_a_crash_are_not_empty_blocks() {
    let (dir, _) = crashed(SyncMode::EveryCommit);
    edit(&segments(&dir)[0], |log| log.extend([0; 100]));
    assert_recovers_to(dir.path(), 5);
}

#[test]
fn damage_below_a_synced_entry_is_refused_wherever_it_is() {
    let (dir, ends) = crashed(SyncMode::EveryCommit);
    for position in ends[1]..ends[2] {
        let copy = crash_copy(&dir);
        edit(&segments(&copy)[0], |log| log[position] ^= 1 << (position % 8));
        assert_refused(copy.path(), "the entry of version 3");
    }
}

#[test]
fn hole_among_unsynced_entries_is_a_torn_write() {
    let (dir, ends) = crashed(SyncMode::Manual);
    edit(&segments(&dir)[0], |log| log[ends[1] + 10..ends[2]].fill(0));
    assert_recovers_to(dir.path(), 2);
}

#[test]
fn after_a_clean_close_no_block_may_be_missing() {
    let (dir, ends) = crashed(SyncMode::Manual);
    ring::open(&dir, manual()).close().unwrap();
    type Damage<'a> = &'a dyn Fn(&mut Vec<u8>);
    let damages: [Damage<'_>; 3] =
        [&|log| log.truncate(ends[4] - 1), &|log| log.truncate(ends[3]), &|log| {
            log[ends[3]..].fill(0)
        }];
    for damage in damages {
        let copy = crash_copy(&dir);
        edit(&segments(&copy)[0], damage);
        assert_refused(copy.path(), "had been synced");
    }
    fs::remove_dir_all(dir.path().join("wal")).unwrap();
    assert_refused(dir.path(), "had been synced");
}

#[test]
fn seal_stored_as_a_value_does_not_make_a_torn_write_corruption() {
    let (other, dir) = (crashed(SyncMode::EveryCommit).0, scratch());
    let mut db = ring::open(&dir, manual().sync(SyncMode::EveryCommit));
    ring::grow(&mut db, 1);
    commit(&mut db, |block| {
        block
            .set("idle", "k", [fs::read(&segments(&other)[0]).unwrap(), vec![1; 50]].concat())
            .unwrap()
    });
    let copy = crash_copy(&dir);
    edit(&segments(&copy)[0], |log| log.truncate(log.len() - 20));
    assert_recovers_to(copy.path(), 1);
}

// Sets key "k" of store "idle" to "v".
const GO_ENTRY: &[u8] = b"\x12\x0a\x10\x0a\x08\x0a\x06\x12\x01k\x1a\x01v\x12\x04idle";

#[test]
fn go_entry_after_our_crash_is_reported_and_not_cut() {
    let (dir, _) = crashed(SyncMode::EveryCommit);
    edit(&segments(&dir)[0], |log| log.extend([&[0], GO_ENTRY].concat()));
    assert_refused(dir.path(), "Go MemIAVL seems to have continued");

    let repaired = memiavl::repair(&dir, manual()).unwrap();
    assert_eq!((repaired.unverified_from, repaired.kept_in), (Some(6), None));
    assert_eq!(Db::open(&dir, manual()).unwrap().version(), 7);
}

#[test]
fn sealed_and_unsealed_entries_alternate() {
    let dir = scratch();
    ring::grow(&mut ring::open(&dir, manual()), 2);
    edit(&segments(&dir)[0], |log| log.extend([GO_ENTRY, &[0]].concat()));
    assert_eq!(memiavl::verify(&dir, manual()).unwrap().unverified_from, Some(3));

    let mut db = ring::open(&dir, manual());
    assert_eq!(
        (db.version(), db.view().store("idle").unwrap().get("k").unwrap()),
        (4, Some(&b"v"[..]))
    );
    ring::grow(&mut db, 5);
    drop(db);
    assert_eq!(memiavl::verify(&dir, manual()).unwrap().unverified_from, None);

    // The seal that follows vouches for Go's entries too.
    edit(&segments(&dir)[0], |log| {
        let entry = log.windows(GO_ENTRY.len()).position(|window| window == GO_ENTRY).unwrap();
        log[entry + 12] = b'w';
    });
    assert_refused(dir.path(), "was committed");
}

#[test]
fn missing_segment_is_refused() {
    let dir = scratch();
    ring::grow(&mut ring::open(&dir, manual().log_segment_bytes(200)), 12);
    assert!(segments(&dir).len() > 3);
    fs::remove_file(&segments(&dir)[2]).unwrap();
    assert_refused(dir.path(), "is not there");
}

#[test]
fn durable_version_follows_the_sync_mode() {
    let dirs = [scratch(), scratch(), scratch()];
    let mut each = ring::open(&dirs[0], manual().sync(SyncMode::EveryCommit));
    let mut background = ring::open(&dirs[1], manual().sync(SyncMode::Background));
    let mut by_hand = ring::open(&dirs[2], manual());
    [&mut each, &mut background, &mut by_hand].into_iter().for_each(|db| ring::grow(db, 3));
    assert_eq!((each.durable_version(), by_hand.durable_version()), (Some(3), Some(0)));
    wait_until(|| background.durable_version() == Some(3));
    by_hand.sync().unwrap();
    assert_eq!(by_hand.durable_version(), Some(3));
    ring::chain(&mut by_hand, &[5]);
    assert_eq!(by_hand.durable_version(), Some(5));
}

#[test]
fn failed_sync_refuses_further_commits_and_reopening_recovers() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().sync(SyncMode::EveryCommit));
    ring::grow(&mut db, 2);
    let fault = intercept(dir.path(), |_, operation, change| {
        if let Operation::Sync = operation { Err(io::Error::other("broken")) } else { change() }
    });
    assert_err!(db.commit(ring::block(&db)), Error::Io { .. });
    drop(fault);
    ring::check(&db.view(), 2);
    assert_err!(db.commit(ring::block(&db)), Error::Poisoned { .. });
    assert!(matches!(db.health().problems[..], [HealthProblem::LogFailed { .. }]));
    assert_err!(db.close(), Error::Poisoned { .. });
    assert_recovers_to(dir.path(), 2);
}

#[test]
fn dead_background_syncer_fails_the_next_commit_and_close() {
    for panics in [false, true] {
        let dir = scratch();
        let mut db = ring::open(&dir, manual().sync(SyncMode::Background));
        ring::grow(&mut db, 1);
        db.sync().unwrap();
        let fault = intercept(dir.path(), move |_, operation, change| match operation {
            Operation::Sync if panics => panic!("broken"),
            Operation::Sync => Err(io::Error::other("broken")),
            _ => change(),
        });
        ring::grow(&mut db, 2);
        wait_until(|| !db.health().is_ok());
        drop(fault);
        assert_eq!(db.durable_version(), Some(1));
        assert_err!(db.commit(ring::block(&db)), Error::Poisoned { cause, .. } if cause.contains("broken"));
        assert_err!(db.close(), Error::Poisoned { cause, .. } if cause.contains("broken"));
        assert_recovers_to(dir.path(), 2);
    }
}

#[test]
fn health_reports_a_sync_that_hangs() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().sync(SyncMode::Background));
    ring::grow(&mut db, 1);
    db.sync().unwrap();
    let gate = Gate::closed(dir.path(), |operation| matches!(operation, Operation::Sync));
    ring::grow(&mut db, 3);
    wait_until(|| matches!(db.health().problems[..], [HealthProblem::LogStalled { .. }]));
    drop(gate);
    wait_until(|| db.health().is_ok() && db.durable_version() == Some(3));
}

#[test]
fn block_reader_gives_blocks_as_committed_and_follows_the_writer() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().log_segment_bytes(1).keep_recent(0)).unwrap();
    let mut blocks = BlockReader::open(&dir, None).unwrap();
    db.set_initial_version(7).unwrap();
    let app_hash = commit(&mut db, |block| {
        block.add_store("a").unwrap();
        block.set("a", "k", "").unwrap();
        block.remove("a", "k").unwrap();
    });
    let block = blocks.next_block().unwrap().unwrap();
    assert_eq!(
        (block.version, block.app_hash, &block.upgrades[..]),
        (7, Some(app_hash), &[Upgrade::Add { name: "a".into() }][..])
    );
    let changes: Vec<_> =
        block.changes().map(|(store, changes)| (store, changes.collect::<Vec<_>>())).collect();
    assert_eq!(changes, [("a", vec![(&b"k"[..], Some(&b""[..])), (b"k", None)])]);
    assert!(blocks.next_block().unwrap().is_none());

    (0..4).for_each(|_| _ = commit(&mut db, |_| {}));
    db.snapshot(None).unwrap();
    assert_err!(blocks.next_block(), Error::BlocksUnavailable { requested: 8, earliest: 11, .. });

    let mut blocks = BlockReader::open(&dir, Some(12)).unwrap();
    commit(&mut db, |_| {});
    assert_eq!(blocks.next_block().unwrap().unwrap().version, 12);
    db.rollback(11).unwrap();
    assert_err!(blocks.next_block(), Error::RolledBack);
}

#[test]
#[cfg(target_os = "linux")]
fn opening_does_not_read_a_large_block_that_a_snapshot_holds() {
    let bytes_read = || {
        let counters = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        counters.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap()
    };
    let (dir, value) = (scratch(), vec![7; 4 << 20]);
    let mut db = Db::open(&dir, manual().stores(["bank"]).log_segment_bytes(1 << 30)).unwrap();
    commit(&mut db, |block| block.set("bank", "genesis", &value).unwrap());
    db.snapshot(FULL).unwrap();
    let app_hash = commit(&mut db, |block| block.set("bank", "alice", "100").unwrap());
    db.close().unwrap();

    let before = bytes_read();
    assert_eq!(Db::open(&dir, manual()).unwrap().app_hash(), app_hash);
    assert!(bytes_read() - before < value.len() / 4);

    edit(&segments(&dir)[0], |log| log[1 << 20] ^= 1);
    assert!(!memiavl::verify(&dir, manual()).unwrap().is_ok());
}

#[test]
fn commit_that_does_not_sync_its_entry_syncs_the_name_of_the_first_segment_only() {
    static SYNCS: AtomicUsize = AtomicUsize::new(0);
    let dir = scratch();
    let mut db = ring::open(&dir, manual().log_segment_bytes(1));
    let _watch = intercept(&dir.path().join("wal"), |_, operation, change| {
        SYNCS.fetch_add(matches!(operation, Operation::SyncDir).into(), SeqCst);
        change()
    });
    ring::grow(&mut db, 5);
    assert_eq!((segments(&dir).len(), SYNCS.load(SeqCst)), (5, 1));
    db.sync().unwrap();
    assert_eq!(SYNCS.load(SeqCst), 2);
}

#[test]
fn gap_is_no_torn_write_because_the_marker_is_that_of_an_earlier_writer() {
    let (dir, options) = (scratch(), manual().sync(SyncMode::EveryCommit).log_segment_bytes(1));
    let mut db = ring::open(&dir, options.clone());
    ring::grow(&mut db, 2);
    let marker = fs::read(dir.path().join("__writer")).unwrap();
    db.close().unwrap();
    ring::grow(&mut ring::open(&dir, options), 6);
    fs::write(dir.path().join("__writer"), marker).unwrap();
    fs::remove_file(&segments(&dir)[2]).unwrap();
    assert_refused(dir.path(), "had been synced");
}
