//! A full snapshot that takes many blocks. Shrunk thresholds make a small state count as a large one.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use memiavl::{
    Db, HealthProblem, Options, SnapshotKind, SyncMode, Version,
    faults::{Interception, intercept},
    simulation::Simulation,
};

use crate::{
    power::{Change, Disk},
    support::*,
};

const FULL_AT: Version = 10;
const KEYS: u32 = 1500;

fn options() -> Options {
    let options = Options::default().create_if_missing(true).stores(["a", "b", "idle"]);
    options.sync(SyncMode::Manual).full_interval(FULL_AT).incremental_interval(2).keep_recent(0)
}

/// After this one, no full snapshot is due.
fn later_options() -> Options {
    options().full_interval(100_000)
}

fn key(number: u32) -> Vec<u8> {
    format!("a prefix that all keys share/{:08}", number.wrapping_mul(2_654_435_761) % 100_003)
        .into()
}

fn grow(db: &mut Db) {
    let version = db.version();
    commit(db, |block| {
        let (keys, stores) = match version {
            0 => (0..KEYS, &["a", "b", "idle"][..]),
            _ => (version * 7..version * 7 + 4, &["a", "b"][..]),
        };
        for (store, number) in stores.iter().flat_map(|it| keys.clone().map(move |key| (it, key))) {
            block.set(store, key(number), format!("{store} at {version}")).unwrap();
            if version > 0 {
                block.remove(store, key(number + 700)).unwrap();
                block.set(store, key(number + KEYS), "new").unwrap();
            }
        }
    });
}

/// The oldest job is the full snapshot, for as long as that runs.
fn advance(simulation: &Simulation, db: &Db, steps_of_full: usize) {
    let mut is_full = db.health().running_snapshot == Some(FULL_AT);
    for task in simulation.tasks() {
        let is_slow = task.name() == "memiavl-snapshot" && std::mem::take(&mut is_full);
        let _ = (0..if is_slow { steps_of_full } else { 200 }).any(|_| task.advance());
    }
}

/// The full snapshot has just been started.
fn open_and_start(dir: &Path, options: Options) -> Db {
    let mut db = Db::open(dir, options).unwrap();
    while db.version() < FULL_AT {
        db.finish_snapshot().unwrap();
        if db.version() == 2 {
            db.snapshot(None).unwrap();
        }
        grow(&mut db);
    }
    db
}

/// The simulation is one in which a full snapshot of this state is long, and makes checkpoints.
fn with_checkpoints(test: impl Fn(&Simulation)) {
    let mut tested = 0;
    for seed in 0.. {
        let (simulation, dir) = (Simulation::start(Some(seed)), scratch());
        let db = open_and_start(dir.path(), options());
        advance(&simulation, &db, 40);
        let checkpoints = simulation.paths().get("checkpoint of a full snapshot").copied();
        let is_running = db.health().running_snapshot == Some(FULL_AT);
        drop(db);
        if checkpoints > Some(2) && is_running {
            test(&simulation);
            tested += 1;
        }
        assert!(seed < 100, "no seed gives checkpoints");
        if tested == 3 {
            return;
        }
    }
}

fn full_snapshot_in_one_go() -> BTreeMap<PathBuf, Vec<u8>> {
    let dir = scratch();
    open_and_start(dir.path(), options()).finish_snapshot().unwrap();
    files(snapshot_dir(&dir, FULL_AT))
}

/// Commits until the full snapshot is published, and then until the latest version stands on it.
fn run_to_end(simulation: &Simulation, db: &mut Db, dir: &Path) {
    while !snapshot_dir(dir, FULL_AT).exists() {
        grow(db);
        advance(simulation, db, 50);
        assert!(db.version() < 500, "{:?}", db.health());
    }
    grow(db);
    db.finish_snapshot().unwrap();
    grow(db);
    db.snapshot(INCREMENTAL).unwrap();
}

/// The version of the full layer of each store.
fn oldest_layers(db: &Db) -> Vec<Version> {
    let files = db.snapshot_manager().pin(db.version()).unwrap().files().unwrap();
    let nodes = files.iter().filter(|file| file.ends_with("nodes"));
    nodes.map(|file| file.to_str().unwrap()[9..29].parse().unwrap()).collect()
}

