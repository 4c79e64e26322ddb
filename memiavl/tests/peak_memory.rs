//! Memory is counted for the whole process, so this test has one of its own.
#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, clippy::panic)]

mod support;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use memiavl::Db;
use support::*;

const MIB: u64 = 1 << 20;
const BUDGET: u64 = 192 * MIB;
/// The free pages that the process keeps, a block, and the buffers of the files being written.
const ALLOWANCE: u64 = (80 + 32) * MIB;

fn anonymous_memory() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kb = status.split("RssAnon:").nth(1).unwrap().split_whitespace().next().unwrap();
    1024 * kb.parse::<u64>().unwrap()
}

#[test]
fn slow_snapshot_that_starts_early_keeps_nodes_and_copies_within_twice_the_budget() {
    let dir = scratch();
    let _no_syncs = skip_syncs(dir.path());
    let options = manual().stores(["a"]).recent_versions(0).memory_budget(BUDGET);
    let mut db = Db::open(&dir, options).unwrap();
    commit(&mut db, |_| {});
    let _never_stepped = db.start_snapshot(None).unwrap();
    let (before, is_done) = (anonymous_memory(), AtomicBool::new(false));
    let peak = std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut peak = 0;
            wait_until(|| {
                peak = peak.max(anonymous_memory());
                is_done.load(SeqCst)
            });
            peak
        });
        for block in 0..400u32 {
            commit(&mut db, |fork| {
                for key in block * 16..(block + 1) * 16 {
                    fork.set("a", key.to_be_bytes(), [1; 64 << 10]).unwrap();
                }
            });
        }
        is_done.store(true, SeqCst);
        watcher.join().unwrap()
    });
    let grown = peak - before;
    assert!((BUDGET..2 * BUDGET + ALLOWANCE).contains(&grown), "{} MiB", grown / MIB);
}
