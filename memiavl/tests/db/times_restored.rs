//! Block times go with every copy of a database.

use std::path::Path;

use memiavl::{Archive, Db, Options, RestoreReport, Result};
use tempfile::TempDir;

use crate::support::*;

/// Of 65 versions. The time file of its checkpoint 40 is damaged, which must cost no copy a time.
fn archive() -> TempDir {
    let dir = scratch();
    let options = manual().archive(true).checkpoint_interval(20).keep_recent(1);
    timed::grow(&mut ring::open(&dir, options.log_segment_bytes(500)), 65);
    edit(snapshot_dir(&dir, 40).join("__time"), Vec::clear);
    dir
}

fn restores_keep_times(restore: impl Fn(&Path, Options) -> Result<RestoreReport>) {
    // The latest, one in the log, one without a time, and those of both kinds of snapshot.
    for version in [None, Some(33), Some(35), Some(40), Some(60)] {
        for is_archive in [false, true] {
            let (target, last) = (scratch(), version.unwrap_or(65));
            let options = version.into_iter().fold(Options::default(), Options::at_version);
            restore(target.path(), options.archive(is_archive)).unwrap();
            let first = if is_archive { 1 } else { last };
            timed::check(&Db::open(&target, read_only()).unwrap(), first..=last);
            let report = memiavl::verify(&target, Options::default()).unwrap();
            assert!(report.is_ok() && !report.warnings.concat().contains("__time"), "{report:?}");
        }
    }
}

#[test]
fn from_a_directory() {
    let source = archive();
    restores_keep_times(|target, options| memiavl::restore(&source, target, None, options));
}

#[test]
fn from_one_snapshot() {
    let source = archive();
    for version in [40, 60] {
        let target = scratch();
        memiavl::restore(snapshot_dir(&source, version), &target, None, manual()).unwrap();
        timed::check(&Db::open(&target, read_only()).unwrap(), version..=version);
    }
}

fn tarball(dir: &TempDir) -> Vec<u8> {
    let mut tarball = tar::Builder::new(Vec::new());
    tarball.follow_symlinks(false);
    tarball.append_dir_all("data/memiavl.db", dir).unwrap();
    tarball.into_inner().unwrap()
}

#[test]
fn from_a_tarball() {
    let packed = tarball(&archive());
    restores_keep_times(|target, options| {
        Archive::from_reader(&packed[..]).restore(target, None, options)
    });
}

#[cfg(feature = "backup")]
fn backed_up(source: &TempDir) -> (memiavl::BackupStore, TempDir) {
    let vault = scratch();
    let store = memiavl::BackupStore::open(&format!("file://{}", vault.path().display())).unwrap();
    store.backup(source, Default::default(), Options::default()).unwrap();
    (store, vault)
}

#[test]
#[cfg(feature = "backup")]
fn from_a_backup() {
    let (store, vault) = backed_up(&archive());
    restores_keep_times(|target, options| store.restore(None, target, None, options));
    let manifest = std::fs::read(&entries(vault.path().join("manifests"))[0]).unwrap();
    assert!(manifest.starts_with(b"MBAK\x03"));
}

#[test]
fn version_that_has_no_log_entry_keeps_its_time_in_a_further_copy() {
    let (source, packed, archived) = (scratch(), scratch(), scratch());
    memiavl::restore(archive().path(), &source, None, Options::default()).unwrap();
    Archive::from_reader(&tarball(&source)[..]).restore(&packed, None, manual()).unwrap();
    memiavl::restore(&source, &archived, None, Options::default().archive(true)).unwrap();
    #[cfg(feature = "backup")]
    {
        let ((store, _vault), target) = (backed_up(&source), scratch());
        store.restore(None, &target, None, Options::default()).unwrap();
        timed::check(&Db::open(&target, read_only()).unwrap(), 65..=65);
    }
    for copy in [packed, archived] {
        timed::check(&Db::open(&copy, read_only()).unwrap(), 65..=65);
    }
}
