//! The shapes whose number of keys stays the same. The standard one follows the bank profile of
//! cosmos/iavl-bench.

use std::collections::VecDeque;

use anyhow::Result;
use fastrand::Rng;
use memiavl::Version;

use super::{generator::Generator, shape::Shape};
use crate::input::{Block, Parts};

pub struct Steady {
    shape: Shape,
    keys: u32,
    rng: Rng,
    /// The numbers from which the present keys are derived, oldest first in a sequential workload.
    live: VecDeque<u64>,
    next_number: u64,
}

impl Steady {
    pub fn new(shape: Shape, keys: u32) -> Self {
        Self { shape, keys, rng: Rng::with_seed(1), live: VecDeque::new(), next_number: 0 }
    }

    fn key(&self, number: u64) -> Vec<u8> {
        let mut rng = Rng::with_seed(number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let random = |rng: &mut Rng, prefix: &[u8], len: usize| {
            let mut key = [prefix, &vec![0; len]].concat();
            rng.fill(&mut key[prefix.len()..]);
            key
        };
        match self.shape {
            Shape::Evm => {
                // A few contracts hold most of the slots.
                let contract = (200.0 * rng.f64().powi(3)) as u64;
                let prefix = random(&mut Rng::with_seed(contract), &[3, 20], 20);
                random(&mut rng, &prefix, 32)
            }
            Shape::Ibc => {
                let (kind, channel) =
                    (["acks", "commitments", "receipts"][rng.usize(..3)], rng.u8(..50));
                format!("{kind}/ports/transfer/channels/channel-{channel}/sequences/{number}")
                    .into()
            }
            Shape::Sequential => [&[1][..], &number.to_be_bytes()].concat(),
            _ => {
                let len = rng.usize(51..=57);
                random(&mut rng, &[2, 20], len)
            }
        }
    }

    fn new_number(&mut self) -> u64 {
        self.live.push_back(self.next_number);
        self.next_number += 1;
        self.next_number - 1
    }

    /// The number of each key that the next block changes, and whether it is deleted.
    fn changes(&mut self, version: Version) -> Vec<(u64, bool)> {
        if version == 1 {
            return (0..self.keys).map(|_| (self.new_number(), false)).collect();
        }
        let (updates, swaps) = if self.shape == Shape::Quiet { (12, 4) } else { (1380, 460) };
        let mut changes = Vec::new();
        for _ in 0..updates {
            let hot = self.shape == Shape::Hot && self.rng.u8(..10) > 0;
            let among = if hot { self.live.len() / 100 } else { self.live.len() };
            changes.push((self.live[self.rng.usize(..among)], false));
        }
        for _ in 0..swaps {
            let deleted = match self.shape {
                Shape::Sequential => self.live.pop_front(),
                _ => self.live.swap_remove_back(self.rng.usize(..self.live.len())),
            };
            changes.extend(deleted.map(|number| (number, true)));
        }
        changes.extend((0..swaps).map(|_| (self.new_number(), false)));
        changes
    }
}

impl Generator for Steady {
    fn store_names(&self) -> Vec<String> {
        match self.shape {
            Shape::Quiet => (0..30).map(|store| format!("store{store:02}")).collect(),
            _ => vec!["bank".into()],
        }
    }

    fn fill(&mut self, block: &mut Block, parts: &mut Parts<'_>) -> Result<()> {
        let stores = self.store_names();
        let changes = self.changes(block.expected.version).into_iter();
        let mut changes: Vec<_> = changes
            .map(|(number, delete)| {
                let key = self.key(number).into_boxed_slice();
                // With its head beside it, sorting seldom has to load a key.
                let head: [u8; 8] = std::array::from_fn(|at| key.get(at).copied().unwrap_or(0));
                (number as usize % stores.len(), u64::from_be_bytes(head), key, delete)
            })
            .collect();
        changes.sort_unstable();

        let mut value = Vec::new();
        for (store, _, key, delete) in changes {
            value.resize(
                if self.shape == Shape::LargeValues { 10_000 } else { self.rng.usize(20..=180) },
                0,
            );
            self.rng.fill(&mut value);
            block.push(&stores[store], &key, (!delete).then_some(&value));
            parts.offer(block)?;
        }
        Ok(())
    }
}
