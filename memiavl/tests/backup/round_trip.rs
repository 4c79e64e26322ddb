//! What goes up comes back, and goes up once.

use std::{
    fs,
    io::Write,
    path::Path,
    sync::{Arc, Mutex},
};

use memiavl::{BackupOptions, Db, Error, Hash, IavlRules, Options, Stage};

use crate::support::{Node, Vault, contents, names, open, restore, unpacked};

#[test]
fn every_version_of_the_database_is_restored() {
    let (mut node, vault) = (Node::with_chain(1), Vault::new());
    node.db.finish_history().unwrap();
    let before = contents(node.dir.path());
    let report = node.back_up(&vault.store);
    assert_eq!(contents(node.dir.path()), before);

    let earliest = node.db.earliest_version().unwrap();
    assert_eq!((report.earliest_version, report.version), (earliest, 23));
    assert_eq!(report.app_hash, Some(node.db.app_hash()));
    let stored: u64 = contents(vault.dir.path()).values().map(|(len, _)| len).sum();
    assert_eq!(report.uploaded_bytes, stored);
    (earliest..=23).for_each(|version| node.assert_restores(&vault.store, None, version));
    assert_eq!(restore(&vault.store, None, None).unwrap().version, 23);
    for missing in [earliest - 1, 24] {
        let error = restore(&vault.store, None, Some(missing)).unwrap_err();
        assert!(matches!(error, Error::NoBackup { .. }), "{error}");
    }
}

#[test]
fn later_backups_send_only_what_is_new() {
    let (mut node, vault) = (Node::with_chain(1), Vault::new());
    let first = node.back_up(&vault.store);
    let again = node.back_up(&vault.store);
    assert_eq!((again.id, again.uploaded_bytes), (first.id.clone(), 0));

    let mut earlier = contents(vault.dir.path());
    for changing in ["head", "catalog"] {
        earlier.remove(&vault.dir.path().join(changing)).unwrap();
    }
    let second = node.commit(2).back_up(&vault.store);
    assert_eq!((second.uploaded_objects, second.reused_objects), (1, first.uploaded_objects));
    // The new snapshot prunes the oldest one, and with it the start of the log.
    let third = node.commit(2).incremental().commit(1).back_up(&vault.store);
    assert!(third.earliest_version > first.earliest_version);
    assert!(third.uploaded_bytes < first.uploaded_bytes);

    let ranges = names(&vault.dir.path().join("log"));
    let ranges: Vec<(u32, u32)> = ranges
        .iter()
        .map(|name| (name[..10].parse().unwrap(), name[11..21].parse().unwrap()))
        .collect();
    assert!(ranges.ends_with(&[(21, 23), (24, 25), (26, 27), (28, 28)]), "{ranges:?}");
    assert!(ranges.windows(2).all(|pair| pair[0].1 + 1 == pair[1].0), "{ranges:?}");
    let now = contents(vault.dir.path());
    assert!(earlier.iter().all(|(path, stat)| now[path] == *stat));
    node.assert_restores(&vault.store, None, 28);
    node.assert_restores(&vault.store, None, first.earliest_version);
}

#[test]
fn backup_takes_a_version_or_the_newest_snapshot_alone() {
    let (node, vault) = (Node::with_chain(1), Vault::new());
    let back_up = |backup, options| vault.store.backup(&node.dir, backup, options);
    let newest = back_up(BackupOptions::default().newest_only(true), Options::default()).unwrap();
    assert_eq!((newest.earliest_version, newest.version), (20, 23));
    node.assert_restores(&vault.store, None, 21);

    let old = back_up(BackupOptions::default(), Options::default().at_version(17)).unwrap();
    assert_eq!((old.version, old.app_hash), (17, Some(node.hashes[&17])));
    node.assert_restores(&vault.store, Some(&old.id), 17);
    for missing in [2, 24] {
        let error = back_up(BackupOptions::default(), Options::default().at_version(missing));
        assert!(matches!(error, Err(Error::VersionUnavailable { latest: 23, .. })), "{error:?}");
    }
}

