//! One measurement on a database whose files are not in the page cache. `make bench-cold` sees to that.

use std::path::Path;

use anyhow::{Context, Result};
use memiavl::{Db, Options};

use super::{
    hot,
    measure::{Results, commit, milliseconds_at, timed},
    recording::LaterBlocks,
};
use crate::input::Block;

const GETS: usize = 5_000;
const KEYS_PER_PREFETCH: usize = 256;
const SCANNED_PAIRS: usize = 1_000_000;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum ColdStep {
    /// Get 5,000 of the keys that the blocks change, one by one
    Get,
    /// The same, with a prefetch for each 256
    Prefetch,
    /// Scan the first million pairs
    Scan,
    /// Commit the blocks
    Commit,
    /// The same, with full snapshots in the background all the while
    CommitBesideSnapshot,
    /// Get all keys at random, while a neighbour reads a file
    HotBesideReader,
    /// Get a few keys again and again, and many others once
    Skewed,
    /// The same, while a neighbour reads a file
    SkewedBesideReader,
}

impl ColdStep {
    /// `dir` has version 1 of the workload in a snapshot, and is left that way.
    pub fn run(self, dir: &Path, blocks: LaterBlocks, options: Options) -> Result<Results> {
        let blocks = blocks.collect::<Result<Vec<_>>>()?;
        let options = options.create_if_missing(false).keep_recent(u32::MAX);
        let mut db = match self {
            Self::CommitBesideSnapshot => Db::open(dir, options.full_interval(1))?,
            _ => Db::open(dir, options)?,
        };
        let (first, figures) = match self {
            Self::Commit | Self::CommitBesideSnapshot => {
                (db.version(), commit_all(&mut db, &blocks)?)
            }
            _ => (db.version(), self.read(&db, &blocks, dir)?),
        };
        let app_hash = db.app_hash();
        db.rollback(first)?;
        db.close()?;
        Ok(Results { app_hash, figures })
    }

    /// Reads the first store that the blocks change.
    fn read(self, db: &Db, blocks: &[Block], dir: &Path) -> Result<Vec<(&'static str, f64)>> {
        let changed = blocks.iter().flat_map(|block| &block.stores).next();
        let (view, (name, _)) = (db.view(), changed.context("the blocks change nothing")?);
        let store = view.store(name)?;
        if self == Self::Scan {
            let pairs = store.iter().take(SCANNED_PAIRS);
            let (count, seconds) =
                timed(|| pairs.map(|pair| pair.map(|_| 1)).sum::<Result<u32, _>>())?;
            return Ok(vec![("scan_ns", seconds * 1e9 / f64::from(count.max(1)))]);
        } else if self == Self::HotBesideReader {
            return hot::whole_store(store, dir);
        }
        let keys = Vec::from_iter(blocks.iter().flat_map(|block| {
            let own = block.stores.iter().filter(|(other, _)| other == name);
            own.flat_map(|(_, changes)| changes).map(|change| block.key(change))
        }));
        if matches!(self, Self::Skewed | Self::SkewedBesideReader) {
            return hot::skewed(store, &keys, (self != Self::Skewed).then_some(dir));
        }
        let keys = Vec::from_iter(keys.iter().step_by(keys.len().div_ceil(GETS).max(1)));
        let ((), seconds) = timed(|| {
            for keys in keys.chunks(KEYS_PER_PREFETCH) {
                if self == Self::Prefetch {
                    store.prefetch(keys);
                }
                hot::get_all(store, keys.iter().map(|key| **key))?;
            }
            anyhow::Ok(())
        })?;
        Ok(vec![("get_us", seconds * 1e6 / keys.len().max(1) as f64)])
    }
}

fn commit_all(db: &mut Db, blocks: &[Block]) -> Result<Vec<(&'static str, f64)>> {
    let mut times = blocks.iter().map(|block| commit(db, block)).collect::<Result<Vec<_>>>()?;
    let changes: usize = blocks.iter().map(Block::len).sum();
    Ok(vec![
        ("changes_per_second", changes as f64 / times.iter().sum::<f64>()),
        ("commit_median_ms", milliseconds_at(50, &mut times)),
        ("commit_p99_ms", milliseconds_at(99, &mut times)),
        ("commit_slowest_ms", milliseconds_at(100, &mut times)),
        ("snapshots_finished", (db.snapshot_manager().snapshots()?.len() - 1) as f64),
    ])
}
