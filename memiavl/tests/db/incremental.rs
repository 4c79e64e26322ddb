//! What an incremental snapshot holds, and that it reads right.

use std::{fs, os::unix::fs::MetadataExt, path::Path};

use memiavl::{
    BaseRule, Db, Error, Fork, HybridSnapshotManager, MergedSnapshot, Options, SnapshotKind,
    TreeIncrementalMetadata, TreeKind,
};
use tempfile::TempDir;

use crate::{assert_err, support::*};

/// Stores `a` and `b` with the keys 0 to 63, in a full snapshot at version 1.
fn based(options: Options) -> (TempDir, Db) {
    let dir = scratch();
    let mut db = Db::open(&dir, options.stores(["a", "b"])).unwrap();
    commit(&mut db, |block| {
        (0..128u8).for_each(|key| {
            block.set(["a", "b"][usize::from(key / 64)], [key % 64], [key]).unwrap()
        })
    });
    assert_eq!(db.snapshot(INCREMENTAL).unwrap().kind, SnapshotKind::Full, "there is no base yet");
    (dir, db)
}

/// Commits a block and snapshots it, checks the snapshot against the state before it, and
/// returns each store's metadata.
fn delta(
    dir: &Path,
    db: &mut Db,
    kind: Option<SnapshotKind>,
    write: impl FnOnce(&mut Fork),
) -> Vec<TreeIncrementalMetadata> {
    commit(db, write);
    let live = db.view();
    db.snapshot(kind).unwrap();
    let snapshot = MergedSnapshot::open(snapshot_dir(dir, db.version())).unwrap();
    assert_eq!((snapshot.version(), snapshot.app_hash()), (live.version(), live.app_hash()));
    for (saved, live) in snapshot.stores().zip(live.stores()) {
        assert_eq!(
            (saved.name(), saved.version(), saved.is_empty()),
            (live.name(), live.version(), live.is_empty())
        );
        assert!(saved.export().map(Result::unwrap).eq(live.export().map(Result::unwrap)));
        for (index, (key, value)) in (0..).zip(contents(*live)) {
            assert_eq!(saved.get(&key).unwrap(), Some(&value[..]));
            assert_eq!(saved.get_by_index(index).unwrap(), Some((&key[..], &value[..])));
        }
    }
    assert_verifies(dir, live.app_hash());
    snapshot.incremental_metadata().unwrap().trees
}

fn summary(trees: &[TreeIncrementalMetadata]) -> Vec<(&str, TreeKind, u64, Option<u32>)> {
    trees
        .iter()
        .map(|tree| (&*tree.name, tree.kind, tree.modified_nodes, tree.base_version))
        .collect()
}

const IDLE_B: (&str, TreeKind, u64, Option<u32>) = ("b", TreeKind::Unchanged, 0, Some(1));

#[test]
fn delta_holds_only_the_modified_nodes() {
    let (dir, mut db) = based(manual());
    commit(&mut db, |block| block.set("a", [5], "overwritten in the next block").unwrap());
    let trees = delta(dir.path(), &mut db, None, |block| block.set("a", [5], "x").unwrap());
    // A leaf, and the six branches above it in a perfect tree of 64.
    assert_eq!(summary(&trees), [("a", TreeKind::Delta, 7, Some(1)), IDLE_B]);
    let written = files(snapshot_dir(&dir, 3));
    assert_eq!(
        ["a/branches", "a/leaves", "a/kvs"].map(|file| written[Path::new(file)].len()),
        [6 * 64, 48, 10]
    );
    assert!(written.keys().all(|path| !path.starts_with("b")));
    assert!(
        written[Path::new("incremental_metadata")]
            .starts_with(b"INCR\0\0\0\0\x03\0\0\0\x01\0\0\0\x02\0\0\0")
    );
    assert_eq!(written[Path::new("__metadata")][0], 0, "Go must refuse it");
}

#[test]
fn deleted_keys_stay_deleted() {
    let (dir, mut db) = based(manual());
    delta(dir.path(), &mut db, None, |block| {
        [0, 31, 32, 63].iter().for_each(|key| block.remove("a", [*key]).unwrap())
    });
    let snapshot = MergedSnapshot::open(snapshot_dir(&dir, 2)).unwrap();
    assert_eq!(
        (snapshot.store("a").unwrap().len(), snapshot.store("a").unwrap().get([32]).unwrap()),
        (60, None)
    );
}

#[test]
fn emptied_store_drops_its_chain_and_can_fill_again() {
    let (dir, mut db) = based(manual());
    let trees = delta(dir.path(), &mut db, INCREMENTAL, |block| {
        (0..64).for_each(|key| block.remove("a", [key]).unwrap())
    });
    assert_eq!(summary(&trees), [("a", TreeKind::Full, 0, None), IDLE_B]);
    assert_eq!(delta(dir.path(), &mut db, INCREMENTAL, |_| {})[0].kind, TreeKind::Unchanged);
    assert_eq!(
        delta(dir.path(), &mut db, INCREMENTAL, |block| block.set("a", "k", "v").unwrap())[0]
            .modified_nodes,
        1
    );
}

