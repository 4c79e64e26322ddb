//! A writer that acts between any two steps of a clone.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use memiavl::{Db, Options, faults::intercept};

use crate::support::*;

/// Lets the writer `act` before each of the clone's changes in turn. The clone must then have the
/// writer's latest version, from before or after that.
fn clone_beside(options: Options, act: fn(&mut Db)) {
    for step in 0.. {
        let (dir, target) = (scratch(), scratch());
        let mut db = ring::open(&dir, options.clone().log_segment_bytes(300).history_index(false));
        ring::chain(&mut db, &[5, 10]);
        ring::grow(&mut db, 15);
        let before = (db.version(), db.app_hash());
        let (db, steps) = (Arc::new(Mutex::new(db)), Arc::new(AtomicUsize::new(0)));
        let (writer, counted) = (db.clone(), steps.clone());
        let hook = intercept(target.path(), move |_, _, change| {
            if counted.fetch_add(1, SeqCst) == step {
                act(&mut writer.lock().unwrap());
            }
            change()
        });
        let report = memiavl::clone(&dir, &target, Options::default().log_segment_bytes(300));
        drop(hook);
        let (report, db) = (report.unwrap(), db.lock().unwrap());
        let states = [before, (db.version(), db.app_hash())];
        assert!(states.contains(&(report.version, report.app_hash)), "step {step}");
        assert_verifies(&target, report.app_hash);
        if steps.load(SeqCst) <= step {
            return assert!(step > 40);
        }
    }
}

#[test]
fn clone_outlasts_a_prune_of_its_snapshot_and_log() {
    clone_beside(manual().keep_recent(0), |db| {
        ring::grow(db, 30);
        db.snapshot(FULL).unwrap();
    });
}

#[test]
fn clone_outlasts_the_packing_of_its_log() {
    clone_beside(manual().keep_recent(0).archive(true), |db| {
        ring::chain(db, &[30]);
        db.finish_history().unwrap();
    });
}

#[test]
fn clone_outlasts_a_full_snapshot_in_the_place_of_its_own() {
    clone_beside(manual(), |db| {
        db.rollback(10).unwrap();
        db.snapshot(FULL).unwrap();
    });
}

#[test]
fn clone_never_mixes_the_branches_of_a_rollback() {
    for act in [|db: &mut Db| branch_off(db, 7), |db: &mut Db| branch_off(db, 12)] {
        clone_beside(manual(), act);
    }
}

fn branch_off(db: &mut Db, version: u32) {
    db.rollback(version).unwrap();
    while db.version() < 15 {
        commit(db, |block| block.set("ring", "other", "branch").unwrap());
        (db.version() == 10).then(|| db.snapshot(INCREMENTAL).unwrap());
    }
}
