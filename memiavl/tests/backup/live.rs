//! Backups beside a node that commits, prunes, swaps snapshots and rolls back.

use std::{
    sync::{Arc, Mutex, mpsc},
    thread,
};

use memiavl::{BackupOptions, BackupReport, Options};

use crate::support::{Node, Vault, meanwhile, restore};

fn back_up_while(
    node: Node,
    after_bytes: u64,
    action: fn(&mut Node),
) -> (Node, Vault, BackupReport) {
    let (dir, vault) = (node.dir.path().to_owned(), Vault::new());
    let node = Arc::new(Mutex::new(node));
    let shared = node.clone();
    let options = meanwhile(after_bytes, move || action(&mut shared.lock().unwrap()));
    let report = vault.store.backup(dir, BackupOptions::default(), options).unwrap();
    (Arc::into_inner(node).unwrap().into_inner().unwrap(), vault, report)
}

fn prune_everything(node: &mut Node) {
    node.commit(10).full().commit(10).full();
    assert!(!node.dir.path().join(format!("snapshot-{:020}", 10)).exists());
}

#[test]
fn snapshots_that_are_pruned_meanwhile_still_go_up() {
    let mut node = Node::with(1, Options::default().keep_recent(0));
    node.commit(10).full().commit(5).incremental();
    let (node, vault, report) = back_up_while(node, 1 << 14, prune_everything);
    assert_eq!((report.version, node.db.version()), (15, 35));
    node.assert_restores(&vault.store, None, 15);
}

#[test]
fn log_that_is_pruned_meanwhile_makes_the_backup_start_over() {
    let (node, vault, report) = back_up_while(Node::with_chain(1), 0, prune_everything);
    assert_eq!((report.earliest_version, report.version), (33, 43));
    node.assert_restores(&vault.store, None, 34);
}

#[test]
fn full_snapshot_swapped_in_meanwhile_is_not_mixed_with_the_incremental_one() {
    let mut node = Node::with(1, Options::default().keep_recent(0));
    node.commit(10).full().commit(5).incremental();
    let (node, vault, report) = back_up_while(node, 0, |node| _ = node.full());
    assert!(!node.dir.path().join("current/incremental_metadata").exists());
    assert_eq!(report.version, 15);
    node.assert_restores(&vault.store, None, 15);
}

#[test]
fn rollback_meanwhile_never_mixes_branches() {
    for after_bytes in [0, 1] {
        let (node, vault, report) = back_up_while(Node::with_chain(1), after_bytes, |node| {
            node.db.rollback(17).unwrap();
            node.commit(7);
        });
        assert_eq!((report.version, vault.store.list().unwrap()[0].branch), (24, 1));
        for version in [17, 20, 24] {
            node.assert_restores(&vault.store, None, version);
        }
    }
}

#[test]
fn branches_share_a_url_and_the_most_recent_backup_wins() {
    let (mut node, vault) = (Node::with_chain(1), Vault::new());
    let (old, old_hashes) = (node.back_up(&vault.store), node.hashes.clone());
    node.db.rollback(20).unwrap();
    // First a range of the same versions as before, then a branch that ends lower.
    node.commit(3).back_up(&vault.store);
    node.assert_restores(&vault.store, None, 23);
    node.db.rollback(20).unwrap();
    node.commit(1).back_up(&vault.store);
    assert_eq!(restore(&vault.store, None, None).unwrap().app_hash, node.hashes[&21]);
    assert_eq!(restore(&vault.store, Some(&old.id), Some(21)).unwrap().app_hash, old_hashes[&21]);
}

#[test]
fn every_backup_beside_a_busy_node_restores() {
    let (mut node, vault) = (Node::with(1, Options::default().keep_recent(1)), Vault::new());
    let dir = node.commit(1).dir.path().to_owned();
    let reports: Vec<_> = thread::scope(|scope| {
        let (running, stopped) = mpsc::channel::<()>();
        let node = &mut node;
        scope.spawn(move || {
            while stopped.try_recv() == Err(mpsc::TryRecvError::Empty) {
                node.commit(3).incremental().commit(3).incremental().full().commit(2);
                node.db.prune().unwrap();
            }
        });
        let _running = running;
        let back_up = |_| vault.store.backup(&dir, BackupOptions::default(), Options::default());
        (0..10).map(back_up).map(Result::unwrap).collect()
    });
    for report in reports {
        node.assert_restores(&vault.store, Some(&report.id), report.earliest_version);
        node.assert_restores(&vault.store, Some(&report.id), report.version);
    }
}
