//! The memory budget, and the cache of old versions.

use memiavl::{Db, HealthProblem, JobStatus, Options, Version};

use crate::support::*;

const BUDGET: u64 = 400_000;
/// More than a block of `fill` takes.
const BLOCK: u64 = 40_000;

fn fill(db: &mut Db) {
    let version = db.version();
    commit(db, |block| {
        for key in 0..20u32 {
            block.set("a", (key * 7919 + version * 20).to_be_bytes(), [1; 500]).unwrap();
        }
    });
}

/// Commits blocks within the budget's limit, and returns how many of them were slowed.
fn fill_within_budget(db: &mut Db, blocks: usize) -> usize {
    let is_slowed = |_: &usize| {
        fill(db);
        let health = db.health();
        assert!(health.memory_bytes < BUDGET * 3 / 2 + BLOCK, "{health:?}");
        health.problems.iter().any(|problem| matches!(problem, HealthProblem::CommitsSlowed { .. }))
    };
    (0..blocks).filter(is_slowed).count()
}

fn budgeted() -> Options {
    manual().stores(["a"]).memory_budget(BUDGET)
}

#[test]
fn budget_wins_over_the_rate_limit_of_snapshots() {
    let dir = scratch();
    let options = budgeted().background_snapshots(true).snapshot_bytes_per_second(1);
    let mut db = Db::open(&dir, options.incremental_interval(0)).unwrap();
    assert!(fill_within_budget(&mut db, 300) > 0);
    db.finish_snapshot().unwrap();
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn job_that_its_driver_never_steps_is_finished_by_the_commits() {
    for threads in [true, false] {
        let dir = scratch();
        let mut db = Db::open(&dir, budgeted().threads(threads)).unwrap();
        fill(&mut db);
        let mut job = db.start_snapshot(None).unwrap();
        assert!(fill_within_budget(&mut db, 100) > 0);
        assert!(matches!(job.step(1).unwrap(), JobStatus::Finished(report) if report.version == 1));
    }
}

#[test]
fn embedder_that_takes_no_snapshots_keeps_its_budget_and_its_history() {
    let dir = scratch();
    let mut db = Db::open(&dir, budgeted().threads(false).keep_recent(0)).unwrap();
    assert!(fill_within_budget(&mut db, 200) > 0);
    assert_eq!(db.earliest_version().unwrap(), 1);
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn block_that_is_larger_than_the_budget_does_not_wait_for_its_own_snapshot() {
    let dir = scratch();
    let options = budgeted().background_snapshots(true).snapshot_bytes_per_second(1);
    let mut db = Db::open(&dir, options).unwrap();
    commit(&mut db, |block| (0..40u8).for_each(|key| block.set("a", [key], [0; 100_000]).unwrap()));
    assert_eq!((db.health().snapshot_version, db.health().is_ok()), (0, true));
    assert_eq!(fill_within_budget(&mut db, 1), 1);
    assert_eq!(db.health().snapshot_version, 1);
}

#[test]
fn snapshots_that_keep_failing_are_tried_ever_more_rarely_and_stop_no_commit() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().threads(false).memory_budget(1));
    let tried = std::sync::Arc::<std::sync::Mutex<Vec<Version>>>::default();
    let seen = tried.clone();
    let _full_disk = memiavl::faults::intercept(dir.path(), move |path, _, change| {
        let name = path.file_name().unwrap().to_str().unwrap();
        match name.strip_prefix("snapshot-").and_then(|rest| rest.strip_suffix("-tmp")) {
            Some(version) => {
                seen.lock().unwrap().push(version.parse().unwrap());
                Err(std::io::Error::other("full"))
            }
            None => change(),
        }
    });
    ring::grow(&mut db, 3100);
    let pauses: Vec<_> = tried.lock().unwrap().windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert_eq!(pauses, [8, 16, 32, 64, 128, 256, 512, 1024, 1024]);
}

