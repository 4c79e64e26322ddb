//! Listing and expiring, also beside a running backup.

use std::{
    fs,
    sync::mpsc,
    time::{Duration, SystemTime},
};

use memiavl::{BackupOptions, Error, Expiry, Options};

use crate::support::{Node, Vault, contents, meanwhile, open, restore, set_modified};

#[test]
fn expiry_removes_what_only_old_backups_need() {
    let (mut node, vault) = (Node::with_chain(1), Vault::new());
    let first = node.back_up(&vault.store);
    let second = node.commit(2).full().commit(2).full().back_up(&vault.store);
    let third = node.commit(2).incremental().commit(1).back_up(&vault.store);
    let listed = vault.store.list().unwrap();
    let listed: Vec<_> = listed.iter().map(|backup| (&backup.id, backup.version)).collect();
    assert_eq!(listed, [(&first.id, 23), (&second.id, 27), (&third.id, 30)]);

    let before = contents(vault.dir.path());
    let preview = vault.store.expire_preview(&Expiry::KeepLast(2)).unwrap();
    assert_eq!(contents(vault.dir.path()), before);
    assert_eq!(vault.store.expire(&Expiry::KeepLast(2)).unwrap(), preview);
    assert_eq!((&preview.expired[..], preview.kept.len()), (&[first.id][..], 2));
    let after = contents(vault.dir.path());
    let gone = before.iter().filter(|(path, _)| !after.contains_key(*path));
    assert_eq!(gone.map(|(_, (len, _))| len).sum::<u64>(), preview.dropped_bytes);
    assert!(preview.dropped_objects > 0);
    node.assert_restores(&vault.store, Some(&second.id), 25);
    assert!(matches!(restore(&vault.store, None, Some(23)), Err(Error::NoBackup { .. })));

    vault.store.expire(&Expiry::KeepLast(1)).unwrap();
    let objects = [vault.files("files"), vault.files("log")].concat();
    let stored: u64 = objects.iter().map(|path| path.metadata().unwrap().len()).sum();
    assert_eq!(stored, vault.store.list().unwrap()[0].stored_bytes);
    node.assert_restores(&vault.store, None, 30);
}

#[test]
fn each_database_keeps_its_last_backup_unless_it_is_named() {
    let (quiet, mut busy, vault) = (Node::with_chain(1), Node::with_chain(2), Vault::new());
    let only = quiet.back_up(&vault.store).id;
    let ids = [(); 3].map(|()| busy.commit(1).back_up(&vault.store).id);
    let expire = |expiry| vault.store.expire(&expiry).map(|report| report.expired);
    assert_eq!(expire(Expiry::KeepWithin(Duration::from_secs(86_400))).unwrap(), [""; 0]);
    assert_eq!(expire(Expiry::KeepLast(2)).unwrap(), ids[..1]);
    assert_eq!(expire(Expiry::KeepWithin(Duration::ZERO)).unwrap(), ids[1..2]);
    assert!(matches!(expire(Expiry::KeepLast(0)), Err(Error::InvalidOptions { .. })));
    assert!(matches!(expire(Expiry::Backups(vec!["../x".into()])), Err(Error::NoBackup { .. })));
    quiet.assert_restores(&vault.store, Some(&only), 23);
    busy.assert_restores(&vault.store, None, 23);

    expire(Expiry::Backups(vec![only, ids[2].clone()])).unwrap();
    assert_eq!(contents(vault.dir.path()).len(), 0);
}

#[test]
fn expiry_clears_what_a_killed_backup_left_and_nothing_foreign() {
    let (node, vault) = (Node::with_chain(1), Vault::new());
    node.back_up(&vault.store);
    for foreign in ["notes", "files/notes", "files/notes#1", "log/1-2.zst", "manifests/notes"] {
        fs::write(vault.dir.path().join(foreign), "mine").unwrap();
    }
    let before = contents(vault.dir.path());
    let object = format!("files/{}.zst", "ab".repeat(32));
    for left in [&object, &format!("{object}#1"), "leases/backup-1"] {
        fs::write(vault.dir.path().join(left), "left").unwrap();
    }
    set_modified(&vault.files("leases")[0], SystemTime::now() - Duration::from_secs(3600));
    assert_eq!(vault.store.expire(&Expiry::KeepLast(1)).unwrap().dropped_objects, 1);
    assert_eq!(contents(vault.dir.path()), before);
}

#[test]
fn expiry_gives_way_to_a_running_backup() {
    let (mut node, vault) = (Node::with_chain(1), Vault::new());
    let first = node.back_up(&vault.store).id;
    let (other, (tell, told)) = (open(vault.dir.path()), mpsc::channel());
    let expire = move || tell.send(other.expire(&Expiry::Backups(vec![first]))).unwrap();
    vault
        .store
        .backup(&node.commit(1).dir, BackupOptions::default(), meanwhile(1, expire))
        .unwrap();
    let refused = told.try_recv().unwrap();
    assert!(matches!(refused, Err(Error::BackupBusy { .. })), "{refused:?}");
    assert_eq!((vault.store.list().unwrap().len(), vault.files("leases").len()), (2, 0));
    node.assert_restores(&vault.store, None, 24);
}

#[test]
fn backup_gives_way_to_an_expiry_until_its_lease_lapses() {
    let (node, vault) = (Node::with_chain(1), Vault::new());
    let lease = vault.dir.path().join("leases/expiry-1");
    fs::create_dir(lease.parent().unwrap()).unwrap();
    fs::write(&lease, "").unwrap();
    let error = vault.store.backup(&node.dir, BackupOptions::default(), Options::default());
    assert!(error.unwrap_err().to_string().contains(lease.to_str().unwrap()));
    set_modified(&lease, SystemTime::now() - Duration::from_secs(3600));
    assert_eq!(node.back_up(&vault.store).version, 23);
}

#[test]
fn two_backups_may_run_at_once() {
    let (one, two, vault) = (Node::with_chain(1), Node::with_chain(2), Vault::new());
    let (other, dir) = (open(vault.dir.path()), two.dir.path().to_owned());
    let inner = move || drop(other.backup(dir, BackupOptions::default(), Options::default()));
    vault.store.backup(&one.dir, BackupOptions::default(), meanwhile(1, inner)).unwrap();
    let listed = vault.store.list().unwrap();
    two.assert_restores(&vault.store, Some(&listed[0].id), 23);
    one.assert_restores(&vault.store, Some(&listed[1].id), 23);
}
