//! Directories that cannot hold backups.

use std::{fs, os::unix::fs::symlink};

use memiavl::{BackupOptions, Error, Expiry, Options};

use crate::support::{Node, names, open, restore};

#[test]
fn backup_into_the_database_is_refused_by_whatever_way() {
    let (node, outside) = (Node::with_chain(1), tempfile::tempdir().unwrap());
    let (db, outside) = (node.dir.path(), outside.path());
    symlink(db, outside.join("db")).unwrap();
    symlink(db.join("wal"), outside.join("wal")).unwrap();
    fs::create_dir(outside.join("mixed")).unwrap();
    symlink(db, outside.join("mixed/files")).unwrap();
    let before = (names(db), names(&db.join("wal")));
    let within = ["", "new/vault", "current", "wal/../vault"].map(|rest| db.join(rest));
    let linked = ["db", "db/vault", "wal/vault", "mixed"].map(|rest| outside.join(rest));
    for vault in within.iter().chain(&linked) {
        for source in [db, &outside.join("db")] {
            let error = open(vault).backup(source, BackupOptions::default(), Options::default());
            let error = error.unwrap_err().to_string();
            assert!(error.contains("inside the database"), "{vault:?}: {error}");
        }
    }
    assert_eq!((names(db), names(&db.join("wal"))), before);
    assert_eq!(node.back_up(&open(outside)).version, 23);
}

#[test]
fn missing_directory_is_an_error_and_an_empty_one_has_no_backups() {
    let parent = tempfile::tempdir().unwrap();
    assert_eq!(open(parent.path()).list().unwrap(), []);
    symlink("nowhere", parent.path().join("link")).unwrap();
    fs::write(parent.path().join("file"), "").unwrap();
    for (name, says) in [("gone", "not exist"), ("link", "not exist"), ("file", "not a directory")]
    {
        let (store, rule) = (open(&parent.path().join(name)), Expiry::KeepLast(1));
        let error = store.list().unwrap_err();
        assert!(matches!(error, Error::BackupStore { .. }), "{error}");
        assert!(error.to_string().contains("check the path"), "{error}");
        let expiries = [store.expire(&rule), store.expire_preview(&rule)].map(Result::unwrap_err);
        for error in expiries.into_iter().chain([restore(&store, None, None).unwrap_err()]) {
            assert!(error.to_string().contains(says), "{name}: {error}");
        }
    }
    assert_eq!(names(parent.path()), ["file", "link"]);
}