#[test]
fn young_database_with_old_rules_and_a_late_genesis_survives() {
    let options = Options::default().iavl_rules(IavlRules::V0).initial_version(500);
    let (mut node, vault) = (Node::with(1, options), Vault::new());
    assert_eq!(node.back_up(&vault.store).version, 0);
    assert_eq!(restore(&vault.store, None, None).unwrap().app_hash, Hash::EMPTY);

    let report = node.commit(3).back_up(&vault.store);
    assert_eq!((report.earliest_version, report.version), (500, 502));
    let target = tempfile::tempdir().unwrap();
    let other_rules = Options::default().iavl_rules(IavlRules::V1);
    let refused = vault.store.restore(None, &target, None, other_rules);
    assert!(matches!(refused, Err(Error::InvalidOptions { .. })), "{refused:?}");
    vault.store.restore(None, &target, None, Options::default().at_version(501)).unwrap();
    let copy = Db::open(&target, Options::default()).unwrap();
    assert_eq!((copy.iavl_rules(), copy.app_hash()), (IavlRules::V0, node.hashes[&501]));
}

#[test]
fn restored_database_commits_and_is_backed_up_in_turn() {
    let (node, vault, target) = (Node::with_chain(1), Vault::new(), tempfile::tempdir().unwrap());
    node.back_up(&vault.store);
    vault.store.restore(None, &target, None, Options::default()).unwrap();
    let back_up = || vault.store.backup(&target, BackupOptions::default(), Options::default());
    assert_eq!(back_up().unwrap().version, 23);
    let mut copy = Db::open(&target, Options::default()).unwrap();
    let commit = copy.commit(copy.fork()).unwrap();
    assert_eq!(back_up().unwrap().version, 24);
    assert_eq!(restore(&vault.store, None, None).unwrap().app_hash, commit.app_hash);
}

#[test]
fn directories_of_cronos_and_sei_are_sources() {
    for name in ["cronos-chain", "cronos-late-genesis", "cronos-upgrades", "sei-upgrades"] {
        let (unpacked, vault) = (unpacked(&format!("directories/{name}")), Vault::new());
        let is_sei = name.starts_with("sei");
        let dir = unpacked.path().join(if is_sei { "committer.db" } else { "memiavl.db" });

        let before = contents(&dir);
        let report =
            vault.store.backup(&dir, BackupOptions::default(), Options::default()).unwrap();
        assert_eq!(contents(&dir), before, "{name}");
        let db = Db::open(&dir, Options::default().read_only(true)).unwrap();
        let (earliest, latest) = (db.earliest_version().unwrap(), db.version());
        assert_eq!((report.earliest_version, report.version), (earliest, latest), "{name}");
        for version in [earliest, earliest.midpoint(latest)] {
            let restored = restore(&vault.store, None, Some(version)).unwrap();
            assert_eq!(restored.app_hash, db.view_at(version).unwrap().app_hash(), "{name}");
        }
        let target = tempfile::tempdir().unwrap();
        let restored = vault.store.restore(None, &target, None, Options::default()).unwrap();
        assert!(restored.unverified_from.is_some(), "{name}");
        let copy = Db::open(&target, Options::default()).unwrap();
        let rules = if is_sei { IavlRules::V0 } else { IavlRules::V1 };
        assert_eq!((copy.app_hash(), copy.iavl_rules()), (db.app_hash(), rules), "{name}");
    }
}

#[test]
fn half_written_entry_is_left_out() {
    let (node, vault) = (Node::with_chain(1), Vault::new());
    let last = contents(&node.dir.path().join("wal")).into_keys().next_back().unwrap();
    let start_of_an_entry = fs::read(&last).unwrap()[..100].to_vec();
    fs::OpenOptions::new().append(true).open(last).unwrap().write_all(&start_of_an_entry).unwrap();
    assert_eq!(node.back_up(&vault.store).version, 23);
    node.assert_restores(&vault.store, None, 23);
}

