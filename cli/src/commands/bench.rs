use std::path::PathBuf;

use anyhow::{Context, Result};
use memiavl::{Options, SyncMode};

use crate::{
    bench::{self, ColdStep, LaterBlocks, Recording, Shape, Workload},
    input::text::Limits,
    output::{Align, Output},
};

/// Measure this machine on a generated or recorded workload
///
/// The first block loads the keys. After a full snapshot and a reopen, each further block updates,
/// deletes and inserts keys. Reading the input is not timed.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl bench
  memiavl bench --keys 10000000 --blocks 200 --dir /mnt/data
  memiavl bench --shape mixed --quick
  memiavl bench --workload blocks.jsonl.gz
  memiavl bench --shape quiet --soak --blocks 20000")]
pub struct Args {
    /// What keys, values and blocks look like
    #[arg(long, value_enum, default_value_t = Shape::Standard)]
    shape: Shape,
    /// The number of keys in version 1 [default: 1000000; mixed: 105000; large-values: 50000]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1000..))]
    keys: Option<u32>,
    /// The number of blocks after the first [default: 500; mixed and large-values: 100; all, when
    /// a --workload is written]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    blocks: Option<u32>,
    /// Where to put the temporary files [default: the system's temporary directory]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Only write the workload here, as an iavl-bench directory
    #[arg(long, value_name = "DIR", conflicts_with = "soak")]
    write_workload: Option<PathBuf>,
    /// Take up to --blocks from any input of `apply`, instead of generating them
    #[arg(long, value_name = "INPUT", conflicts_with_all = ["shape", "keys", "soak"])]
    workload: Option<PathBuf>,
    /// Stop after the blocks, without the slower snapshot measurements
    #[arg(long)]
    quick: bool,
    /// Run with default settings, and report memory, disk and file descriptors instead of speed
    #[arg(long)]
    soak: bool,
    /// Measure what the history index costs the commits, and old reads as an archive grows
    #[arg(long, conflicts_with_all = ["write_workload", "workload", "quick", "soak"])]
    history: bool,
    /// Keep the history index, as a node does by default; Go MemIAVL has none
    #[arg(long, conflicts_with_all = ["write_workload", "soak", "history"])]
    history_index: bool,
    /// Take one measurement of `make bench-cold`, on the database in --dir
    #[arg(long, value_enum, hide = true, requires_all = ["workload", "dir"])]
    cold_step: Option<ColdStep>,
    /// When to sync the log; Go MemIAVL never does
    #[arg(long, value_name = "every-commit|background|manual", default_value_t = SyncMode::Manual)]
    sync: SyncMode,
    #[command(flatten)]
    limits: Limits,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let (keys, blocks) = self.shape.default_keys_and_blocks();
        let (keys, blocks) = (self.keys.unwrap_or(keys), self.blocks.unwrap_or(blocks));
        let generated = || Workload::new(self.shape, keys, blocks);
        if let Some(dir) = &self.write_workload {
            let written = match &self.workload {
                Some(input) => {
                    let blocks = self.blocks.unwrap_or(u32::MAX);
                    bench::convert(Recording::open(input, blocks, self.limits)?, dir)
                }
                None => generated().write(dir),
            };
            return written.with_context(|| format!("cannot write {}", dir.display()));
        }
        let options = Options::default().create_if_missing(true).sync(self.sync);
        let options = options.history_index(self.history_index || self.soak || self.history);
        if let (Some(step), Some(input), Some(dir)) = (self.cold_step, &self.workload, &self.dir) {
            let blocks = LaterBlocks::after(1, input, blocks, self.limits)?;
            return output.json_line(&step.run(dir, blocks, options)?);
        }
        let scratch = tempfile::tempdir_in(self.dir.clone().unwrap_or_else(std::env::temp_dir))?;
        if self.soak {
            return bench::soak(generated(), &scratch.path().join("db"), options, output);
        }
        if self.history {
            // Enough blocks to pass a snapshot interval, and for a merge of large runs.
            let compared = Workload::new(
                self.shape,
                keys,
                blocks.min(if self.shape == Shape::Quiet { 20_000 } else { 1200 }),
            );
            return bench::history(compared, generated(), scratch.path(), options, output);
        }
        let input = self.workload.clone().unwrap_or_else(|| scratch.path().join("workload"));
        if self.workload.is_none() {
            generated().write(&input)?;
        }
        let workload = Recording::open(&input, blocks, self.limits)?;
        let results = bench::measure(workload, scratch.path(), options, self.quick)?;
        if output.json {
            return output.json_line(&results);
        }
        // Without changes there is no rate.
        let figures = results.figures.iter().filter(|(_, value)| value.is_finite());
        let rows = figures.map(|(name, value)| {
            [name.replace('_', " "), format!("{value:.*}", if *value < 100.0 { 3 } else { 0 })]
        });
        output.table(rows, [Align::Left, Align::Right])?;
        output.line(format_args!("app hash {}", results.app_hash))
    }
}
