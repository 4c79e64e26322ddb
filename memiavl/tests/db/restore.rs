use std::{fs, os::unix::fs::MetadataExt};

use memiavl::{Db, Error, Hash, Options};

use crate::{assert_err, support::*};

#[test]
fn restored_database_is_one_full_snapshot_that_shares_no_file() {
    let (source, target) = (scratch(), scratch());
    let mut db = ring::open(&source, manual());
    ring::chain(&mut db, &[5, 10]);
    ring::grow(&mut db, 15);
    let report =
        memiavl::restore(&source, &target, None, Options::default().at_version(12)).unwrap();
    assert_eq!(
        (report.version, report.app_hash, report.unverified_from),
        (12, db.view_at(12).unwrap().app_hash(), None)
    );
    assert_eq!(fs::metadata(snapshot_dir(&target, 12).join("idle/kvs")).unwrap().nlink(), 1);

    let mut restored = ring::open(&target, manual());
    assert_eq!(
        (snapshot_versions(&restored), restored.earliest_version().unwrap()),
        (vec![12], 12)
    );
    ring::grow(&mut restored, 15);
    assert_eq!(restored.app_hash(), db.app_hash());
    assert_eq!(
        segments(&target),
        [target.path().join("wal/00000000000000000001")],
        "Go counts from an import"
    );
    restored.rollback(12).unwrap();
    ring::check(&restored.view(), 12);
}

#[test]
fn failed_restore_leaves_nothing() {
    let (source, parent) = (scratch(), scratch());
    ring::chain(&mut ring::open(&source, manual()), &[5, 10]);
    let target = parent.path().join("new/db");
    assert_err!(
        memiavl::restore(&source, &target, Some(Hash::EMPTY), manual()),
        Error::AppHashMismatch { .. }
    );
    assert_err!(
        memiavl::restore(snapshot_dir(&source, 10), &target, None, manual().at_version(5)),
        Error::VersionUnavailable { .. }
    );
    edit(snapshot_dir(&source, 5).join("idle/kvs"), |kvs| *kvs.last_mut().unwrap() ^= 1);
    for target in [&target, parent.path()] {
        assert_err!(memiavl::restore(&source, target, None, manual()), Error::Corrupt { .. });
        assert_eq!(entries(&parent), [] as [std::path::PathBuf; 0]);
    }
}

#[test]
fn occupied_target_is_refused_and_untouched() {
    let (source, target) = (scratch(), scratch());
    ring::grow(&mut ring::open(&source, manual()), 1);
    fs::write(target.path().join("notes"), "mine").unwrap();
    for occupied in [target.path(), &target.path().join("notes"), source.path()] {
        assert_err!(memiavl::restore(&source, occupied, None, manual()), Error::NotEmpty { .. });
    }
    assert_eq!(files(&target).len(), 1);
    assert_eq!(Db::open(&source, manual()).unwrap().version(), 1);
}

#[test]
fn versions_from_gos_log_are_reported_as_unverified() {
    let (_unpacked, dir) = go_directory("cronos-chain");
    let report = memiavl::restore(&dir, scratch(), None, manual()).unwrap();
    assert_eq!((report.version, report.unverified_from), (80, Some(51)));
    assert_eq!(
        memiavl::restore(&dir, scratch(), Some(report.app_hash), manual()).unwrap().unverified_from,
        None
    );
    assert_eq!(memiavl::verify(&dir, manual()).unwrap().unverified_from, Some(51));
}
