//! Damaged and forged backups, a damaged source, and a failing disk.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, SystemTime},
};

use memiavl::{BackupOptions, Error, Expiry, Options, faults};

use crate::support::{
    Node, Vault, assert_only_download_is_kept, contents, names, restore, set_modified,
};

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn flip(path: &Path) {
    edit(path, |bytes| *bytes.iter_mut().nth_back(8).unwrap() ^= 1);
}

/// Changes a manifest and mends its checksum.
fn forge(path: &Path, from: &[u8], to: &[u8]) {
    edit(path, |bytes| {
        let at = memchr::memmem::find(bytes, from).unwrap();
        bytes.splice(at..at + from.len(), to.iter().copied());
        bytes.truncate(bytes.len() - 4);
        bytes.extend(crc32fast::hash(bytes).to_le_bytes());
    });
}

/// The `kvs` of a store in the full snapshot, on which every version stands.
fn largest_file(vault: &Vault) -> PathBuf {
    let files = contents(&vault.dir.path().join("files"));
    files.into_iter().max_by_key(|(_, (len, _))| *len).unwrap().0
}

#[test]
fn damaged_object_fails_the_restore_and_the_next_backup_replaces_it() {
    type Damage = fn(&Path);
    let damages: [(Damage, &str); 6] = [
        (flip, "is damaged"),
        (flip_content, "does not match its hash"),
        (|path| edit(path, |bytes| bytes.truncate(100)), "is damaged"),
        (|path| edit(path, Vec::clear), "is damaged"),
        (|path| fs::remove_file(path).unwrap(), "is missing"),
        (|path| fs::write(path, bomb()).unwrap(), "holds more than"),
    ];
    let (node, vault) = (Node::with_chain(1), Vault::new());
    let first = node.back_up(&vault.store);
    for object in [largest_file(&vault), vault.files("log").pop().unwrap()] {
        for (damage, message) in damages {
            damage(&object);
            let error = restore(&vault.store, None, None).unwrap_err().to_string();
            assert!(error.contains(message) && error.contains(object.to_str().unwrap()), "{error}");
            assert_eq!(node.back_up(&vault.store).uploaded_objects, 1, "{message}");
            node.assert_restores(&vault.store, Some(&first.id), 23);
        }
    }
}

/// Leaves a well-formed frame of the same content's length.
fn flip_content(path: &Path) {
    edit(path, |bytes| {
        let mut content = zstd::decode_all(&bytes[..]).unwrap();
        content[10] ^= 1;
        *bytes = zstd::encode_all(&content[..], 1).unwrap();
    });
}

fn bomb() -> Vec<u8> {
    zstd::encode_all(io::Read::take(io::repeat(0), 16 << 20), 1).unwrap()
}

#[test]
fn silent_rot_is_found_by_a_verifying_backup() {
    let (node, vault) = (Node::with_chain(1), Vault::new());
    node.back_up(&vault.store);
    let object = largest_file(&vault);
    flip(&object);
    set_modified(&object, SystemTime::now() - Duration::from_secs(60));
    assert_eq!(node.back_up(&vault.store).repaired_objects, 0);
    let verifying = BackupOptions::default().verify(true);
    let report = vault.store.backup(&node.dir, verifying, Options::default()).unwrap();
    assert_eq!((report.repaired_objects, report.uploaded_objects), (1, 1));
    node.assert_restores(&vault.store, None, 23);
}

#[test]
fn forged_path_writes_nothing() {
    let (node, vault, outside) = (Node::with_chain(1), Vault::new(), tempfile::tempdir().unwrap());
    let manifest = vault.manifest(&node.back_up(&vault.store).id);
    let string = |text: &str| [&(text.len() as u64).to_le_bytes(), text.as_bytes()].concat();
    let original = fs::read(&manifest).unwrap();
    let snapshot = format!("snapshot-{:020}", 20);
    let absolute = format!("{}/kvs", outside.path().display());
    for path in [&absolute, "../../kvs", &format!("{snapshot}/../../../kvs")] {
        fs::write(&manifest, &original).unwrap();
        forge(&manifest, &string(&format!("{snapshot}/bank/kvs")), &string(path));
        let target = outside.path().join("copy");
        let error = vault.store.restore(None, target, None, Options::default()).unwrap_err();
        assert!(error.to_string().contains("is not that of a snapshot's file"), "{error}");
        assert_eq!(names(outside.path()), [""; 0]);
    }
}

#[test]
fn manifest_that_belies_its_files_is_refused() {
    let (node, vault) = (Node::with_chain(1), Vault::new());
    let manifest = vault.manifest(&node.back_up(&vault.store).id);
    let original = fs::read(&manifest).unwrap();
    let forgeries: [(&[u8], &[u8]); 3] = [
        (node.hashes[&23].as_bytes(), node.hashes[&22].as_bytes()),
        (b"10/bank/kvs", b"10/tank/kvs"),
        (b"20/__metadata", b"21/__metadata"),
    ];
    for (from, to) in forgeries {
        fs::write(&manifest, &original).unwrap();
        forge(&manifest, from, to);
        let error = restore(&vault.store, None, None).unwrap_err().to_string();
        assert!(error.contains(manifest.to_str().unwrap()), "{error}");
    }
}

