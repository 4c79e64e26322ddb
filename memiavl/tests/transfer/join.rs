//! An older archive that is put below a database.

use std::{
    collections::BTreeMap,
    io,
    os::unix::fs::{MetadataExt, symlink},
    path::Path,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::{Duration, SystemTime},
};

use memiavl::{
    Db, Error, Hash, Options, StoreImport, Version,
    faults::{Operation, intercept},
};
use tempfile::TempDir;

use crate::{
    assert_err,
    support::{
        laws::{all_commands_agree, readable},
        trees::Trees,
        *,
    },
};

fn at(all: &[Trees], version: Version) -> &Trees {
    &all[(version - Trees::FIRST) as usize]
}

fn time_of(version: Version) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1000 + u64::from(version))
}

fn options() -> Options {
    manual().keep_recent(0).checkpoint_interval(4).log_segment_bytes(3000)
}

/// Takes a snapshot at each multiple of four, and prunes.
fn grow(db: &mut Db, all: &[Trees], last: Version) {
    for version in db.version() + 1..=last {
        let mut block = at(all, version).block_after(at(all, version - 1), db);
        block.set_time(time_of(version));
        db.commit(block).unwrap();
        if version % 4 == 0 {
            db.snapshot(INCREMENTAL).and_then(|_| db.prune()).unwrap();
        }
    }
    db.finish_history().unwrap();
}

fn build(dir: &Path, all: &[Trees], [first, last]: [Version; 2], options: Options) {
    let (import, trees) =
        (StoreImport::begin(dir, first, options.clone()).unwrap(), at(all, first));
    trees.stores.keys().for_each(|name| trees.add_to(&import, name).unwrap());
    import.set_time(time_of(first));
    import.finish(trees.state().1).unwrap();
    if last > first {
        grow(&mut Db::open(dir, options).unwrap(), all, last);
    }
}

/// A directory with `older` and `db`.
fn pair(all: &[Trees], older: [Version; 2], own: [Version; 2], settings: Options) -> TempDir {
    let root = scratch();
    build(&root.path().join("older"), all, older, options().archive(true));
    build(&root.path().join("db"), all, own, settings);
    root
}

fn join(root: &TempDir) -> memiavl::Result<bool> {
    Db::join_history(root.path().join("db"), root.path().join("older"), options())
}

fn states(all: &[Trees], ranges: &[[Version; 2]]) -> BTreeMap<Version, Hash> {
    ranges.iter().flat_map(|&[first, last]| first..=last).map(|it| at(all, it).state()).collect()
}

#[track_caller]
fn assert_has(db: &Path, expected: &BTreeMap<Version, Hash>) {
    assert_eq!(&all_commands_agree(db, &mut fastrand::Rng::with_seed(1)).unwrap(), expected);
    let plan = memiavl::repair_preview(db, manual()).unwrap();
    assert!(plan.changes_nothing(), "{plan:?}");
}

/// Joins, and then reads, proves, commits, prunes and rolls back.
#[track_caller]
fn check(root: &TempDir, all: &[Trees], is_confirmed: bool, ranges: &[[Version; 2]]) {
    assert_eq!(join(root).unwrap(), is_confirmed);
    std::fs::remove_dir_all(root.path().join("older")).unwrap();
    let (dir, mut expected) = (root.path().join("db"), states(all, ranges));
    assert_has(&dir, &expected);

    let mut db = Db::open(&dir, options()).unwrap();
    let latest = db.version();
    grow(&mut db, all, latest + 4);
    expected.extend(states(all, &[[latest, latest + 4]]));
    for (&version, &app_hash) in &expected {
        let view = db.view_at(version).unwrap();
        at(all, version).check(&view);
        let pairs = contents(*view.store("bank").unwrap());
        let (key, value) = pairs.iter().rfind(|(_, value)| !value.is_empty()).unwrap();
        view.prove("bank", key).unwrap().verify(app_hash, "bank", key, Some(value)).unwrap();
        assert_eq!(view.time().unwrap(), Some(time_of(version)), "at {version}");
    }
    assert_eq!(db.history_info().unwrap().unindexed_blocks, 0);
    db.close().unwrap();
    assert_has(&dir, &expected);

    let mut db = Db::open(&dir, options()).unwrap();
    let first = ranges[0][0];
    db.rollback(first).unwrap();
    grow(&mut db, all, first + 2);
    db.close().unwrap();
    assert_has(&dir, &states(all, &[[first, first + 2]]));
}

