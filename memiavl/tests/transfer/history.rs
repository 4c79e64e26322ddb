//! Restores that keep every version, from a directory and from a tar.

use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use memiavl::{
    Archive, ArchiveInfo, Db, Error, Hash, Options, RestoreReport, Result, Stage, Version,
    faults::{Operation, intercept},
};
use tempfile::TempDir;

use crate::{
    assert_err,
    streams::vector,
    support::{history::History, ring::grow_with_snapshots as grow, *},
};

fn node() -> Options {
    manual().keep_recent(1).log_segment_bytes(600).recent_versions(0)
}

fn with_history() -> Options {
    Options::default().archive(true)
}

fn archive(to: Version, checkpoint_interval: Version) -> (TempDir, Db) {
    let dir = scratch();
    let mut db = ring::open(&dir, node().archive(true).checkpoint_interval(checkpoint_interval));
    grow(&mut db, to);
    (dir, db)
}

fn restore(source: impl AsRef<Path>, options: Options) -> Result<(TempDir, RestoreReport)> {
    let target = scratch();
    let report = memiavl::restore(source, &target, None, options);
    assert!(report.is_ok() || entries(&target).is_empty());
    Ok((target, report?))
}

fn info(dir: impl AsRef<Path>) -> ArchiveInfo {
    Db::open(dir.as_ref(), read_only()).unwrap().history_info().unwrap().archive.unwrap()
}

fn packed(db: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut files = entries(db.as_ref().join("__archive"));
    files.retain(|path| !path.ends_with("record"));
    files
}

fn check_versions(dir: impl AsRef<Path>, versions: impl IntoIterator<Item = Version>) {
    let db = Db::open(dir.as_ref(), read_only()).unwrap();
    for version in versions {
        let view = db.view_at(version).unwrap();
        ring::check(&view, version);
        let (key, value) = ring::expected(version).pop_last().unwrap();
        let proof = view.prove("ring", &key).unwrap();
        proof.verify(view.app_hash(), "ring", &key, Some(&value)).unwrap();
    }
}

fn tar(dir: impl AsRef<Path>) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    archive.follow_symlinks(false);
    archive.append_dir_all("data/memiavl.db", dir).unwrap();
    archive.into_inner().unwrap()
}

#[test]
fn restored_archive_has_every_version_and_goes_on() {
    let (source, mut db) = archive(175, 40);
    let (target, report) = restore(&source, with_history()).unwrap();
    assert_eq!((report.version, report.app_hash), (175, db.app_hash()));
    assert_eq!(info(&target).checkpoint_interval, 40);
    assert_eq!(info(&target).checkpoints, info(&source).checkpoints);
    check_versions(&target, 1..=175);
    assert_eq!(memiavl::verify(&target, read_only()).unwrap().warnings, [""; 0]);

    let mut restored = ring::open(&target, node());
    grow(&mut restored, 215);
    grow(&mut db, 215);
    assert_eq!(info(&target).checkpoints, info(&source).checkpoints);
    assert_eq!(restored.history_info().unwrap().unindexed_blocks, 0);
    check_versions(&target, 1..=215);
    assert_verifies(&target, db.app_hash());
}

#[test]
fn checkpoints_share_their_stores_with_each_other_and_not_with_the_source() {
    let (source, _db) = archive(175, 40);
    let (target, _) = restore(&source, with_history().checkpoint_interval(7)).unwrap();
    let inode = |db, at| snapshot_dir(db, at).join("idle/kvs").metadata().unwrap().ino();
    assert_eq!(inode(&target, 40), inode(&target, 160));
    assert_ne!(inode(&target, 40), inode(&source, 40));
    assert_eq!(info(&target).checkpoint_interval, 7);
}

