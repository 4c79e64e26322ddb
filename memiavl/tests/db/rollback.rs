use std::{
    fs, io,
    sync::{Arc, Mutex, OnceLock},
};

use memiavl::{
    Db, Error,
    faults::{Operation, intercept},
};

use crate::{assert_err, support::*};

#[test]
fn rollback_to_any_version_lets_the_chain_take_another_branch() {
    let original = scratch();
    let options = manual().log_segment_bytes(300);
    let mut db = ring::open(&original, options.clone());
    ring::chain(&mut db, &[4, 8, 12]);
    ring::grow(&mut db, 15);
    drop(db);
    for target in 1..=15 {
        let dir = crash_copy(&original);
        let mut db = ring::open(&dir, options.clone());
        let old_branch = db.view_at(15.min(target + 1)).unwrap();
        db.rollback(target).unwrap();
        ring::check(&db.view(), target);
        assert_eq!(snapshot_versions(&db), Vec::from_iter((0..=target).step_by(4)));

        let hashes: Vec<_> = (0..12)
            .map(|_| commit(&mut db, |block| block.set("ring", "other", "branch").unwrap()))
            .collect();
        assert_eq!(
            db.view_at(target + 1).unwrap().app_hash(),
            hashes[0],
            "not the cached {old_branch:?}"
        );
        db.snapshot(INCREMENTAL).unwrap();
        drop(db);
        assert_verifies(&dir, hashes[11]);
    }
}

#[test]
fn rollback_below_a_snapshot_that_is_being_written_cancels_it() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::grow(&mut db, 10);
    let mut job = db.start_snapshot(None).unwrap();
    job.step(1).unwrap();
    db.rollback(5).unwrap();
    assert_err!(job.step(u64::MAX), Error::Cancelled);
    assert!(!staging(&dir, 10).exists());

    // Finished, and not yet rebased.
    ring::grow(&mut db, 10);
    let mut job = db.start_snapshot(None).unwrap();
    job.step(u64::MAX).unwrap();
    db.rollback(5).unwrap();
    ring::grow(&mut db, 11);
    assert_eq!((snapshot_versions(&db), db.health().chain_depth), (vec![0], 0));
}

#[test]
fn refused_rollback_changes_nothing() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().keep_recent(1).log_segment_bytes(1));
    ring::chain(&mut db, &[5, 10, 15]);
    db.finish_history().unwrap();
    let (pin, before) = (db.snapshot_manager().pin(15), files(&dir));
    assert_err!(db.rollback(9), Error::VersionUnavailable { earliest: 10, latest: 15, .. });
    assert_err!(db.rollback(16), Error::VersionUnavailable { .. });
    assert_err!(db.rollback(12), Error::Pinned { version: 15, .. });
    assert!(files(&dir) == before);
    drop(pin);
    ring::grow(&mut db, 16);
}

#[test]
fn interrupted_rollback_is_seen_by_readers_and_completed_by_the_next_writer() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::chain(&mut db, &[5, 10]);
    let fault = intercept(&staging(&dir, 10), |_, operation, change| {
        if let Operation::RenameFrom(_) = operation {
            Err(io::Error::other("broken"))
        } else {
            change()
        }
    });
    assert_err!(db.rollback(7), Error::Io { .. });
    assert_err!(db.commit(db.fork()), Error::Poisoned { .. });
    drop((db, fault));

    ring::check(&Db::open(&dir, read_only()).unwrap().view(), 7);
    assert!(snapshot_dir(&dir, 10).exists());
    ring::check(&ring::open(&dir, manual()).view(), 7);
    assert!(!snapshot_dir(&dir, 10).exists());
}

#[test]
fn rollback_at_open_gets_past_a_damaged_tail_and_never_prunes() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::chain(&mut db, &[2, 4]);
    ring::grow(&mut db, 8);
    drop(db);
    edit(&segments(&dir)[0], |log| *log.last_mut().unwrap() ^= 1);
    assert!(Db::open(&dir, manual()).is_err());
    let db = ring::open(&dir, manual().keep_recent(0).rollback_to(7));
    assert_eq!(snapshot_versions(&db), [0, 2, 4]);
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn rollback_at_open_survives_a_power_cut_though_the_last_writer_had_not_synced_its_target() {
    for loses_names in [false, true] {
        let original = scratch();
        let mut db = ring::open(&original, manual().log_segment_bytes(1));
        ring::grow(&mut db, 3);
        db.sync().unwrap();
        ring::grow(&mut db, 8);
        let dir = crash_copy(&original);

        // The power goes as soon as the rollback is recorded.
        let unsynced = Arc::new(Mutex::new(segments(&dir).split_off(3)));
        let (left, root) = (unsynced.clone(), dir.path().to_owned());
        let cut = intercept(dir.path(), move |path, operation, change| {
            change()?;
            let mut left = left.lock().unwrap();
            match operation {
                Operation::Sync if !loses_names => left.retain(|segment| segment != path),
                Operation::SyncDir if loses_names && path == root.join("wal") => left.clear(),
                Operation::RenameFrom(_) if path == root.join("__control") => {
                    return Err(io::Error::other("no power"));
                }
                _ => {}
            }
            Ok(())
        });
        assert_err!(Db::open(&dir, manual().rollback_to(6)), Error::Io { .. });
        drop(cut);
        for segment in unsynced.lock().unwrap().iter() {
            if loses_names { fs::remove_file(segment) } else { fs::write(segment, []) }.unwrap();
        }
        ring::check(&ring::open(&dir, manual()).view(), 6);
    }
}

