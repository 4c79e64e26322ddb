//! Every old proof of a sound database comes from the pages.

use std::collections::BTreeMap;

use fastrand::Rng;
use memiavl::{Db, IavlRules, simulation::Simulation};
use snapshot_format::page::is_page_key;

use super::{Answers, Owned, churn, count, options, records_of};
use crate::support::{trees::Trees, *};

#[test]
fn every_old_proof_comes_from_the_pages_through_upgrades_snapshots_and_a_rollback() {
    for rules in [IavlRules::V1, IavlRules::V0] {
        let (simulation, dir, mut rng) = (Simulation::start(None), scratch(), Rng::with_seed(1));
        let options = options().iavl_rules(rules).stores(["big"]).incremental_interval(50);
        let (mut db, mut answers) = (Db::open(&dir, options.clone()).unwrap(), Answers::default());
        let mut heights = Vec::new();
        for version in (1..=90).chain(76..=160) {
            if db.version() >= version {
                db.rollback(version - 1).unwrap();
            }
            commit(&mut db, |block| {
                match version {
                    20 => block.add_store("late").unwrap(),
                    40 => block.rename_store("big", "moved").unwrap(),
                    60 => block.delete_store("late").and(block.add_store("late")).unwrap(),
                    _ => {}
                }
                churn(block, if version < 40 { "big" } else { "moved" }, &mut rng);
                if version >= 20 && version % 3 != 1 {
                    (0..9).for_each(|_| block.set("late", [rng.u8(..)], "v").unwrap());
                }
            });
            answers.ask_latest(&db, &mut rng);
            heights.extend(db.view().store("moved").map(|store| store.height()));
            if [30, 70, 140].contains(&version) {
                db.snapshot(INCREMENTAL).unwrap();
            }
        }
        assert!(
            heights.contains(&0) && heights.contains(&7) && heights.contains(&14),
            "{heights:?}"
        );
        db.finish_history().unwrap();
        answers.assert_all_from_pages(&db, &simulation);
        db.close().unwrap();
        assert_eq!(memiavl::verify(&dir, options.clone()).unwrap().warnings, [""; 0]);

        // The records are the same after a replay, and serve above any snapshot.
        let built = files(dir.path().join("__history"));
        std::fs::remove_dir_all(dir.path().join("__history")).unwrap();
        let mut db = Db::open(&dir, options.archive(true).keep_recent(0)).unwrap();
        assert_eq!(db.history_info().unwrap().blocks_without_proofs, 160);
        db.finish_history().unwrap();
        assert!(page_records(&built) == page_records(&files(dir.path().join("__history"))));
        db.snapshot(FULL).and_then(|_| db.prune()).unwrap();
        assert_eq!(snapshot_versions(&db), [0, 30, 160]);
        answers.assert_all_from_pages(&db, &simulation);
        for path in ["page written whole", "page read from a neighbour"] {
            assert!(count(&simulation, path) > 0, "{path}");
        }
    }
}

fn page_records(runs: &BTreeMap<std::path::PathBuf, Vec<u8>>) -> Vec<Owned> {
    let mut all = Vec::from_iter(runs.values().flat_map(|run| records_of(run)));
    all.retain(|(key, ..)| is_page_key(key));
    all.sort();
    all
}

#[test]
fn imported_shapes_are_proved_from_the_pages() {
    let (simulation, dir, all) = (Simulation::start(Some(1)), scratch(), Trees::all());
    all[0].import(dir.path(), options()).unwrap();
    let (mut db, mut answers) = (Db::open(&dir, options()).unwrap(), Answers::default());
    for [old, new] in all.array_windows() {
        db.commit(new.block_after(old, &db)).unwrap();
        answers.ask_latest(&db, &mut Rng::with_seed(new.version.into()));
    }
    db.finish_history().unwrap();
    answers.assert_all_from_pages(&db, &simulation);
}

#[test]
fn earliest_version_whose_block_is_pruned_leaves_its_run_in_use() {
    let (simulation, dir, mut rng) = (Simulation::start(None), scratch(), Rng::with_seed(4));
    let options = options().stores(["s"]).log_segment_bytes(100);
    let (mut db, mut answers) = (Db::open(&dir, options.clone()).unwrap(), Answers::default());
    for version in 1..=25 {
        commit(&mut db, |block| churn(block, "s", &mut rng));
        match version {
            ..10 => {}
            10 => drop(db.snapshot(FULL).unwrap()),
            _ => answers.ask_latest(&db, &mut rng),
        }
    }
    db.finish_history().and_then(|()| db.close()).unwrap();
    let mut db = Db::open(&dir, options.keep_recent(0)).unwrap();
    db.prune().unwrap();
    assert_eq!(db.view_at(db.earliest_version().unwrap()).unwrap().version(), 10);
    answers.assert_all_from_pages(&db, &simulation);
}