#[test]
#[cfg(target_os = "linux")]
fn pruning_unmaps_the_old_versions_that_no_view_holds() {
    let dir = scratch();
    let options = manual().keep_recent(1).recent_versions(0).threads(false);
    let mut db = ring::open(&dir, options);
    ring::chain(&mut db, &[10]);
    let mut follower = Db::open(&dir, read_only().recent_versions(0)).unwrap();
    for version in [20, 30, 40, 50, 60] {
        ring::grow(&mut db, version);
        db.snapshot(FULL).unwrap();
        follower.catch_up().unwrap();
        assert_eq!(
            maps_of(staging(&dir, version - 20)) + maps_of(snapshot_dir(&dir, version - 20)),
            0
        );
        for handle in [&db, &follower] {
            ring::check(&handle.view_at(version - 5).unwrap(), version - 5);
        }
        assert!(maps_of(snapshot_dir(&dir, version - 10)) > 0);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn old_versions_share_their_maps_and_keep_at_most_8192() {
    const STORES: usize = 25;
    const CHAIN: Version = 40;
    // A full layer has four files, and a delta three.
    const MAPS_OF_CHAIN: usize = STORES * (4 + 3 * (CHAIN as usize - 1));
    let dir = scratch();
    let _no_syncs = skip_syncs(dir.path());
    let names: Vec<_> = (0..STORES).map(|store| format!("s{store}")).collect();
    let options = manual().stores(&names).recent_versions(0).history_cache(100).threads(false);
    let mut db = Db::open(&dir, options.clone().history_index(false)).unwrap();
    for version in 0..=3 * CHAIN {
        commit(&mut db, |block| {
            for name in &names {
                ["a", "b"].iter().for_each(|key| block.set(name, key, "value").unwrap());
            }
        });
        db.snapshot(if version % CHAIN == 0 { FULL } else { INCREMENTAL }).unwrap();
    }
    let live = maps_of(&dir);
    let maps_after_reading = |versions: &[Version]| {
        versions.iter().for_each(|&version| drop(db.view_at(version).unwrap()));
        maps_of(&dir) - live
    };
    assert_eq!(maps_after_reading(&[CHAIN, CHAIN - 1, CHAIN - 2]), MAPS_OF_CHAIN);
    assert_eq!(maps_after_reading(&[2 * CHAIN]), 2 * MAPS_OF_CHAIN);
    assert_eq!(maps_after_reading(&[3 * CHAIN]), 2 * MAPS_OF_CHAIN);

    // By the index, only the store that is read is mapped, and 512 layers stay so.
    db.close().unwrap();
    let mut db = Db::open(&dir, options).unwrap();
    db.finish_history().unwrap();
    let in_snapshots = || maps_of(dir.path().join("snapshot-"));
    let live = in_snapshots();
    let read = |version, name: &String| {
        assert!(db.view_at(version).unwrap().store(name).unwrap().has("a").unwrap());
    };
    read(CHAIN, &names[0]);
    assert_eq!(in_snapshots() - live, MAPS_OF_CHAIN / STORES);
    names.iter().for_each(|name| read(2 * CHAIN, name));
    assert_eq!(in_snapshots() - live, 3 * 512 + 512 / CHAIN as usize);
}

#[test]
fn old_versions_keep_at_most_a_quarter_of_the_budget_but_always_the_last_one() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"]).history_index(false)).unwrap();
    (0..40).for_each(|_| fill(&mut db));
    // A cached version is read without the log.
    let cached_of = |budget, versions: [Version; 2]| {
        let copy = crash_copy(&dir);
        let reader = Db::open(&copy, read_only().memory_budget(budget)).unwrap();
        versions.iter().for_each(|&version| drop(reader.view_at(version).unwrap()));
        edit(&segments(&copy)[0], |log| log.fill(0xff));
        versions.map(|version| reader.view_at(version).is_ok())
    };
    // They take about 380 and 250 kB.
    assert_eq!(cached_of(4 * 700_000, [30, 20]), [true, true]);
    assert_eq!(cached_of(4 * 500_000, [30, 20]), [false, true]);
    assert_eq!(cached_of(4, [30, 20]), [false, true]);
}
