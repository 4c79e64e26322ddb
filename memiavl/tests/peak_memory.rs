//! Memory is counted for the whole process, so these tests have one of their own and take turns.
#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, clippy::panic)]

mod support;

use std::sync::{
    Mutex,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use memiavl::Db;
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
