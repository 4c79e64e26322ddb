use std::path::PathBuf;

use anyhow::Result;
use memiavl::{Hash, Options, Version};

use crate::{locate, output::Output, settings::Settings};

/// Build a new, verified database that holds one full snapshot
///
/// The source is only read, and may be in use. On failure nothing is left behind.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl restore ~/.mychain copy.db --version 1200
  memiavl restore state.db/snapshot-00000000000000002000 copy.db --app-hash 9f86d0...")]
pub struct Args {
    /// A database (ours, Cronos's or Sei's), or one snapshot-N directory beside its bases
    source: PathBuf,
    /// The new database: a missing or empty directory
    db: PathBuf,
    /// Restore this version [default: the latest]
    #[arg(long, value_name = "N")]
    version: Option<Version>,
    /// Fail unless the state has this app hash
    #[arg(long, value_name = "HASH")]
    app_hash: Option<Hash>,
    #[command(flatten)]
    settings: Settings,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let options = self.version.into_iter().fold(self.settings.options()?, Options::at_version);
        let report = memiavl::restore(
            locate::database_or_snapshot(&self.source)?,
            &self.db,
            self.app_hash,
            options,
        )?;
        super::verify::warn_of_unverified(report.unverified_from, report.version);
        output.report(&report, &[("version", &report.version), ("app hash", &report.app_hash)])
    }
}
