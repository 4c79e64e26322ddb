//! A long run, to show that memory, disk and descriptors level off.

use std::{io::Write, path::Path};

use anyhow::{Result, ensure};
use memiavl::{Db, Options};
use serde::Serialize;

use super::{measure::commit, process, workload::Workload};
use crate::{input::Parts, output::Output};

const ROWS: u32 = 10;

/// The highest values over a stretch of blocks.
#[derive(Serialize, Default)]
struct Peaks {
    version: u32,
    anonymous_memory_mb: u64,
    disk_mb: u64,
    descriptors: usize,
    maps: usize,
}

pub fn soak(
    mut workload: Workload,
    dir: &Path,
    options: Options,
    output: &mut Output,
) -> Result<()> {
    let last = workload.last_version();
    let stretch = (last / ROWS).max(1);
    let mut db = Db::open(dir, options)?;
    if !output.json {
        output.line("version  memory MB  disk MB  descriptors  maps")?;
    }
    let mut peaks = Peaks::default();
    while let Some(block) = workload.next_block(&mut Parts::none())? {
        commit(&mut db, &block)?;
        peaks.version = db.version();
        if peaks.version.is_multiple_of(10) || last < 100 {
            peaks.anonymous_memory_mb =
                peaks.anonymous_memory_mb.max(process::anonymous_megabytes().unwrap_or(0.0) as u64);
            peaks.disk_mb = peaks.disk_mb.max(process::disk_bytes(dir) / 1_000_000);
            peaks.descriptors = peaks.descriptors.max(process::descriptors().unwrap_or(0));
            peaks.maps = peaks.maps.max(process::maps_of(dir).unwrap_or(0));
        }
        if peaks.version.is_multiple_of(stretch) {
            let Peaks { version, anonymous_memory_mb, disk_mb, descriptors, maps } = peaks;
            match output.json {
                true => output.json_line(&peaks)?,
                false => output.line(format_args!("{version:>7}  {anonymous_memory_mb:>9}  {disk_mb:>7}  {descriptors:>11}  {maps:>4}"))?,
            }
            output.flush()?;
            peaks = Peaks::default();
        }
    }
    let (health, app_hash) = (db.health(), db.app_hash());
    ensure!(health.is_ok(), "the database has health problems: {:?}", health.problems);
    db.close()?;
    let report = memiavl::verify(dir, Options::default())?;
    ensure!(
        report.is_ok() && report.app_hash == Some(app_hash),
        "the database fails verification: {report:?}"
    );
    Ok(())
}
