//! Times reads of a sample of keys.

use std::{hint::black_box, thread, time::Instant};

use anyhow::{Result, anyhow};
use memiavl::View;

use crate::input::Block;

const SAMPLE: usize = 200_000;

/// Evenly spaced keys of the first store of version 1, shuffled.
pub struct Sample {
    store: String,
    keys: Vec<Vec<u8>>,
}

impl Sample {
    pub fn of(genesis: &Block) -> Result<Self> {
        let (store, changes) = genesis
            .stores
            .first()
            .ok_or_else(|| anyhow!("version 1 of the workload has no keys"))?;
        let mut spaced: Vec<_> = changes.iter().step_by(changes.len().div_ceil(SAMPLE)).collect();
        fastrand::Rng::with_seed(2).shuffle(&mut spaced);
        Ok(Self {
            store: store.clone(),
            keys: spaced.into_iter().map(|change| genesis.key(change).to_vec()).collect(),
        })
    }

    fn get_all(&self, view: &View, start: usize) -> Result<()> {
        let store = view.store(&self.store)?;
        let (tail, head) = self.keys.split_at(start);
        for key in head.iter().chain(tail) {
            black_box(store.get(key)?.and_then(|value| value.first().copied()));
        }
        Ok(())
    }

    /// Nanoseconds for each get, on the second pass: the first takes the page faults.
    pub fn get(&self, view: &View) -> Result<f64> {
        self.get_all(view, 0)?;
        nanoseconds_each(self.keys.len(), || self.get_all(view, 0))
    }

    /// The same with two threads reading at once, divided by all their gets.
    pub fn get_on_two_threads(&self, view: &View) -> Result<f64> {
        nanoseconds_each(2 * self.keys.len(), || {
            thread::scope(|scope| {
                let other = thread::Builder::new()
                    .spawn_scoped(scope, || self.get_all(view, self.keys.len() / 2));
                let other =
                    other.map_err(|error| anyhow!("cannot start a second reader: {error}"))?;
                self.get_all(view, 0).and(other.join().map_err(|_| anyhow!("a reader panicked"))?)
            })
        })
    }

    /// Nanoseconds for each proof up to the store's root, on the second pass.
    pub fn prove(&self, view: &View) -> Result<f64> {
        let (store, keys) =
            (view.store(&self.store)?, &self.keys[..self.keys.len().min(SAMPLE / 10)]);
        let prove = || {
            keys.iter()
                .try_for_each(|key| store.prove(key).map(|proof| drop(black_box(proof))))
                .map_err(Into::into)
        };
        prove()?;
        nanoseconds_each(keys.len(), prove)
    }

    /// Nanoseconds for each pair of a whole scan, on the second pass.
    pub fn scan(&self, view: &View) -> Result<f64> {
        let store = view.store(&self.store)?;
        let scan = || {
            for pair in store.iter() {
                let (key, value) = pair?;
                black_box((key.first().copied(), value.len()));
            }
            Ok(())
        };
        scan()?;
        nanoseconds_each(store.len() as usize, scan)
    }
}

fn nanoseconds_each(count: usize, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work()?;
    Ok(started.elapsed().as_secs_f64() * 1e9 / count.max(1) as f64)
}
