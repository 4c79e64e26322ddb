//! Random work, checked against the naive IAVL.

use std::collections::BTreeMap;

use memiavl::{BaseRule, Db, Fork, JobStatus, Options, SnapshotJob, Version, View};
use proptest::{prelude::*, test_runner::RngSeed};

use crate::support::{
    naive::{Tree, awkward_key},
    *,
};

const STORES: [&str; 4] = ["a", "b", "c", "d"];

type Stores = BTreeMap<&'static str, Tree>;
/// A store, a key, and the length of a value or `None` to remove it.
type Write = (usize, u16, Option<u8>);

#[derive(Debug, Clone)]
enum Action {
    Block { upgrade: Option<(usize, usize)>, parts: Vec<(Vec<Write>, Manner)> },
    Snapshot { full: bool },
    StartJob { full: bool },
    StepJob(u64),
    Reopen { last_full: bool, keep_recent: u32 },
    Rollback(u32),
}

#[derive(Debug, Clone, Copy)]
enum Manner {
    Plain,
    ThenHash,
    ThenRead,
    InMergedFork,
    InDroppedFork,
}

fn action() -> impl Strategy<Value = Action> {
    use Manner::*;
    let write = (0..4usize, prop_oneof![0..24u16, 0..600u16], prop::option::weighted(0.6, 0..80u8));
    let manner =
        prop::sample::select(&[Plain, ThenHash, ThenRead, InMergedFork, InDroppedFork][..]);
    let parts = prop::collection::vec((prop::collection::vec(write, 0..30), manner), 0..4);
    prop_oneof![
        24 => (prop::option::weighted(0.15, (0..4usize, 0..4usize)), parts).prop_map(|(upgrade, parts)| Action::Block { upgrade, parts }),
        3 => prop::bool::weighted(0.2).prop_map(|full| Action::Snapshot { full }),
        2 => prop::bool::weighted(0.3).prop_map(|full| Action::StartJob { full }),
        5 => prop_oneof![1..2000u64, Just(200_000)].prop_map(Action::StepJob),
        1 => (any::<bool>(), 0..3u32).prop_map(|(last_full, keep_recent)| Action::Reopen { last_full, keep_recent }),
        1 => (1..8u32).prop_map(Action::Rollback),
    ]
}

fn write_all(fork: &mut Fork, stores: &mut Stores, writes: &[Write]) {
    let version = fork.version().unwrap();
    for &(store, key, len) in writes {
        let Some(tree) = stores.get_mut(STORES[store]) else { continue };
        let (key, value) = (awkward_key(key), len.map(|len| vec![version as u8; len.into()]));
        tree.write(&key, value.as_deref(), version);
        match value {
            Some(value) => fork.set(STORES[store], key, value).unwrap(),
            None => fork.remove(STORES[store], key).unwrap(),
        }
    }
}

fn assert_roots(fork: &mut Fork, stores: &Stores) {
    stores
        .iter()
        .for_each(|(name, tree)| assert_eq!(fork.root_hash(name).unwrap(), tree.root_hash()));
}

fn assert_same(view: &View, stores: &Stores) {
    assert!(view.stores().map(|store| store.name()).eq(stores.keys().copied()));
    stores.iter().for_each(|(name, tree)| tree.assert_same(view.store(name).unwrap()));
}

fn upgrade(fork: &mut Fork, stores: &mut Stores, from: &'static str, to: &'static str) {
    if let Some(tree) = stores.remove(from) {
        if !stores.contains_key(to) && from != to {
            stores.insert(to, tree);
            return fork.rename_store(from, to).unwrap();
        }
        fork.delete_store(from).unwrap();
    }
    if !stores.contains_key(to) {
        stores.insert(to, Tree::default());
        fork.add_store(to).unwrap();
    }
}

