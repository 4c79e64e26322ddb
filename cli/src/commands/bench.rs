use std::path::PathBuf;

use anyhow::{Context, Result};
use memiavl::{Options, SyncMode};

use crate::{
    bench::{self, Shape, Workload},
    output::{Align, Output},
};

/// Measure this machine on a generated workload
///
/// Version 1 loads the keys. After a full snapshot and a reopen, each block updates, deletes and
/// inserts keys. Reading the input is not timed.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl bench
  memiavl bench --keys 10000000 --blocks 200 --dir /mnt/data
  memiavl bench --shape quiet --soak --blocks 20000")]
pub struct Args {
    /// What keys, values and blocks look like
    #[arg(long, value_enum, default_value_t = Shape::Standard)]
    shape: Shape,
    /// The number of keys in version 1
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1000..))]
    keys: u32,
    /// The number of blocks after version 1
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u32).range(1..))]
    blocks: u32,
    /// Where to put the temporary files [default: the system's temporary directory]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Only write the workload here, as an iavl-bench directory
    #[arg(long, value_name = "DIR", conflicts_with_all = ["workload", "soak"])]
    write_workload: Option<PathBuf>,
    /// Run this iavl-bench directory, up to --blocks, instead of generating one
    #[arg(long, value_name = "DIR", conflicts_with_all = ["shape", "keys", "soak"])]
    workload: Option<PathBuf>,
    /// Stop after the blocks, without the slower snapshot measurements
    #[arg(long)]
    quick: bool,
    /// Run with default settings, and report memory, disk and file descriptors instead of speed
    #[arg(long)]
    soak: bool,
    /// When to sync the log; Go MemIAVL never does
    #[arg(long, value_name = "every-commit|background|manual", default_value_t = SyncMode::Manual)]
    sync: SyncMode,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let generated = || Workload::new(self.shape, self.keys, self.blocks);
        if let Some(dir) = &self.write_workload {
            return generated()
                .write(dir)
                .with_context(|| format!("cannot write {}", dir.display()));
        }
        let scratch = tempfile::tempdir_in(self.dir.clone().unwrap_or_else(std::env::temp_dir))?;
        let options = Options::default().create_if_missing(true).sync(self.sync);
        if self.soak {
            return bench::soak(generated(), &scratch.path().join("db"), options, output);
        }
        let workload = self.workload.clone().unwrap_or_else(|| scratch.path().join("workload"));
        if self.workload.is_none() {
            generated().write(&workload)?;
        }
        let results = bench::measure(&workload, self.blocks, scratch.path(), options, self.quick)?;
        if output.json {
            return output.json_line(&results);
        }
        let rows = results.figures.iter().map(|(name, value)| {
            [name.replace('_', " "), format!("{value:.*}", if *value < 100.0 { 3 } else { 0 })]
        });
        output.table(rows, [Align::Left, Align::Right])?;
        output.line(format_args!("app hash {}", results.app_hash))
    }
}
