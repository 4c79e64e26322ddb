//! Counts how often gets wait for pages that they use all the time, while other pages want the cache.

use std::{
    hint::black_box,
    io::Read,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use memiavl::Store;

use super::{measure::timed, process};

type Figures = Vec<(&'static str, f64)>;

/// Of the neighbour.
const BYTES_PER_SECOND: f64 = 300e6;
/// 25 s for a million keys.
const SECONDS_PER_KEY: f64 = 25e-6;
/// With skewed keys, one key of the store in so many is hot, and one in so many is read once.
const KEYS_PER_HOT_KEY: u64 = 200;
const KEYS_PER_RARE_KEY: u64 = 25;
/// In each round.
const HOT_GETS: usize = 900;
const RARE_GETS: usize = 100;

/// The gets of some keys, once each of them has been read twice.
struct HotGets<'a> {
    store: Store<'a>,
    keys: &'a [&'a [u8]],
    rng: fastrand::Rng,
    count: usize,
    faults: u64,
    seconds: f64,
}

pub(super) fn get_all<'a>(store: Store<'_>, keys: impl Iterator<Item = &'a [u8]>) -> Result<()> {
    for key in keys {
        black_box(store.get(key)?.and_then(|value| value.last().copied()));
    }
    Ok(())
}

fn major_faults() -> Result<u64> {
    process::major_faults_of_thread().context("only Linux counts the page faults of a thread")
}

impl<'a> HotGets<'a> {
    fn warm_up(store: Store<'a>, keys: &'a [&'a [u8]]) -> Result<Self> {
        ensure!(!keys.is_empty(), "the workload has too few keys");
        get_all(store, keys.iter().chain(keys).copied())?;
        let rng = fastrand::Rng::with_seed(1);
        Ok(Self { store, keys, rng, count: 0, faults: 0, seconds: 0.0 })
    }

    fn round(&mut self) -> Result<()> {
        let keys = (0..HOT_GETS).map(|_| self.keys[self.rng.usize(..self.keys.len())]);
        let before = major_faults()?;
        self.seconds += timed(|| get_all(self.store, keys))?.1;
        self.faults += major_faults()? - before;
        self.count += HOT_GETS;
        Ok(())
    }

    fn figures(&self) -> Figures {
        let get_us = self.seconds * 1e6 / self.count.max(1) as f64;
        vec![("major_faults", self.faults as f64), ("get_us", get_us)]
    }
}

/// All keys are hot, and a neighbour reads a file in `scratch`.
pub fn whole_store(store: Store<'_>, scratch: &Path) -> Result<Figures> {
    let keys = store.iter().map(|pair| pair.map(|(key, _)| key.to_vec()));
    let keys = keys.collect::<Result<Vec<_>, _>>()?;
    let keys = Vec::from_iter(keys.iter().map(Vec::as_slice));
    let mut hot = HotGets::warm_up(store, &keys)?;
    beside_reader(scratch, || {
        let started = Instant::now();
        while started.elapsed().as_secs_f64() < SECONDS_PER_KEY * keys.len() as f64 {
            hot.round()?;
        }
        Ok(hot.figures())
    })
}

/// Nine gets in ten are of the first few of `keys`, and each of the others is of another key. The
/// figures are those of the nine. With a `scratch` directory, a neighbour reads a file there.
pub fn skewed(store: Store<'_>, keys: &[&[u8]], scratch: Option<&Path>) -> Result<Figures> {
    let share = |one_in| ((store.len() / one_in) as usize).min(keys.len());
    let (hot, rest) = keys.split_at(share(KEYS_PER_HOT_KEY));
    let mut hot = HotGets::warm_up(store, hot)?;
    let mut run = || {
        for rare in rest[..share(KEYS_PER_RARE_KEY).min(rest.len())].chunks(RARE_GETS) {
            get_all(store, rare.iter().copied())?;
            hot.round()?;
        }
        Ok(hot.figures())
    };
    match scratch {
        Some(scratch) => beside_reader(scratch, run),
        None => run(),
    }
}

/// The file is one hole. Reading it fills the cache as any file does, and leaves the disk to `work`.
fn beside_reader(scratch: &Path, work: impl FnOnce() -> Result<Figures>) -> Result<Figures> {
    let (mut file, is_done) = (tempfile::tempfile_in(scratch)?, AtomicBool::new(false));
    file.set_len(1 << 40)?;
    thread::scope(|scope| {
        let reader = thread::Builder::new().spawn_scoped(scope, || {
            let (started, mut piece, mut read) = (Instant::now(), vec![0; 1 << 20], 0.0);
            while !is_done.load(Relaxed) {
                read += file.read(&mut piece)? as f64;
                let due = Duration::from_secs_f64(read / BYTES_PER_SECOND);
                thread::sleep(due.saturating_sub(started.elapsed()));
            }
            anyhow::Ok(())
        })?;
        let figures = work();
        is_done.store(true, Relaxed);
        reader.join().map_err(|_| anyhow!("the neighbour panicked"))?.and(figures)
    })
}