#[test]
fn history_ends_at_the_version_that_is_asked_for_with_a_log_that_go_can_read() {
    // Some of these checkpoints are incremental, and stand on trimmed bases.
    let (source, db) = archive(135, 30);
    for version in (1..=14).chain([59, 60, 61, 90, 119, 130, 135]) {
        let (target, report) = restore(&source, with_history().at_version(version)).unwrap();
        assert_eq!(report.app_hash, db.view_at(version).unwrap().app_hash());
        let without_archive = crash_copy(&target);
        fs::remove_dir_all(without_archive.path().join("__archive")).unwrap();
        assert_eq!(Db::open(&without_archive, read_only()).unwrap().app_hash(), report.app_hash);

        let mut restored = ring::open(&target, node());
        assert_eq!(restored.version(), version);
        grow(&mut restored, version + 12);
        check_versions(&target, 1..=version + 12);
        assert_verifies(&target, restored.app_hash());
    }
    assert_err!(
        restore(&source, with_history().at_version(136)),
        Error::VersionUnavailable { earliest: 1, latest: 135, .. }
    );
}

#[test]
fn database_that_is_no_archive_gives_all_that_it_still_has() {
    let source = scratch();
    grow(&mut ring::open(&source, node().keep_recent(2)), 75);
    let (target, _) = restore(&source, with_history()).unwrap();
    assert_eq!((info(&target).checkpoints, info(&target).checkpoint_interval), (vec![50], 10_000));
    assert!(!packed(&target).is_empty());
    grow(&mut ring::open(&target, node()), 135);
    check_versions(&target, 50..=135);
    assert_err!(
        restore(&source, with_history().at_version(49)),
        Error::VersionUnavailable { earliest: 50, latest: 75, .. }
    );
}

#[test]
fn database_without_a_block_gives_an_empty_archive() {
    let (source, _db) = archive(0, 40);
    let (target, report) = restore(&source, with_history()).unwrap();
    assert_eq!(report.version, 0);
    grow(&mut ring::open(&target, node()), 35);
    check_versions(&target, 1..=35);
}

#[test]
fn cronos_database_gives_its_history_and_only_an_app_hash_confirms_it() {
    for name in ["chain", "upgrades", "late-genesis"] {
        let ((_unpacked, dir), history) =
            (go_directory(&format!("cronos-{name}")), History::named(name));
        let (target, report) = restore(&dir, with_history()).unwrap();
        let (source, db) =
            (Db::open(&dir, read_only()).unwrap(), Db::open(&target, manual()).unwrap());
        assert_eq!(
            report.unverified_from.is_some(),
            Some(source.version()) > snapshot_versions(&source).pop()
        );
        for version in source.earliest_version().unwrap()..=source.version() {
            history.at(version).check(&db.view_at(version).unwrap());
        }
        let confirmed = memiavl::restore(&dir, scratch(), Some(db.app_hash()), with_history());
        assert_eq!(confirmed.unwrap().unverified_from, None);
        let refused = scratch();
        assert_err!(
            memiavl::restore(&dir, &refused, Some(Hash::EMPTY), with_history()),
            Error::AppHashMismatch { .. }
        );
        assert!(entries(&refused).is_empty());
    }
}

#[test]
fn log_that_ends_below_the_newest_snapshot_is_not_taken_for_a_whole_history() {
    let (_unpacked, dir) = go_directory("cronos-chain");
    let [first, later @ ..] = &segments(&dir)[..] else { panic!() };
    later.iter().for_each(|segment| fs::remove_file(segment).unwrap());
    fs::write(first, []).unwrap();
    assert_err!(restore(&dir, with_history()), Error::Corrupt { detail, .. } if detail.contains("before the newest snapshot"));

    fs::remove_dir_all(snapshot_dir(&dir, 20)).unwrap();
    _ = fs::remove_dir_all(snapshot_dir(&dir, 0));
    assert_eq!(restore(&dir, with_history()).unwrap().1.version, 50);
}

#[test]
fn source_without_history_begins_an_archive_at_its_version() {
    let (source, _db) = archive(45, 40);
    let (target, _) = restore(snapshot_dir(&source, 40), with_history()).unwrap();
    grow(&mut ring::open(&target, node()), 95);
    check_versions(&target, 40..=95);

    let (_unpacked, sei) = go_directory("sei-upgrades");
    assert_eq!(info(restore(&sei, with_history()).unwrap().0).checkpoints, [40]);

    let imported = scratch();
    Archive::from_reader(&vector()[..]).restore(&imported, None, with_history()).unwrap();
    assert_eq!(info(&imported).checkpoints, [80]);
    assert_eq!(info(restore(&imported, with_history()).unwrap().0).checkpoints, [80]);
}

