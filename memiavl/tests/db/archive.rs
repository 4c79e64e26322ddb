//! A database that keeps every version.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::atomic::Ordering::SeqCst,
};

use memiavl::{BlockReader, Db, Error, HealthProblem, Options, Version};

use crate::{
    assert_err,
    old_reads::counting_replays,
    support::{ring::grow_with_snapshots as grow, *},
};

pub fn options() -> Options {
    manual().keep_recent(1).log_segment_bytes(600).recent_versions(0)
}

pub fn packed(db: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut files = entries(db.as_ref().join("__archive"));
    files.retain(|path| !path.ends_with("record"));
    files
}

pub fn archive(dir: impl AsRef<Path>, to: Version) -> Db {
    let mut db = ring::open(dir, options().archive(true).checkpoint_interval(40));
    grow(&mut db, to);
    db
}

pub fn checkpoints(db: &Db) -> Vec<Version> {
    db.history_info().unwrap().archive.unwrap().checkpoints
}

pub fn check_versions(db: &Db, versions: impl IntoIterator<Item = Version>) {
    for version in versions {
        let view = db.view_at(version).unwrap();
        ring::check(&view, version);
        let (key, value) = ring::expected(version).pop_last().unwrap();
        let proof = view.prove("ring", &key).unwrap();
        proof.verify(view.app_hash(), "ring", &key, Some(&value)).unwrap();
    }
}

#[test]
fn every_version_stays_readable_and_provable_on_checkpoints_and_a_packed_log() {
    let dir = scratch();
    let db = archive(&dir, 175);
    assert_eq!(checkpoints(&db), [0, 10, 40, 80, 120, 160]);
    assert_eq!(snapshot_versions(&db), [0, 10, 40, 80, 120, 160, 170]);
    assert!(packed(&dir).len() > 20 && segments(&dir).len() < 6);
    check_versions(&db, 1..=175);
    assert_verifies(&dir, db.app_hash());
    assert!(memiavl::repair_preview(&dir, options()).unwrap().changes_nothing());

    let (reading, replays) = counting_replays(read_only());
    let reader = Db::open(&dir, reading).unwrap();
    replays.store(0, SeqCst);
    check_versions(&reader, 1..=175);
    assert_eq!((reader.earliest_version().unwrap(), replays.load(SeqCst)), (1, 0));

    let mut blocks = BlockReader::open(&dir, None).unwrap();
    assert!(std::iter::from_fn(|| blocks.next_block().unwrap()).map(|it| it.version).eq(1..=175));
    let restored = memiavl::restore(&dir, scratch(), None, Options::default().at_version(57));
    assert_eq!(restored.unwrap().app_hash, db.view_at(57).unwrap().app_hash());
}

