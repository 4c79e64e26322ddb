use std::{sync::mpsc, thread};

use memiavl::{
    Db, Fork, MergedSnapshot, Reader, SnapshotJob, SnapshotPin, SyncMode, View, faults::Operation,
};

use crate::support::*;

const _: fn() = || {
    fn shareable<T: Send + Sync + 'static>() {}
    shareable::<(Db, View, Reader, Fork, MergedSnapshot, SnapshotJob, SnapshotPin, memiavl::Error)>(
    );
    shareable::<(memiavl::Options, memiavl::BlockReader, memiavl::HybridSnapshotManager)>();
};

#[test]
fn view_outlives_commits_pruning_rollback_and_the_database() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().keep_recent(0));
    ring::chain(&mut db, &[10, 20]);
    ring::grow(&mut db, 25);
    let pruned = db.view();
    ring::grow(&mut db, 300);
    db.snapshot(FULL).unwrap();
    ring::chain(&mut db, &[310]);
    let (rolled_back, reader) = (db.view(), db.reader());
    db.rollback(305).unwrap();
    db.close().unwrap();
    assert!(!snapshot_dir(&dir, 10).exists());
    dir.close().unwrap();

    ring::check(&pruned, 25);
    ring::check(&rolled_back, 310);
    ring::check(&reader.view(), 305);
}

#[test]
#[cfg(target_os = "linux")]
fn maps_go_with_their_last_holder() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().keep_recent(0).recent_versions(2).threads(false));
    ring::chain(&mut db, &[10]);
    let (view, old) = (db.view(), snapshot_dir(&dir, 10));
    let clone = view.clone();
    ring::grow(&mut db, 20);
    db.snapshot(FULL).unwrap();
    ring::grow(&mut db, 23);
    drop(view);
    assert!(maps_of(&old) > 0);
    drop(clone);
    assert_eq!(maps_of(&old), 0);
    drop(db);
    assert_eq!(maps_of(&dir), 0);
}

#[test]
fn reads_are_not_blocked_by_a_commit_that_waits_for_the_disk() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().sync(SyncMode::EveryCommit).recent_versions(1));
    ring::grow(&mut db, 5);
    let reader = db.reader();
    let gate = Gate::closed(dir.path(), |operation| matches!(operation, Operation::Sync));
    let (done, finished) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(|| done.send(db.commit(ring::block(&db))));
        gate.wait_until_reached();
        ring::check(&reader.view(), 5);
        ring::check(&reader.view_at(2).unwrap(), 2);
        assert!(reader.health().is_ok() && finished.try_recv().is_err());
        drop(gate);
    });
    ring::check(&reader.view(), 6);
}

#[test]
fn leaked_views_show_with_their_number_and_age() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::grow(&mut db, 3);
    assert_eq!(db.reader().live_views(), []);
    let leaked = (db.view(), db.view().clone(), db.fork());
    wait_until(|| !db.reader().live_views()[0].age.is_zero());
    ring::grow(&mut db, 200);
    let fresh = db.view();

    let live = db.reader().live_views();
    assert_eq!(
        live.iter().map(|views| (views.version, views.count)).collect::<Vec<_>>(),
        [(3, 3), (200, 1)]
    );
    assert!(live[0].age > live[1].age);
    drop((leaked, fresh));
    assert_eq!(db.reader().live_views(), []);
}