#[test]
fn tar_of_an_archive_gives_every_version() {
    let (source, db) = archive(95, 30);
    db.close().unwrap();
    for version in [57, 95] {
        let (target, options) = (scratch(), with_history().at_version(version));
        Archive::from_reader(&tar(&source)[..]).restore(&target, None, options).unwrap();
        assert_eq!(info(&target).checkpoint_interval, 30);
        assert!(entries(&target).iter().all(|path| !path.to_str().unwrap().ends_with("-tmp")));
        check_versions(&target, 1..=version);
    }
}

#[test]
fn tar_with_only_a_link_to_the_old_log_is_refused() {
    let ((source, db), disk) = (archive(95, 30), scratch());
    db.close().unwrap();
    fs::rename(source.path().join("__archive"), disk.path().join("log")).unwrap();
    std::os::unix::fs::symlink(disk.path().join("log"), source.path().join("__archive")).unwrap();
    check_versions(restore(&source, with_history()).unwrap().0, 1..=95);
    let refusal = Archive::from_reader(&tar(&source)[..]).restore(scratch(), None, with_history());
    assert!(refusal.unwrap_err().to_string().contains("--dereference"));
}

#[test]
fn damage_anywhere_in_the_history_leaves_no_database() {
    let damages: [fn(&Path); 6] = [
        |db| edit(&packed(db)[3], |bytes| bytes[60] ^= 1),
        |db| fs::remove_file(&packed(db)[0]).unwrap(),
        |db| fs::remove_file(&packed(db)[3]).unwrap(),
        |db| fs::remove_file(db.join("__archive/record")).unwrap(),
        |db| fs::remove_dir_all(snapshot_dir(db, 0)).unwrap(),
        |db| edit(snapshot_dir(db, 10).join("ring/kvs"), |kvs| *kvs.last_mut().unwrap() ^= 1),
    ];
    let (sound, db) = archive(95, 40);
    db.close().unwrap();
    for damage in damages {
        let source = crash_copy(&sound);
        damage(source.path());
        assert_err!(restore(&source, with_history()), Error::Corrupt { path, .. } if path.starts_with(&source));
        restore(&source, Options::default()).unwrap();
    }
}

#[test]
fn lost_blocks_stay_lost_and_the_history_on_both_sides_is_kept() {
    for position in [0, 12] {
        let (source, db) = archive(135, 40);
        db.close().unwrap();
        fs::remove_file(&packed(&source)[position]).unwrap();
        let (first, last) = memiavl::repair(&source, node()).unwrap().lost_blocks[0];
        let next = info(&source).checkpoints.into_iter().find(|&it| it >= last).unwrap();
        for version in [first - 1, next, 135].into_iter().filter(|&it| it > 0) {
            let (target, _) = restore(&source, with_history().at_version(version)).unwrap();
            assert_eq!(info(&target).lost_blocks.is_empty(), version < first);
            check_versions(&target, (1..first).chain(next..=version));
        }
        assert!(restore(&source, with_history().at_version(last)).is_err());
    }
}

/// Restores once for each report of the copy, and lets the node act at that report.
fn restore_beside(options: Options, action: fn(&mut Db), check: fn(&Path, &Db, RestoreReport)) {
    let original = scratch();
    grow(&mut ring::open(&original, options.clone()), 55);
    for moment in (0..).step_by(3) {
        let source = crash_copy(&original);
        let db = Arc::new(Mutex::new(ring::open(&source, options.clone())));
        let reports = Arc::new(AtomicUsize::new(0));
        let (node, count) = (db.clone(), reports.clone());
        let watching = with_history().on_progress(move |progress| {
            if progress.stage == Stage::Writing && count.fetch_add(1, SeqCst) == moment {
                action(&mut node.lock().unwrap());
            }
        });
        let (target, report) = restore(&source, watching).unwrap();
        if reports.load(SeqCst) <= moment {
            return assert!(moment > 10);
        }
        assert_verifies(&target, report.app_hash);
        check(target.path(), &db.lock().unwrap(), report);
    }
}

