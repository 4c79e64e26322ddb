//! Snapshots beside commits.

use std::io;

use memiavl::{
    Db, Error, HealthProblem, JobStatus, MergedSnapshot, Options, SnapshotKind,
    faults::{Operation, intercept},
};

use crate::{assert_err, support::*};

fn every(interval: u32) -> Options {
    manual().background_snapshots(true).incremental_interval(interval)
}

fn fill(db: &mut Db, store: &str, keys: u32) {
    let version = db.version();
    commit(db, |block| {
        (0..keys)
            .for_each(|key| block.set(store, (key * 7 + version).to_be_bytes(), [1; 100]).unwrap())
    });
}

#[test]
fn job_starts_without_io_and_advances_by_its_budget() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"]).threads(false)).unwrap();
    for kind in [FULL, INCREMENTAL, FULL] {
        fill(&mut db, "a", 5000);
        let (saved, before) = (db.app_hash(), files(&dir));
        let mut job = db.start_snapshot(kind).unwrap();
        assert!(files(&dir) == before);
        assert_err!(db.start_snapshot(None), Error::SnapshotRunning { .. });

        let (mut steps, mut done) = (0, 0);
        while let JobStatus::Running(progress) = job.step(20_000).unwrap() {
            // An untouched subtree of the old snapshot is copied in one piece.
            assert!(
                progress.done > done
                    && progress.done < done + 20_000 + 120_000
                    && progress.done <= progress.total,
                "{progress:?}"
            );
            (steps, done) = (steps + 1, progress.done);
            fill(&mut db, "a", 3);
        }
        assert!(steps > 15);
        assert_eq!(MergedSnapshot::open(dir.path().join("current")).unwrap().app_hash(), saved);

        let in_memory = db.health().memory_bytes;
        fill(&mut db, "a", 3);
        assert!(db.health().memory_bytes < in_memory / 4, "the next commit rebases");
    }
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn rebase_reads_no_log() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::grow(&mut db, 10);
    let job = db.start_snapshot(None).unwrap();
    ring::grow(&mut db, 200);
    edit(&segments(&dir)[0], Vec::clear);
    db.finish_snapshot().unwrap();
    assert_eq!((db.health().chain_depth, db.health().snapshot_version), (1, job.version()));
    ring::check(&db.view(), 200);
}

#[test]
fn large_backlog_is_rebased_in_the_background() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"])).unwrap();
    fill(&mut db, "a", 20_000);
    let mut job = db.start_snapshot(None).unwrap();
    (0..6).for_each(|_| fill(&mut db, "a", 1000));
    while let JobStatus::Running(_) = job.step(1 << 20).unwrap() {}
    fill(&mut db, "a", 1000);
    assert_eq!(db.health().chain_depth, 0);
    wait_until(|| {
        fill(&mut db, "a", 10);
        db.health().chain_depth == 1
    });
    db.snapshot(None).unwrap();
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn cancelled_job_leaves_no_files() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::grow(&mut db, 10);
    let mut job = db.start_snapshot(None).unwrap();
    job.step(1).unwrap();
    assert!(staging(&dir, 10).exists());
    job.cancel();
    assert!(!staging(&dir, 10).exists());

    let mut job = db.start_snapshot(None).unwrap();
    job.step(1).unwrap();
    db.close().unwrap();
    assert_err!(job.step(1), Error::Cancelled);
    assert!(!staging(&dir, 10).exists() && !snapshot_dir(&dir, 10).exists());
}