#[test]
fn root_that_is_an_old_node_needs_no_files() {
    for base in [BaseRule::Previous, BaseRule::LastFull] {
        let (dir, mut db) = based(manual().base(base));
        // The first leaf is left, untouched.
        let trees = delta(dir.path(), &mut db, INCREMENTAL, |block| {
            (1..64).for_each(|key| block.remove("a", [key]).unwrap())
        });
        assert_eq!(summary(&trees), [("a", TreeKind::Delta, 0, Some(1)), IDLE_B]);
        assert!(!snapshot_dir(&dir, 2).join("a").exists());
        delta(dir.path(), &mut db, INCREMENTAL, |_| {});
        db.snapshot(FULL).unwrap();
        assert_eq!(
            MergedSnapshot::open(snapshot_dir(&dir, 3)).unwrap().store("a").unwrap().len(),
            1
        );
    }
}

#[test]
fn added_renamed_and_readded_stores_stand_on_the_right_base() {
    let (dir, mut db) = based(manual());
    let trees = delta(dir.path(), &mut db, None, |block| {
        block.rename_store("a", "c").unwrap();
        block.rename_store("b", "a").unwrap();
        block.add_store("b").unwrap();
        block.set("b", [1], "new").unwrap();
        block.set("c", [1], "changed").unwrap();
    });
    assert_eq!(
        summary(&trees),
        [
            ("a", TreeKind::Unchanged, 0, Some(1)),
            ("b", TreeKind::Full, 1, None),
            ("c", TreeKind::Delta, 7, Some(1))
        ]
    );

    commit(&mut db, |block| block.delete_store("c").unwrap());
    let trees = delta(dir.path(), &mut db, None, |block| {
        block.add_store("c").unwrap();
        block.set("c", [1], "again").unwrap();
    });
    assert_eq!(summary(&trees)[2], ("c", TreeKind::Full, 1, None));
}

#[test]
fn base_rule_decides_what_a_delta_repeats() {
    for (base, expected, depth) in
        [(BaseRule::Previous, (7, Some(2)), 3), (BaseRule::LastFull, (13, Some(1)), 2)]
    {
        let (dir, mut db) = based(manual().base(base));
        delta(dir.path(), &mut db, None, |block| block.set("a", [0], "x").unwrap());
        let trees = delta(dir.path(), &mut db, None, |block| block.set("a", [63], "x").unwrap());
        assert_eq!(
            ((trees[0].modified_nodes, trees[0].base_version), trees[0].chain_depth),
            (expected, depth)
        );
        assert_eq!(db.health().chain_depth, depth);
    }
}

fn inode(dir: &TempDir, version: u32, file: &str) -> u64 {
    fs::metadata(snapshot_dir(dir, version).join(file)).unwrap().ino()
}

#[test]
fn stores_not_listed_as_incremental_are_written_in_full() {
    let (dir, mut db) = based(manual().incremental_trees(["b"]));
    let trees = delta(dir.path(), &mut db, INCREMENTAL, |block| {
        ["a", "b"].iter().for_each(|store| block.set(store, [0], "x").unwrap())
    });
    assert_eq!(
        summary(&trees),
        [("a", TreeKind::Full, 127, None), ("b", TreeKind::Delta, 7, Some(1))]
    );
    assert!(!trees[0].is_incremental && trees[1].is_incremental);
}

#[test]
fn store_is_rewritten_once_its_chain_outweighs_it_unless_deltas_are_asked_for() {
    for (kind, expected) in [(None, TreeKind::Full), (INCREMENTAL, TreeKind::Delta)] {
        let (dir, mut db) = based(manual());
        let rewrite_most =
            |block: &mut Fork| (0..40).for_each(|key| block.set("a", [key], "x").unwrap());
        assert_eq!(delta(dir.path(), &mut db, kind, rewrite_most)[0].kind, TreeKind::Delta);
        assert_eq!(delta(dir.path(), &mut db, kind, rewrite_most)[0].kind, expected);
    }
}

#[test]
fn chain_depth_is_bounded_even_when_deltas_are_asked_for() {
    let (dir, mut db) = based(manual());
    let depths = (0..70).map(|_| {
        commit(&mut db, |block| block.set("a", [0], "x").unwrap());
        db.snapshot(INCREMENTAL).unwrap();
        db.health().chain_depth
    });
    assert!(depths.eq((2..=64).chain(1..=7)));
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn blocks_pile_up_safely_on_the_deepest_chain_beside_a_job() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::chain(&mut db, &Vec::from_iter(1..=64));
    ring::grow(&mut db, 83);
    let job = db.start_snapshot(None).unwrap();
    ring::grow(&mut db, 400);
    assert_eq!(db.finish_snapshot().unwrap().unwrap().version, job.version());
    ring::check(&db.view(), 400);
}

