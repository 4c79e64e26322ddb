//! What a process holds is counted for the whole process, so this test has one of its own.
#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, clippy::panic)]

mod support;

use std::fs;

use support::*;

/// Descriptors, maps of the database's files, and anonymous memory in kB.
fn held(dir: &std::path::Path) -> (usize, usize, usize) {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let memory = status.split("RssAnon:").nth(1).unwrap().split_whitespace().next().unwrap();
    (entries("/proc/self/fd").len(), maps_of(dir), memory.parse().unwrap())
}

#[test]
fn ten_thousand_historical_queries_leave_descriptors_maps_and_memory_flat() {
    [false, true].into_iter().for_each(query_history);
}

fn query_history(keeps_index: bool) {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().log_segment_bytes(2000).history_index(keeps_index));
    ring::chain(&mut db, &[50, 100, 150, 200]);
    ring::grow(&mut db, 250);
    db.snapshot(FULL).unwrap();
    db.finish_history().unwrap();
    let mut rng = fastrand::Rng::with_seed(5);
    let mut query = |count| {
        // The same last few leave the cache the same.
        for version in (0..count).map(|_| rng.u32(1..240)).chain([220, 160, 110, 60]) {
            ring::check(&db.view_at(version).unwrap(), version);
        }
        held(dir.path())
    };
    let (before, after) = (query(500), query(10_000));
    assert_eq!(after.0, before.0);
    // Each of the four cached versions maps at most its own chain.
    assert!(after.1 <= before.1 + 4 * 17, "{before:?} {after:?}");
    assert!(after.2 < before.2 + 2000, "{before:?} {after:?}");
}
