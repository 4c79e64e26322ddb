//! What the history index costs the commits, and what old reads cost as an archive grows.

use std::{
    fmt,
    io::Write,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use memiavl::{Db, Options, SnapshotKind, Version};
use serde::Serialize;

use super::{
    measure::{commit, milliseconds_at, timed},
    process::{self, disk_bytes, drop_from_cache},
    workload::Workload,
};
use crate::{
    input::{Block, Parts},
    output::Output,
};

const TURNS: usize = 15;
const RATE_TURNS: usize = 9;
/// Each turn hands the blocks out in so many shares.
const SHARES: usize = 6;
const READS: usize = 2000;
const COLD_READS: usize = 51;
/// The archive's blocks all set this key too.
const HOT_KEY: &[u8] = b"\x02\x14hot";

/// Each figure is the median of the turns' ratios.
#[derive(Serialize)]
struct Ratios {
    /// The rate with the index, over that without. The time until the index is complete counts.
    commit_rate_with_index: Spread,
    /// The same for an archive, which merges its runs sooner.
    commit_rate_of_archive: Spread,
    /// The time of `memiavl scan --limit 10` at the last version but one, over that at the snapshot.
    scan_command_past_snapshot: Spread,
}

#[derive(Serialize)]
struct Spread {
    median: f64,
    lowest: f64,
    highest: f64,
}

impl Spread {
    fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values = Vec::from_iter(values);
        let median = median(&mut values);
        let [lowest, highest] =
            [f64::min, f64::max].map(|pick| values.iter().copied().fold(median, pick));
        Self { median, lowest, highest }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.2} ({:.2} to {:.2})", self.median, self.lowest, self.highest)
    }
}

/// An archive of one length, just opened. Times are medians.
#[derive(Serialize)]
struct Row {
    version: Version,
    disk_mb: u64,
    open_ms: f64,
    /// A new view of a random version, and one `get`.
    get_us: f64,
    hot_get_us: f64,
    scan_us: f64,
    proof_us: f64,
    /// Not a median, but the time that 99 in 100 proofs keep to.
    proof_p99_us: f64,
    /// The same as `get_us` right after opening, with no file of the database in the page cache.
    cold_get_us: f64,
    cold_proof_us: f64,
    /// These three are taken after the reads.
    anonymous_memory_mb: f64,
    descriptors: usize,
    maps: usize,
}

pub fn history(
    compared: Workload,
    archived: Workload,
    scratch: &Path,
    options: Options,
    output: &mut Output,
) -> Result<()> {
    if !output.json {
        output.line("version  disk MB  open ms  get us  hot get us  scan us  proof us  its p99  cold get us  cold proof us  memory MB  descriptors  maps")?;
    }
    // This comes first, while the process holds no memory from other work.
    let archive = scratch.join("archive");
    grow_archive(archived, &archive, &options.clone().archive(true), output)?;
    std::fs::remove_dir_all(archive)?;
    let ratios = compare(compared, scratch, &options)?;
    output.report(
        &ratios,
        &[
            ("commit rate, with the index over without", &ratios.commit_rate_with_index),
            ("the same for an archive", &ratios.commit_rate_of_archive),
            ("scan command, past the snapshot over at it", &ratios.scan_command_past_snapshot),
        ],
    )
}

fn median(values: &mut [f64]) -> f64 {
    milliseconds_at(50, values) / 1e3
}

fn first_store(db: &Db) -> Result<String> {
    Ok(db.view().stores().next().context("the workload has no store")?.name().to_owned())
}

