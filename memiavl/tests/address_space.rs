//! Address space is counted and limited for the whole process, so this test has one of its own.
#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, clippy::panic)]

mod support;

use memiavl::Db;
use support::*;

fn mapped_mib() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kb = status.split("VmSize:").nth(1).unwrap().split_whitespace().next().unwrap();
    kb.parse::<u64>().unwrap() / 1024
}

/// What a store maps for this many branches of 64 bytes.
fn mib_for(keys: u32) -> u64 {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"]).threads(false)).unwrap();
    let before = mapped_mib();
    commit(&mut db, |block| {
        (0..keys).for_each(|key| block.set("a", key.to_be_bytes(), "").unwrap())
    });
    mapped_mib() - before
}

/// What 100 stores map whose arrays have about 64 KiB each.
fn mib_for_small_stores() -> u64 {
    let (dir, names) = (scratch(), Vec::from_iter((0..100).map(|number| format!("s{number}"))));
    let mut db = Db::open(&dir, manual().stores(&names).threads(false)).unwrap();
    let before = mapped_mib();
    commit(&mut db, |block| {
        for name in &names {
            (0..1000u32).for_each(|key| block.set(name, key.to_be_bytes(), [0; 32]).unwrap());
        }
    });
    mapped_mib().saturating_sub(before)
}

#[test]
fn only_a_large_store_reserves_address_space_and_only_where_there_is_no_limit() {
    let limits = std::fs::read_to_string("/proc/self/limits").unwrap();
    let is_unlimited = |name| {
        limits.lines().any(|line| {
            line.strip_prefix(name).is_some_and(|rest| rest.trim().starts_with("unlimited"))
        })
    };
    let overcommit = std::fs::read_to_string("/proc/sys/vm/overcommit_memory").unwrap();
    assert!(mib_for(130_000) < 128);
    assert_eq!(
        mib_for(132_000) >= 256,
        ["Max address space", "Max data size"].into_iter().all(is_unlimited)
            && overcommit.trim() != "2"
    );

    let limit = [format!("--pid={}", std::process::id()), format!("--data={}:", 4u64 << 30)];
    assert!(std::process::Command::new("prlimit").args(limit).status().unwrap().success());
    assert!(mib_for(132_000) < 128);
    let small = mib_for_small_stores();
    assert!(small < 100, "{small} MiB");
}