fn block(
    db: &Db,
    stores: &mut Stores,
    upgraded: Option<(usize, usize)>,
    parts: &[(Vec<Write>, Manner)],
) -> Fork {
    let mut fork = db.fork();
    upgraded
        .into_iter()
        .for_each(|(from, to)| upgrade(&mut fork, stores, STORES[from], STORES[to]));
    for (writes, manner) in parts {
        if let Manner::InMergedFork | Manner::InDroppedFork = manner {
            let (mut child, mut tried) = (fork.fork().unwrap(), stores.clone());
            write_all(&mut child, &mut tried, writes);
            assert_roots(&mut child, &tried);
            if let Manner::InMergedFork = manner {
                fork.merge(child).unwrap();
                *stores = tried;
            }
            continue;
        }
        write_all(&mut fork, stores, writes);
        match manner {
            Manner::ThenHash => assert_roots(&mut fork, stores),
            Manner::ThenRead => stores.keys().for_each(|name| _ = fork.store(name).unwrap()),
            _ => {}
        }
    }
    fork
}

fn run(actions: Vec<Action>) {
    let dir = scratch();
    let options = manual().stores(["a", "b"]).log_segment_bytes(4000).recent_versions(2);
    let mut db = Db::open(&dir, options.clone().keep_recent(2)).unwrap();
    let mut versions = vec![Stores::from([("a", Tree::default()), ("b", Tree::default())])];
    let mut job: Option<SnapshotJob> = None;
    for action in actions {
        let kind = |full| if full { FULL } else { INCREMENTAL };
        match action {
            Action::Block { upgrade, parts } => {
                let mut stores = versions.last().unwrap().clone();
                db.commit(block(&db, &mut stores, upgrade, &parts)).unwrap();
                versions.push(stores);
            }
            Action::Snapshot { full } => _ = db.snapshot(kind(full)).unwrap(),
            Action::StartJob { full } => {
                drop(job.take());
                job = Some(db.start_snapshot(kind(full)).unwrap());
            }
            Action::StepJob(budget) => {
                _ = job.take_if(|job| matches!(job.step(budget).unwrap(), JobStatus::Finished(_)))
            }
            Action::Reopen { last_full, keep_recent } => {
                job = None;
                db.close().unwrap();
                let base = if last_full { BaseRule::LastFull } else { BaseRule::Previous };
                db = Db::open(&dir, options.clone().base(base).keep_recent(keep_recent)).unwrap();
            }
            Action::Rollback(blocks) => {
                job = None;
                let on_disk = Db::open(&dir, read_only()).unwrap().earliest_version().unwrap();
                db.rollback(db.version().saturating_sub(blocks).max(on_disk)).unwrap();
                versions.truncate(db.version() as usize + 1);
            }
        }
        assert_eq!(db.version() as usize, versions.len() - 1);
        assert_same(&db.view(), versions.last().unwrap());
    }
    for version in db.earliest_version().unwrap()..db.version() {
        assert_same(&db.view_at(version).unwrap(), &versions[version as usize]);
    }
    assert!(db.health().is_ok(), "{:?}", db.health());
    if db.version() > 0 {
        assert_verifies(&dir, db.app_hash());
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 200, ..Default::default() })]

    #[test]
    fn random_work_matches_the_naive_tree(actions in prop::collection::vec(action(), 1..120)) {
        run(actions);
    }
}

/// Commits `blocks` large blocks, each with the writes that `next` picks for its version.
fn run_large(
    options: Options,
    blocks: Version,
    mut next: impl FnMut(Version) -> Vec<(Vec<u8>, bool)>,
) {
    let (dir, mut naive) = (scratch(), Tree::default());
    let mut db = Db::open(&dir, options.stores(["a"])).unwrap();
    for version in 1..=blocks {
        commit(&mut db, |block| {
            for (key, delete) in next(version) {
                let value = version.to_le_bytes();
                naive.write(&key, (!delete).then_some(&value), version);
                if delete { block.remove("a", key) } else { block.set("a", key, value) }.unwrap();
            }
        });
        assert_eq!(
            db.view().store("a").unwrap().root_hash(),
            naive.root_hash(),
            "at version {version}"
        );
    }
    naive.assert_same(db.view().store("a").unwrap());
    db.snapshot(INCREMENTAL).unwrap();
    assert_verifies(&dir, db.app_hash());
}

