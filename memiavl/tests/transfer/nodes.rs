//! Blocks that are given as the nodes of their trees.

use std::path::Path;

use memiavl::{BlockReader, Db, Error, Hash, Options};

use crate::assert_err;
use crate::support::{
    naive::{Tree, stream_node},
    trees::Trees,
    *,
};

/// An archive of all versions, with a snapshot at every seventh.
fn archive(dir: &Path, all: &[Trees]) -> Db {
    all[0].import(dir, manual()).unwrap();
    let options = manual().archive(true).checkpoint_interval(14).keep_recent(0);
    let mut db = Db::open(dir, options.log_segment_bytes(4000)).unwrap();
    for pair in all.windows(2) {
        db.commit(pair[1].block_after(&pair[0], &db)).unwrap();
        pair[1].check(&db.view());
        if db.version().is_multiple_of(7) {
            db.snapshot(INCREMENTAL).unwrap();
        }
    }
    db.finish_history().unwrap();
    db
}

fn check_every_version(dir: &Path, all: &[Trees]) {
    assert_verifies(dir, all.last().unwrap().state().1);
    for trees in all {
        for by_index in [true, false] {
            let options = read_only().at_version(trees.version).defer_replay(by_index);
            trees.check(&Db::open(dir, options).unwrap().view());
        }
    }
}

#[test]
fn every_version_is_read_replayed_copied_and_rolled_back_to() {
    let (dir, copy, all) = (scratch(), scratch(), Trees::all());
    let mut db = archive(dir.path(), &all);
    check_every_version(dir.path(), &all);
    memiavl::restore(&dir, &copy, None, Options::default().archive(true)).unwrap();
    check_every_version(copy.path(), &all);
    for trees in all.iter().rev().step_by(3) {
        db.rollback(trees.version).unwrap();
        trees.check(&db.view());
    }
}

#[test]
#[cfg(feature = "backup")]
fn shapes_are_pulled() {
    let (dir, vault, copy, all) = (scratch(), scratch(), scratch(), Trees::all());
    let store = memiavl::BackupStore::open(&format!("file://{}", vault.path().display())).unwrap();
    archive(dir.path(), &all).close().unwrap();
    store.backup(&dir, Default::default(), Options::default()).unwrap();
    all[0].import(copy.path(), manual()).unwrap();
    store.pull(&copy, Default::default(), manual().archive(true)).unwrap();
    check_every_version(copy.path(), &all);
}

#[test]
fn frozen_archive_with_shapes_gives_every_version() {
    let (_scratch, dir) = unpacked("frozen/shapes/database.tar.gz");
    let report = memiavl::verify(&dir, read_only()).unwrap();
    assert!(report.is_ok() && report.warnings.is_empty(), "{report:?}");
    let mut blocks = BlockReader::open(&dir, None).unwrap();
    let mut versions = Vec::new();
    while let Some(block) = blocks.next_block().unwrap() {
        let db = Db::open(&dir, read_only().at_version(block.version).defer_replay(true)).unwrap();
        assert_eq!(db.view().fork().app_hash().ok(), block.app_hash);
        versions.push(block.version);
    }
    assert_eq!(versions, Vec::from_iter(12..=40));
    assert_eq!(
        report.app_hash.unwrap().to_string(),
        "cedcb50b990c7154308743909d148f30cb0db033f112ee9dfc8ee722a265cdda"
    );
}

#[test]
fn log_has_the_net_changes_and_a_shape_only_where_they_give_another_root() {
    let (dir, all) = (scratch(), Trees::all());
    all[0].import(dir.path(), manual()).unwrap();
    let mut db = Db::open(&dir, manual().log_segment_bytes(1)).unwrap();
    for pair in all.windows(2) {
        db.commit(pair[1].block_after(&pair[0], &db)).unwrap();
    }

    let (mut blocks, mut formats) = (BlockReader::open(&dir, None).unwrap(), Vec::new());
    for (pair, segment) in all.windows(2).zip(segments(&dir)) {
        let (block, mut replayed) = (blocks.next_block().unwrap().unwrap(), pair[0].clone());
        replayed.version += 1;
        for (name, changes) in block.changes() {
            let tree = replayed.stores.entry(name.into()).or_default();
            changes.for_each(|(key, value)| tree.write(key, value, block.version));
            let expected = &pair[1].stores[name];
            assert_eq!(tree.keys(), expected.keys());
            assert!(tree.keys().iter().all(|key| tree.get(key) == expected.get(key)));
        }
        let bytes = std::fs::read(segment).unwrap();
        let mut entry = &bytes[..];
        prost::decode_length_delimiter(&mut entry).unwrap();
        assert_eq!(entry[6], if replayed.state() == pair[1].state() { 1 } else { 2 });
        assert_eq!(block.has_shape(), entry[6] == 2);
        formats.push(entry[6]);
    }
    assert!(formats.len() == 29 && formats.contains(&1) && formats.contains(&2));
}

