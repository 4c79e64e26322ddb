//! A backup that follows its node.

use std::{
    fs,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

use memiavl::{
    BackupOptions, BackupStore, Error, Expiry, Options, Publisher,
    faults::{Operation, intercept},
};

use crate::{
    mirror::Mirror,
    s3_server::{Reply, S3Server},
    support::{Node, Vault, contents, names, restore, unpacked},
    web_server::{Answer, WebServer},
};

/// Returns once another backup has taken over.
fn await_backup_after(publisher: &mut Publisher, id: &str) -> String {
    std::iter::repeat_with(|| publisher.publish_next().unwrap().id).find(|it| it != id).unwrap()
}

#[test]
fn each_block_can_be_restored_from_a_web_server_as_soon_as_it_is_published() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let mut publisher = mirror.node.publisher(&mirror.vault.store);
    let id = mirror.node.publish(&mut publisher).id;
    for version in 24..=60 {
        assert_eq!(mirror.node.commit(1).publish(&mut publisher).id, id);
        assert_eq!(
            restore(&mirror.web, None, None).unwrap().app_hash,
            mirror.node.hashes[&version]
        );
    }
    for store in [&mirror.web, &mirror.vault.store] {
        [15, 23, 24, 40, 57]
            .into_iter()
            .for_each(|it| mirror.node.assert_restores(store, None, it));
        assert_eq!(store.list().unwrap()[0].version, 60);
    }
    let archive = tempfile::tempdir().unwrap();
    mirror.web.restore(None, &archive, None, Options::default().archive(true)).unwrap();
    mirror.node.assert_has(&archive, mirror.node.db.earliest_version().unwrap(), 60);
}

#[test]
fn frozen_head_and_catalog_are_read_from_a_web_server() {
    let dir = unpacked("frozen/mirror/backup");
    let backups = WebServer::serving(&dir.path().join("backup")).store().list().unwrap();
    let versions = Vec::from_iter(backups.iter().map(|it| (it.earliest_version, it.version)));
    assert_eq!(versions, [(30, 31), (40, 80)]);
}

#[test]
fn small_objects_are_merged_then_taken_over_by_a_backup_and_then_removed() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let mut publisher = mirror.node.publisher(&mirror.vault.store);
    let first = mirror.node.publish(&mut publisher).id;
    let tail = || names(&mirror.vault.dir.path().join("tail"));
    for count in 1..=1025 {
        mirror.node.commit_values(1, 1);
        assert_eq!(mirror.node.publish(&mut publisher).id, first);
        if count <= 33 {
            assert_eq!(tail().len(), count + count / 33);
        }
    }
    assert!(fs::metadata(mirror.vault.dir.path().join("head")).unwrap().len() < 2500);
    let second = await_backup_after(&mut publisher, &first);
    let third = {
        mirror.node.commit(1).incremental();
        await_backup_after(&mut publisher, &second)
    };
    assert!(tail().len() <= 9, "{:?}", tail());
    assert!(mirror.vault.files("log").len() <= 5);
    assert_eq!(mirror.web.list().unwrap().pop().unwrap().id, third);
    mirror.node.assert_restores(&mirror.web, None, 500);
}

#[test]
fn large_blocks_are_merged_once_they_fill_a_range() {
    let (mut node, vault) = (Node::with_chain(1), Vault::new());
    let mut publisher = node.publisher(&vault.store);
    node.publish(&mut publisher);
    for values in [15, 1, 0] {
        node.commit_values(values, 1 << 20);
        node.publish(&mut publisher);
    }
    let tail = names(&vault.dir.path().join("tail"));
    let ranges = Vec::from_iter(tail.iter().map(|name| (&name[8..10], &name[19..21])));
    assert_eq!(ranges, [("24", "24"), ("24", "25"), ("25", "25"), ("26", "26")]);
}

