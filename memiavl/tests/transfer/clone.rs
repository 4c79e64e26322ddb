//! What a clone has, and what it shares with its source.

use std::{fs, io, os::unix::fs::MetadataExt, path::Path};

use memiavl::{
    BaseRule, CloneReport, Db, Error, IavlRules, Options, Version,
    faults::{Operation, intercept},
};
use tempfile::TempDir;

use crate::{
    assert_err,
    support::{history::History, timed::time_of, *},
};

fn clone_at(source: impl AsRef<Path>, version: Version) -> (TempDir, CloneReport) {
    let target = scratch();
    let report = memiavl::clone(source, &target, Options::default().at_version(version)).unwrap();
    assert_eq!(report.version, version);
    assert_verifies(&target, report.app_hash);
    (target, report)
}

/// An open writer at version 95, with a snapshot at every tenth.
fn source(options: Options) -> (TempDir, Db) {
    let dir = scratch();
    let mut db = ring::open(&dir, options.log_segment_bytes(700));
    ring::grow_with_snapshots(&mut db, 95);
    (dir, db)
}

#[test]
fn every_version_of_an_archive_gives_a_plain_database_that_goes_on() {
    let (dir, db) = source(manual().keep_recent(1).archive(true).checkpoint_interval(30));
    assert!(db.history_info().unwrap().archive.unwrap().compressed_through > 60);
    let (before, snapshots) = (files(&dir), snapshot_versions(&db));
    for version in 1..=95 {
        let (target, report) = clone_at(&dir, version);
        let base = *snapshots.iter().rfind(|&&it| it <= version).unwrap();
        assert_eq!((report.earliest_version, report.copied_bytes), (base.max(1), 0));

        let options = manual().keep_recent(0).base(BaseRule::LastFull);
        let mut clone = ring::open(&target, options);
        assert_eq!(clone.history_info().unwrap().archive, None);
        assert_eq!(clone.earliest_version().unwrap(), report.earliest_version);
        ring::check(&clone.view_at(base.max(1)).unwrap(), base.max(1));
        if base > 1 {
            assert_err!(clone.view_at(base - 1), Error::VersionUnavailable { .. });
        }
        ring::grow(&mut clone, 95);
        clone.snapshot(INCREMENTAL).unwrap();
        clone.close().unwrap();
        assert_verifies(&target, db.app_hash());
    }
    assert!(files(&dir) == before);
}

#[test]
fn every_version_of_gos_directories_goes_on_with_gos_hashes() {
    for name in ["chain", "upgrades", "late-genesis"] {
        let ((_unpacked, dir), history) =
            (go_directory(&format!("cronos-{name}")), History::named(name));
        let before = files(&dir);
        for block in &history.0 {
            let (target, report) = clone_at(&dir, block.version);
            assert_eq!(report.app_hash, block.app_hash);
            assert_eq!(report.unverified_from.is_none(), report.log_bytes == 0);
            // It builds the search indexes that Go's stores lack.
            history.grow(&mut Db::open(&target, manual()).unwrap(), Version::MAX);
            assert_verifies(&target, history.last().app_hash);
        }
        assert!(files(&dir) == before);
    }
}

#[test]
fn rules_settings_and_times_go_with_the_clone() {
    let (dir, options) = (scratch(), manual().iavl_rules(IavlRules::V0).full_interval(777));
    let mut db = Db::open(&dir, options.initial_version(101).stores(["a"])).unwrap();
    for version in 101..=104 {
        commit(&mut db, |block| block.set_time(time_of(version)));
        (version == 102).then(|| db.snapshot(FULL).unwrap());
    }
    fs::remove_file(snapshot_dir(&dir, 102).join("__time")).unwrap();
    for version in 101..=104 {
        let (target, _) = clone_at(&dir, version);
        let clone = Db::open(&target, Options::default().inherit_settings(true)).unwrap();
        assert_eq!((clone.iavl_rules(), clone.initial_version()), (IavlRules::V0, 101));
        assert_eq!(clone.snapshot_manager().config().full_interval, 777);
        assert_eq!(clone.view().time().unwrap(), time_of(version));
    }
    let other_rules = Options::default().iavl_rules(IavlRules::V1);
    assert_err!(memiavl::clone(&dir, scratch(), other_rules), Error::InvalidOptions { .. });
}

#[test]
fn empty_and_restored_databases_can_be_cloned() {
    let (empty, restored) = (scratch(), scratch());
    drop(Db::open(&empty, manual()).unwrap());
    let (dir, db) = source(manual());
    memiavl::restore(&dir, &restored, None, Options::default().at_version(50)).unwrap();
    for (source, version) in [(empty, 0), (restored, 50)] {
        let target = scratch();
        assert_eq!(memiavl::clone(source, &target, Options::default()).unwrap().version, version);
        ring::grow(&mut ring::open(&target, manual()), 95);
        assert_verifies(&target, db.app_hash());
    }
}

#[test]
fn own_bytes_do_not_grow_with_the_state_even_right_after_its_genesis() {
    let own_bytes = |keys: u32| {
        let dir = scratch();
        let mut db = Db::open(&dir, manual().stores(["a"])).unwrap();
        commit(&mut db, |block| {
            (0..keys).for_each(|key| block.set("a", key.to_be_bytes(), "value").unwrap());
        });
        db.snapshot(FULL).unwrap();
        commit(&mut db, |block| block.set("a", "later", "value").unwrap());
        let (target, report) = clone_at(&dir, 2);
        assert!(report.linked_bytes > 100 * u64::from(keys));
        let found = files(&target).into_keys().map(|it| target.path().join(it).symlink_metadata());
        found.map(Result::unwrap).filter(|it| it.nlink() == 1).map(|it| it.len()).sum::<u64>()
    };
    assert_eq!(own_bytes(10), own_bytes(70_000));
}