#[test]
fn archive_that_prunes_and_packs_meanwhile_gives_every_version() {
    let options = node().archive(true).checkpoint_interval(40);
    restore_beside(
        options,
        |db| grow(db, 105),
        |target, _, report| {
            check_versions(target, 1..=report.version);
        },
    );
}

#[test]
fn database_that_prunes_meanwhile_gives_the_history_of_one_moment() {
    restore_beside(
        node(),
        |db| grow(db, 105),
        |target, _, report| {
            check_versions(target, if report.version == 55 { 40..=55 } else { 90..=105 });
        },
    );
}

#[test]
fn full_snapshot_swapped_in_meanwhile_is_not_mixed_with_the_incremental_one() {
    let swap = |db: &mut Db| {
        db.rollback(50).unwrap();
        db.snapshot(FULL).unwrap();
    };
    restore_beside(node().archive(true), swap, |target, _, _| check_versions(target, 1..=50));
}

#[test]
fn rollback_meanwhile_never_mixes_branches() {
    let branch_off = |db: &mut Db| {
        db.rollback(7).unwrap();
        commit(db, |block| block.set("idle", "other", "branch").unwrap());
        grow(db, 55);
    };
    restore_beside(node().archive(true), branch_off, |_, db, report| {
        assert_eq!(report.app_hash, db.app_hash());
    });
}

/// Fails each change in turn: alone, and with all that follow it, which is what a kill leaves.
fn sweep(versions: [Version; 2], restore: impl Fn(&Path) -> Result<RestoreReport>) {
    let mut half_moved = 0;
    for is_killed in [false, true] {
        for failing in 0.. {
            let parent = scratch();
            let (target, calls) = (parent.path().join("db"), Arc::new(AtomicUsize::new(0)));
            let count = calls.clone();
            let hook = intercept(&target, move |_, operation, change| {
                match (count.fetch_add(1, SeqCst), operation) {
                    (call, _) if call == failing || (is_killed && call > failing) => {
                        Err(io::Error::other("injected"))
                    }
                    (_, Operation::Sync | Operation::SyncDir) => Ok(()),
                    _ => change(),
                }
            });
            let result = restore(&target);
            drop(hook);
            if calls.load(SeqCst) <= failing {
                result.unwrap();
                break;
            }
            let _fast = skip_syncs(&target);
            if !Db::exists(&target).unwrap() {
                assert!(result.is_err() && Db::open(&target, read_only()).is_err());
                assert!(is_killed || !target.exists(), "change {failing}");
                if target.join("__restoring").exists() {
                    half_moved += 1;
                    assert_err!(Db::open(&target, manual()), Error::InvalidOptions { detail, .. } if detail.contains("restore again"));
                }
                restore(&target).unwrap();
            }
            assert_eq!(info(&target).lost_blocks, []);
            assert!(memiavl::verify(&target, read_only()).unwrap().is_ok());
            check_versions(&target, versions);
        }
    }
    assert!(half_moved > 3);
}

#[test]
fn failed_or_killed_restore_leaves_no_database_or_a_whole_archive() {
    let source = scratch();
    let mut db = ring::open(&source, node().archive(true).keep_recent(0));
    grow(&mut db, 13);
    db.close().unwrap();
    sweep([1, 13], |target| memiavl::restore(&source, target, None, with_history()));
    let (tar, snapshot) = (tar(&source), snapshot_dir(&source, 10));
    sweep([1, 13], |target| Archive::from_reader(&tar[..]).restore(target, None, with_history()));
    sweep([10, 10], |target| memiavl::restore(&snapshot, target, None, with_history()));
}

#[test]
fn unfinished_restore_does_not_make_other_files_leftovers() {
    let ((source, _db), target) = (archive(5, 40), scratch());
    fs::create_dir(target.path().join("__restoring")).unwrap();
    fs::write(target.path().join("notes"), "mine").unwrap();
    assert_err!(memiavl::restore(&source, &target, None, with_history()), Error::NotEmpty { .. });
}