#[test]
fn block_is_synced_before_it_is_published() {
    let (mut node, vault) = (Node::with_chain(1), Vault::new());
    let (store, published_at_sync) =
        (crate::support::open(vault.dir.path()), Arc::new(Mutex::new(Vec::new())));
    fs::create_dir(vault.dir.path().join("manifests")).unwrap();
    let noted = published_at_sync.clone();
    let _hook = intercept(&node.dir.path().join("wal"), move |_, operation, change| {
        if matches!(operation, Operation::Sync) {
            noted.lock().unwrap().push(store.list().unwrap().pop().map(|it| it.version));
        }
        change()
    });
    let mut publisher = node.publisher(&vault.store);
    node.publish(&mut publisher);
    node.commit(1).publish(&mut publisher);
    let mut noted = published_at_sync.lock().unwrap().clone();
    noted.dedup();
    assert_eq!(noted, [None, Some(23)]);
}

#[test]
fn publisher_follows_a_first_block_a_prune_a_rollback_and_another_database() {
    let mut mirror = Mirror::of(Node::with(1, Options::default().keep_recent(0)));
    let mut publisher = mirror.node.publisher(&mirror.vault.store);
    assert_eq!(publisher.publish_next().unwrap().version, 0);
    let steps: [fn(&mut Node); 6] = [
        |node| node.db.set_initial_version(100).map(|()| _ = node.commit(2)).unwrap(),
        |node| _ = node.commit(10).full().commit(10).full().commit(3),
        |node| _ = node.commit(4),
        |node| node.db.rollback(123).map(drop).unwrap(),
        |node| node.db.rollback(122).map(|_| _ = node.commit(5)).unwrap(),
        |node| {
            let mut other = Node::new(2);
            other.commit(3).full().commit(1);
            let dir = std::mem::replace(node, other).dir;
            fs::remove_dir_all(&dir).unwrap();
            std::os::unix::fs::symlink(&node.dir, dir.keep()).unwrap();
        },
    ];
    let link = mirror.node.dir.path().to_owned();
    for step in steps {
        step(&mut mirror.node);
        mirror.node.publish(&mut publisher);
        assert_eq!(restore(&mirror.web, None, None).unwrap().app_hash, mirror.node.db.app_hash());
    }
    fs::remove_file(link).unwrap();
}

#[test]
fn blocks_go_on_while_a_snapshot_is_uploaded_and_after_an_outage() {
    let (mut node, server) = (Node::with_chain(1), S3Server::start());
    let store = BackupStore::with_settings(S3Server::URL, server.settings(1)).unwrap();
    let mut publisher = node.publisher(&store);
    let first = node.publish(&mut publisher).id;

    let is_released = Arc::new(AtomicBool::new(false));
    let held = is_released.clone();
    server.reply(move |request| match request.starts_with("PUT") && request.contains("/files/") {
        true => Reply::HoldUntil(held.clone()),
        false => Reply::Serve,
    });
    node.commit(1).full();
    for _ in 0..40 {
        assert_eq!(node.commit(1).publish(&mut publisher).id, first);
    }
    is_released.store(true, SeqCst);
    await_backup_after(&mut publisher, &first);
    node.assert_restores(&store, None, 64);

    // Once for the block's object, and once for the head.
    let mut failing = vec!["/head", "/tail/"];
    server.reply(move |request| match failing.pop_if(|part| request.contains(*part)) {
        Some(_) => Reply::Status(503, ""),
        None => Reply::Serve,
    });
    node.commit(2).publish(&mut publisher);
    node.assert_restores(&store, None, 66);
}

