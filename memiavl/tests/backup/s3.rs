//! Backups in S3, over a connection that breaks.

use std::{fs, sync::atomic::Ordering};

use memiavl::{BackupOptions, BackupStore, Error, Expiry, Options};

use crate::{
    s3_server::S3Server,
    support::{Node, contents, open, restore},
};

const MIB: usize = 1 << 20;

fn connect(server: &S3Server, attempts: u32) -> BackupStore {
    BackupStore::with_settings(S3Server::URL, server.settings(attempts)).unwrap()
}

#[test]
fn backups_are_made_listed_expired_and_restored() {
    let (mut node, server) = (Node::with_chain(1), S3Server::start());
    let store = connect(&server, 1);
    let first = node.back_up(&store);
    let mut writes = server.take_requests();
    writes.retain(|request| request.starts_with("PUT") && !request.contains("/leases/"));
    assert_eq!(writes.len() as u64, first.uploaded_objects + 3);
    for name in ["head", "catalog", &format!("manifests/{}", first.id)] {
        assert_eq!(writes.pop().unwrap(), format!("PUT /vault/my/chain/{name}"));
    }
    assert_eq!(node.commit(1).back_up(&store).uploaded_objects, 1);
    node.commit(1).full().commit(1).full().commit(1).back_up(&store);
    assert_eq!(store.list().unwrap().len(), 3);

    server.take_requests();
    node.assert_restores(&store, None, 17);
    assert!(server.take_requests().iter().all(|request| request.starts_with("GET")));
    assert_eq!(store.expire(&Expiry::KeepLast(1)).unwrap().expired.len(), 2);
    assert!(matches!(restore(&store, None, Some(17)), Err(Error::NoBackup { .. })));
    node.assert_restores(&store, None, 27);
    // The layout is the same, so a bucket can be copied to a disk.
    node.assert_restores(&open(&server.directory()), None, 27);
}

#[test]
fn cut_connection_is_retried_both_ways() {
    let (mut node, server) = (Node::new(1), S3Server::start());
    let store = connect(&server, 3);
    node.commit_values(10, MIB);
    server.relay.cut_after(9 * MIB, false);
    node.back_up(&store);
    let requests = server.take_requests();
    let sent = |part| requests.iter().filter(|request| request.contains(part)).count();
    assert_eq!((sent("partNumber=1"), sent("partNumber=2")), (1, 2));

    server.relay.cut_after(5 * MIB, false);
    node.assert_restores(&store, None, 1);
    assert_eq!(server.relay.cuts.load(Ordering::SeqCst), 2);
}

#[test]
fn interrupted_backup_harms_nothing_and_resumes() {
    let (mut node, server) = (Node::with_chain(1), S3Server::start());
    let store = connect(&server, 1);
    let first = node.back_up(&store);
    let earlier = contents(&server.directory());

    // Two ranges: the first gets through, and the line goes dead within the second.
    node.commit_values(17, MIB);
    node.commit_values(10, MIB);
    server.relay.cut_after(26 * MIB, true);
    let error = store.backup(&node.dir, BackupOptions::default(), Options::default()).unwrap_err();
    assert!(matches!(error, Error::BackupStore { .. }), "{error}");
    server.relay.mend();

    let now = contents(&server.directory());
    assert!(earlier.iter().all(|(path, stat)| now[path] == *stat));
    assert_eq!(restore(&store, None, None).unwrap().app_hash, first.app_hash.unwrap());
    // Its lease is left, and keeps what it has sent.
    assert!(matches!(store.expire(&Expiry::KeepLast(1)), Err(Error::BackupBusy { .. })));

    let resumed = node.back_up(&store);
    assert_eq!((resumed.uploaded_objects, resumed.uploaded_bytes as usize / MIB), (1, 10));
    node.assert_restores(&store, None, 25);
}

#[test]
fn failed_upload_is_aborted() {
    let (mut node, server) = (Node::new(1), S3Server::start());
    node.commit_values(10, MIB);
    server.relay.cut_after(9 * MIB, false);
    let store = connect(&server, 1);
    store.backup(&node.dir, BackupOptions::default(), Options::default()).unwrap_err();
    let is_abort = |request: &String| request.starts_with("DELETE") && request.contains("uploadId");
    assert!(server.take_requests().iter().any(is_abort));
    assert_eq!(contents(&server.directory()).len(), 0);
}

#[test]
fn restore_over_a_dead_line_blames_the_line_and_leaves_no_database() {
    let (mut node, server) = (Node::new(1), S3Server::start());
    let store = connect(&server, 1);
    node.commit_values(2, MIB);
    node.back_up(&store);
    server.relay.cut_after(MIB, true);
    let error = restore(&store, None, None).unwrap_err();
    assert!(matches!(error, Error::BackupStore { .. }), "{error}");

    server.relay.mend();
    fs::remove_dir_all(server.directory().join("log")).unwrap();
    let error = restore(&store, None, None).unwrap_err();
    assert!(matches!(error, Error::Corrupt { .. }), "{error}");
}

#[test]
fn unusable_url_is_refused_with_advice() {
    let server = S3Server::start();
    let refusal =
        |url: &str| BackupStore::with_settings(url, server.settings(1)).unwrap_err().to_string();
    for url in [
        "backups",
        "/backups",
        "file://backups/x",
        "file:x",
        "s3://",
        "s3://{b}",
        "gs://b",
        "s3://b:1/x",
    ] {
        let error = refusal(url);
        assert!(error.contains("file:///absolute/path or s3://bucket/prefix"), "{url}: {error}");
    }
    let starts = ["s3://key:hush", "s3://key:hush/hush", "s3:/key:hush", "key:hush"];
    for error in starts.map(|start| refusal(&format!("{start}@bucket"))) {
        assert!(error.contains("AWS_SECRET_ACCESS_KEY") && !error.contains("hush"), "{error}");
    }
}

#[test]
fn wrong_settings_are_named_and_no_secret_is() {
    let server = S3Server::start();
    let list = |url, name: &'static str, value: &str| {
        let settings = server.settings(1).into_iter().chain([(name, value.to_owned())]);
        let listed = BackupStore::with_settings(url, settings).and_then(|store| store.list());
        listed.unwrap_err().to_string()
    };
    for (name, value) in [
        ("AWS_SECRET_ACCESS_KEY", "hush"),
        ("AWS_ACCESS_KEY_ID", "hush\n"),
        ("AWS_MAX_ATTEMPTS", "0"),
        ("AWS_REGION", "us east"),
        ("AWS_ENDPOINT_URL", "127.0.0.1"),
        ("AWS_SECRET_KEY", "hush"),
        ("AWS_VIRTUAL_HOSTED_STYLE_REQUEST", "true"),
    ] {
        let error = list(S3Server::URL, name, value);
        assert!(error.contains(name) && !error.contains("hush"), "{error}");
    }
    assert!(list("s3://other", "AWS_REGION", "us-east-1").contains("NoSuchBucket"));
}
