use std::path::PathBuf;

use anyhow::{Result, bail};
use memiavl::{Hash, Version};
use serde_json::json;

use crate::{
    locate::{self, ReadFlags},
    output::{AnswerIsNo, Output, TRY_REPAIR, or_blank},
    terminal::printable,
};

/// Recompute every hash from the stored bytes, and check structure, checksums and log
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl verify ~/.mychain
  memiavl verify state.db/current --app-hash 9f86d0...")]
pub struct Args {
    /// A database, a node's home or data directory, or one snapshot-N directory
    path: PathBuf,
    /// Fail unless the state has this app hash
    #[arg(long, value_name = "HASH")]
    app_hash: Option<Hash>,
    #[command(flatten)]
    read_flags: ReadFlags,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let mut report =
            memiavl::verify(locate::database_or_snapshot(&self.path)?, self.read_flags.options())?;
        if let Some(expected) = self.app_hash {
            report.check_app_hash(expected);
        }
        for warning in &report.warnings {
            tracing::warn!("{warning}");
        }
        warn_of_unverified(report.unverified_from, report.version.unwrap_or(0));

        let mut fields = json!(report);
        fields["ok"] = report.is_ok().into();
        let verdict = if report.is_ok() { "ok" } else { "FAILED" };
        output.report(
            &fields,
            &[
                ("result", &verdict),
                ("version", &or_blank(report.version)),
                ("app hash", &or_blank(report.app_hash)),
            ],
        )?;
        if !output.json {
            for problem in &report.problems {
                output.line(format_args!("problem: {}", printable(&problem.to_string())))?;
            }
        }
        let is_damaged = report.problems.iter().any(|problem| problem.file.is_some());
        let advice = if is_damaged { format!("; {TRY_REPAIR}") } else { String::new() };
        match report.problems.len() {
            0 => Ok(()),
            1 => bail!(AnswerIsNo(format!("found 1 problem{advice}"))),
            count => bail!(AnswerIsNo(format!("found {count} problems{advice}"))),
        }
    }
}

pub fn warn_of_unverified(from: Option<Version>, to: Version) {
    if let Some(from) = from {
        tracing::warn!(
            "versions {from} to {to} are unverified: Go's log entries carry no hash; pass the chain's --app-hash to check them"
        );
    }
}