/// Large blocks are split between subtrees, which is right only while no split branch rotates or
/// routes differently. Runs of neighbouring keys make both happen.
#[test]
fn large_blocks_match_the_naive_tree() {
    for (seed, options) in [
        manual(),
        manual().threads(false).portable_hash(true),
        manual().background_snapshots(true).incremental_interval(25),
    ]
    .into_iter()
    .enumerate()
    {
        let mut rng = fastrand::Rng::with_seed(seed as u64);
        let key = |number: u32| {
            [&vec![9; number as usize / 9000 * 11][..], &number.to_be_bytes()].concat()
        };
        run_large(options, 130, |version| {
            if version == 1 {
                return (0..40_000).step_by(2).map(|number| (key(number), false)).collect();
            }
            let mut writes = Vec::new();
            for _ in 0..rng.usize(2..5) {
                let (start, deletes) = (rng.u32(..40_000), [0, 5, 10][rng.usize(..3)]);
                writes.extend(
                    (start..start + 150).map(|number| (key(number), rng.u8(..10) < deletes)),
                );
            }
            writes.extend((0..200).map(|_| (key(rng.u32(..40_000)), rng.u8(..3) == 0)));
            if version % 2 == 0 {
                writes.sort()
            } else {
                rng.shuffle(&mut writes)
            }
            writes
        });
    }
}

/// An edit begins on the path of the last one, whose branches that has copied, rotated or reprobed.
#[test]
fn neighbouring_writes_with_long_shared_prefixes_match_the_naive_tree() {
    let mut rng = fastrand::Rng::with_seed(1);
    run_large(manual().background_snapshots(true).full_interval(50), 1500, |version| {
        let removals = [0, 1, 9][rng.usize(..3)];
        let mut writes = Vec::from_iter(
            (0..rng.usize(..60)).map(|_| (awkward_key(rng.u16(..2000)), rng.u8(..10) < removals)),
        );
        writes.sort();
        match version % 8 {
            0 => writes.reverse(),
            1 => writes.extend_from_within(..),
            _ => {}
        }
        writes
    });
}

#[test]
fn ascending_keys_in_an_empty_store_give_the_tree_that_setting_them_one_by_one_does() {
    let dir = scratch();
    let db = Db::open(&dir, manual().stores(["a"])).unwrap();
    let mut naive = Tree::default();
    for size in 1..=3100u32 {
        naive.write(&size.to_be_bytes(), Some(b"value"), 1);
        if size <= 400 || (size + 1) % 512 < 3 {
            let mut block = db.fork();
            (1..=size).for_each(|key| block.set("a", key.to_be_bytes(), "value").unwrap());
            assert_eq!(block.root_hash("a").unwrap(), naive.root_hash(), "{size} keys");
        }
    }
}

#[test]
fn key_that_goes_in_where_the_routing_key_was_removed_goes_left() {
    // 4096 keys make a perfect tree, in which key 2048 routes the root.
    let key = |number: u32| number.to_be_bytes().to_vec();
    run_large(manual(), 2, |version| match version {
        1 => (0..4096).map(|number| (key(2 * number), false)).collect(),
        _ => (0..200)
            .map(|number| (key(40 * number), false))
            .chain([(key(4096), true), (key(4097), false)])
            .collect(),
    });
}

#[test]
fn compaction_bounds_the_garbage() {
    for threads in [true, false] {
        let dir = scratch();
        let mut db = Db::open(&dir, manual().stores(["a"]).threads(threads)).unwrap();
        let mut one_block = 0;
        for version in 0..1000u32 {
            commit(&mut db, |block| {
                (0..100u8).for_each(|key| block.set("a", [key], [version as u8; 200]).unwrap())
            });
            if version == 0 {
                one_block = db.health().memory_bytes;
            }
            assert!(db.health().memory_bytes < 130 * one_block, "at version {version}");
        }
    }
}