#[test]
fn older_versions_go_below_a_database_that_has_kept_all_of_its_own() {
    let all = Trees::all();
    for (own, settings) in [
        ([21, 21], options()),
        ([21, 23], options()),
        ([20, 33], options().keep_recent(9)),
        ([21, 33], options().archive(true)),
    ] {
        check(&pair(&all, [11, own[0]], own, settings), &all, true, &[[11, own[1]]]);
    }
}

#[test]
fn versions_that_neither_has_are_lost() {
    let all = Trees::all();
    check(&pair(&all, [11, 17], [25, 25], options()), &all, false, &[[11, 17], [25, 25]]);
    check(&pair(&all, [11, 11], [25, 27], options()), &all, false, &[[11, 11], [25, 27]]);

    let root = pair(&all, [11, 13], [25, 26], options().archive(true));
    at(&all, 17).import_after_gap(&root.path().join("older")).unwrap();
    at(&all, 30).import_after_gap(&root.path().join("db")).unwrap();
    assert!(!join(&root).unwrap());
    assert_has(&root.path().join("db"), &states(&all, &[[11, 13], [17, 17], [25, 26], [30, 30]]));
}

/// It began at 20, and has only the versions from 32 on. What is left of snapshot 20 is a base.
fn pruned(all: &[Trees], older: [Version; 2], segment_bytes: u64) -> TempDir {
    let settings = options().log_segment_bytes(segment_bytes).incremental_trees(["bank", "empty"]);
    let root = pair(all, older, [20, 34], settings);
    let db = root.path().join("db");
    assert_eq!(Vec::from_iter(readable(&db, 1..=40).into_keys()), [32, 33, 34]);
    assert!(snapshot_dir(&db, 20).join("__base").exists());
    root
}

#[test]
fn database_that_has_pruned_gets_back_what_the_older_one_or_its_own_log_has() {
    let all = Trees::all();
    check(&pruned(&all, [11, 20], 1), &all, false, &[[11, 20], [32, 34]]);
    check(&pruned(&all, [11, 20], 1 << 20), &all, true, &[[11, 34]]);
    // These have snapshots of the same versions as the database, and blocks that its log has too.
    check(&pruned(&all, [11, 32], 1), &all, true, &[[11, 34]]);
    check(&pruned(&all, [11, 34], 6000), &all, true, &[[11, 34]]);
    check(&pruned(&all, [23, 32], 1), &all, true, &[[23, 34]]);
}

#[test]
fn older_archive_that_begins_at_a_pruned_base_is_refused_and_not_dropped() {
    let all = Trees::all();
    let root = pruned(&all, [20, 32], 1);
    let before = files(root.path().join("db"));
    assert_err!(join(&root), error if error.to_string().contains("needs its snapshot 20"));
    assert!(files(root.path().join("db")) == before);
    check(&pruned(&all, [19, 32], 1), &all, true, &[[19, 34]]);
}

