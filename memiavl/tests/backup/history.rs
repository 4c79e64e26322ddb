//! Backups of an archive, and restores that keep every version.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use memiavl::{
    BackupOptions, Db, Error, Hash, Options, Stage, Version,
    faults::{Operation, intercept},
};

use crate::support::{Node, Vault, contents, meanwhile, names};

fn with_history() -> Options {
    Options::default().archive(true)
}

fn grow(node: &mut Node) {
    node.commit(10).full().commit(10).incremental().commit(10).incremental().commit(3);
    node.db.finish_history().unwrap();
}

/// It has 66 versions.
fn archive() -> Node {
    let mut node = Node::with(1, with_history().checkpoint_interval(20).keep_recent(0));
    (0..2).for_each(|_| grow(&mut node));
    node
}

fn packed(db: &Path) -> Vec<PathBuf> {
    contents(&db.join("__archive")).into_keys().filter(|it| !it.ends_with("record")).collect()
}

#[track_caller]
fn assert_has(target: &Path, node: &Node, [earliest, latest]: [Version; 2]) {
    let lost = node.db.history_info().unwrap().archive.map_or(vec![], |it| it.lost_versions);
    let db = Db::open(target, Options::default().read_only(true)).unwrap();
    assert_eq!((db.earliest_version().unwrap(), db.version()), (earliest, latest));
    assert!(db.history_info().unwrap().archive.is_some());
    for version in
        (earliest..=latest).filter(|at| !lost.iter().any(|it| (it.0..=it.1).contains(at)))
    {
        let (view, app_hash) = (db.view_at(version).unwrap(), node.hashes[&version]);
        view.prove("bank", b"absent").unwrap().verify(app_hash, "bank", b"absent", None).unwrap();
    }
}

#[test]
fn backup_of_an_archive_restores_with_every_version() {
    let (node, vault) = (archive(), Vault::new());
    assert_eq!(node.back_up(&vault.store).earliest_version, 1);
    for version in [1, 20, 37, 66] {
        let (target, options) = (tempfile::tempdir().unwrap(), with_history().at_version(version));
        vault.store.restore(None, &target, Some(node.hashes[&version]), options).unwrap();
        assert!(names(target.path()).iter().all(|name| !name.ends_with("-tmp")));
        assert_eq!(packed(target.path()).is_empty(), version == 1);

        let mut db = Db::open(&target, Options::default().keep_recent(0)).unwrap();
        db.snapshot(None).unwrap();
        db.prune().unwrap();
        assert_has(target.path(), &node, [1, version]);
        assert!(memiavl::verify(&target, Options::default()).unwrap().is_ok());
    }
    let target = tempfile::tempdir().unwrap();
    let refused =
        vault.store.restore(None, &target, Some(Hash::EMPTY), with_history().at_version(37));
    assert!(matches!(refused, Err(Error::AppHashMismatch { .. })));
    assert_eq!(names(target.path()), [""; 0]);
}

#[test]
fn backup_of_any_database_restores_as_an_archive_of_what_it_has() {
    let (node, vault) = (Node::with_chain(1), Vault::new());
    for newest_only in [false, true] {
        let backup = BackupOptions::default().newest_only(newest_only);
        let report = vault.store.backup(&node.dir, backup, Options::default()).unwrap();
        let target = tempfile::tempdir().unwrap();
        vault.store.restore(None, &target, None, with_history()).unwrap();
        assert_has(target.path(), &node, [report.earliest_version, 23]);
    }
}

#[test]
fn log_is_packed_while_it_is_downloaded() {
    let (node, vault, target) = (archive(), Vault::new(), tempfile::tempdir().unwrap());
    node.back_up(&vault.store);
    let (log, most) = (target.path().join("__download-tmp/db/wal"), Arc::new(AtomicUsize::new(0)));
    let seen = most.clone();
    let options =
        with_history().on_progress(move |_| _ = seen.fetch_max(contents(&log).len(), SeqCst));
    vault.store.restore(None, &target, None, options).unwrap();
    assert!(most.load(SeqCst) == 2 && packed(target.path()).len() > 2);
}

#[test]
fn log_that_expands_too_much_in_all_is_refused_though_each_range_is_small() {
    let (mut node, vault) = (Node::with(1, with_history()), Vault::new());
    for _ in 0..9 {
        let mut block = node.db.fork();
        block.set("bank", "key", vec![0; 16 << 20]).unwrap();
        node.db.commit(block).unwrap();
    }
    node.back_up(&vault.store);
    let target = tempfile::tempdir().unwrap();
    let refused = vault.store.restore(None, &target, None, with_history());
    assert!(matches!(refused, Err(Error::Limit { .. })), "{refused:?}");
    assert_eq!(names(target.path()), [""; 0]);
}

