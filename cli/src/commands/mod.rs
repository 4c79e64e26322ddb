//! One file for each command.

use anyhow::Result;

use crate::output::Output;

mod apply;
mod backup;
mod backups;
mod bench;
mod changes;
mod clone;
mod completions;
mod diff;
mod expire;
mod export;
mod get;
mod history;
mod info;
mod leave_archive;
mod prove;
mod prune;
mod pull;
mod repair;
mod restore;
mod rollback;
mod scan;
mod snapshot;
mod usage;
mod verify;
mod verify_proof;

#[derive(clap::Subcommand)]
pub enum Command {
    Apply(apply::Args),
    Snapshot(snapshot::Args),
    Restore(restore::Args),
    Clone(clone::Args),
    Verify(verify::Args),
    Info(info::Args),
    Usage(usage::Args),
    Get(get::Args),
    Scan(scan::Args),
    History(history::Args),
    Prove(prove::Args),
    VerifyProof(verify_proof::Args),
    Export(export::Args),
    Changes(changes::Args),
    Diff(diff::Args),
    Rollback(rollback::Args),
    Prune(prune::Args),
    LeaveArchive(leave_archive::Args),
    Repair(repair::Args),
    Backup(backup::Args),
    Backups(backups::Args),
    Expire(expire::Args),
    Pull(pull::Args),
    Bench(bench::Args),
    Completions(completions::Args),
}

impl Command {
    /// `cli` describes the whole command line, for completions.
    pub fn run(self, cli: fn() -> clap::Command, output: &mut Output) -> Result<()> {
        match self {
            Self::Apply(args) => args.run(output),
            Self::Snapshot(args) => args.run(output),
            Self::Restore(args) => args.run(output),
            Self::Clone(args) => args.run(output),
            Self::Verify(args) => args.run(output),
            Self::Info(args) => args.run(output),
            Self::Usage(args) => args.run(output),
            Self::Get(args) => args.run(output),
            Self::Scan(args) => args.run(output),
            Self::History(args) => args.run(output),
            Self::Prove(args) => args.run(output),
            Self::VerifyProof(args) => args.run(output),
            Self::Export(args) => args.run(output),
            Self::Changes(args) => args.run(output),
            Self::Diff(args) => args.run(output),
            Self::Rollback(args) => args.run(output),
            Self::Prune(args) => args.run(output),
            Self::LeaveArchive(args) => args.run(output),
            Self::Repair(args) => args.run(output),
            Self::Backup(args) => args.run(output),
            Self::Backups(args) => args.run(output),
            Self::Expire(args) => args.run(output),
            Self::Pull(args) => args.run(output),
            Self::Bench(args) => args.run(output),
            Self::Completions(args) => args.run(cli(), output),
        }
    }
}
