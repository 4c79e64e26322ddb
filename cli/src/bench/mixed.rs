//! Three growing stores, with the sizes of cosmos/iavl-bench's mixed profile at scale 0.05.

use std::collections::BTreeMap;

use anyhow::Result;
use fastrand::Rng;
use memiavl::Version;

use super::generator::Generator;
use crate::input::{Block, Parts};

/// The stores grow up to this version, and then keep their size, so that a soak run levels off.
const GROWN_AT: Version = 200;

struct Profile {
    name: &'static str,
    key: Length,
    value: Length,
    updates: usize,
    /// As many keys are inserted, and a share of `growth` besides.
    deletes: usize,
    growth: u32,
}

const PROFILES: [Profile; 3] = [
    Profile {
        name: "bank",
        key: Length { mean: 56.0, deviation: 3.0 },
        value: Length { mean: 100.0, deviation: 1200.0 },
        updates: 1380,
        deletes: 460,
        growth: 75_000,
    },
    Profile {
        name: "lockup",
        key: Length { mean: 56.0, deviation: 3.0 },
        value: Length { mean: 1936.0, deviation: 29_261.0 },
        updates: 258,
        deletes: 105,
        growth: 95_000,
    },
    Profile {
        name: "staking",
        key: Length { mean: 24.0, deviation: 2.0 },
        value: Length { mean: 12_263.0, deviation: 22_967.0 },
        updates: 229,
        deletes: 76,
        growth: 45_000,
    },
];

/// A normal distribution. Draws below 1 are repeated near the mean, so a wide one gives lengths
/// that are far longer than `mean` on average.
struct Length {
    mean: f64,
    deviation: f64,
}

impl Length {
    fn random_bytes(&self, rng: &mut Rng) -> Vec<u8> {
        let mut draw = |deviation: f64| {
            // Close to normal and, unlike a logarithm, rounded alike on every platform.
            let standard = (0..12).map(|_| rng.f64()).sum::<f64>() - 6.0;
            (self.mean + deviation * standard) as usize
        };
        let len = match draw(self.deviation) {
            0 => draw(self.mean / 3.0).max(1),
            len => len,
        };
        let mut bytes = vec![0; len];
        rng.fill(&mut bytes);
        bytes
    }
}

impl Profile {
    fn inserts(&self, version: Version) -> usize {
        let grown = |version: Version| self.growth * (version.min(GROWN_AT) - 1) / (GROWN_AT - 1);
        self.deletes + (grown(version) - grown(version - 1)) as usize
    }
}

pub struct Mixed {
    keys: usize,
    rng: Rng,
    /// The present keys of each profile's store.
    live: [Vec<Vec<u8>>; PROFILES.len()],
}

impl Mixed {
    pub fn new(keys: u32) -> Self {
        Self { keys: keys as usize, rng: Rng::with_seed(1), live: Default::default() }
    }

    /// Each key that the version changes in a store, and whether it is set.
    fn changes(&mut self, store: usize, version: Version) -> BTreeMap<Vec<u8>, bool> {
        let (profile, live, rng) = (&PROFILES[store], &mut self.live[store], &mut self.rng);
        let (updates, deletes, inserts) = match version {
            1 => (0, 0, (self.keys + store) / PROFILES.len()),
            _ => (profile.updates, profile.deletes.min(live.len()), profile.inserts(version)),
        };
        let mut changes = BTreeMap::new();
        for _ in 0..updates {
            changes.insert(live[rng.usize(..live.len())].clone(), true);
        }
        for _ in 0..deletes {
            changes.insert(live.swap_remove(rng.usize(..live.len())), false);
        }
        for _ in 0..inserts {
            changes.insert(live.push_mut(profile.key.random_bytes(rng)).clone(), true);
        }
        changes
    }
}

impl Generator for Mixed {
    fn store_names(&self) -> Vec<String> {
        PROFILES.iter().map(|profile| profile.name.into()).collect()
    }

    fn fill(&mut self, block: &mut Block, parts: &mut Parts<'_>) -> Result<()> {
        for (store, profile) in PROFILES.iter().enumerate() {
            for (key, is_set) in self.changes(store, block.expected.version) {
                let value = is_set.then(|| profile.value.random_bytes(&mut self.rng));
                block.push(profile.name, &key, value.as_deref());
                parts.offer(block)?;
            }
        }
        Ok(())
    }
}