#[test]
fn segments_that_are_packed_meanwhile_still_go_up() {
    for after_bytes in [0, 1, 70_000] {
        let (node, vault) = (Arc::new(Mutex::new(archive())), Vault::new());
        let (dir, shared) = (node.lock().unwrap().dir.path().to_owned(), node.clone());
        let options = meanwhile(after_bytes, move || grow(&mut shared.lock().unwrap()));
        let report = vault.store.backup(dir, BackupOptions::default(), options).unwrap();
        let (node, target) = (node.lock().unwrap(), tempfile::tempdir().unwrap());
        assert_eq!((report.version, node.db.version()), (66, 99));
        vault.store.restore(None, &target, None, with_history()).unwrap();
        assert_has(target.path(), &node, [1, 66]);
    }
}

#[test]
fn backup_of_an_archive_keeps_its_history_however_often_it_starts_over() {
    let (node, vault) = (Arc::new(Mutex::new(archive())), Vault::new());
    let (dir, shared) = (node.lock().unwrap().dir.path().to_owned(), node.clone());
    let options = Options::default().on_progress(move |progress| {
        let mut node = shared.lock().unwrap();
        let version = node.db.version();
        if progress.stage == Stage::Uploading && progress.done == 0 && version < 71 {
            node.db.rollback(version - 1).unwrap();
            node.commit(2);
        }
    });
    let report = vault.store.backup(dir, BackupOptions::default(), options).unwrap();
    assert_eq!((report.earliest_version, report.version), (1, 71));
}

#[test]
fn damaged_history_fails_the_backup_of_an_archive_until_a_repair() {
    let damages: [fn(&Path); 4] = [
        |db| fs::remove_file(&packed(db)[0]).unwrap(),
        |db| fs::remove_file(&packed(db)[3]).unwrap(),
        |db| fs::remove_file(db.join("__archive/record")).unwrap(),
        |db| fs::remove_dir_all(db.join(format!("snapshot-{:020}", 0))).unwrap(),
    ];
    for damage in damages {
        let (mut node, vault) = (archive(), Vault::new());
        // A repair needs the lock.
        node.db = Db::open(&node.dir, Options::default().read_only(true)).unwrap();
        damage(node.dir.path());
        let back_up = |backup| vault.store.backup(&node.dir, backup, Options::default());
        let refusal = back_up(BackupOptions::default()).unwrap_err().to_string();
        assert!(refusal.contains("--newest-only"), "{refusal}");
        assert_eq!(back_up(BackupOptions::default().newest_only(true)).unwrap().version, 66);

        memiavl::repair(&node.dir, Options::default()).unwrap();
        node.db = Db::open(&node.dir, Options::default().read_only(true)).unwrap();
        let earliest = node.db.earliest_version().unwrap();
        node.back_up(&vault.store);
        let target = tempfile::tempdir().unwrap();
        vault.store.restore(None, &target, None, with_history()).unwrap();
        assert_has(target.path(), &node, [earliest, 66]);
    }
}

#[test]
fn killed_restore_of_the_history_leaves_no_database_or_a_whole_one_and_resumes() {
    let (mut node, vault) = (Node::with(1, with_history()), Vault::new());
    node.commit(2).full().commit(1).back_up(&vault.store);
    for failing in 0.. {
        let (target, calls) = (tempfile::tempdir().unwrap(), Arc::new(AtomicUsize::new(0)));
        let restore = || vault.store.restore(None, &target, None, with_history());
        let _fast = intercept(target.path(), |_, operation, change| match operation {
            Operation::Sync | Operation::SyncDir => Ok(()),
            _ => change(),
        });
        let count = calls.clone();
        let hook = intercept(target.path(), move |_, operation, change| match operation {
            _ if count.fetch_add(1, SeqCst) >= failing => Err(io::Error::other("injected")),
            Operation::Sync | Operation::SyncDir => Ok(()),
            _ => change(),
        });
        let result = restore();
        drop(hook);
        if !Db::exists(&target).unwrap() {
            assert!(result.is_err());
            restore().unwrap();
        }
        assert_has(target.path(), &node, [1, 3]);
        if calls.load(SeqCst) <= failing {
            break;
        }
    }
}
