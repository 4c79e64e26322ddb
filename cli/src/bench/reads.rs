//! Times reads of a sample of keys.

use std::{hint::black_box, thread, time::Instant};

use anyhow::{Result, anyhow};
use memiavl::{Error, View};

const SAMPLE: usize = 200_000;

/// Evenly spaced keys of one store, shuffled.
pub struct Sample {
    store: String,
    keys: Vec<Vec<u8>>,
}

impl Sample {
    /// From the first of these stores that has any keys.
    pub fn of<'a>(view: &View, names: impl Iterator<Item = &'a str>) -> Result<Option<Self>> {
        for name in names {
            let store = view.store(name)?;
            if store.is_empty() {
                continue;
            }
            let spaced = store.iter().step_by((store.len() as usize).div_ceil(SAMPLE));
            let mut spaced: Vec<_> = spaced.collect::<Result<_, _>>()?;
            fastrand::Rng::with_seed(2).shuffle(&mut spaced);
            let keys = spaced.into_iter().map(|(key, _)| key.to_vec()).collect();
            return Ok(Some(Self { store: name.to_owned(), keys }));
        }
        Ok(None)
    }

    /// Later blocks may rename, delete or empty the store.
    pub fn can_read(&self, view: &View) -> bool {
        view.store(&self.store).is_ok_and(|store| !store.is_empty())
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

    /// Nanoseconds for each proof up to the store's root, on the second pass. ICS-23 cannot prove
    /// an empty value, so there may be none.
    pub fn prove(&self, view: &View) -> Result<Option<f64>> {
        let (store, mut provable) = (view.store(&self.store)?, Vec::new());
        for key in self.keys.iter().take(SAMPLE / 10) {
            match store.prove(key) {
                Err(Error::Unprovable { .. }) => {}
                proof => provable.push(proof.map(|_| key)?),
            }
        }
        let each = nanoseconds_each(provable.len(), || {
            for key in &provable {
                black_box(store.prove(key)?);
            }
            Ok(())
        })?;
        Ok((!provable.is_empty()).then_some(each))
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
