//! What the tests of the history index's pages share. The simulation counts the ways taken.

mod damage;
mod formats;
mod leaps;
mod proofs;

use std::collections::BTreeMap;

use fastrand::Rng;
use memiavl::{Db, Fork, Options, Proof, Version, simulation::Simulation};
use snapshot_format::run::RunLayout;

use crate::support::*;

const FROM_PAGES: &str = "proof read from the pages";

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
