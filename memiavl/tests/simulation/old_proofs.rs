//! Old proofs and scans by the pages of the history index. The simulation counts the ways taken.

use std::{collections::BTreeMap, path::Path};

use fastrand::Rng;
use memiavl::{
    Db, Fork, HealthProblem, IavlRules, Options, Proof, Version, faults, simulation::Simulation,
};
use snapshot_format::{
    page::is_page_key,
    run::{BLOCK_BYTES, Record, RunEncoder, RunLayout},
};

use crate::support::{history::History, trees::Trees, *};

const FROM_PAGES: &str = "proof read from the pages";
const LEAP: &str = "scan leaps over absent keys";

fn count(simulation: &Simulation, path: &str) -> u64 {
    simulation.paths().get(path).copied().unwrap_or(0)
}

fn options() -> Options {
    manual().threads(false).recent_versions(0)
}

/// What each version has answered while it was the latest.
#[derive(Default)]
struct Answers(BTreeMap<Version, Vec<(String, Vec<u8>, Proof)>>);

impl Answers {
    fn ask_latest(&mut self, db: &Db, rng: &mut Rng) {
        let (view, mut answers) = (db.view(), Vec::new());
        for store in view.stores() {
            let indexes =
                [0, rng.u64(..=store.len()), rng.u64(..=store.len()), store.len().max(1) - 1];
            let present = indexes.into_iter().filter_map(|at| store.get_by_index(at).unwrap());
            let keys = present.flat_map(|(key, _)| [key.to_vec(), [key, &[0]].concat()]);
            for key in keys.chain([vec![]]) {
                let proof = view.prove_unchecked(store.name(), &key).unwrap();
                answers.push((store.name().to_owned(), key, proof));
            }
        }
        self.0.insert(view.version(), answers);
    }

    /// Returns how many it has compared.
    fn ask_again(&self, db: &Db) -> u64 {
        let old = self.0.range(db.earliest_version().unwrap()..db.version());
        let compared = old.map(|(&version, answers)| {
            let view = db.view_at(version).unwrap();
            for (store, key, proof) in answers {
                assert_eq!(view.prove_unchecked(store, key).unwrap(), *proof, "at {version}");
            }
            answers.len() as u64
        });
        compared.sum()
    }

    fn assert_all_from_pages(&self, db: &Db, simulation: &Simulation) {
        let (before, compared) = (count(simulation, FROM_PAGES), self.ask_again(db));
        assert!(compared > 100 && db.health().problems.is_empty(), "{:?}", db.health());
        assert_eq!(count(simulation, FROM_PAGES) - before, compared);
    }
}

fn key(prefix: u8, number: u32) -> Vec<u8> {
    [&[prefix], &number.to_be_bytes()[..]].concat()
}

/// Random keys, a queue and a hot key, in a store that grows past two bands, shrinks to nothing and
/// grows again. Values lie on both sides of the longest that a page holds.
fn churn(block: &mut Fork, store: &str, rng: &mut Rng) {
    let version = block.version().unwrap();
    let mut set = |block: &mut Fork, key| {
        block.set(store, key, vec![rng.u8(..); [0, 8, 30, 31, 90][rng.usize(..5)]]).unwrap()
    };
    let mut numbers = Rng::with_seed(version.into());
    match version {
        1 | 130 => (0..4000).for_each(|_| set(block, key(1, numbers.u32(..9000)))),
        100..120 => {
            let keys = Vec::from_iter(contents(block.store(store).unwrap()).into_keys());
            let kept =
                if version < 116 { (keys.len() * 3 / 5).max(4) } else { 119 - version as usize };
            let (start, gone) = (numbers.usize(..keys.len()), keys.len().saturating_sub(kept));
            keys.iter()
                .cycle()
                .skip(start)
                .take(gone)
                .for_each(|it| block.remove(store, it).unwrap());
        }
        _ => {
            (0..40).for_each(|_| set(block, key(1, numbers.u32(..9000))));
            (0..20).for_each(|_| block.remove(store, key(1, numbers.u32(..9000))).unwrap());
            (0..25).for_each(|entry| set(block, key(2, 25 * version + entry)));
            (0..20).for_each(|entry| block.remove(store, key(2, 20 * version + entry)).unwrap());
            set(block, vec![3; version as usize % 2]);
        }
    }
}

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

