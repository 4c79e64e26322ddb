//! Index files that are built beside the commits.

use std::{
    fs,
    sync::{Arc, Mutex},
};

use memiavl::{Db, simulation::Simulation};

use crate::support::*;

#[test]
fn node_commits_while_its_index_is_built_and_then_uses_it() {
    const MANY: u32 = (1 << 17) + 1;
    let (simulation, dir) = (Simulation::start(None), scratch());
    let mut db = Db::open(&dir, manual().stores(["a", "b"])).unwrap();
    commit(&mut db, |block| {
        (0..MANY).for_each(|key| block.set("a", key.to_be_bytes(), "").unwrap())
    });
    db.snapshot(FULL).unwrap();
    db.close().unwrap();
    let (store, twin) = (snapshot_dir(&dir, 1).join("a"), crash_copy(&dir));
    let expected = files(&store);
    let lose =
        |names: &[&str]| names.iter().for_each(|name| fs::remove_file(store.join(name)).unwrap());

    // With one pass to make, it is just small enough to be waited for.
    lose(&["top"]);
    drop(Db::open(&dir, manual()).unwrap());
    assert!(files(&store) == expected);

    lose(&["top", "index", "checksums"]);
    let stages = Arc::new(Mutex::new(Vec::new()));
    let seen = stages.clone();
    let options = manual().on_progress(move |progress| seen.lock().unwrap().push(progress));
    let db = Db::open(&dir, options.clone()).unwrap();
    simulation.tasks().iter().for_each(|task| (0..3).for_each(|_| _ = task.advance()));
    db.close().unwrap();
    assert_eq!(files(&store).len(), 4);

    let (mut db, mut twin) = (Db::open(&dir, options).unwrap(), Db::open(&twin, manual()).unwrap());
    while db.version() < 200 {
        let version = db.version();
        let write =
            |block: &mut memiavl::Fork| block.set("a", (version * 999).to_be_bytes(), "x").unwrap();
        assert_eq!(commit(&mut db, write), commit(&mut twin, write));
        simulation.tasks().iter().for_each(|task| _ = task.advance());
    }
    assert!(simulation.tasks().iter().all(|task| task.name() != "memiavl-index"));
    assert!(maps_of(store.join("top")) == 1 && files(&store) == expected);
    let stages = stages.lock().unwrap();
    let last = stages.iter().rfind(|at| at.stage == memiavl::Stage::Indexing).unwrap();
    assert!(last.done > last.total / 100 * 99, "{last:?}");
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn commit_starts_no_task_for_a_history_index_that_is_off() {
    let (simulation, dir) = (Simulation::start(None), scratch());
    let mut db = ring::open(&dir, manual().history_index(false));
    let has_task_after = |db: &mut Db, version| {
        ring::grow(db, version);
        let task = simulation.tasks().into_iter().find(|task| task.name() == "memiavl-history");
        task.map(|task| while !task.advance() {}).is_some()
    };
    assert_eq!([1, 2, 3].map(|version| has_task_after(&mut db, version)), [true, false, false]);
}

#[test]
fn merges_that_a_hurry_has_put_off_are_done_when_it_ends() {
    let (simulation, dir, mut rng) =
        (Simulation::start(None), scratch(), fastrand::Rng::with_seed(1));
    let mut db = Db::open(&dir, manual().stores(["a"]).incremental_interval(16)).unwrap();
    // The first 16 blocks give two runs, which are too large for a cheap merge.
    for _ in 0..18 {
        let mut key = || rng.u64(..).to_be_bytes().repeat(125);
        commit(&mut db, |block| (0..1000).for_each(|_| block.set("a", key(), "").unwrap()));
    }
    let task =
        simulation.tasks().into_iter().find(|task| task.name() == "memiavl-history").unwrap();
    assert!((0..10_000).any(|_| task.advance()));
    assert_eq!(simulation.paths()["runs merged"], 1);
    assert_eq!(entries(dir.path().join("__history")).len(), 2);
}

#[test]
fn small_blocks_with_large_pages_go_into_a_run_at_32_mib() {
    let (dir, number) = (scratch(), |number: u32| number.to_be_bytes().to_vec());
    let mut db = Db::open(&dir, manual().stores(["a"]).threads(false).recent_versions(0)).unwrap();
    // Each page is named by a long key.
    commit(&mut db, |block| {
        for at in 0..256 {
            block.set("a", [number(at), vec![0; 1 << 16]].concat(), "").unwrap();
            block.set("a", [number(at), vec![1]].concat(), "").unwrap();
        }
    });
    db.snapshot(FULL).and_then(|_| db.finish_history()).unwrap();
    let runs = || entries(dir.path().join("__history")).len();
    let before = runs();
    while runs() == before && db.version() < 1000 {
        let keys = (0..256).step_by(32).map(|at| [number(at), vec![1]].concat());
        commit(&mut db, |block| keys.for_each(|key| block.set("a", key, "v").unwrap()));
    }
    // A block has eight such pages.
    assert!((60..70).contains(&db.version()), "{}", db.version());
}
