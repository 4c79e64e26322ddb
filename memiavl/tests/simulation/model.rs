//! What the stores must hold, by the naive tree.

use std::{collections::BTreeMap, time::SystemTime};

use fastrand::Rng;
use memiavl::{Error, Fork, Hash, Pairs, View};

use crate::support::naive::{self, Tree, awkward_key};

pub const STORE_NAMES: [&str; 4] = ["a", "b", "c", "d"];

/// With the time of the block that made them.
#[derive(Clone, Default)]
pub struct Stores(pub BTreeMap<&'static str, Tree>, pub Option<SystemTime>);

/// The keys of one run.
#[derive(Clone, Copy)]
pub struct Keys(pub u16);

impl Keys {
    pub fn nth(self, number: u16) -> Vec<u8> {
        match number % self.0 {
            number if number % 5 == 0 => awkward_key(number / 5),
            number => [&b"key"[..], &number.to_be_bytes()].concat(),
        }
    }

    pub fn any(self, rng: &mut Rng) -> Vec<u8> {
        self.nth(rng.u16(..self.0))
    }
}

impl Stores {
    pub fn app_hash(&self) -> Hash {
        let roots: Vec<_> =
            self.0.iter().map(|(name, tree)| (name.to_string(), tree.root_hash())).collect();
        match roots.is_empty() {
            true => Hash::EMPTY,
            false => {
                naive::app_hash(&Vec::from_iter(roots.iter().map(|(name, root)| (name, root))))
                    .into()
            }
        }
    }

    /// The app hash, a few reads and a proof, and sometimes every node.
    pub fn check_view(&self, view: &View, keys: Keys, rng: &mut Rng) {
        assert_eq!(view.app_hash(), self.app_hash(), "wrong hash at version {}", view.version());
        assert_eq!(view.time().unwrap(), self.1, "wrong time at version {}", view.version());
        let thoroughly = rng.u16(..=keys.0 / 8) == 0;
        for (name, tree) in &self.0 {
            let store = view.store(name).unwrap();
            let key = keys.any(rng);
            match view.prove(name, &key) {
                Err(Error::Unprovable { .. }) => {}
                proof => {
                    proof.unwrap().verify(view.app_hash(), name, &key, tree.get(&key)).unwrap()
                }
            }
            check_reads(*store, tree, keys, rng);
            if thoroughly {
                assert!(store.iter().map(|pair| pair.unwrap().0).eq(tree.keys()), "wrong keys");
                tree.assert_same(store);
            }
        }
    }

    pub fn check_fork(&self, fork: &mut Fork, keys: Keys, rng: &mut Rng) {
        for (name, tree) in &self.0 {
            check_reads(fork.store(name).unwrap(), tree, keys, rng);
        }
        assert_eq!(fork.app_hash().unwrap(), self.app_hash(), "wrong hash in {fork:?}");
    }
}

pub fn check_reads(pairs: Pairs<'_>, tree: &Tree, keys: Keys, rng: &mut Rng) {
    let key = keys.any(rng);
    assert_eq!(pairs.get(&key).unwrap(), tree.get(&key), "wrong read");
    let expected = [false, true].into_iter().flat_map(|reverse| tree.nearest(&key, reverse, 2));
    let found = pairs.range(key.clone()..).unwrap().take(2);
    let found = found.chain(pairs.range(..key.clone()).unwrap().rev().take(2)).map(Result::unwrap);
    assert!(found.eq(expected), "wrong scan");
}