#[test]
fn nodes_that_are_no_tree_or_another_tree_change_nothing() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"])).unwrap();
    let mut tree = Tree::default();
    [b"b", b"d"].iter().for_each(|key| tree.write(*key, Some(b""), 1));
    commit(&mut db, |block| [b"b", b"d"].iter().for_each(|key| block.set("a", key, "").unwrap()));

    let leaf = |key: &[u8], version| stream_node(1, version, &[key, b""]);
    let (kept, branch) = (stream_node(0, 2, &[b"d"]), |version| stream_node(2, version, &[b""]));
    let mut block = db.fork();
    for (nodes, flaw) in [
        (vec![leaf(b"a", 2)], "its root is"),
        (vec![leaf(b"a", 2)[..3].to_vec()], "cut short"),
        (vec![stream_node(0, 3, &[b"d"])], "version before lacks"),
        (vec![stream_node(0, 0, &[b"d"])], "version before lacks"),
        (vec![kept.clone(), kept.clone(), branch(2)], "version before lacks"),
        (vec![kept.clone(), leaf(b"c", 2), branch(2)], "out of order"),
        (vec![kept.clone(), leaf(b"d", 2), branch(2)], "out of order"),
        (vec![kept.clone(), leaf(b"e", 2), branch(1)], "older than a child"),
        (vec![kept.clone(), leaf(b"e", 3), branch(3)], "outside 1 to 2"),
        (vec![leaf(b"e", 0)], "outside 1 to 2"),
        (vec![kept.clone(), leaf(b"e", 2)], "leftover"),
        (vec![kept.clone(), branch(2)], "without two children"),
        (vec![kept.clone(), leaf(b"e", 2), branch(2), leaf(b"f", 2), branch(2)], "out of balance"),
    ] {
        let error = block.set_nodes("a", &nodes.concat(), Hash::from([1; 32])).unwrap_err();
        assert!(
            matches!(error, Error::InvalidNodes { .. }) && error.to_string().contains(flaw),
            "{error}"
        );
        assert_eq!(block.app_hash().unwrap(), db.app_hash());
    }
    assert_err!(block.set_nodes("a", &leaf(b"a", 1 << 32), Hash::EMPTY), Error::Limit { .. });
    let long_key = leaf(&vec![0; memiavl::MAX_KEY_LEN + 1], 2);
    assert_err!(block.set_nodes("a", &long_key, Hash::EMPTY), Error::Limit { .. });

    // A key that comes and goes leaves no change, and a new root.
    let old = tree.clone();
    tree.write(b"a", Some(b""), 2);
    tree.write(b"a", None, 2);
    assert!(block.set_nodes("a", &tree.nodes_after(&old), tree.root_hash()).unwrap());
    db.commit(block).unwrap();
    db.close().unwrap();
    tree.assert_same(Db::open(&dir, manual()).unwrap().view().store("a").unwrap());
}

#[test]
fn store_takes_nodes_or_writes_and_never_both() {
    let dir = scratch();
    let db = Db::open(&dir, manual().stores(["a", "b"])).unwrap();
    let mut block = db.fork();
    assert_err!(block.fork().unwrap().set_nodes("a", &[], Hash::EMPTY), Error::NestedFork);
    assert!(!block.set_nodes("a", &[], Hash::EMPTY).unwrap());
    block.set("b", "key", "value").unwrap();
    let mut child = block.fork().unwrap();
    child.set("a", "key", "value").unwrap();
    assert_err!(block.merge(child), Error::InvalidOptions { .. });
    assert_err!(block.remove("a", "key"), Error::InvalidOptions { .. });
    for store in ["a", "b"] {
        assert_err!(block.set_nodes(store, &[], Hash::EMPTY), Error::InvalidOptions { .. });
    }
    assert_err!(block.add_store("c"), Error::UpgradeAfterEdit);
}

#[test]
fn no_flipped_bit_under_a_right_checksum_gives_another_state() {
    let (dir, all) = (scratch(), Trees::all());
    all[0].import(dir.path(), manual()).unwrap();
    let mut db = Db::open(&dir, manual().history_index(false)).unwrap();
    db.commit(all[1].block_after(&all[0], &db)).unwrap();
    db.close().unwrap();
    let segment = &segments(&dir)[0];
    let whole = std::fs::read(segment).unwrap();
    let seal = whole.len() - prost::decode_length_delimiter(&whole[..]).unwrap();
    let shape = whole.windows(3).position(|bytes| bytes == [8, 1, 18]).unwrap();
    for bit in 8 * shape..8 * (shape + 4 + usize::from(whole[shape + 3])) {
        let mut bytes = whole.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        let crc = crc32fast::hash(&bytes[seal + 6..]);
        bytes[seal + 2..][..4].copy_from_slice(&crc.to_le_bytes());
        std::fs::write(segment, bytes).unwrap();
        match Db::open(&dir, read_only().defer_replay(false)) {
            Ok(db) => all[1].check(&db.view()),
            Err(error) => assert!(matches!(error, Error::Corrupt { .. }), "{error}"),
        }
    }
}