#[test]
fn expiry_beside_a_publisher_keeps_what_the_head_needs() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let mut publisher = mirror.node.publisher(&mirror.vault.store);
    let followed = mirror.node.publish(&mut publisher).id;
    // This one is more recent, and the publisher does not know of it.
    mirror.node.commit(1).back_up(&mirror.vault.store);
    mirror.node.commit(1).publish(&mut publisher);
    assert!(mirror.vault.store.expire(&Expiry::KeepLast(1)).unwrap().kept.contains(&followed));
    mirror.node.assert_restores(&mirror.web, None, 25);

    let (Mirror { node, vault, web, .. }, has_ended) = (&mut mirror, AtomicBool::new(false));
    let expired = thread::scope(|scope| {
        let expiries = scope.spawn(|| {
            let mut expired = 0;
            while !has_ended.load(SeqCst) {
                expired += vault.store.expire(&Expiry::KeepLast(1)).unwrap().expired.len();
                thread::sleep(std::time::Duration::from_millis(200));
            }
            expired
        });
        let mut id = followed;
        for _ in 0..4 {
            node.commit(2).incremental();
            id = await_backup_after(&mut publisher, &id);
            node.commit(1).publish(&mut publisher);
        }
        has_ended.store(true, SeqCst);
        expiries.join().unwrap()
    });
    assert!(expired + vault.store.expire(&Expiry::KeepLast(1)).unwrap().expired.len() >= 5);
    assert_eq!(web.list().unwrap().len(), 1);
    node.assert_restores(web, None, 37);
}

#[test]
fn backup_reads_nothing_that_an_earlier_one_has_unless_it_verifies() {
    for (folder, large) in [("snapshot-00000000000000000010/bank", "kvs"), ("wal", "")] {
        let (mut node, vault) = (Node::with(1, Options::default().keep_recent(9)), Vault::new());
        node.commit(10).full().commit(10).incremental().commit(3).back_up(&vault.store);
        let files = contents(&node.dir.path().join(folder)).into_keys();
        let file = files.into_iter().find(|it| it.to_str().unwrap().ends_with(large)).unwrap();
        let rotten = fs::File::options().write(true).open(file).unwrap();
        node.commit(1);
        std::os::unix::fs::FileExt::write_all_at(&rotten, b"rot", 500).unwrap();

        let report = node.back_up(&vault.store);
        assert_eq!((report.earliest_version, report.uploaded_objects), (1, 1));
        [1, 10, 24]
            .into_iter()
            .for_each(|version| node.assert_restores(&vault.store, None, version));
        let verifying = BackupOptions::default().verify(true);
        let verified = vault.store.backup(&node.dir, verifying, Options::default());
        assert!(!verified.is_ok_and(|it| it.earliest_version == 1), "{folder}");
    }
}

#[test]
fn publisher_gives_up_on_a_wrong_key_a_web_server_and_a_database_that_stays_away() {
    let (mirror, server) = (Mirror::of(Node::with_chain(1)), S3Server::start());
    let refusal =
        mirror.web.publisher(&mirror.node.dir, BackupOptions::default(), Options::default());
    assert!(refusal.unwrap_err().to_string().contains("can only be read"));

    server.reply(|_| Reply::Status(403, ""));
    let store = BackupStore::with_settings(S3Server::URL, server.settings(1)).unwrap();
    assert!(matches!(mirror.node.publisher(&store).publish_next(), Err(Error::BackupStore { .. })));

    let copy = mirror.node.restored();
    let mut publisher =
        mirror.vault.store.publisher(&copy, BackupOptions::default(), Options::default()).unwrap();
    publisher.publish_next().unwrap();
    fs::write(copy.path().join("__control"), "damaged").unwrap();
    assert!(matches!(publisher.publish_next(), Err(Error::Corrupt { .. })));
}

#[test]
fn published_version_stays_when_the_next_backup_lacks_it() {
    let mut mirror = Mirror::of(Node::with(1, Options::default().keep_recent(0)));
    let copy = mirror.node.commit(2).full().restored();
    let mut publisher = mirror.node.publisher(&mirror.vault.store);
    let mut id = mirror.node.publish(&mut publisher).id;
    for _ in 0..3 {
        mirror.node.commit(5).publish(&mut publisher);
        mirror.node.incremental();
        id = await_backup_after(&mut publisher, &id);
    }
    mirror.node.commit(2).publish(&mut publisher);
    mirror.pull(&copy).unwrap();
    mirror.node.assert_has(&copy, 2, 19);

    drop(publisher);
    Node::new(2).commit(1).back_up(&mirror.vault.store);
    fs::remove_dir_all(mirror.vault.dir.path().join("tail")).unwrap();
    (2..=19).for_each(|version| mirror.node.assert_restores(&mirror.web, None, version));
}