/// Everything that a writer or a repair does to files.
fn upheaval(dir: &Path) {
    let options = manual().log_segment_bytes(700).archive(true).checkpoint_interval(10);
    let mut db = ring::open(dir, options.clone().keep_recent(1));
    db.rollback(92).unwrap();
    commit(&mut db, |block| block.set("ring", "other", "branch").unwrap());
    db.rollback(90).unwrap();
    db.snapshot(FULL).unwrap();
    ring::grow_with_snapshots(&mut db, 125);
    db.rollback(91).unwrap();
    db.close().unwrap();
    let store = snapshot_dir(dir, 90).join("idle");
    ["index", "metadata"].iter().for_each(|name| edit(store.join(name), |bytes| bytes[8] ^= 1));
    memiavl::repair(dir, Options::default()).unwrap();
    let mut db = ring::open(dir, manual().keep_recent(0));
    db.leave_archive().unwrap();
    ring::grow_with_snapshots(&mut db, 160);
    ring::check(&db.view(), 160);
}

#[test]
fn neither_database_changes_a_byte_of_the_other() {
    for is_source_changed in [false, true] {
        let (dir, db) = source(manual());
        db.close().unwrap();
        let (target, report) = clone_at(&dir, 95);
        assert!(report.linked_bytes > 0);
        let (changed, other) = if is_source_changed { (dir, target) } else { (target, dir) };
        let before = files(&other);
        // A write of the same bytes would not show in them.
        let _no_write_to_a_link = intercept(changed.path(), |path, operation, change| {
            use Operation::{Append, Overwrite, Rewrite, Truncate};
            if matches!(operation, Append(_) | Overwrite(..) | Rewrite | Truncate(_)) {
                assert_eq!(path.metadata().map_or(1, |it| it.nlink()), 1, "{path:?}");
            }
            change()
        });
        upheaval(changed.path());
        assert!(files(&other) == before);
        drop(changed);
        assert_verifies(&other, report.app_hash);
    }
}

#[test]
fn files_are_copied_where_they_cannot_be_linked() {
    let ((dir, db), target) = (source(manual()), scratch());
    let (_, linked) = clone_at(&dir, 95);
    let _other_disk = intercept(target.path(), |_, operation, change| match operation {
        Operation::HardLinkTo(_) => Err(io::ErrorKind::CrossesDevices.into()),
        _ => change(),
    });
    let report = memiavl::clone(&dir, &target, Options::default()).unwrap();
    assert_eq!((report.linked_bytes, report.copied_bytes), (0, linked.linked_bytes));
    assert_verifies(&target, db.app_hash());
}

#[test]
fn file_behind_a_symbolic_link_is_copied() {
    let ((dir, db), elsewhere) = (source(manual()), scratch());
    let (kvs, moved) = (snapshot_dir(&dir, 80).join("ring/kvs"), elsewhere.path().join("kvs"));
    fs::rename(&kvs, &moved).unwrap();
    std::os::unix::fs::symlink(&moved, kvs).unwrap();
    let (target, report) = clone_at(&dir, 95);
    assert_eq!(report.copied_bytes, moved.metadata().unwrap().len());
    drop(elsewhere);
    assert_verifies(&target, db.app_hash());
}

#[test]
fn refusal_leaves_nothing_behind() {
    let ((dir, db), parent) = (source(manual().keep_recent(1)), scratch());
    let (earliest, target) = (db.earliest_version().unwrap(), parent.path().join("a/b"));
    db.close().unwrap();
    let at = |version| memiavl::clone(&dir, &target, Options::default().at_version(version));
    for version in [0, earliest - 1, 96] {
        assert_err!(at(version), Error::VersionUnavailable { latest: 95, .. });
    }
    let (_unpacked, sei) = go_directory("sei-upgrades");
    let plain = Options::default;
    assert_err!(memiavl::clone(sei, &target, plain()), error if error.to_string().contains("`memiavl restore`"));
    assert_err!(memiavl::clone(scratch(), &target, plain()), Error::NotFound { .. });

    let (before, (taken, _)) = (files(&dir), clone_at(&dir, 95));
    assert_err!(memiavl::clone(&dir, &taken, plain()), Error::NotEmpty { .. });
    for inside in ["", "__archive", "current/a/b"] {
        assert_err!(memiavl::clone(&dir, dir.path().join(inside), plain()), error if error.to_string().contains("is within the database"));
    }
    let detour =
        parent.path().join("missing/../..").join(dir.path().file_name().unwrap()).join("a");
    assert_err!(memiavl::clone(&dir, detour, plain()), error if error.to_string().contains("is within the database"));
    assert!(files(&dir) == before);
    let _ = std::fs::remove_dir(parent.path().join("missing"));

    edit(segments(&dir).pop().unwrap(), |bytes| *bytes.last_mut().unwrap() ^= 1);
    assert_err!(at(95), Error::Corrupt { .. });
    clone_at(&dir, 94);
    assert!(entries(&parent).is_empty());
}

#[test]
fn damage_in_a_store_that_the_replay_meets_is_refused() {
    let ((dir, _db), target) = (source(manual()), scratch());
    let leaves = snapshot_dir(&dir, 80).join("ring/leaves");
    edit(leaves, |bytes| bytes.chunks_mut(48).for_each(|leaf| leaf[47] ^= 1));
    assert_err!(memiavl::clone(&dir, &target, Options::default()), Error::Corrupt { path, .. } if path == dir.path());
    assert!(entries(&target).is_empty());
}