/// The seconds that each database takes for the blocks. They get them share by share, because a
/// machine's speed drifts within seconds.
fn time_commits(sides: &[(PathBuf, Options)], blocks: &[Block]) -> Result<Vec<f64>> {
    let open = |(dir, options): &(PathBuf, Options)| {
        let mut db = Db::open(dir, options.clone().rollback_to(1))?;
        db.finish_history().map(|()| (db, 0.0))
    };
    let mut sides = sides.iter().map(open).collect::<Result<Vec<_>, _>>()?;
    let count = sides.len();
    for (share, blocks) in blocks.chunks(blocks.len().div_ceil(SHARES)).enumerate() {
        // None always goes first.
        let (later, earlier) = sides.split_at_mut(share % count);
        for (db, seconds) in earlier.iter_mut().chain(later) {
            *seconds += blocks.iter().map(|block| commit(db, block)).sum::<Result<f64>>()?;
            // Else the index would take its time from the next database.
            *seconds += timed(|| db.finish_history())?.1;
        }
    }
    sides.into_iter().map(|(db, seconds)| Ok(db.close().map(|()| seconds)?)).collect()
}

fn compare(mut workload: Workload, scratch: &Path, options: &Options) -> Result<Ratios> {
    let blocks = std::iter::from_fn(|| workload.next_block(&mut Parts::none()).transpose());
    let mut blocks: Vec<Block> = blocks.collect::<Result<_>>()?;
    ensure!(blocks.len() > 1, "--history needs at least one block");
    let (options, genesis) = (options.clone().background_snapshots(false), blocks.remove(0));
    let sides = [
        (scratch.join("plain"), options.clone().history_index(false)),
        (scratch.join("indexed"), options.clone()),
        (scratch.join("archive"), options.archive(true)),
    ];
    let (dir, mut store) = (&sides[1].0, String::new());
    for (dir, options) in &sides {
        let mut db = Db::open(dir, options.clone())?;
        commit(&mut db, &genesis)?;
        db.snapshot(Some(SnapshotKind::Full))?;
        store = first_store(&db)?;
        db.close()?;
    }
    let turns =
        (0..RATE_TURNS).map(|_| time_commits(&sides, &blocks)).collect::<Result<Vec<_>>>()?;
    let rate_of = |side: usize| Spread::of(turns.iter().map(|seconds| seconds[0] / seconds[side]));

    let scan = |version: usize| {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("scan").arg(dir).args([&store, "--from", "021480", "--limit", "10"]);
        let (ran, seconds) = timed(|| command.args(["--version", &version.to_string()]).output())?;
        ensure!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
        Ok(seconds)
    };
    let scans = (0..TURNS).map(|_| Ok(scan(blocks.len())? / scan(1)?));
    Ok(Ratios {
        commit_rate_with_index: rate_of(1),
        commit_rate_of_archive: rate_of(2),
        scan_command_past_snapshot: Spread::of(scans.collect::<Result<Vec<_>>>()?),
    })
}

/// Measures at each power of ten from 1,000 versions on, and at the end.
fn grow_archive(
    mut workload: Workload,
    dir: &Path,
    options: &Options,
    output: &mut Output,
) -> Result<()> {
    let (last, mut next) = (workload.last_version(), 1000);
    let mut db = Db::open(dir, options.clone())?;
    while let Some(mut block) = workload.next_block(&mut Parts::none())? {
        let version = block.expected.version;
        if version > 1 {
            block.push(&first_store(&db)?, HOT_KEY, Some(&version.to_le_bytes().repeat(8)));
        }
        commit(&mut db, &block)?;
        if version == next.min(last) || version == 1 {
            // Opening then replays nothing, which would hide all else.
            db.snapshot(None)?;
        }
        if version == next || (version == last && last - 1 != next / 10) {
            db.finish_history()?;
            db.close()?;
            let row;
            (db, row) = measure_archive(dir, options)?;
            match output.json {
                true => output.json_line(&row)?,
                false => {
                    let Row {
                        disk_mb,
                        open_ms,
                        get_us,
                        hot_get_us,
                        scan_us,
                        proof_us,
                        proof_p99_us,
                        cold_get_us,
                        cold_proof_us,
                        descriptors,
                        maps,
                        ..
                    } = row;
                    output.line(format_args!(
                        "{version:>7}  {disk_mb:>7}  {open_ms:>7.1}  {get_us:>6.0}  {hot_get_us:>10.0}  {scan_us:>7.0}  {proof_us:>8.0}  {proof_p99_us:>7.0}  {cold_get_us:>11.0}  {cold_proof_us:>13.0}  {:>9.0}  {descriptors:>11}  {maps:>4}",
                        row.anonymous_memory_mb
                    ))?;
                }
            }
            output.flush()?;
            next = next.saturating_mul(10);
        }
    }
    Ok(db.close()?)
}