#[test]
fn publisher_whose_backup_is_replaced_or_removed_makes_another() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let mut publisher = mirror.node.publisher(&mirror.vault.store);
    let mut id = mirror.node.publish(&mut publisher).id;
    for removes_all in [false, true] {
        mirror.node.commit(1).publish(&mut publisher);
        let newest = mirror.node.back_up(&mirror.vault.store).id;
        mirror.vault.store.expire(&Expiry::KeepLast(1)).unwrap();
        if removes_all {
            mirror.vault.store.expire(&Expiry::Backups(vec![newest])).unwrap();
        }
        id = await_backup_after(&mut publisher, &id);
        mirror.node.commit(1).publish(&mut publisher);
        mirror.node.assert_restores(&mirror.web, None, mirror.node.db.version());
    }
}

#[test]
fn publisher_that_is_started_again_needs_no_lease_for_its_blocks() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let mut publisher = mirror.node.publisher(&mirror.vault.store);
    mirror.node.publish(&mut publisher);
    mirror.node.commit(1).publish(&mut publisher);
    drop(publisher);
    fs::write(mirror.vault.dir.path().join("leases/expiry-0"), "").unwrap();
    let mut publisher = mirror.node.commit(1).publisher(&mirror.vault.store);
    mirror.node.commit(1).publish(&mut publisher);
    mirror.node.assert_restores(&mirror.web, None, 26);
}

#[test]
fn fork_that_takes_the_databases_place_is_not_joined_to_it() {
    let (mut nodes, vault, link) =
        ([1, 1].map(Node::new), Vault::new(), tempfile::tempdir().unwrap());
    let link = link.path().join("db");
    for (node, value) in nodes.iter_mut().zip(["1", "2"]) {
        let mut block = node.db.fork();
        block.set("bank", "fork", value).unwrap();
        node.db.commit(block).unwrap();
    }
    nodes[1].commit(1);
    let mut publisher =
        vault.store.publisher(&link, BackupOptions::default(), Options::default()).unwrap();
    for node in &nodes {
        let _ = fs::remove_file(&link);
        std::os::unix::fs::symlink(&node.dir, &link).unwrap();
        node.publish(&mut publisher);
        assert_eq!(restore(&vault.store, None, None).unwrap().app_hash, node.db.app_hash());
    }
}

#[test]
fn publisher_removes_nothing_that_the_stored_head_names() {
    let mut mirror = Mirror::of(Node::with(1, Options::default().keep_recent(9)));
    let copy = mirror.node.commit(1).restored();
    let mut publisher = mirror.node.publisher(&mirror.vault.store);
    let first = mirror.node.publish(&mut publisher).id;
    mirror.node.commit(1).publish(&mut publisher);
    mirror.node.incremental();
    let second = await_backup_after(&mut publisher, &first);
    // Merging these takes the first block's range off the next head.
    (0..9).for_each(|_| _ = mirror.node.commit(1).publish(&mut publisher));
    let head = fs::read(mirror.vault.dir.path().join("head")).unwrap();
    mirror.node.incremental();
    await_backup_after(&mut publisher, &second);
    mirror.server.answer(
        move |name| if name == "head" { Answer::Bytes(head.clone()) } else { Answer::File },
    );
    assert_eq!(mirror.pull(&copy).unwrap().version, 11);
}

#[test]
fn published_version_stays_when_the_node_has_died_in_a_rollback() {
    let (mut node, vault) = (Node::with_chain(1), Vault::new());
    let mut publisher = node.publisher(&vault.store);
    node.publish(&mut publisher);
    node.commit(4).publish(&mut publisher);
    let hook =
        intercept(&node.dir.path().join("current"), |_, _, _| Err(std::io::Error::other("died")));
    node.db.rollback(25).unwrap_err();
    drop(hook);
    assert_eq!(publisher.publish_next().unwrap().version, 25);
    node.assert_restores(&vault.store, None, 27);
}