#[test]
fn base_that_has_stayed_whole_is_a_version_again_unless_it_is_older_than_all() {
    let source = scratch();
    let mut db = ring::open(&source, manual());
    let blocks = |db: &mut Db, last| ring::grow_with_snapshots(db, last);
    blocks(&mut db, 100);
    let copy = |dir: &Path, [first, last]: [Version; 2], options: Options| {
        memiavl::restore(&source, dir, None, manual().at_version(first)).unwrap();
        blocks(&mut ring::open(dir, options.log_segment_bytes(1).keep_recent(0)), last);
    };
    for (older, is_confirmed, versions) in [
        ([55, 58], false, vec![55, 56, 57, 58, 60, 70, 71]),
        ([58, 60], true, vec![58, 59, 60, 70, 71]),
        ([67, 70], true, vec![67, 68, 69, 70, 71]),
    ] {
        let (root, dir) = (scratch(), |root: &TempDir| root.path().join("db"));
        copy(&root.path().join("older"), older, manual().archive(true));
        copy(&dir(&root), [60, 71], manual());
        Db::open(dir(&root), options()).and_then(|mut db| db.prune()).unwrap();
        assert!(snapshot_dir(dir(&root), 60).join("__metadata").exists());
        assert_eq!(join(&root).unwrap(), is_confirmed);
        let states = versions.into_iter().map(|it| (it, db.view_at(it).unwrap().app_hash()));
        assert_has(&dir(&root), &states.collect());
    }
}

#[test]
fn another_chain_or_an_unfit_directory_is_refused_and_nothing_is_lost() {
    let (all, mut other) = (Trees::all(), Trees::all());
    other.iter_mut().for_each(|trees| drop(trees.stores.insert("more".into(), Default::default())));
    let refuses = |root: &TempDir, why: &str| {
        let db = root.path().join("db");
        let before = files(&db);
        assert_err!(join(root), error if error.to_string().contains(why));
        assert!(files(&db) == before, "{why}");
    };
    // The first has a snapshot to compare, and the second only its log.
    for root in [pair(&all, [11, 11], [20, 22], options()), pruned(&all, [11, 11], 1 << 20)] {
        let older = root.path().join("older");
        for (trees, versions, settings, why) in [
            (&other, [11, 20], options().archive(true), "is of another chain"),
            (&all, [11, 20], options(), "is no archive"),
            (&all, [21, 22], options().archive(true), "has no version before 21"),
        ] {
            std::fs::remove_dir_all(&older).unwrap();
            build(&older, trees, versions, settings);
            refuses(&root, why);
        }
    }
    let root = pair(&all, [11, 20], [20, 29], options().keep_recent(9));
    let node = Db::open(root.path().join("db"), options().keep_recent(9)).unwrap();
    assert_err!(join(&root), Error::Locked { .. });
    drop(node);
    let damaged = snapshot_dir(root.path().join("db"), 24).join("__metadata");
    edit(damaged, |bytes| bytes.truncate(9));
    assert_err!(join(&root), error if error.to_string().contains("run `memiavl repair`"));
    assert_eq!(Db::open(root.path().join("db"), read_only()).unwrap().version(), 29);
}

#[test]
fn files_are_linked_or_else_copied_and_links_to_other_disks_stay() {
    let all = Trees::all();
    for has_hard_links in [true, false] {
        let root = pair(&all, [11, 21], [21, 30], options().archive(true));
        let db = root.path().join("db");
        for name in ["__archive", "__history"] {
            std::fs::rename(db.join(name), root.path().join(name)).unwrap();
            symlink(root.path().join(name), db.join(name)).unwrap();
        }
        let inode = |name| snapshot_dir(root.path().join(name), 11).join("bank/kvs").metadata();
        let _disks = intercept(root.path(), move |_, operation, change| match operation {
            Operation::HardLinkTo(_) if !has_hard_links => {
                Err(io::ErrorKind::CrossesDevices.into())
            }
            _ => change(),
        });
        assert!(join(&root).unwrap());
        assert_eq!(inode("db").unwrap().ino() == inode("older").unwrap().ino(), has_hard_links);
        assert!(db.join("__archive").is_symlink() && db.join("__history").is_symlink());
        let joined = Db::open(&db, read_only()).unwrap();
        assert_eq!(joined.history_info().unwrap().unindexed_blocks, 0);
        assert_has(&db, &states(&all, &[[11, 30]]));
    }
}

