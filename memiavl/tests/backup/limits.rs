//! Backups at each limit, and one past it.

use std::fs;

use memiavl::{BackupOptions, Error, Expiry, Options};

use crate::support::*;

#[test]
fn last_number_of_a_backup_is_used_once() {
    let (mut node, vault) = (Node::new(1), Vault::new());
    let first = node.commit(1).back_up(&vault.store).id;
    fs::rename(vault.manifest(&first), vault.manifest("4294967294-ffffffff")).unwrap();
    assert!(node.commit(1).back_up(&vault.store).id.starts_with("4294967295-"));
    node.commit(1);
    let error = vault.store.backup(&node.dir, BackupOptions::default(), Options::default());
    assert!(matches!(error, Err(Error::Limit { actual: 0x1_0000_0000, .. })), "{error:?}");
    assert_eq!(restore(&vault.store, None, None).unwrap().version, 2);
}

#[test]
fn last_version_is_backed_up_from_the_log_and_from_a_snapshot() {
    let mut node = Node::with(1, Options::default().initial_version(u32::MAX - 2));
    for snapshot in [false, true] {
        let vault = Vault::new();
        if snapshot {
            node.incremental()
        } else {
            node.commit(1).full().commit(2)
        };
        assert_eq!(node.back_up(&vault.store).version, u32::MAX);
        node.assert_restores(&vault.store, None, u32::MAX - 1);
        node.assert_restores(&vault.store, None, u32::MAX);
    }
}

#[test]
fn manifest_is_judged_by_its_content_up_to_the_longest_file_and_then_by_its_length() {
    let (mut node, vault) = (Node::new(1), Vault::new());
    let path = vault.manifest(&node.commit(1).back_up(&vault.store).id);
    for (len, saying) in [(64 << 20, "checksum"), ((64 << 20) + 1, "larger than 67108864 bytes")] {
        fs::File::options().write(true).open(&path).unwrap().set_len(len).unwrap();
        let problem = vault.store.list().unwrap().remove(0).problem.unwrap();
        assert!(problem.contains(saying), "{problem}");
    }
}

#[test]
fn expiry_removes_one_full_batch_of_objects_and_one_more() {
    let (mut node, vault) = (Node::new(1), Vault::new());
    node.commit(1).back_up(&vault.store);
    let needed = vault.files("files");
    for count in [1000, 1001] {
        for number in 0..count {
            fs::write(vault.dir.path().join(format!("files/{number:064x}.zst")), "").unwrap();
        }
        assert_eq!(vault.store.expire(&Expiry::KeepLast(1)).unwrap().dropped_objects, count);
        assert_eq!(vault.files("files"), needed);
    }
}

#[test]
#[ignore = "writes thousands of layers; `make torture` runs it"]
fn limit_history_ends_with_the_snapshot_that_passes_the_most_layers() {
    // The two newest snapshots have 8,000 layers between them, or one more.
    for (added, earliest) in [(false, 1), (true, 2)] {
        let (mut node, vault) = (Node::with(1, Options::default().keep_recent(3)), Vault::new());
        let mut names = Vec::from_iter(["acc", "bank", "empty"].map(String::from));
        for count in [4000, 4000, 4000 + usize::from(added)] {
            let mut block = node.db.fork();
            for number in names.len()..count {
                block.add_store(names.push_mut(number.to_string())).unwrap();
            }
            names.iter().for_each(|name| block.set(name, "key", "value").unwrap());
            node.db.commit(block).unwrap();
            node.full();
        }
        assert_eq!(node.back_up(&vault.store).earliest_version, earliest);
    }
}