#[test]
fn commits_go_on_while_the_background_snapshot_is_stuck() {
    let dir = scratch();
    let mut db = ring::open(&dir, every(10));
    let gate =
        Gate::closed(&staging(&dir, 10), |operation| matches!(operation, Operation::Append(_)));
    ring::grow(&mut db, 10);
    gate.wait_until_reached();
    ring::grow(&mut db, 305);
    let health = db.health();
    assert_eq!((health.running_snapshot, health.snapshot_version), (Some(10), 0));
    assert!(matches!(health.problems[..], [HealthProblem::SnapshotLag { blocks: 305, .. }]));

    drop(gate);
    db.finish_snapshot().unwrap();
    ring::grow(&mut db, 306);
    db.finish_snapshot().unwrap();
    assert_eq!(snapshot_versions(&db), [0, 10, 306], "the missed multiples are made up once");
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn rate_limit_holds_the_job_back_and_closing_cancels_it() {
    let dir = scratch();
    let mut db = ring::open(&dir, every(40).snapshot_bytes_per_second(1));
    ring::grow(&mut db, 40);
    wait_until(|| staging(&dir, 40).exists());
    // At a byte a second it would take hours; without the limit, less than these blocks.
    ring::grow(&mut db, 3000);
    assert_eq!(db.health().running_snapshot, Some(40));
    db.close().unwrap();
    assert!(!staging(&dir, 40).exists() && !snapshot_dir(&dir, 40).exists());

    let mut db = ring::open(&dir, every(40).snapshot_bytes_per_second(1 << 20));
    ring::grow(&mut db, 3001);
    wait_until(|| db.health().snapshot_version == 3001);
}

#[test]
fn failed_job_is_reported_and_retried_while_commits_go_on() {
    for panics in [false, true] {
        let dir = scratch();
        let mut db = ring::open(&dir, every(100));
        let _fault = intercept(&staging(&dir, 100), move |_, operation, change| match operation {
            Operation::Append(_) if panics => panic!("broken"),
            Operation::Append(_) => Err(io::Error::other("broken")),
            _ => change(),
        });
        ring::grow(&mut db, 100);
        wait_until(|| !db.health().is_ok());
        assert!(
            matches!(&db.health().problems[..], [HealthProblem::SnapshotFailed { version: 100, error, .. }] if error.contains("broken"))
        );
        assert_err!(db.finish_snapshot(), Error::SnapshotFailed { .. });
        assert!(!staging(&dir, 100).exists());

        ring::grow(&mut db, 107);
        assert_eq!(db.health().running_snapshot, None);
        ring::grow(&mut db, 108);
        assert_eq!(db.finish_snapshot().unwrap().unwrap().version, 108);
        assert!(db.health().is_ok());
        db.close().unwrap();
    }
}

#[test]
fn memory_budget_starts_snapshots_early() {
    let dir = scratch();
    let mut db = Db::open(&dir, every(1000).stores(["a"]).memory_budget(100_000)).unwrap();
    for _ in 0..60 {
        fill(&mut db, "a", 100);
        assert!(db.health().memory_bytes < 150_000);
        db.finish_snapshot().unwrap();
    }
    assert!((8..30).contains(&snapshot_versions(&db).len()));
}

#[test]
fn restart_that_skips_a_multiple_still_takes_the_snapshot() {
    let dir = scratch();
    ring::grow(&mut ring::open(&dir, manual()), 13);
    let mut db = ring::open(&dir, every(10));
    ring::grow(&mut db, 14);
    assert_eq!(db.finish_snapshot().unwrap().map(|report| report.version), Some(14));
}

#[test]
fn schedule_runs_by_itself_or_by_hand_alike() {
    for threads in [true, false] {
        let dir = scratch();
        let mut db = ring::open(&dir, every(10).full_interval(30).threads(threads).writer_limit(2));
        for version in 1..=45 {
            ring::grow(&mut db, version);
            if let Some(kind) = db.snapshot_due() {
                assert!(!threads);
                assert_eq!(db.snapshot(None).unwrap().kind, kind);
            }
            db.finish_snapshot().unwrap();
        }
        let kinds: Vec<_> = db
            .snapshot_manager()
            .snapshots()
            .unwrap()
            .iter()
            .map(|found| (found.version, found.kind == SnapshotKind::Full))
            .collect();
        assert_eq!(kinds, [(0, true), (10, true), (20, false), (30, true), (40, false)]);
    }
}

#[test]
fn writer_limit_writes_stores_at_once() {
    let dir = scratch();
    let mut db = ring::open(&dir, every(5).writer_limit(2));
    let gates = ["idle", "ring"].map(|store| Gate::closed(&staging(&dir, 5).join(store), |_| true));
    ring::grow(&mut db, 5);
    gates.iter().for_each(Gate::wait_until_reached);
    drop(gates);
    db.finish_snapshot().unwrap();
    assert_verifies(snapshot_dir(&dir, 5), db.app_hash());
}

#[test]
fn snapshot_does_not_copy_damage_or_prune_what_repairs_it() {
    for (kind, base) in
        [(FULL, memiavl::BaseRule::Previous), (INCREMENTAL, memiavl::BaseRule::LastFull)]
    {
        let dir = scratch();
        let mut db = ring::open(&dir, manual().keep_recent(9));
        ring::chain(&mut db, &[10, 20]);
        ring::grow(&mut db, 21);
        let app_hash = db.app_hash();
        db.close().unwrap();
        let damaged = snapshot_dir(&dir, 20).join("ring/kvs");
        edit(&damaged, |kvs| *kvs.last_mut().unwrap() ^= 1);

        let mut db = ring::open(&dir, manual().keep_recent(0).base(base));
        assert_err!(db.snapshot(kind), Error::Corrupt { path, .. } if *path == damaged);
        db.close().unwrap();
        assert_eq!(memiavl::repair(&dir, manual()).unwrap().dropped_blocks, 0);
        assert_verifies(&dir, app_hash);
    }
}
