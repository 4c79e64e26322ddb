use std::path::PathBuf;

use anyhow::Result;
use indicatif::HumanBytes;
use memiavl::CloneReport;
use serde::Serialize;

use crate::{
    locate::{self, ReadFlags},
    output::{Output, or_blank},
    terminal::printable,
};

/// Make a writable database of one version, without copying the state
///
/// The clone shares the files of one snapshot with DB by hard links, and gets a copy of the log from
/// there. DB may be in use. Nothing that either database does later affects the other.
///
/// The files are copied if NEW is on another file system, or has another owner. A clone is not
/// verified, and is no backup: see `memiavl restore`.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl clone state.db trial.db
  memiavl clone ~/.mychain ~/.testnet --version 1200")]
pub struct Args {
    /// A memiavl or Cronos database, or a node's home or data directory
    db: PathBuf,
    /// The clone: a missing or empty directory, or a node's home or data directory
    new: PathBuf,
    #[command(flatten)]
    read_flags: ReadFlags,
}

#[derive(Serialize)]
struct Cloned<'a> {
    #[serde(flatten)]
    report: &'a CloneReport,
    db: &'a str,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let (source, new) = (locate::database(&self.db)?, locate::new_database(&self.new)?);
        let report = memiavl::clone(source, &new, self.read_flags.options())?;
        if let Some(from) = report.unverified_from {
            tracing::warn!(
                "versions {from} to {} are unverified: Go's log entries carry no hash; compare the app hash with the chain's",
                report.version
            );
        }
        let copied = (report.copied_bytes > 0).then(|| {
            let why = "hard links need the same file system and the same owner";
            format!("{} ({why})", HumanBytes(report.copied_bytes))
        });
        let db = new.to_string_lossy();
        output.report(
            &Cloned { report: &report, db: &db },
            &[
                ("version", &report.version),
                ("app hash", &report.app_hash),
                ("earliest version", &report.earliest_version),
                ("database", &or_blank((new != self.new).then(|| printable(&db)))),
                ("linked", &HumanBytes(report.linked_bytes)),
                ("copied", &or_blank(copied)),
                ("log", &HumanBytes(report.log_bytes)),
            ],
        )
    }
}
