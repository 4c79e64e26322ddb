//! Pulls into a diverged database, where it or the mirror cannot tell every app hash.

use std::{fs, path::PathBuf};

use memiavl::{BackupOptions, Db, Error, Expiry, Options, PullOptions, Version};
use tempfile::TempDir;

use crate::{
    mirror::Mirror,
    support::{Node, Vault, contents, unpacked},
};

fn archive() -> Options {
    Options::default().archive(true).checkpoint_interval(10)
}

/// Its blocks after `common` are its own. It has a snapshot at every tenth version.
fn grown(options: Options, common: Version, latest: Version) -> Node {
    let mut node = Node::with(1, options);
    for version in 1..=latest {
        match version <= common {
            true => node.commit(1),
            false => node.pay("abandoned"),
        };
        if version % 10 == 0 {
            node.full();
        }
    }
    node.db.sync().unwrap();
    node.db = Db::open(&node.dir, Options::default().read_only(true)).unwrap();
    node
}

fn forked(common: Version, latest: Version) -> TempDir {
    grown(Options::default().keep_recent(9), common, latest).dir
}

/// Removes the segments that start at these versions, and gives the blocks that are lost after a repair.
fn lose(node: &Node, segments: &[Version]) -> Vec<(Version, Version)> {
    let is_lost = |path: &PathBuf| {
        segments.iter().any(|first| path.to_string_lossy().contains(&format!("/{first:020}")))
    };
    contents(node.dir.path()).into_keys().filter(is_lost).try_for_each(fs::remove_file).unwrap();
    memiavl::repair(&node.dir, Options::default()).unwrap().lost_blocks
}

fn mirror_without_13_to_16() -> Mirror {
    let mirror = Mirror::of(grown(archive(), 35, 35));
    assert_eq!(lose(&mirror.node, &[13]), [(13, 16)]);
    mirror.back_up();
    mirror
}

fn rewinding() -> PullOptions {
    PullOptions::default().rewind(true)
}

#[test]
fn common_version_is_found_below_a_gap_and_no_rewind_begins_that_cannot_end() {
    let mirror = mirror_without_13_to_16();
    for (common, own) in [(11, 15), (11, 20), (11, 25), (12, 25), (4, 30), (11, 35)] {
        let db = forked(common, own);
        let refused = mirror.web.pull(&db, rewinding().blocks_only(true), Options::default());
        assert!(matches!(refused, Err(Error::BlocksUnavailable { .. })), "{refused:?}");
        let report = mirror.web.pull(&db, rewinding(), Options::default()).unwrap();
        assert_eq!((report.previous_version, report.rolled_back_to), (own, Some(common)));
        assert_eq!(report.app_hash, mirror.node.hashes[&35]);
    }
}

#[test]
fn blocks_do_not_go_on_from_a_version_that_the_mirror_cannot_compare() {
    let mut mirror = Mirror::of(Node::with(1, Options::default().keep_recent(0)));
    let copy = forked(2, 3);
    let mut publisher = mirror.node.commit(2).pay("true").publisher(&mirror.vault.store);
    let first = mirror.node.publish(&mut publisher).id;
    mirror.node.pay("later").publish(&mut publisher);
    mirror.node.full();
    while publisher.publish_next().unwrap().id == first {}
    // The head still names block 4, which overwrites all that differs.
    mirror.vault.store.expire(&Expiry::KeepLast(1)).unwrap();
    mirror.pull(&copy).unwrap();
    mirror.node.assert_has(&copy, 4, 4);
}

#[test]
fn archive_is_advised_no_rollback_after_which_it_could_not_pull() {
    let refused = mirror_without_13_to_16().pull(grown(archive(), 15, 25).dir).unwrap_err();
    assert!(refused.to_string().contains("an archive skips none"), "{refused}");
}

#[test]
fn gap_of_the_database_itself_does_not_end_the_search() {
    let (mirror, own) = (Mirror::of(grown(archive(), 35, 35)), grown(archive(), 22, 30));
    mirror.back_up();
    assert_eq!(lose(&own, &[13]), [(13, 16)]);
    let report = mirror.web.pull(&own.dir, rewinding(), Options::default()).unwrap();
    assert_eq!((report.rolled_back_to, report.app_hash), (Some(22), mirror.node.hashes[&35]));
}

#[test]
fn snapshot_after_a_gap_counts_also_once_an_earlier_backup_is_read() {
    let mirror = Mirror::of(grown(archive(), 45, 45));
    grown(archive(), 12, 12).back_up(&mirror.vault.store);
    assert_eq!(lose(&mirror.node, &[1, 17]).last(), Some(&(17, 20)));
    mirror.back_up();
    // One of these searches goes below the start of the newest backup.
    for own in 34..45 {
        let refused = mirror.pull(forked(20, own));
        assert!(matches!(refused, Err(Error::Diverged { last_common: Some(20), .. })));
    }
}

#[test]
fn among_gos_blocks_the_snapshots_are_compared() {
    let (go, vault) = (unpacked("directories/cronos-chain"), Vault::new());
    let source = go.path().join("memiavl.db");
    vault.store.backup(source, BackupOptions::default(), Options::default()).unwrap();
    let copy = tempfile::tempdir().unwrap();
    vault.store.restore(None, &copy, None, Options::default().at_version(20)).unwrap();
    let mut db = Db::open(&copy, Options::default()).unwrap();
    (20..55).for_each(|_| _ = db.commit(db.fork()).unwrap());
    db.close().unwrap();
    let refused = vault.store.pull(&copy, PullOptions::default(), Options::default());
    assert!(matches!(refused, Err(Error::Diverged { version: 50, last_common: Some(20), .. })));
}
