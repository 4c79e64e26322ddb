//! Adds up pairs by store and prefix.
//!
//! Keys come in order, so a prefix is complete when the next one begins. Only the largest are kept.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    ops::{Add, Sub},
};

use serde::Serialize;

/// Keys with their values, or a change of them.
#[derive(Default, Clone, Copy, PartialEq, Serialize)]
pub struct Amount {
    pub keys: i64,
    pub bytes: i64,
}

impl Amount {
    pub fn of(key: &[u8], value: &[u8]) -> Self {
        Self { keys: 1, bytes: (key.len() + value.len()) as i64 }
    }

    /// Sorts the largest first, whether it is a gain or a loss.
    pub fn rank(self) -> Rank {
        Reverse((self.bytes.abs(), self.keys.abs()))
    }
}

type Rank = Reverse<(i64, i64)>;

impl Add for Amount {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { keys: self.keys + other.keys, bytes: self.bytes + other.bytes }
    }
}

impl Sub for Amount {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { keys: self.keys - other.keys, bytes: self.bytes - other.bytes }
    }
}

#[derive(Default)]
pub struct StoreUsage<'a> {
    pub total: Amount,
    /// How many of its prefixes have an amount, listed or not.
    pub prefix_count: usize,
    /// Largest first.
    pub listed: Vec<(&'a [u8], Amount)>,
}

pub struct Tally<'a> {
    depth: usize,
    limit: usize,
    stores: Vec<StoreUsage<'a>>,
    /// The prefix that is being added up, in the last store.
    open: (&'a [u8], Amount),
    /// By rank, the store's position, and prefix.
    largest: BTreeMap<(Rank, usize, &'a [u8]), Amount>,
}

impl<'a> Tally<'a> {
    pub fn new(depth: usize, limit: usize) -> Self {
        let (stores, open, largest) = Default::default();
        Self { depth, limit, stores, open, largest }
    }

    pub fn begin_store(&mut self) {
        self.close_prefix();
        self.stores.push(StoreUsage::default());
    }

    pub fn add(&mut self, key: &'a [u8], amount: Amount) {
        let prefix = &key[..key.len().min(self.depth)];
        if prefix != self.open.0 {
            self.close_prefix();
        }
        self.open = (prefix, self.open.1 + amount);
    }

    fn close_prefix(&mut self) {
        let ((prefix, amount), position) = (std::mem::take(&mut self.open), self.stores.len());
        let Some(store) = self.stores.last_mut() else { return };
        store.total = store.total + amount;
        if self.depth == 0 || amount == Amount::default() {
            return;
        }
        store.prefix_count += 1;
        self.largest.insert((amount.rank(), position - 1, prefix), amount);
        if self.largest.len() > self.limit {
            self.largest.pop_last();
        }
    }

    /// In the order in which the stores were begun.
    pub fn finish(mut self) -> Vec<StoreUsage<'a>> {
        self.close_prefix();
        for ((_, store, prefix), amount) in self.largest {
            self.stores[store].listed.push((prefix, amount));
        }
        self.stores
    }
}
