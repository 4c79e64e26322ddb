//! Commits hash on threads that nothing else uses.

use std::sync::{
    Arc, RwLock,
    atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use memiavl::{Db, Options, Stage};

use crate::support::*;

/// Large enough to be hashed in parallel.
fn commit_large_block(db: &mut Db) {
    let version = db.version();
    let step = if version == 0 { 1 } else { 41 };
    commit(db, |block| {
        for key in (0..100_000u32).step_by(step) {
            block.set("a", key.to_be_bytes(), version.to_le_bytes()).unwrap();
        }
    });
}

/// Runs `commit` on a thread, so that one that is held up fails the test and does not hang it.
fn assert_commits_while<T>(blocker: T, commit: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        let _released_also_on_failure = blocker;
        let committing = scope.spawn(commit);
        wait_until(|| committing.is_finished());
    });
}

#[test]
fn commit_does_not_wait_for_the_embedders_rayon_jobs() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"])).unwrap();
    let (gate, started) = (Arc::new(RwLock::new(())), Arc::new(AtomicUsize::new(0)));
    let (closed, seen) = (gate.write().unwrap(), (gate.clone(), started.clone()));
    rayon::spawn_broadcast(move |_| {
        seen.1.fetch_add(1, SeqCst);
        drop(seen.0.read());
    });
    wait_until(|| started.load(SeqCst) == rayon::current_num_threads());
    assert_commits_while(closed, || (0..3).for_each(|_| commit_large_block(&mut db)));
}

#[test]
fn commit_on_a_thread_of_the_embedders_pool_takes_up_none_of_its_jobs() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"])).unwrap();
    let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    let other_job_has_run = AtomicBool::new(false);
    pool.scope(|scope| {
        scope.spawn(|_| other_job_has_run.store(true, SeqCst));
        (0..3).for_each(|_| commit_large_block(&mut db));
        assert!(!other_job_has_run.load(SeqCst));
    });
}

#[test]
fn commit_does_not_wait_for_a_verify_in_the_same_process() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"])).unwrap();
    commit_large_block(&mut db);
    db.snapshot(FULL).unwrap();
    let (gate, started) = (Arc::new(RwLock::new(())), Arc::new(AtomicBool::new(false)));
    let (closed, seen) = (gate.write().unwrap(), (gate.clone(), started.clone()));
    // Progress is reported by the threads that verify, so this holds them all.
    let options = Options::default().on_progress(move |progress| {
        if progress.stage == Stage::Verifying {
            seen.1.store(true, SeqCst);
            drop(seen.0.read());
        }
    });
    let snapshot = snapshot_dir(&dir, 1);
    let verifying = std::thread::spawn(|| memiavl::verify(snapshot, options).unwrap());
    wait_until(|| started.load(SeqCst));
    assert_commits_while(closed, || (0..3).for_each(|_| commit_large_block(&mut db)));
    assert!(verifying.join().unwrap().is_ok());
}