#[test]
fn incremental_snapshots_keep_memory_small_beside_a_full_one_that_stands_still() {
    const BUDGET: u64 = 3_000_000;
    let (simulation, dir) = (Simulation::start(None), scratch());
    let options = options().incremental_interval(100_000).memory_budget(BUDGET);
    let mut db = open_and_start(dir.path(), options.clone());
    while db.health().chain_depth < 3 {
        grow(&mut db);
        advance(&simulation, &db, 0);
        let health = db.health();
        assert!(health.version < 5000 && health.memory_bytes < BUDGET * 5 / 4, "{health:?}");
        assert!(
            matches!(health.problems[..], [] | [HealthProblem::SnapshotLag { .. }]),
            "{health:?}"
        );
    }
    assert_eq!(db.health().running_snapshot, Some(FULL_AT));

    let report = db.finish_snapshot().unwrap().unwrap();
    assert_eq!((report.version, report.kind), (FULL_AT, SnapshotKind::Full));
    assert_ne!(fs::canonicalize(dir.path().join("current")).unwrap(), snapshot_dir(&dir, FULL_AT));
    db.close().unwrap();

    // The next writer moves onto it too.
    let mut db = Db::open(&dir, options.full_interval(100_000)).unwrap();
    grow(&mut db);
    assert_eq!(db.snapshot(None).unwrap().base_version, Some(FULL_AT));
    assert_eq!(oldest_layers(&db).into_iter().min(), Some(FULL_AT));
    assert!(!snapshot_dir(&dir, 2).exists());
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn stores_that_have_swapped_names_since_the_full_snapshot_keep_their_own_layers() {
    let (simulation, dir) = (Simulation::start(None), scratch());
    let mut db = open_and_start(dir.path(), options());
    commit(&mut db, |block| {
        for (from, to) in [("a", "c"), ("b", "a"), ("c", "b")] {
            block.rename_store(from, to).unwrap();
        }
    });
    grow(&mut db);
    advance(&simulation, &db, 0);
    db.finish_snapshot().unwrap();
    grow(&mut db);
    db.finish_snapshot().unwrap();
    assert_eq!(simulation.paths()["delta grafted onto a later full snapshot"], 2);
    assert_eq!(oldest_layers(&db), [2, 2, FULL_AT]);
    assert!(db.health().is_ok());
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn full_snapshot_that_is_closed_again_and_again_ends_with_the_same_bytes() {
    with_checkpoints(|simulation| {
        let (dir, expected) = (scratch(), full_snapshot_in_one_go());
        let mut db = open_and_start(dir.path(), options());
        let resumed = || simulation.paths().get("store resumed").copied().unwrap_or(0);
        let (before, full) = (resumed(), snapshot_dir(&dir, FULL_AT));
        while !full.exists() {
            // The incremental snapshot beside it ends in the first turn.
            (0..2).for_each(|_| advance(simulation, &db, 20));
            if !full.exists() {
                db.close().unwrap();
                db = Db::open(&dir, later_options()).unwrap();
                (0..2).for_each(|_| grow(&mut db));
            }
            assert!(db.version() < 200, "it begins again each time");
        }
        assert!(resumed() > before);
        assert!(expected == files(&full));
        run_to_end(simulation, &mut db, dir.path());
        assert!(oldest_layers(&db).iter().all(|&version| version >= FULL_AT));
        assert_verifies(&dir, db.app_hash());
    });
}

#[test]
fn unfinished_snapshot_goes_with_a_rollback_a_prune_a_repair_or_another_full_one() {
    let ways: [fn(&Path); 5] = [
        |dir| _ = Db::open(dir, later_options()).unwrap().rollback(FULL_AT - 1).unwrap(),
        |dir| drop(Db::open(dir, later_options().rollback_to(FULL_AT - 1)).unwrap()),
        |dir| drop(Db::open(dir, later_options()).unwrap().prune().unwrap()),
        |dir| drop(memiavl::repair(dir, later_options()).unwrap()),
        |dir| _ = Db::open(dir, later_options()).unwrap().snapshot(FULL).unwrap(),
    ];
    with_checkpoints(|simulation| {
        for way in ways {
            let dir = scratch();
            advance(simulation, &open_and_start(dir.path(), options()), 40);
            drop(Db::open(&dir, later_options()).unwrap());
            assert!(staging(&dir, FULL_AT).join("__checkpoint").exists());
            way(dir.path());
            assert!(!staging(&dir, FULL_AT).exists());
            assert!(memiavl::verify(&dir, Options::default()).unwrap().is_ok());
        }
    });
}

#[test]
fn unfinished_snapshot_with_a_lost_or_short_file_is_not_published_as_it_is() {
    with_checkpoints(|simulation| {
        let (whole, expected) = (scratch(), full_snapshot_in_one_go());
        advance(simulation, &open_and_start(whole.path(), options()), 40);
        for (name, is_lost) in
            files(staging(&whole, FULL_AT)).into_keys().zip([true, false].into_iter().cycle())
        {
            let dir = crash_copy(&whole);
            let path = staging(&dir, FULL_AT).join(&name);
            if is_lost {
                fs::remove_file(path).unwrap()
            } else {
                edit(path, |it| it.truncate(it.len() / 3))
            }
            let mut db = Db::open(&dir, options().keep_recent(9)).unwrap();
            grow(&mut db);
            db.finish_snapshot().unwrap();
            let full = snapshot_dir(&dir, FULL_AT);
            assert!(
                if full.exists() {
                    expected == files(full)
                } else {
                    snapshot_dir(&dir, 11).exists()
                },
                "{name:?}"
            );
            assert_verifies(&dir, db.app_hash());
        }
    });
}

#[test]
fn unfinished_snapshot_that_is_damaged_between_two_writers_is_never_published() {
    with_checkpoints(|simulation| {
        let (whole, expected) = (scratch(), full_snapshot_in_one_go());
        let db = open_and_start(whole.path(), options());
        // One store is finished, and one is begun.
        while !staging(&whole, FULL_AT).join("b/kvs").metadata().is_ok_and(|it| it.len() > 9000) {
            advance(simulation, &db, 1);
        }
        drop(db);
        for name in files(staging(&whole, FULL_AT)).into_keys() {
            let dir = crash_copy(&whole);
            edit(staging(&dir, FULL_AT).join(&name), |it| {
                it.iter_mut().take(99).for_each(|it| *it ^= 1)
            });
            let mut db = Db::open(&dir, later_options().keep_recent(9)).unwrap();
            grow(&mut db);
            let (finished, full) = (db.finish_snapshot(), snapshot_dir(&dir, FULL_AT));
            assert!(!full.exists() || (finished.is_ok() && expected == files(full)), "{name:?}");
            assert_verifies(&dir, db.app_hash());
        }
    });
}

#[test]
fn full_snapshot_that_keeps_failing_is_tried_ever_later_and_nothing_is_pruned_meanwhile() {
    let (simulation, dir) = (Simulation::start(None), scratch());
    let mut db = open_and_start(dir.path(), options().keep_versions(12));
    while db.version() < 2 * FULL_AT - 1 {
        db.finish_snapshot().unwrap();
        grow(&mut db);
    }
    db.close().unwrap();
    edit(snapshot_dir(&dir, FULL_AT).join("a/kvs"), |kvs| kvs[40] ^= 1);

    let mut db = Db::open(&dir, options().keep_versions(12)).unwrap();
    let (earliest, mut attempts) = (db.earliest_version().unwrap(), Vec::new());
    assert!(earliest < FULL_AT);
    while db.version() < 120 {
        commit(&mut db, |block| block.set("a", "last", "").unwrap());
        // Another snapshot is due within two blocks, and sets a full one aside.
        let is_old = db.health().running_snapshot.is_some_and(|it| it + 2 <= db.version());
        if is_old && db.finish_snapshot().is_err() {
            attempts.push(db.version());
        }
    }
    let waits = Vec::from_iter(attempts.windows(2).map(|pair| pair[1] - pair[0]));
    assert!(waits.len() > 2 && waits.is_sorted_by(|a, b| a < b), "{attempts:?}");
    let health = db.health();
    assert!(matches!(health.problems[..], [HealthProblem::SnapshotFailed { .. }]), "{health:?}");
    assert!(health.snapshot_version > 110 && simulation.paths()["full snapshot set aside"] > 2);

    db.close().unwrap();
    db = Db::open(&dir, options().keep_versions(12)).unwrap();
    (0..3).for_each(|_| grow(&mut db));
    assert!(db.finish_snapshot().is_err());
    assert_eq!(db.earliest_version().unwrap(), earliest);
    let app_hash = db.app_hash();
    drop(db);
    memiavl::repair(&dir, Options::default()).unwrap();
    assert_verifies(&dir, app_hash);
}

#[test]
fn store_that_is_renamed_beside_a_full_snapshot_still_gets_one_for_its_long_chain() {
    with_checkpoints(|simulation| {
        let dir = scratch();
        advance(simulation, &open_and_start(dir.path(), options()), 40);
        let mut db = Db::open(&dir, later_options()).unwrap();
        commit(&mut db, |block| block.rename_store("a", "c").unwrap());
        for round in 0..40u32 {
            db.finish_snapshot().unwrap();
            let keys = round * 200..(round + 1) * 200;
            commit(&mut db, |block| {
                keys.for_each(|at| block.set("c", key(at % KEYS), "x").unwrap())
            });
        }
        assert!(!snapshot_dir(&dir, 2).exists(), "{:?}", db.health());
    });
}

type Changes = Arc<Mutex<Vec<(PathBuf, Change)>>>;

fn record(root: &Path) -> (Changes, Interception) {
    let (changes, base) = (Changes::default(), root.to_owned());
    let seen = changes.clone();
    let hook = intercept(root, move |path, operation, change| {
        let relative = |path: &Path| path.strip_prefix(&base).unwrap().to_owned();
        let mut seen = seen.lock().unwrap();
        change()?;
        seen.push((relative(path), Change::of(operation, relative)));
        Ok(())
    });
    (changes, hook)
}

#[test]
fn power_cut_at_any_time_leaves_a_full_snapshot_that_is_right_or_is_not_there() {
    let sparseness = if std::env::var_os("MEMIAVL_TORTURE").is_some() { 1 } else { 40 };
    with_checkpoints(|simulation| {
        let (dir, expected) = (scratch(), full_snapshot_in_one_go());
        let mut db = open_and_start(dir.path(), options().sync(SyncMode::EveryCommit));
        let mut disk = Disk::of(dir.path(), |_| false);
        let (changes, hook) = record(dir.path());
        advance(simulation, &db, 40);
        db.close().unwrap();
        db = Db::open(&dir, later_options().sync(SyncMode::EveryCommit)).unwrap();
        run_to_end(simulation, &mut db, dir.path());
        drop((db, hook));

        let (mut rng, mut resumed) = (fastrand::Rng::with_seed(1), 0);
        for (path, change) in changes.lock().unwrap().iter() {
            disk.apply(path, change);
            if rng.u32(..sparseness) > 0 {
                continue;
            }
            let left = scratch();
            let _no_syncs = skip_syncs(left.path());
            disk.cut_power(left.path(), &mut rng);
            let mut db = Db::open(&left, later_options().keep_recent(9)).unwrap();
            assert!(db.version() >= FULL_AT);
            grow(&mut db);
            let report = db.finish_snapshot().unwrap();
            if report.is_some_and(|report| report.version == FULL_AT) {
                assert!(expected == files(snapshot_dir(&left, FULL_AT)), "after {path:?}");
                resumed += 1;
            }
            assert_verifies(&left, db.app_hash());
        }
        assert!(resumed > 0);
    });
}

#[test]
fn damage_in_a_large_source_fails_the_full_snapshot() {
    with_checkpoints(|_| {
        for (version, file) in [(2, "kvs"), (2, "leaves"), (2, "nodes"), (2, "index"), (4, "kvs")] {
            let dir = scratch();
            let mut db = Db::open(&dir, later_options().background_snapshots(false)).unwrap();
            (0..2).for_each(|_| grow(&mut db));
            db.snapshot(FULL).unwrap();
            grow(&mut db);
            commit(&mut db, |block| {
                (0..50u8).for_each(|key| block.set("a", [key], [1; 99]).unwrap())
            });
            db.snapshot(INCREMENTAL).unwrap();
            grow(&mut db);
            db.close().unwrap();
            let path = snapshot_dir(&dir, version).join("a").join(file);
            edit(&path, |bytes| bytes[47] ^= 1);

            let mut db = Db::open(&dir, later_options()).unwrap();
            crate::assert_err!(db.snapshot(FULL), memiavl::Error::Corrupt { .. });
            assert!(path.exists() && !snapshot_dir(&dir, 5).exists());
        }
    });
}