#[test]
fn packed_log_is_smaller_and_gives_values_that_span_its_frames() {
    let dir = scratch();
    let mut db = Db::open(
        &dir,
        options().archive(true).keep_recent(0).stores(["s"]).log_segment_bytes(3 << 20),
    )
    .unwrap();
    let value = |version: Version| {
        let mut rng = fastrand::Rng::with_seed(version.into());
        let byte = || if version == 7 { rng.u8(..) } else { rng.u8(..4) };
        Vec::from_iter(std::iter::repeat_with(byte).take(32 * 1024 * version as usize - 100))
    };
    (1..=20).for_each(|at| _ = commit(&mut db, |block| block.set("s", "key", value(at)).unwrap()));
    let before = segments(&dir)[0].metadata().unwrap().len();
    db.snapshot(FULL).unwrap();
    db.prune().unwrap();
    assert!(packed(&dir)[0].metadata().unwrap().len() < before / 2);
    for version in 1..20 {
        let view = db.view_at(version).unwrap();
        assert!(view.store("s").unwrap().get("key").unwrap() == Some(&value(version)));
    }
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn no_setting_ends_an_archive_and_only_leaving_it_does() {
    let dir = scratch();
    archive(&dir, 50).close().unwrap();
    let mut db = ring::open(&dir, options().archive(false).keep_recent(0));
    grow(&mut db, 130);
    assert_eq!(checkpoints(&db), [0, 10, 40, 80, 120]);
    check_versions(&db, 1..=130);

    let unread = db.view_at(33).unwrap();
    db.leave_archive().unwrap();
    db.prune().unwrap();
    assert_eq!((db.history_info().unwrap().archive, db.earliest_version().unwrap()), (None, 130));
    assert_eq!(snapshot_versions(&db), [120, 130]);
    assert!(!dir.path().join("__archive").exists());
    ring::check(&unread, 33);
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn archive_begins_with_all_that_the_database_still_has() {
    let dir = scratch();
    let mut db = ring::open(&dir, options().keep_recent(2));
    grow(&mut db, 75);
    db.close().unwrap();
    let db = archive(&dir, 135);
    assert_eq!((checkpoints(&db), db.earliest_version().unwrap()), (vec![50, 80, 120], 50));
    check_versions(&db, 50..=135);
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn rollback_into_the_packed_log_leaves_a_live_log_and_goes_on() {
    for target in [1, 39, 40, 41, 57, 119] {
        let dir = scratch();
        let mut db = archive(&dir, 175);
        let (unread, expected) = (db.view_at(125).unwrap(), db.view_at(target).unwrap().app_hash());
        assert_eq!(db.rollback(target).unwrap().app_hash, expected);
        assert!(checkpoints(&db).iter().all(|&checkpoint| checkpoint <= target));
        assert_verifies(&dir, expected);

        // Go reads nothing else.
        let without_archive = crash_copy(&dir);
        fs::remove_dir_all(without_archive.path().join("__archive")).unwrap();
        assert_eq!(Db::open(&without_archive, read_only()).unwrap().app_hash(), expected);

        grow(&mut db, 135);
        check_versions(&db, 1..=135);
        ring::check(&unread, 125);
        assert_verifies(&dir, db.app_hash());
    }
}

#[test]
fn state_that_is_larger_than_the_budget_gets_checkpoints_by_the_size_of_its_log() {
    let kept = |budget: u64| {
        let dir = scratch();
        let mut db = Db::open(
            &dir,
            options().archive(true).keep_recent(0).stores(["s"]).memory_budget(budget),
        )
        .unwrap();
        for version in 1..=40u8 {
            commit(&mut db, |block| block.set("s", [version % 20], [version; 1000]).unwrap());
            if version >= 20 && version % 2 == 0 {
                db.snapshot(FULL).unwrap();
            }
        }
        checkpoints(&db).into_iter().filter(|&version| version >= 22).collect::<Vec<_>>()
    };
    // The store has 22 kB, and two blocks have 2.2 kB.
    assert_eq!((kept(0), kept(40_000)), (vec![], vec![]));
    assert_eq!(kept(21_000), [24, 28, 32, 36, 40]);
}

#[test]
fn archive_on_a_disk_that_is_not_mounted_loses_nothing() {
    let (dir, disk) = (scratch(), scratch());
    let (place, away) = (disk.path().join("archive"), disk.path().join("away"));
    ring::open(&dir, options()).close().unwrap();
    fs::create_dir(&place).unwrap();
    std::os::unix::fs::symlink(&place, dir.path().join("__archive")).unwrap();
    archive(&dir, 95).close().unwrap();

    fs::rename(&place, &away).unwrap();
    for (to, has_mount_point) in [(135, false), (175, true)] {
        if has_mount_point {
            fs::create_dir(&place).unwrap();
        }
        let mut db = ring::open(&dir, options().archive(true).keep_recent(0));
        grow(&mut db, to);
        assert!(matches!(db.health().problems[..], [HealthProblem::PruneFailed { .. }]));
    }
    fs::rename(&away, &place).unwrap();
    assert_eq!(Db::open(&dir, read_only()).unwrap().history_info().unwrap().unindexed_blocks, 0);
    let mut db = archive(&dir, 180);
    check_versions(&db, 1..=180);
    assert_verifies(&dir, db.app_hash());
    db.leave_archive().unwrap();
    assert!(entries(&place).iter().all(|path| path.ends_with("record")));
}

#[test]
fn read_only_handle_cannot_leave_the_archive() {
    let dir = scratch();
    archive(&dir, 20).close().unwrap();
    assert_err!(Db::open(&dir, read_only()).unwrap().leave_archive(), Error::ReadOnly);
}

pub fn first_version_of(segment: &Path) -> Version {
    segment.file_name().unwrap().to_str().unwrap().parse().unwrap()
}

#[test]
fn copy_that_shares_a_linked_archive_is_refused_and_a_moved_database_is_not() {
    let (home, disk) = (scratch(), scratch());
    let (dir, moved) = (home.path().join("db"), home.path().join("moved"));
    ring::open(&dir, options()).close().unwrap();
    std::os::unix::fs::symlink(&disk, dir.join("__archive")).unwrap();
    archive(&dir, 55).close().unwrap();
    let copy = crash_copy(&dir);
    assert_err!(Db::open(&copy, options()), error if error.to_string().contains("leads to the archive of"));
    assert!(memiavl::repair(&copy, options()).is_err());
    fs::rename(&dir, &moved).unwrap();
    check_versions(&archive(&moved, 65), 1..=65);
}

#[test]
fn view_that_is_taken_while_the_archive_is_removed_stays_valid() {
    let dir = scratch();
    let mut db = archive(&dir, 95);
    let gate = Gate::closed(
        dir.path(),
        |operation| matches!(operation, memiavl::faults::Operation::RenameFrom(from) if from.ends_with("__archive")),
    );
    let reader = db.reader();
    let leaving = std::thread::spawn(move || db.leave_archive().map(|()| db));
    gate.wait_until_reached();
    let view = reader.view_at(33).unwrap();
    drop(gate);
    leaving.join().unwrap().unwrap().prune().unwrap();
    assert_eq!(view.fork().app_hash().unwrap(), view.app_hash());
}

#[test]
fn runs_span_a_snapshot_interval_however_close_the_checkpoints_are() {
    let dir = scratch();
    let mut db =
        ring::open(&dir, options().archive(true).checkpoint_interval(1).incremental_interval(50));
    grow(&mut db, 100);
    assert_eq!(crate::old_reads::runs(&dir).len(), 2);
}