#[test]
fn decided_join_refuses_readers_and_waits_for_the_archives_disk() {
    let all = Trees::all();
    let root = pair(&all, [11, 21], [21, 30], options().archive(true));
    let db = root.path().join("db");
    let mut follower = Db::open(&db, read_only()).unwrap();
    let death = intercept(&db, |path, operation, change| match operation {
        Operation::Remove if path.ends_with("old-segments") => Err(io::Error::other("it is dead")),
        _ => change(),
    });
    assert_err!(join(&root), Error::Io { .. });
    drop(death);
    let says_so = |error: &Error| error.to_string().contains("run it again or start the node");
    assert_err!(Db::open(&db, read_only()), error if says_so(error));
    assert_err!(follower.catch_up(), error if says_so(error));
    assert_err!(memiavl::verify(&db, read_only()), error if says_so(error));
    assert_err!(memiavl::repair_preview(&db, manual()), error if says_so(error));
    assert_err!(memiavl::restore(&db, scratch(), None, manual()), error if says_so(error));

    let disk = root.path().join("disk");
    std::fs::rename(db.join("__archive"), root.path().join("away")).unwrap();
    symlink(&disk, db.join("__archive")).unwrap();
    assert_err!(Db::open(&db, options()), error if error.to_string().contains("mount the archive's disk"));
    std::fs::rename(root.path().join("away"), &disk).unwrap();
    grow(&mut Db::open(&db, options()).unwrap(), &all, 31);
    assert_eq!(follower.catch_up().unwrap(), 31);
    (11..=31).for_each(|version| at(&all, version).check(&follower.view_at(version).unwrap()));
}

#[test]
#[cfg(feature = "backup")]
fn backup_after_a_join_takes_no_outdated_file_from_the_one_before() {
    let (all, restored) = (Trees::all(), scratch());
    let root = pair(&all, [11, 21], [21, 30], options().archive(true));
    let (db, vault) = (root.path().join("db"), root.path().join("vault"));
    let backups = memiavl::BackupStore::open(&format!("file://{}", vault.display())).unwrap();
    backups.backup(&db, Default::default(), manual()).unwrap();
    join(&root).unwrap();
    backups.backup(&db, Default::default(), manual()).unwrap();
    backups.restore(None, &restored, None, manual().archive(true)).unwrap();
    assert_eq!(readable(restored.path(), 1..=40), states(&all, &[[11, 30]]));
}

#[test]
fn join_may_fail_or_die_at_any_change_of_a_file() {
    let all = Trees::all();
    let whole = pair(&all, [18, 21], [21, 26], options().keep_recent(9));
    let (before, after) = (states(&all, &[[21, 26]]), states(&all, &[[18, 26]]));
    let mut outcomes = [0, 0];
    'all: for failing in 0.. {
        for dies in [false, true] {
            let (root, calls) = (crash_copy(&whole), AtomicUsize::new(0));
            let fault =
                intercept(root.path(), move |_, _, change| match calls.fetch_add(1, SeqCst) {
                    call if call == failing || (dies && call > failing) => {
                        Err(io::Error::other("broken"))
                    }
                    _ => change(),
                });
            let joined = join(&root);
            drop(fault);
            if joined.is_ok() && dies {
                break 'all;
            }
            let dir = root.path().join("db");
            Db::open(&dir, options().keep_recent(9)).unwrap().close().unwrap();
            assert!(!files(&dir).keys().any(|path| path.to_str().unwrap().contains("join")));
            let found = readable(&dir, 17..=27);
            outcomes[usize::from(found == after)] += 1;
            if found != after {
                assert!(found == before && joined.is_err(), "change {failing}: {found:?}");
                assert!(join(&root).unwrap());
            }
            assert_verifies(&dir, at(&all, 26).state().1);
            assert_eq!(Db::open(&dir, read_only()).unwrap().earliest_version().unwrap(), 18);
        }
    }
    assert!(outcomes.iter().all(|&count| count > 20), "{outcomes:?}");
}
