//! One file for each command.

use anyhow::Result;

use crate::output::Output;

mod apply;
mod bench;
mod changes;
mod completions;
mod get;
mod info;
mod prune;
mod restore;
mod resume;
mod rollback;
mod scan;
mod snapshot;
mod verify;

#[derive(clap::Subcommand)]
pub enum Command {
    Apply(apply::Args),
    Snapshot(snapshot::Args),
    Restore(restore::Args),
    Verify(verify::Args),
    Info(info::Args),
    Get(get::Args),
    Scan(scan::Args),
    Changes(changes::Args),
    Rollback(rollback::Args),
    Prune(prune::Args),
    Bench(bench::Args),
    Completions(completions::Args),
}

impl Command {
    pub fn run(self, output: &mut Output) -> Result<()> {
        match self {
            Self::Apply(args) => args.run(output),
            Self::Snapshot(args) => args.run(output),
            Self::Restore(args) => args.run(output),
            Self::Verify(args) => args.run(output),
            Self::Info(args) => args.run(output),
            Self::Get(args) => args.run(output),
            Self::Scan(args) => args.run(output),
            Self::Changes(args) => args.run(output),
            Self::Rollback(args) => args.run(output),
            Self::Prune(args) => args.run(output),
            Self::Bench(args) => args.run(output),
            Self::Completions(args) => args.run(output),
        }
    }
}
