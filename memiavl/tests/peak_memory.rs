//! Memory is counted for the whole process, so these tests have one of their own and take turns.
#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, clippy::panic)]

mod support;

use std::sync::{
    Mutex,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use memiavl::{Db, Options};
use support::*;

const MIB: u64 = 1 << 20;
const BUDGET: u64 = 192 * MIB;
/// The free pages that the process keeps, a block, and the buffers of the files being written.
const ALLOWANCE: u64 = (80 + 32) * MIB;

static ALONE: Mutex<()> = Mutex::new(());

fn anonymous_memory() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kb = status.split("RssAnon:").nth(1).unwrap().split_whitespace().next().unwrap();
    1024 * kb.parse::<u64>().unwrap()
}

/// By how much `work` raises it at most.
fn peak_growth(work: impl FnOnce()) -> u64 {
    let (before, is_done) = (anonymous_memory(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut peak = before;
            wait_until(|| {
                peak = peak.max(anonymous_memory());
                is_done.load(SeqCst)
            });
            peak - before
        });
        work();
        is_done.store(true, SeqCst);
        watcher.join().unwrap()
    })
}

/// Each block has a little over 1 MiB.
fn growth_by_400_blocks(value_len: usize) -> u64 {
    let (_alone, dir) = (ALONE.lock(), scratch());
    let _no_syncs = skip_syncs(dir.path());
    let options = manual().stores(["a"]).recent_versions(0).memory_budget(BUDGET);
    let mut db = Db::open(&dir, options).unwrap();
    commit(&mut db, |_| {});
    let _never_stepped = db.start_snapshot(None).unwrap();
    let (value, keys) = (vec![1; value_len], MIB.div_ceil(value_len as u64));
    peak_growth(|| {
        for block in 0..400 {
            commit(&mut db, |fork| {
                for key in block * keys..(block + 1) * keys {
                    fork.set("a", key.to_be_bytes(), &value).unwrap();
                }
            });
        }
    })
}

#[test]
fn slow_snapshot_that_starts_early_keeps_nodes_and_copies_within_twice_the_budget() {
    let grown = growth_by_400_blocks(1000);
    assert!((BUDGET..2 * BUDGET + ALLOWANCE).contains(&grown), "{} MiB", grown / MIB);
}

#[test]
fn large_values_stay_out_of_anonymous_memory() {
    let grown = growth_by_400_blocks(64 << 10);
    assert!(grown < BUDGET / 3, "{} MiB", grown / MIB);
}

#[test]
fn full_snapshot_holds_no_copy_of_a_huge_value() {
    let (_alone, dir) = (ALONE.lock(), scratch());
    let _no_syncs = skip_syncs(dir.path());
    let mut db = Db::open(&dir, manual().stores(["a"])).unwrap();
    commit(&mut db, |fork| {
        fork.set("a", "huge", vec![1; BUDGET as usize]).unwrap();
        fork.set("a", "small", "").unwrap();
    });
    let grown = peak_growth(|| _ = db.snapshot(FULL).unwrap());
    assert!(grown < BUDGET / 3, "{} MiB", grown / MIB);
}

#[test]
fn every_replay_leaves_large_values_in_the_log() {
    let (_alone, dir, copy) = (ALONE.lock(), scratch(), scratch());
    let _no_syncs = [&dir, &copy].map(|dir| skip_syncs(dir.path()));
    let options = manual().stores(["a"]).recent_versions(0);
    let mut db = Db::open(&dir, options.clone()).unwrap();
    commit(&mut db, |_| {});
    let mut follower = Db::open(&dir, read_only()).unwrap();
    for block in 0..150u32 {
        commit(&mut db, |fork| {
            let keys = (200 * block..200 * (block + 1)).map(u32::to_be_bytes);
            keys.for_each(|key| fork.set("a", key, key.repeat(2500)).unwrap());
        });
    }
    db.finish_history().unwrap();
    let app_hash = db.app_hash();
    db.close().unwrap();

    // The values take 286 MiB.
    let check = |name: &str, replay: &mut dyn FnMut()| {
        let grown = peak_growth(replay) / MIB;
        assert!(grown < 64, "{name}: {grown} MiB");
    };
    check("follower", &mut || _ = follower.catch_up().unwrap());
    assert_eq!(follower.app_hash(), app_hash);
    check("writer", &mut || {
        assert_eq!(Db::open(&dir, options.clone()).unwrap().app_hash(), app_hash);
    });
    check("old version", &mut || {
        Db::open(&dir, read_only().at_version(140).defer_replay(false)).unwrap();
    });
    check("old store", &mut || {
        let view = follower.view_at(140).unwrap();
        view.store("a").unwrap().export().next().unwrap().unwrap();
    });
    check("verify", &mut || assert_verifies(&dir, app_hash));
    check("restore", &mut || {
        memiavl::restore(&dir, &copy, Some(app_hash), Options::default()).unwrap();
    });
}

#[test]
fn replay_of_small_values_keeps_within_twice_the_budget() {
    const BUDGET: u64 = 32 * MIB;
    let (_alone, dir) = (ALONE.lock(), scratch());
    let _no_syncs = skip_syncs(dir.path());
    let options = manual().stores(["a"]).recent_versions(0).history_index(false);
    let mut db = Db::open(&dir, options.clone()).unwrap();
    let mut set = |keys: std::ops::Range<u32>| {
        commit(&mut db, |fork| {
            keys.for_each(|key| fork.set("a", key.to_be_bytes(), [1; 1000]).unwrap());
        })
    };
    // A large state, of which 5 MB change over and over.
    (0..20).for_each(|block| _ = set(block * 10_000..(block + 1) * 10_000));
    db.snapshot(FULL).unwrap();
    for _ in 0..40 {
        commit(&mut db, |fork| {
            (0..5000u32).for_each(|key| fork.set("a", key.to_be_bytes(), [2; 1000]).unwrap());
        });
    }
    db.close().unwrap();
    let grown = peak_growth(|| drop(Db::open(&dir, options.memory_budget(BUDGET)).unwrap()));
    assert!(grown < 2 * BUDGET, "{} MiB", grown / MIB);
}
