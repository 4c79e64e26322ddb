//! Seeded workloads. The standard one follows the bank profile of cosmos/iavl-bench.

use std::path::Path;

use anyhow::Result;
use fastrand::Rng;

use crate::input::{Block, iavl_bench};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Shape {
    /// One store, random keys of 53-59 bytes, values of 20-180, 2,300 changes a block
    Standard,
    /// Keys of 22 bytes for one of 200 contracts, then a 32-byte slot
    Evm,
    /// Keys that are IBC packet paths on 50 channels
    Ibc,
    /// Ascending keys: inserts at the end, deletes at the start
    Sequential,
    /// 90% of the updates go to 1% of the keys
    Hot,
    /// Values of 10 kB
    LargeValues,
    /// 30 stores, 20 changes a block
    Quiet,
}

/// Yields version 1, and then each block, sorted by key as the Cosmos SDK flushes it.
pub struct Workload {
    shape: Shape,
    keys: u32,
    blocks: u32,
    version: u32,
    rng: Rng,
    /// The numbers from which the present keys are derived, oldest first in a sequential workload.
    live: std::collections::VecDeque<u64>,
    next_number: u64,
}

impl Workload {
    pub fn new(shape: Shape, keys: u32, blocks: u32) -> Self {
        Self {
            shape,
            keys,
            blocks,
            version: 0,
            rng: Rng::with_seed(1),
            live: Default::default(),
            next_number: 0,
        }
    }

    pub fn last_version(&self) -> u32 {
        self.blocks.saturating_add(1)
    }

    fn store_names(&self) -> Vec<String> {
        match self.shape {
            Shape::Quiet => (0..30).map(|store| format!("store{store:02}")).collect(),
            _ => vec!["bank".into()],
        }
    }

    pub fn write(self, dir: &Path) -> Result<()> {
        iavl_bench::write(dir, self.store_names(), self)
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
    fn changes(&mut self) -> Vec<(u64, bool)> {
        if self.version == 1 {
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

impl Iterator for Workload {
    type Item = Block;

    fn next(&mut self) -> Option<Block> {
        self.version =
            self.version.checked_add(1).filter(|&version| version <= self.last_version())?;
        let stores = self.store_names();
        let changes = self.changes().into_iter();
        let mut changes: Vec<_> = changes
            .map(|(number, delete)| (number as usize % stores.len(), self.key(number), delete))
            .collect();
        changes.sort();

        let mut block = Block::new(format!("generated version {}", self.version), self.version);
        let mut value = Vec::new();
        for (store, key, delete) in changes {
            value.resize(
                if self.shape == Shape::LargeValues { 10_000 } else { self.rng.usize(20..=180) },
                0,
            );
            self.rng.fill(&mut value);
            block.push(&stores[store], &key, (!delete).then_some(&value));
        }
        Some(block)
    }
}
