//! One run of a workload, from an empty directory to a restored copy.

use std::{path::Path, time::Instant};

use anyhow::{Context, Result, ensure};
use memiavl::{Db, Hash, Options, SnapshotKind, Version, View};
use serde::{Serialize, Serializer};

use super::{process, reads::Sample, recording::Recording, sha_cost};
use crate::{
    input::Block,
    output::AnswerIsNo,
    progress::{self, Unit},
};

const BLOCKS_PER_DELTA: usize = 10;
const CHAIN_DELTAS: usize = 20;

#[derive(Serialize)]
pub struct Results {
    /// After the last block.
    pub app_hash: Hash,
    #[serde(flatten, serialize_with = "in_order")]
    pub figures: Vec<(&'static str, f64)>,
}

fn in_order<S: Serializer>(figures: &[(&str, f64)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(figures.iter().copied())
}

struct Run<'a> {
    dir: &'a Path,
    options: Options,
    first_version: Version,
    /// Missing if the first block sets no keys.
    sample: Option<Sample>,
    blocks: Vec<Block>,
    figures: Vec<(&'static str, f64)>,
}

pub(super) fn timed<T, E>(work: impl FnOnce() -> Result<T, E>) -> Result<(T, f64), E> {
    let started = Instant::now();
    work().map(|result| (result, started.elapsed().as_secs_f64()))
}

/// Commits a block, and returns the seconds that took. Checking its hashes is not timed.
pub(super) fn commit(db: &mut Db, block: &Block) -> Result<f64> {
    let ((), seconds) = timed(|| {
        let mut fork = db.fork();
        block.write_to(&mut fork, db.version() == 0)?;
        anyhow::Ok(db.commit(fork).map(drop)?)
    })
    .with_context(|| block.expected.origin.clone())?;
    if block.expected.has_hashes() {
        check_hashes(&db.view(), block)?;
    }
    Ok(seconds)
}

fn check_hashes(view: &View, Block { expected, .. }: &Block) -> Result<()> {
    let root_of = |name: &str| view.store(name).ok().map(|store| store.root_hash());
    let differences = expected.differences(view.app_hash(), root_of);
    ensure!(
        differences.is_empty(),
        AnswerIsNo(format!(
            "{}: at version {}\n  {}",
            expected.origin,
            expected.version,
            differences.join("\n  ")
        ))
    );
    Ok(())
}

pub(super) fn milliseconds_at(percentile: usize, seconds: &mut [f64]) -> f64 {
    seconds.sort_by(f64::total_cmp);
    seconds
        .get(seconds.len().saturating_sub(1) * percentile / 100)
        .map_or(0.0, |seconds| seconds * 1e3)
}

pub fn measure(
    Recording { genesis, blocks }: Recording,
    scratch: &Path,
    options: Options,
    quick: bool,
) -> Result<Results> {
    let dir = scratch.join("db");
    // Snapshots are taken where a figure needs one; the soak run has them on schedule.
    let options = options.background_snapshots(false).keep_recent(u32::MAX);
    let mut run = Run {
        dir: &dir,
        options,
        first_version: genesis.expected.version,
        sample: None,
        blocks: Vec::new(),
        figures: Vec::new(),
    };
    run.load(genesis)?;
    run.blocks = blocks.collect::<Result<_>>()?;
    if run.blocks.is_empty() {
        tracing::warn!("the workload has no blocks to time after its first");
    }

    let app_hash = run.commit_blocks()?;
    if !quick {
        run.reopen_and_save(app_hash, &scratch.join("restored"))?;
        run.build_chain()?;
        run.commit_beside_snapshots(app_hash)?;
    }
    Ok(Results { app_hash, figures: run.figures })
}

impl Run<'_> {
    fn open(&self) -> Result<Db> {
        Ok(Db::open(self.dir, self.options.clone())?)
    }

    fn record(&mut self, name: &'static str, value: f64) {
        self.figures.push((name, value));
    }

    /// Records nothing if the workload leaves nothing to read.
    fn record_read<T: Into<Option<f64>>>(
        &mut self,
        name: &'static str,
        view: &View,
        read: impl FnOnce(&Sample, &View) -> Result<T>,
    ) -> Result<()> {
        if let Some(sample) = self.sample.as_ref().filter(|sample| sample.can_read(view))
            && let Some(nanoseconds) = read(sample, view)?.into()
        {
            self.record(name, nanoseconds);
        }
        Ok(())
    }

    fn load(&mut self, genesis: Block) -> Result<()> {
        let mut db = self.open()?;
        db.set_initial_version(self.first_version)?;
        let seconds = commit(&mut db, &genesis)?;
        self.record("genesis_seconds", seconds);
        self.sample = Sample::of(&db.view(), genesis.stores.iter().map(|(name, _)| name.as_str()))?;
        db.snapshot(Some(SnapshotKind::Full))?;
        db.finish_history()?;
        Ok(db.close()?)
    }

    fn commit_blocks(&mut self) -> Result<Hash> {
        let memory_before = process::anonymous_megabytes();
        let mut db = self.open()?;
        self.record_read("get_snapshot_ns", &db.view(), Sample::get)?;
        self.record_read("get_snapshot_two_threads_ns", &db.view(), Sample::get_on_two_threads)?;
        self.record_read("scan_snapshot_ns", &db.view(), Sample::scan)?;
        self.record_read("proof_snapshot_ns", &db.view(), Sample::prove)?;

        let mut times = Vec::new();
        for block in &self.blocks {
            times.push(commit(&mut db, block)?);
            progress::show(
                "committing",
                Unit::Count("blocks"),
                times.len() as u64,
                Some(self.blocks.len() as u64),
            );
        }
        let changes: usize = self.blocks.iter().map(Block::len).sum();
        let seconds: f64 = times.iter().sum();
        self.record("changes_per_second", changes as f64 / seconds);
        self.record("commit_median_ms", milliseconds_at(50, &mut times));
        self.record("commit_p99_ms", milliseconds_at(99, &mut times));
        if let Some((after, before)) = process::anonymous_megabytes().zip(memory_before) {
            self.record("anonymous_memory_mb", after - before);
        }
        // The log is written by now. Only the history index may have work left.
        let ((), draining) = timed(|| db.finish_history())?;
        self.record("drained_changes_per_second", changes as f64 / (seconds + draining));
        db.sync()?;

        let view = db.view();
        self.record_read("get_after_blocks_ns", &view, Sample::get)?;
        self.record_read("scan_after_blocks_ns", &view, Sample::scan)?;
        let per_change = sha_cost::sha_blocks_of_last_block(&view)? as f64
            / self.blocks.last().map_or(1, Block::len).max(1) as f64;
        self.record("sha_blocks_per_change", per_change);
        self.record(
            "sha_floor_changes_per_second",
            1e9 / (per_change * sha_cost::nanoseconds_per_sha_block()),
        );
        db.close()?;
        Ok(view.app_hash())
    }

    fn reopen_and_save(&mut self, app_hash: Hash, restored: &Path) -> Result<()> {
        let (opened, megabytes) = process::with_peak_megabytes(|| timed(|| self.open()));
        let (mut db, seconds) = opened?;
        ensure!(db.app_hash() == app_hash, "replay gave another app hash");
        self.record("reopen_seconds", seconds);
        self.figures.extend(megabytes.map(|peak| ("reopen_peak_memory_mb", peak)));
        let (report, seconds) = timed(|| db.snapshot(Some(SnapshotKind::Full)))?;
        self.record("full_snapshot_seconds", seconds);
        self.record("full_snapshot_mb", report.bytes as f64 / 1e6);

        let snapshot = self.dir.join("current");
        let (report, seconds) = timed(|| memiavl::verify(&snapshot, Options::default()))?;
        ensure!(
            report.is_ok() && report.app_hash == Some(app_hash),
            "the snapshot fails verification: {report:?}"
        );
        self.record("verify_seconds", seconds);
        let (_, seconds) =
            timed(|| memiavl::restore(&snapshot, restored, Some(app_hash), Options::default()))?;
        self.record("restore_seconds", seconds);
        std::fs::remove_dir_all(restored)?;
        db.rollback(self.first_version)?;
        Ok(db.close()?)
    }

    fn build_chain(&mut self) -> Result<()> {
        let mut db = self.open()?;
        let (mut times, mut sizes) = (Vec::new(), Vec::new());
        for blocks in self.blocks.chunks(BLOCKS_PER_DELTA).take(CHAIN_DELTAS) {
            blocks.iter().try_for_each(|block| commit(&mut db, block).map(drop))?;
            db.sync()?;
            let (report, seconds) = timed(|| db.snapshot(Some(SnapshotKind::Incremental)))?;
            times.push(seconds);
            sizes.push(report.bytes as f64 / 1e6);
        }
        self.record("incremental_snapshot_seconds", milliseconds_at(50, &mut times) / 1e3);
        self.record(
            "incremental_snapshot_mb",
            sizes.iter().sum::<f64>() / sizes.len().max(1) as f64,
        );
        self.record_read("get_chain_ns", &db.view(), Sample::get)?;

        let open = || {
            timed(|| memiavl::MergedSnapshot::open(self.dir.join("current")))
                .map(|(_, seconds)| seconds)
        };
        let mut times = (0..21).map(|_| open()).collect::<Result<Vec<_>, _>>()?;
        self.record("open_chain_ms", milliseconds_at(50, &mut times));
        db.rollback(self.first_version)?;
        Ok(db.close()?)
    }

    /// Keeps a full snapshot running in the background all the while.
    fn commit_beside_snapshots(&mut self, app_hash: Hash) -> Result<()> {
        let mut db = Db::open(
            self.dir,
            self.options.clone().background_snapshots(true).full_interval(1).keep_recent(1),
        )?;
        let mut times =
            self.blocks.iter().map(|block| commit(&mut db, block)).collect::<Result<Vec<_>>>()?;
        ensure!(db.app_hash() == app_hash, "committing beside snapshots gave another app hash");
        self.record("commit_beside_snapshot_p99_ms", milliseconds_at(99, &mut times));
        Ok(db.close()?)
    }
}