#[test]
fn repair_ends_a_rollback_whose_target_the_log_has_lost() {
    let original = scratch();
    let mut db = ring::open(&original, manual().log_segment_bytes(1));
    ring::grow(&mut db, 8);
    let dir = crash_copy(&original);
    let fault = intercept(&dir.path().join("wal"), |_, operation, change| match operation {
        Operation::Remove => Err(io::Error::other("broken")),
        _ => change(),
    });
    assert_err!(Db::open(&dir, manual().rollback_to(6)), Error::Io { .. });
    drop(fault);
    segments(&dir)[3..].iter().for_each(|segment| fs::remove_file(segment).unwrap());
    assert!(Db::open(&dir, manual()).is_err());

    let report = memiavl::repair(&dir, manual()).unwrap();
    assert_eq!((report.version, report.problems.len()), (3, 1));
    ring::check(&ring::open(&dir, manual()).view(), 3);
    assert_verifies(&dir, report.app_hash);
}

#[test]
fn pin_taken_during_a_rollback_gets_a_snapshot_that_stays() {
    let dir = scratch();
    let (manager, pins) =
        <(Arc<OnceLock<memiavl::HybridSnapshotManager>>, Arc<Mutex<Vec<_>>>)>::default();
    let seen = (manager.clone(), pins.clone());
    let pin_newest =
        move |_| seen.1.lock().unwrap().extend(seen.0.get().and_then(|manager| manager.pin(99)));
    let mut db = ring::open(&dir, manual().on_progress(pin_newest));
    ring::chain(&mut db, &[10, 50]);
    manager.set(db.snapshot_manager().clone()).unwrap();
    db.rollback(20).unwrap();
    assert_eq!(pins.lock().unwrap().first().map(memiavl::SnapshotPin::version), Some(10));
    ring::chain(&mut db, &[30]);
    assert_eq!(db.snapshot_manager().pin(99).unwrap().version(), 30);
}

#[test]
fn query_that_a_rollback_overtakes_leaves_its_snapshot_in_use() {
    let (dir, turns) = (scratch(), std::sync::Arc::new(std::sync::Barrier::new(2)));
    let (pause, once) = (turns.clone(), std::sync::Once::new());
    let options = manual().history_index(false).log_segment_bytes(300).on_progress(move |_| {
        if std::thread::current().name() == Some("query") {
            once.call_once(|| [pause.wait(), pause.wait()].iter().for_each(drop));
        }
    });
    let mut db = ring::open(&dir, options);
    ring::chain(&mut db, &[20]);
    ring::grow(&mut db, 60);
    let (reader, thread) = (db.reader(), std::thread::Builder::new().name("query".into()));
    let query = thread.spawn(move || reader.view_at(40).map(drop)).unwrap();
    turns.wait();
    db.rollback(21).unwrap();
    (21..60)
        .for_each(|_| _ = commit(&mut db, |block| block.set("ring", "other", [7; 50]).unwrap()));
    turns.wait();

    assert_err!(query.join().unwrap(), Error::RolledBack);
    assert_eq!((db.health().problems, db.health().snapshot_version), (vec![], 20));
    assert_eq!(db.snapshot(None).unwrap().base_version, Some(20));
}

#[test]
fn all_commands_see_the_target_of_a_rollback_that_was_killed_at_any_point() {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    let (whole, mut rng) = (scratch(), fastrand::Rng::with_seed(1));
    let options =
        manual().log_segment_bytes(600).keep_recent(0).archive(true).checkpoint_interval(10);
    ring::grow_with_snapshots(&mut ring::open(&whole, options), 33);
    for changes in (0..).step_by(5) {
        let (dir, calls) = (crash_copy(&whole), AtomicUsize::new(0));
        let death = memiavl::faults::intercept(dir.path(), move |_, _, change| {
            match calls.fetch_add(1, SeqCst) < changes {
                true => change(),
                false => Err(std::io::Error::other("it is dead")),
            }
        });
        let has_ended = Db::open(&dir, manual().rollback_to(13)).is_ok();
        drop(death);
        let versions = laws::all_commands_agree(dir.path(), &mut rng).unwrap();
        assert!(versions.keys().copied().eq(1..=13) || (versions.len() == 33 && changes < 40));
        if has_ended {
            break;
        }
    }
}