#[derive(Clone, Copy)]
enum Read {
    Get,
    HotGet,
    Scan,
    /// Of a key of the latest version, which the old one may lack.
    Proof,
}

/// Takes a new view of a random version, and times that and one request, in microseconds.
fn time_read(db: &Db, read: Read, rng: &mut Rng, before: impl FnOnce()) -> Result<f64> {
    let (store, latest) = (first_store(db)?, db.view());
    let (pairs, version) = (latest.store(&store)?, rng.u32(2..=latest.version()));
    let (any, _) = pairs.get_by_index(rng.u64(..pairs.len()))?.context("the store is empty")?;
    before();
    let ((), seconds) = timed(|| {
        let view = db.view_at(version)?;
        let old = view.store(&store)?;
        match read {
            Read::Get => drop(old.get(any)?),
            Read::HotGet => ensure!(
                old.get(HOT_KEY)? == Some(&version.to_le_bytes().repeat(8)),
                "a wrong value"
            ),
            Read::Scan => old.range(any..)?.take(10).try_for_each(|pair| pair.map(drop))?,
            Read::Proof => drop(view.prove_unchecked(&store, any)?),
        }
        Ok(())
    })?;
    Ok(seconds * 1e6)
}

fn time_reads(db: &Db) -> Result<[Vec<f64>; 4]> {
    let (mut rng, mut times) = (Rng::with_seed(1), [const { Vec::new() }; 4]);
    for _ in 0..READS {
        let reads = [Read::Get, Read::HotGet, Read::Scan, Read::Proof];
        for (read, times) in reads.into_iter().zip(&mut times) {
            times.push(time_read(db, read, &mut rng, || ())?);
        }
    }
    Ok(times)
}

fn measure_archive(dir: &Path, options: &Options) -> Result<(Db, Row)> {
    let open = || {
        let (mut db, seconds) = timed(|| Db::open(dir, options.clone()))?;
        db.finish_history()?;
        anyhow::Ok((db, seconds))
    };
    let mut rng = Rng::with_seed(2);
    let mut cold = |read| {
        let times =
            (0..COLD_READS).map(|_| time_read(&open()?.0, read, &mut rng, || drop_from_cache(dir)));
        anyhow::Ok(median(&mut times.collect::<Result<Vec<_>>>()?))
    };
    let (cold_get_us, cold_proof_us) = (cold(Read::Get)?, cold(Read::Proof)?);
    // This brings the pages into the cache. The next handle has none of them mapped.
    time_reads(&open()?.0)?;
    let mut opens = (0..TURNS).map(|_| Ok(open()?.1)).collect::<Result<Vec<_>>>()?;
    let (db, _) = open()?;
    let mut times = time_reads(&db)?;
    let [get_us, hot_get_us, scan_us, proof_us] = times.each_mut().map(|times| median(times));
    let row = Row {
        version: db.version(),
        disk_mb: disk_bytes(dir) / 1_000_000,
        open_ms: median(&mut opens) * 1e3,
        get_us,
        hot_get_us,
        scan_us,
        proof_us,
        proof_p99_us: milliseconds_at(99, &mut times[3]) / 1e3,
        cold_get_us,
        cold_proof_us,
        anonymous_memory_mb: process::anonymous_megabytes().unwrap_or(0.0),
        descriptors: process::descriptors().unwrap_or(0),
        maps: process::maps_of(dir).unwrap_or(0),
    };
    Ok((db, row))
}