type Owned = (Vec<u8>, Version, Vec<u8>);

fn records_of(run: &[u8]) -> Vec<Owned> {
    let ((_, layout), mut key, mut all) = (RunLayout::parse(run).unwrap(), Vec::new(), Vec::new());
    for mut records in (0..layout.blocks()).map(|number| layout.records(run, number).unwrap()) {
        while let Some((version, payload)) = records.next(&mut key).unwrap() {
            all.push((key.clone(), version, payload.to_vec()));
        }
    }
    all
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

/// Changes the versions and payloads of a run's page records, under checksums that fit.
fn forge_pages(run: &Path, mut change: impl FnMut(&mut Version, &mut Vec<u8>)) {
    edit(run, |bytes| {
        let (head, _) = RunLayout::parse(bytes).unwrap();
        let mut encoder = RunEncoder::new(&head, BLOCK_BYTES);
        for (key, mut version, mut payload) in records_of(bytes) {
            if is_page_key(&key) {
                change(&mut version, &mut payload);
            }
            encoder.push(Record { key: &key, version, payload: &payload });
        }
        *bytes = encoder.finish(head).unwrap();
    });
}

fn churned(dir: &Path, blocks: Version) -> Answers {
    let (mut db, mut rng) = (Db::open(dir, options().stores(["s"])).unwrap(), Rng::with_seed(2));
    let mut answers = Answers::default();
    for version in 1..=blocks {
        commit(&mut db, |block| churn(block, "s", &mut rng));
        answers.ask_latest(&db, &mut rng);
        if version == 1 {
            db.snapshot(FULL).unwrap();
        }
    }
    db.finish_history().unwrap();
    answers
}

#[test]
fn wrong_page_costs_a_replay_shows_in_the_health_and_is_built_again() {
    let (simulation, dir) = (Simulation::start(None), scratch());
    let mut answers = churned(dir.path(), 20);
    // A genesis that has a snapshot is not indexed again.
    answers.0.remove(&1);
    let run = entries(dir.path().join("__history")).pop().unwrap();
    forge_pages(&run, |_, payload| *payload.get_mut(20).unwrap_or(&mut 0) ^= 1);
    let report = memiavl::verify(&dir, options()).unwrap();
    assert!(format!("{:?}", report.problems).contains("its pages are not those of the log"));

    let mut db = Db::open(&dir, options()).unwrap();
    db.finish_history().unwrap();
    assert!(db.health().is_ok() && answers.ask_again(&db) > 100);
    assert!(matches!(db.health().problems[..], [HealthProblem::ProofReplayed { .. }]));
    db.finish_history().unwrap();
    assert!(!db.health().is_ok());
    db.snapshot(None).unwrap();
    answers.assert_all_from_pages(&db, &simulation);
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn forged_pages_never_change_a_proof() {
    let (simulation, dir, mut rng) = (Simulation::start(None), scratch(), Rng::with_seed(3));
    let answers = churned(dir.path(), 12);
    let run = entries(dir.path().join("__history")).pop().unwrap();
    let sound = std::fs::read(&run).unwrap();
    for round in 0..150 {
        edit(&run, |bytes| bytes.clone_from(&sound));
        forge_pages(&run, |version, payload| {
            let at = rng.usize(..payload.len().min([4, 12, 999][round % 3]));
            match rng.u8(..40) {
                0 => payload[at] = rng.u8(..),
                1 => payload.truncate(at),
                2 => drop(payload.splice(at..at, [rng.u8(47..56), 255, 255, 255, 255, 15])),
                3 => drop(payload.splice(at..at, [0xef; 200])),
                4..8 => *version = rng.u32(1..=12),
                _ => {}
            }
        });
        answers.ask_again(&Db::open(&dir, read_only().threads(false)).unwrap());
    }
    assert!(count(&simulation, "proof not borne out by its root") > 100);
}

#[test]
fn records_out_of_order_end_a_proof_from_the_pages() {
    let (simulation, dir) = (Simulation::start(None), scratch());
    let answers = churned(dir.path(), 12);
    let run = entries(dir.path().join("__history")).pop().unwrap();
    let root_size =
        Db::open(&dir, read_only()).unwrap().view_at(6).unwrap().store("s").unwrap().len();
    forge_pages(&run, |version, payload| {
        *version = if *version < 3 { 12 } else { *version };
        *payload = vec![0];
        snapshot_format::wire::put_uvarint(payload, root_size);
    });
    let view = Db::open(&dir, read_only()).unwrap().view_at(6).unwrap();
    let (store, key, proof) = &answers.0[&6][0];
    assert_eq!(view.prove_unchecked(store, key).unwrap(), *proof);
    assert_eq!(count(&simulation, FROM_PAGES), 0);
}

#[test]
fn pages_that_stay_wrong_are_built_again_once_for_each_snapshot() {
    let (simulation, dir) = (Simulation::start(None), scratch());
    let answers = churned(dir.path(), 8);
    std::fs::remove_dir_all(dir.path().join("__history")).unwrap();
    // As if each new run had copied damage from a snapshot.
    let _forger = faults::intercept(&dir.path().join("__history"), |path, operation, change| {
        change()?;
        if let faults::Operation::RenameFrom(_) = operation {
            forge_pages(path, |_, payload| payload.clear());
        }
        Ok(())
    });
    let mut db = Db::open(&dir, options().history_cache(0)).unwrap();
    let removed_by_asking = |db: &mut Db| {
        let before = count(&simulation, "distrusted run removed");
        db.finish_history().unwrap();
        answers.ask_again(db);
        db.finish_history().unwrap();
        count(&simulation, "distrusted run removed") > before
    };
    assert_eq!([(); 3].map(|()| removed_by_asking(&mut db)), [true, false, false]);
    db.snapshot(FULL).unwrap();
    assert_eq!([(); 2].map(|()| removed_by_asking(&mut db)), [true, false]);
}

#[test]
fn key_that_a_page_has_copied_from_a_damaged_snapshot_misleads_no_scan() {
    for (damaged, flip, reverse) in [(64, 1, false), (64, 2, false), (127, 1, true), (127, 2, true)]
    {
        let (simulation, dir) = (Simulation::start(None), scratch());
        // The flips make the key smaller and larger.
        let name = |number| [key(1, number), vec![b'a'; 20]].concat();
        let mut db = Db::open(&dir, options().stores(["s"])).unwrap();
        let set = |db: &mut Db, numbers: std::ops::Range<u32>| {
            commit(db, |block| numbers.for_each(|it| block.set("s", name(it), [1; 40]).unwrap()))
        };
        set(&mut db, 0..192);
        db.snapshot(FULL).and_then(|_| db.close()).unwrap();
        let flip_in_snapshot = || {
            edit(snapshot_dir(&dir, 1).join("s/kvs"), |bytes| {
                let at = bytes.windows(5).position(|it| it == key(1, damaged)).unwrap();
                bytes[at + 24] ^= flip;
            })
        };
        flip_in_snapshot();
        let mut db = Db::open(&dir, options()).unwrap();
        let gone = (0..64).chain(128..192);
        commit(&mut db, |block| gone.for_each(|it| block.remove("s", name(it)).unwrap()));
        (0..100).for_each(|_| _ = set(&mut db, 70..120));
        // A scan cannot tell whose fault it is, so it gives up no run.
        assert_eq!(db.view_at(2).unwrap().store("s").unwrap().iter().rev().count(), 64);
        assert_eq!(db.view_at(2).unwrap().store("s").unwrap().iter().count(), 64);
        db.finish_history().unwrap();
        assert!(!db.health().is_ok() && count(&simulation, "distrusted run removed") == 0);
        db.close().unwrap();
        flip_in_snapshot();

        let db = Db::open(&dir, options()).unwrap();
        for version in 2..db.version() {
            let view = db.view_at(version).unwrap();
            let mut pairs = view.store("s").unwrap().iter();
            let first = if reverse { pairs.next_back() } else { pairs.next() };
            assert_eq!(first.unwrap().unwrap().0, name(damaged), "at {version}");
        }
        assert!(matches!(db.health().problems[..], [HealthProblem::ProofReplayed { .. }]));
    }
}

#[test]
fn damaged_size_in_a_snapshot_misleads_no_leap() {
    let (simulation, dir) = (Simulation::start(None), scratch());
    let mut db = Db::open(&dir, options().stores(["s"])).unwrap();
    for numbers in [0..200, 0..1, 200..30_000] {
        commit(&mut db, |block| numbers.for_each(|it| block.set("s", key(1, it), "v").unwrap()));
        if db.version() == 1 {
            db.snapshot(FULL).unwrap();
        }
    }
    db.finish_history().and_then(|()| db.close()).unwrap();
    let nodes = snapshot_dir(&dir, 1).join("s/nodes");
    for branch in 0..199 {
        let resize = |by| {
            edit(&nodes, |it| it[48 * branch + 8] = it[48 * branch + 8].wrapping_add_signed(by))
        };
        resize(1);
        let last = Db::open(&dir, read_only().threads(false).defer_replay(true)).and_then(|db| {
            let view = db.view_at(2)?;
            Ok(view.store("s")?.iter().next_back().unwrap()?.0.to_vec())
        });
        assert!(last.ok().is_none_or(|last| last == key(1, 199)), "branch {branch}");
        resize(-1);
    }
    assert!(count(&simulation, LEAP) > 100);
}

#[test]
fn failed_checksum_leaves_wrong_pages_their_turn_to_be_built_again() {
    let (simulation, dir) = (Simulation::start(None), scratch());
    let mut answers = churned(dir.path(), 20);
    answers.0.remove(&1);
    let run = || entries(dir.path().join("__history")).pop().unwrap();
    let last_page =
        records_of(&std::fs::read(run()).unwrap()).into_iter().rfind(|it| is_page_key(&it.0));
    let (_, _, payload) = last_page.unwrap();
    edit(run(), |bytes| {
        let at = bytes.windows(payload.len()).rposition(|it| it == payload).unwrap();
        bytes[at - 2 * BLOCK_BYTES] ^= 1;
    });
    let mut db = Db::open(&dir, options().history_cache(0)).unwrap();
    let forger = faults::intercept(&dir.path().join("__history"), |path, operation, change| {
        change()?;
        if let faults::Operation::RenameFrom(_) = operation {
            forge_pages(path, |_, payload| payload.clear());
        }
        Ok(())
    });
    answers.ask_again(&db);
    assert!(format!("{:?}", db.health()).contains("does not match its checksum"));
    db.finish_history().unwrap();
    drop(forger);
    answers.ask_again(&db);
    db.finish_history().and_then(|()| db.snapshot(None)).unwrap();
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

#[test]
fn damaged_snapshot_gives_an_error_and_no_wrong_proof() {
    let (_simulation, dir) = (Simulation::start(None), scratch());
    let answers = churned(dir.path(), 3);
    Db::open(&dir, options()).unwrap().snapshot(FULL).unwrap();
    edit(snapshot_dir(&dir, 1).join("s/leaves"), |bytes| {
        bytes.chunks_mut(48).for_each(|leaf| leaf[47] ^= 1)
    });
    let db = Db::open(&dir, read_only()).unwrap();
    let mut refused = 0;
    for (version, answers) in answers.0.range(..3) {
        for (store, key, proof) in answers {
            match db.view_at(*version).and_then(|view| view.prove_unchecked(store, key)) {
                Ok(found) => assert_eq!(found, *proof),
                Err(_) => refused += 1,
            }
        }
    }
    assert!(refused > 0);
}

#[test]
fn scan_leaps_after_32_absent_keys_and_then_twice_as_many_up_to_2048() {
    // The gaps that a scan meets in turn, and how many leaps it makes.
    let cases = [
        (vec![31], 0),
        (vec![32], 1),
        (vec![9000, 63, 64], 2),
        ([vec![3000; 7], vec![2047, 2048]].concat(), 8),
    ];
    for ((gaps, leaps), reverse) in cases.iter().flat_map(|case| [(case, false), (case, true)]) {
        let (simulation, dir) = (Simulation::start(None), scratch());
        let key = |number: u32| if reverse { !number } else { number }.to_be_bytes();
        let ends =
            gaps.iter().scan(0, |end, gap| Some(std::mem::replace(end, *end + gap + 1) + gap));
        let kept = Vec::from_iter(ends);
        let all = 0..=*kept.last().unwrap();
        let mut db = Db::open(&dir, options().stores(["s"])).unwrap();
        commit(&mut db, |block| all.clone().for_each(|it| block.set("s", key(it), "v").unwrap()));
        db.snapshot(FULL).unwrap();
        let gone = all.filter(|number| !kept.contains(number));
        commit(&mut db, |block| gone.for_each(|it| block.remove("s", key(it)).unwrap()));
        commit(&mut db, |_| {});

        let view = db.view_at(2).unwrap();
        let mut pairs = view.store("s").unwrap().iter();
        let next = || if reverse { pairs.next_back() } else { pairs.next() };
        assert!(
            std::iter::from_fn(next).map(|it| it.unwrap().0).eq(kept.iter().map(|&it| key(it)))
        );
        assert_eq!(count(&simulation, LEAP), *leaps, "{gaps:?}");
    }
}

#[test]
fn scan_leaps_over_the_keys_of_later_versions_and_to_the_end() {
    let (simulation, dir) = (Simulation::start(None), scratch());
    let mut db = Db::open(&dir, options().stores(["s"])).unwrap();
    commit(&mut db, |block| [0, 2].into_iter().for_each(|it| block.set("s", [it], "v").unwrap()));
    let later = [1, 3].into_iter().flat_map(|prefix| (0..60_000).map(move |it| key(prefix, it)));
    commit(&mut db, |block| later.for_each(|key| block.set("s", key, [1; 16]).unwrap()));
    db.finish_history().unwrap();
    let view = db.view_at(1).unwrap();
    assert_eq!(Vec::from_iter(contents(*view.store("s").unwrap()).into_keys()), [[0], [2]]);
    assert_eq!(count(&simulation, LEAP), 2);
}

#[test]
fn runs_without_pages_serve_until_the_writer_has_replaced_them_newest_first() {
    let (simulation, history) = (Simulation::start(None), History::named("chain"));
    let (_scratch, dir) = unpacked("frozen/history-and-archive/database.tar.gz");
    let mut db = Db::open(&dir, manual().recent_versions(0)).unwrap();
    history.grow(&mut db, 73);
    let mut proved_versions = Vec::new();
    for step in 0.. {
        let has_ended = simulation.tasks().iter().all(|task| task.advance());
        let before = [FROM_PAGES, "old version read by the index"].map(|it| count(&simulation, it));
        let version = 1 + step * 7 % 72;
        let view = db.view_at(version).unwrap();
        history.at(version).check(&view);
        assert_eq!(count(&simulation, "old version read by the index"), before[1] + 1);
        let proof = view.prove("bank", "absent").unwrap();
        proof.verify(view.app_hash(), "bank", "absent", None).unwrap();
        proved_versions.extend((count(&simulation, FROM_PAGES) > before[0]).then_some(version));
        if has_ended {
            break;
        }
    }
    assert!(entries(dir.join("__history")).iter().all(|run| run.extension().is_some()));
    assert!(
        proved_versions[0] > 40 && proved_versions.iter().any(|&it| it < 20),
        "{proved_versions:?}"
    );
    assert_eq!(db.history_info().unwrap().blocks_without_proofs, 0);
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn frozen_pages_give_the_stock_stores_proofs() {
    let (simulation, history) = (Simulation::start(None), History::named("chain"));
    let (_scratch, dir) = unpacked("frozen/pages/database.tar.gz");
    let report = memiavl::verify(&dir, read_only()).unwrap();
    assert!(report.is_ok() && report.warnings.is_empty(), "{report:?}");
    let db = Db::open(&dir, read_only().defer_replay(true)).unwrap();
    let stock = std::fs::read_to_string(testdata("chain-80-proofs.jsonl")).unwrap();
    for line in stock.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()) {
        let bytes = |text: &serde_json::Value| const_hex::decode(text.as_str().unwrap()).unwrap();
        let (store, key) = (line["store"].as_str().unwrap(), bytes(&line["key"]));
        let proof = db.view().prove(store, &key).unwrap();
        assert_eq!(proof.encode(), [0, 1].map(|op| bytes(&line["ops"][op]["data"])));
        for version in 1..80 {
            let view = db.view_at(version).unwrap();
            history.at(version).check(&view);
            view.prove_unchecked(store, &key).unwrap();
        }
    }
    assert_eq!(count(&simulation, FROM_PAGES), 24 * 80);
}