#[test]
fn log_that_ends_below_the_snapshot_is_left_out() {
    let (mut node, vault) = (Node::new(1), Vault::new());
    node.commit(10).full().commit(10).full();
    let Node { db, dir, hashes, .. } = node;
    db.close().unwrap();
    // As Go leaves it after a power cut.
    fs::remove_file(dir.path().join("__writer")).unwrap();
    fs::remove_file(contents(&dir.path().join("wal")).into_keys().next_back().unwrap()).unwrap();
    let report = vault.store.backup(&dir, BackupOptions::default(), Options::default()).unwrap();
    assert_eq!((report.earliest_version, report.version), (20, 20));
    assert_eq!(restore(&vault.store, None, None).unwrap().app_hash, hashes[&20]);
}

#[test]
fn file_larger_than_a_piece_is_put_together_again() {
    let (mut node, vault) = (Node::with(1, Options::default().keep_recent(0)), Vault::new());
    let mut block = node.db.fork();
    for key in 0..66 {
        block.set("bank", [key], vec![key; 1 << 20]).unwrap();
    }
    let commit = node.db.commit(block).unwrap();
    // First as one entry of the log, then as a snapshot's `kvs`.
    let logged = node.back_up(&vault.store);
    let mapped = node.full().back_up(&vault.store);
    for report in [logged, mapped] {
        assert!(report.uploaded_bytes < 1 << 20);
        assert_eq!(
            restore(&vault.store, Some(&report.id), None).unwrap().app_hash,
            commit.app_hash
        );
    }
}

#[test]
fn restore_refuses_a_used_directory_and_another_app_hash() {
    let (node, vault, target) = (Node::with_chain(1), Vault::new(), tempfile::tempdir().unwrap());
    node.back_up(&vault.store);
    for version in [22, 23] {
        let options = Options::default().at_version(version);
        let error = vault.store.restore(None, &target, Some(Hash::EMPTY), options).unwrap_err();
        assert!(matches!(error, Error::AppHashMismatch { .. }), "{error}");
        assert_eq!(names(target.path()), [""; 0]);
    }
    fs::write(target.path().join("notes"), "mine").unwrap();
    let error = vault.store.restore(None, &target, None, Options::default()).unwrap_err();
    assert!(matches!(error, Error::NotEmpty { .. }), "{error}");

    // What a killed restore leaves is no obstacle.
    fs::create_dir(target.path().join("__download-tmp")).unwrap();
    fs::rename(target.path().join("notes"), target.path().join("__download-tmp/wal")).unwrap();
    assert_eq!(vault.store.restore(None, &target, None, Options::default()).unwrap().version, 23);
}

#[test]
fn progress_reaches_the_end_of_each_transfer() {
    let (node, vault, target) = (Node::with_chain(1), Vault::new(), tempfile::tempdir().unwrap());
    let heard = Arc::new(Mutex::new(Vec::new()));
    let ear = heard.clone();
    let options =
        Options::default().on_progress(move |progress| ear.lock().unwrap().push(progress));
    vault.store.backup(&node.dir, BackupOptions::default(), options.clone()).unwrap();
    vault.store.restore(None, &target, None, options).unwrap();
    for stage in [Stage::Uploading, Stage::Downloading] {
        let last = *heard.lock().unwrap().iter().rfind(|progress| progress.stage == stage).unwrap();
        assert!(last.done > 0 && last.done == last.total, "{last:?}");
    }
}

#[test]
fn calls_work_within_an_async_task() {
    let node = Node::with_chain(1);
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let vault = Vault::new();
        node.back_up(&vault.store);
        node.assert_restores(&vault.store, None, 23);
    });
}

#[test]
fn directory_is_made_by_a_backup_and_by_nothing_else() {
    let (node, parent) = (Node::with_chain(1), tempfile::tempdir().unwrap());
    let store = open(&parent.path().join("my%20backups/"));
    assert!(matches!(store.list(), Err(Error::BackupStore { .. })));
    assert!(matches!(restore(&store, None, None), Err(Error::NoBackup { .. })));
    assert!(matches!(store.expire(&memiavl::Expiry::KeepLast(1)), Err(Error::NoBackup { .. })));
    let nowhere = store.backup(Path::new("missing"), BackupOptions::default(), Options::default());
    assert!(matches!(nowhere, Err(Error::NotFound { .. })));
    assert_eq!(names(parent.path()), [""; 0]);
    node.back_up(&store);
    assert_eq!(names(parent.path()), ["my backups"]);
}
