//! Damage never changes an old proof, and wrong pages are built again.

use std::path::Path;

use fastrand::Rng;
use memiavl::{Db, HealthProblem, Version, faults, simulation::Simulation};
use snapshot_format::{
    page::is_page_key,
    run::{BLOCK_BYTES, Record, RunEncoder, RunLayout},
};

use super::{Answers, FROM_PAGES, churn, count, options, records_of};
use crate::support::*;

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

/// As if each had copied damage from a snapshot.
fn empty_the_pages_of_new_runs(db: &Path) -> faults::Interception {
    faults::intercept(&db.join("__history"), |path, operation, change| {
        change()?;
        if let faults::Operation::RenameFrom(_) = operation {
            forge_pages(path, |_, payload| payload.clear());
        }
        Ok(())
    })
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
    let _forger = empty_the_pages_of_new_runs(dir.path());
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
    let forger = empty_the_pages_of_new_runs(dir.path());
    answers.ask_again(&db);
    assert!(format!("{:?}", db.health()).contains("does not match its checksum"));
    db.finish_history().unwrap();
    drop(forger);
    answers.ask_again(&db);
    db.finish_history().and_then(|()| db.snapshot(None)).unwrap();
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
