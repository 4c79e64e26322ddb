use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;

use crate::{
    locate,
    output::{Output, joined},
    owner,
    settings::Settings,
    terminal::printable_lines,
};

/// Rebuild damaged files, or return to the last good version if that is not possible
///
/// Every file that it removes is kept in a damaged-K directory inside the database.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl repair ~/.mychain --dry-run
  memiavl repair ~/.mychain")]
pub struct Args {
    /// The database, or a node's home or data directory
    db: PathBuf,
    /// Show what would be rebuilt and removed, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    settings: Settings,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let (dir, options) = (locate::database(&self.db)?, self.settings.options()?);
        if !self.dry_run {
            owner::check_may_write(&dir)?;
        }
        let report = match self.dry_run {
            true => memiavl::repair_preview(&dir, options),
            false => memiavl::repair(&dir, options),
        };
        let report = report.context("cannot repair")?;
        super::verify::warn_of_unverified(report.unverified_from, report.version);

        let kept_in = report.kept_in.as_ref().map(|path| printable_lines(&path.to_string_lossy()));
        let mut fields = json!(report);
        fields["dry_run"] = self.dry_run.into();
        let (rebuilt, dropped, kept) = match self.dry_run {
            true => ("would rebuild", "would drop", "would keep them in"),
            false => ("rebuilt", "dropped", "kept them in"),
        };
        let blocks = match report.dropped_blocks {
            0 => "none".into(),
            count => format!("{} to {}", report.version + 1, report.version + count),
        };
        let history = report.dropped_log_through.map(|version| format!("through {version}"));
        let files = Vec::from_iter(report.rebuilt.iter().map(|path| path.display()));
        let lost =
            report.lost_blocks.iter().map(|(first, last)| format!("blocks {first} to {last}"));
        output.report(
            &fields,
            &[
                ("version", &report.version),
                ("app hash", &report.app_hash),
                (rebuilt, &joined(&files)),
                (&format!("{dropped} blocks"), &blocks),
                (&format!("{dropped} snapshots"), &joined(&report.dropped_snapshots)),
                (&format!("{dropped} old log"), &history.as_deref().unwrap_or("none")),
                ("lost from the archive", &joined(lost)),
                (kept, &kept_in.as_deref().unwrap_or("-")),
            ],
        )?;
        if !output.json {
            for problem in &report.problems {
                output.line(format_args!("found: {}", printable_lines(&problem.message)))?;
            }
        }
        Ok(())
    }
}