#[test]
fn full_snapshot_replaces_the_incremental_one_and_links_unchanged_stores() {
    let (dir, mut db) = based(manual());
    delta(dir.path(), &mut db, None, |block| block.set("a", [0], "x").unwrap());
    db.finish_history().unwrap();
    let before = files(&dir);
    assert!([None, INCREMENTAL].iter().all(|kind| db.snapshot(*kind).unwrap().existed));
    assert!(files(&dir) == before);

    let on_the_delta = db.view();
    let report = db.snapshot(FULL).unwrap();
    assert_eq!(
        (report.version, report.kind, report.existed, report.modified_nodes),
        (2, SnapshotKind::Full, false, 127)
    );
    assert!(!snapshot_dir(&dir, 2).join("incremental_metadata").exists());
    assert!(
        ["b/nodes", "b/leaves", "b/kvs"]
            .iter()
            .all(|file| inode(&dir, 1, file) == inode(&dir, 2, file))
    );
    assert_ne!(inode(&dir, 1, "a/kvs"), inode(&dir, 2, "a/kvs"));
    assert_eq!(
        contents(*on_the_delta.store("a").unwrap()),
        contents(*db.view().store("a").unwrap())
    );
    assert_eq!(
        summary(&delta(dir.path(), &mut db, None, |block| block.set("a", [9], "x").unwrap()))[0],
        ("a", TreeKind::Delta, 7, Some(2))
    );
}

#[test]
fn missing_or_wrong_base_is_named() {
    let [(dir, mut db), (other, mut other_db)] = [based(manual()), based(manual())];
    for (db, value) in [(&mut db, "x"), (&mut other_db, "y")] {
        for _ in 0..2 {
            commit(db, |block| block.set("a", [0], value).unwrap());
            db.snapshot(None).unwrap();
        }
    }
    let (top, base) = (snapshot_dir(&dir, 3), snapshot_dir(&dir, 2).join("a"));
    fs::remove_dir_all(&base).unwrap();
    assert_err!(MergedSnapshot::open(&top), Error::MissingBase { base: named, .. } if *named == base);

    // Another chain's delta, and then this chain's very tree in another layout.
    copy_dir(snapshot_dir(&other, 2).join("a"), &base);
    assert_err!(MergedSnapshot::open(&top), Error::WrongBase { base: named, .. } if *named == base);
    let restored = scratch();
    memiavl::restore(&dir, &restored, None, manual().at_version(2)).unwrap();
    fs::remove_dir_all(&base).unwrap();
    copy_dir(snapshot_dir(&restored, 2).join("a"), &base);
    assert_err!(MergedSnapshot::open(&top), Error::WrongBase { base: named, .. } if *named == base);
}

#[test]
fn base_deleted_under_a_running_writer_is_not_stood_on() {
    let (dir, mut db) = based(manual().keep_recent(0));
    fs::remove_dir_all(snapshot_dir(&dir, 1)).unwrap();
    let trees = delta(dir.path(), &mut db, INCREMENTAL, |block| block.set("a", [0], "x").unwrap());
    assert!(trees.iter().all(|tree| tree.kind == TreeKind::Full));
}

#[test]
fn opening_a_chain_reads_no_inner_node() {
    let (dir, mut db) = based(manual());
    delta(dir.path(), &mut db, None, |block| block.set("a", [0], "x").unwrap());
    edit(snapshot_dir(&dir, 1).join("a/nodes"), |nodes| nodes[..62 * 48].fill(0xff));
    let snapshot = MergedSnapshot::open(snapshot_dir(&dir, 2)).unwrap();
    assert_eq!(snapshot.store("a").unwrap().get([0]).unwrap(), Some(&b"x"[..]));
    assert_err!(snapshot.store("a").unwrap().index_of([40]), Error::Corrupt { path, .. } if path.starts_with(snapshot_dir(&dir, 1).join("a")));
}

#[test]
fn manager_is_rebuilt_from_disk() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().full_interval(20).incremental_interval(5));
    ring::chain(&mut db, &[5, 10]);
    let manager =
        HybridSnapshotManager::open(&dir, db.snapshot_manager().config().clone()).unwrap();
    assert_eq!(manager.snapshots().unwrap(), db.snapshot_manager().snapshots().unwrap());
    assert_eq!([14, 15, 20].map(|version| manager.due(version)), [None, INCREMENTAL, FULL]);
}
