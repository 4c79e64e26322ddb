//! What the history index costs the commits, and what old reads cost as an archive grows.

use std::{io::Write, path::Path, process::Command};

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
const SHARES: usize = 8;
const READS: usize = 2000;
const COLD_READS: usize = 51;
/// The archive's blocks all set this key too.
const HOT_KEY: &[u8] = b"\x02\x14hot";

/// Each figure is the median of the turns' ratios.
#[derive(Serialize)]
struct Ratios {
    /// The rate with the index, over that without. The time until the index is complete counts.
    commit_rate_with_index: f64,
    lowest_commit_rate: f64,
    highest_commit_rate: f64,
    /// The time of `memiavl scan --limit 10` at the last version but one, over that at the snapshot.
    scan_command_past_snapshot: f64,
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
    /// The same as `get_us` right after opening, with no file of the database in the page cache.
    cold_get_us: f64,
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
    let ratios = compare(compared, scratch, &options)?;
    let Ratios { lowest_commit_rate: lowest, highest_commit_rate: highest, .. } = ratios;
    output.report(
        &ratios,
        &[
            (
                "commit rate, with the index over without",
                &format_args!("{:.2} ({lowest:.2} to {highest:.2})", ratios.commit_rate_with_index),
            ),
            (
                "scan command, past the snapshot over at it",
                &format_args!("{:.2}", ratios.scan_command_past_snapshot),
            ),
        ],
    )?;
    if !output.json {
        output.line(
            "\nversion  disk MB  open ms  get us  hot get us  scan us  cold get us  memory MB  descriptors  maps",
        )?;
    }
    grow_archive(archived, &scratch.join("archive"), &options.archive(true), output)
}

fn median(values: &mut [f64]) -> f64 {
    milliseconds_at(50, values) / 1e3
}

fn first_store(db: &Db) -> Result<String> {
    Ok(db.view().stores().next().context("the workload has no store")?.name().to_owned())
}

/// Two databases take the same blocks in turns, because a machine's speed drifts within seconds.
fn commit_rate(dirs: [&Path; 2], blocks: &[Block], options: &Options) -> Result<f64> {
    let open = |keeps_index: bool| {
        let options = options.clone().history_index(keeps_index).rollback_to(1);
        let mut db = Db::open(dirs[usize::from(keeps_index)], options)?;
        db.finish_history().map(|()| (db, 0.0))
    };
    let mut sides = [open(false)?, open(true)?];
    for (turn, blocks) in blocks.chunks(blocks.len().div_ceil(SHARES)).enumerate() {
        // Neither always goes first.
        for side in [turn % 2, 1 - turn % 2] {
            let (db, seconds) = &mut sides[side];
            *seconds += blocks.iter().map(|block| commit(db, block)).sum::<Result<f64>>()?;
            // Else the index would take its time from the other database.
            *seconds += timed(|| db.finish_history())?.1;
        }
    }
    let [(without, seconds_without), (with, seconds_with)] = sides;
    without.close().and(with.close())?;
    Ok(seconds_without / seconds_with)
}

fn compare(mut workload: Workload, scratch: &Path, options: &Options) -> Result<Ratios> {
    let blocks = std::iter::from_fn(|| workload.next_block(&mut Parts::none()).transpose());
    let mut blocks: Vec<Block> = blocks.collect::<Result<_>>()?;
    ensure!(blocks.len() > 1, "--history needs at least one block");
    let (options, genesis) = (options.clone().background_snapshots(false), blocks.remove(0));
    let (plain, dir, mut store) = (&scratch.join("plain"), &scratch.join("indexed"), String::new());
    for dir in [plain, dir] {
        let mut db = Db::open(dir, options.clone())?;
        commit(&mut db, &genesis)?;
        db.snapshot(Some(SnapshotKind::Full))?;
        store = first_store(&db)?;
        db.close()?;
    }
    let rates = (0..RATE_TURNS).map(|_| commit_rate([plain, dir], &blocks, &options));
    let mut rates = rates.collect::<Result<Vec<_>>>()?;

    let scan = |version: usize| {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("scan").arg(dir).args([&store, "--from", "021480", "--limit", "10"]);
        let (ran, seconds) = timed(|| command.args(["--version", &version.to_string()]).output())?;
        ensure!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
        Ok(seconds)
    };
    let mut scans =
        (0..TURNS).map(|_| Ok(scan(blocks.len())? / scan(1)?)).collect::<Result<Vec<_>>>()?;
    [plain, dir].into_iter().try_for_each(std::fs::remove_dir_all)?;
    Ok(Ratios {
        commit_rate_with_index: median(&mut rates),
        lowest_commit_rate: rates[0],
        highest_commit_rate: rates[RATE_TURNS - 1],
        scan_command_past_snapshot: median(&mut scans),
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
                        cold_get_us,
                        descriptors,
                        maps,
                        ..
                    } = row;
                    output.line(format_args!(
                        "{version:>7}  {disk_mb:>7}  {open_ms:>7.1}  {get_us:>6.0}  {hot_get_us:>10.0}  {scan_us:>7.0}  {cold_get_us:>11.0}  {:>9.0}  {descriptors:>11}  {maps:>4}",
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
        }
        Ok(())
    })?;
    Ok(seconds * 1e6)
}

fn median_reads(db: &Db) -> Result<[f64; 3]> {
    let (mut rng, mut times) = (Rng::with_seed(1), [const { Vec::new() }; 3]);
    for _ in 0..READS {
        for (read, times) in [Read::Get, Read::HotGet, Read::Scan].into_iter().zip(&mut times) {
            times.push(time_read(db, read, &mut rng, || ())?);
        }
    }
    Ok(times.map(|mut times| median(&mut times)))
}

fn measure_archive(dir: &Path, options: &Options) -> Result<(Db, Row)> {
    let open = || {
        let (mut db, seconds) = timed(|| Db::open(dir, options.clone()))?;
        db.finish_history()?;
        anyhow::Ok((db, seconds))
    };
    let mut rng = Rng::with_seed(2);
    let cold = (0..COLD_READS)
        .map(|_| time_read(&open()?.0, Read::Get, &mut rng, || drop_from_cache(dir)));
    let mut cold = cold.collect::<Result<Vec<_>>>()?;
    // This brings the pages into the cache. The next handle has none of them mapped.
    median_reads(&open()?.0)?;
    let mut opens = (0..TURNS).map(|_| Ok(open()?.1)).collect::<Result<Vec<_>>>()?;
    let (db, _) = open()?;
    let [get_us, hot_get_us, scan_us] = median_reads(&db)?;
    let row = Row {
        version: db.version(),
        disk_mb: disk_bytes(dir) / 1_000_000,
        open_ms: median(&mut opens) * 1e3,
        get_us,
        hot_get_us,
        scan_us,
        cold_get_us: median(&mut cold),
        anonymous_memory_mb: process::anonymous_megabytes().unwrap_or(0.0),
        descriptors: process::descriptors().unwrap_or(0),
        maps: process::maps_of(dir).unwrap_or(0),
    };
    Ok((db, row))
}