#[test]
fn newer_manifest_is_refused_and_its_objects_are_kept() {
    let (node, vault) = (Node::with_chain(1), Vault::new());
    forge(&vault.manifest(&node.back_up(&vault.store).id), b"MBAK\x01", b"MBAK\x04");
    let before = contents(vault.dir.path());
    let restored = restore(&vault.store, None, None).unwrap_err();
    for error in [restored, vault.store.expire(&Expiry::KeepLast(1)).unwrap_err()] {
        assert!(matches!(error, Error::NewerFormat { found: 4, supported: 3, .. }), "{error}");
    }
    assert_eq!(contents(vault.dir.path()), before);
}

#[test]
fn damaged_manifest_is_shown_and_never_passed_over() {
    let (mut node, vault) = (Node::with_chain(1), Vault::new());
    let (good, bad) = (node.back_up(&vault.store).id, node.commit(1).back_up(&vault.store).id);
    flip(&vault.manifest(&bad));
    let listed = vault.store.list().unwrap();
    assert_eq!((listed[0].problem.is_some(), listed[1].problem.is_some()), (false, true));
    assert!(restore(&vault.store, None, None).unwrap_err().to_string().contains("--backup"));
    node.assert_restores(&vault.store, Some(&good), 23);

    let error = vault.store.expire(&Expiry::KeepLast(1)).unwrap_err().to_string();
    assert!(error.contains(&format!("--backup {bad}")), "{error}");
    node.back_up(&vault.store);
    assert_eq!(vault.store.expire(&Expiry::Backups(vec![bad])).unwrap().kept.len(), 2);
    node.assert_restores(&vault.store, None, 24);
}

#[test]
fn damaged_source_makes_no_backup() {
    for file in ["snapshot-00000000000000000010/bank/kvs", "wal"] {
        let (node, vault) = (Node::with_chain(1), Vault::new());
        let Node { db, dir, .. } = node;
        db.close().unwrap();
        let path = dir.path().join(file);
        flip(&contents(&path).into_keys().next_back().unwrap_or(path));
        let error = vault.store.backup(&dir, BackupOptions::default(), Options::default());
        assert!(matches!(error, Err(Error::Corrupt { .. })), "{file}: {error:?}");
        assert_eq!(vault.store.list().unwrap(), []);
    }
}

#[test]
fn damage_that_the_latest_version_does_not_need_costs_only_history() {
    let (node, vault) = (Node::with_chain(1), Vault::new());
    let Node { db, dir, hashes, .. } = node;
    db.close().unwrap();
    let back_up =
        || vault.store.backup(&dir, BackupOptions::default(), Options::default()).unwrap();

    // The snapshot before it and the log stand in for the newest one.
    let metadata = dir.path().join("current/__metadata");
    flip(&metadata);
    assert_eq!(back_up().version, 23);
    assert_eq!(restore(&vault.store, None, None).unwrap().app_hash, hashes[&23]);
    flip(&metadata);

    flip(contents(&dir.path().join("wal")).keys().next().unwrap());
    assert_eq!(back_up().earliest_version, 20);
    assert_eq!(restore(&vault.store, None, None).unwrap().app_hash, hashes[&23]);
}

#[test]
fn restore_that_fails_at_any_write_leaves_no_database_and_resumes() {
    let (mut node, vault) = (Node::new(1), Vault::new());
    node.commit(1).full().commit(1).back_up(&vault.store);
    let mut resumed = 0;
    for failing in 0.. {
        let target = tempfile::tempdir().unwrap();
        let count = Arc::new(AtomicUsize::new(0));
        let seen = count.clone();
        let _hook = faults::intercept(target.path(), move |_, operation, change| {
            match (seen.fetch_add(1, Ordering::SeqCst) == failing, operation) {
                (true, _) => Err(io::ErrorKind::StorageFull.into()),
                (_, faults::Operation::Sync | faults::Operation::SyncDir) => Ok(()),
                _ => change(),
            }
        });
        match vault.store.restore(None, &target, None, Options::default()) {
            Err(_) if names(target.path()).is_empty() => {}
            Err(_) => {
                assert_only_download_is_kept(target.path());
                vault
                    .store
                    .restore(None, &target, Some(node.hashes[&2]), Options::default())
                    .unwrap();
                resumed += 1;
            }
            Ok(report) => {
                assert!(failing > 50 && count.load(Ordering::SeqCst) <= failing, "{failing}");
                assert_eq!(report.app_hash, node.hashes[&2]);
                assert!(resumed > failing / 2, "{resumed} of {failing}");
                break;
            }
        }
    }
}
