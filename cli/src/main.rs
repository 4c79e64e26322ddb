//! The `memiavl` command.

mod bench;
mod block_time;
mod bytes;
mod commands;
mod dump_file;
mod extensions;
mod home;
mod input;
mod locate;
mod output;
mod owner;
mod progress;
mod pruning;
#[cfg(test)]
mod released_flags;
mod retention;
mod settings;
mod signals;
mod terminal;
mod unpack;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{ArgAction, CommandFactory, Parser};
use tracing::Level;

use crate::{
    commands::Command,
    output::{AnswerIsNo, Output, TRY_REPAIR},
    terminal::printable_lines,
};

const EXAMPLES: &str = "\
Examples:
  memiavl apply state.db blocks.jsonl     commit blocks
  memiavl snapshot state.db               write a snapshot
  memiavl info ~/.mychain                 show versions, stores and snapshots
  memiavl verify state.db                 recompute every hash
  memiavl restore state.db copy.db        build a new, verified database

Exit status: 0 success; 1 the answer is no (key absent, check failed, states differ); 2 other errors.";

/// A Merkle state store for blockchains: IAVL trees with incremental snapshots.
#[derive(Parser)]
#[command(name = "memiavl", version, after_help = EXAMPLES, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print the result as JSON
    #[arg(long, global = true, help_heading = "Output")]
    json: bool,
    /// Log snapshots and pruning to stderr; use it twice for more detail
    #[arg(short, long, global = true, action = ArgAction::Count, help_heading = "Output")]
    verbose: u8,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let level =
        [Level::WARN, Level::INFO].get(usize::from(cli.verbose)).copied().unwrap_or(Level::DEBUG);
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .without_time()
        .with_writer(|| progress::StderrAboveBar)
        .init();

    let mut output = Output::new(cli.json);
    let result = cli.command.run(Cli::command, &mut output);
    progress::clear();
    let flushed = output.flush();
    let Err(error) = result.and(flushed.map_err(Into::into)) else { return ExitCode::SUCCESS };
    if output.is_closed_pipe(&error) {
        return ExitCode::SUCCESS;
    }
    let is_no = error.is::<AnswerIsNo>()
        || matches!(error.downcast_ref(), Some(memiavl::Error::AppHashMismatch { .. }));
    let mut message = printable_lines(&format!("{error:#}"));
    let is_damage =
        matches!(error.downcast_ref(), Some(memiavl::Error::Corrupt { path, .. }) if path.exists());
    if is_damage && !message.contains("repair") && !message.contains("`memiavl") {
        message = format!("{message}; {TRY_REPAIR}");
    }
    // With stderr closed there is nobody to tell.
    let _ = writeln!(io::stderr(), "{}{message}", if is_no { "" } else { "error: " });
    ExitCode::from(if is_no { 1 } else { 2 })
}
