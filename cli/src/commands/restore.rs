use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use memiavl::{
    BackupStore, Hash, Options, RestoreReport, Version,
    state_sync::{self, Source},
};

use crate::{
    input::text,
    locate,
    output::{Output, or_blank},
    settings::Settings,
};

/// Build a new, verified database that holds one full snapshot
///
/// The source is only read, and may be in use. On failure nothing is left behind, except what was
/// downloaded of a backup: run the command again to resume.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl restore ~/.mychain copy.db --version 1200
  memiavl restore state.db/snapshot-00000000000000002000 copy.db --app-hash 9f86d0...
  memiavl restore s3://my-bucket/mychain copy.db --version 1200

To migrate a node with stock IAVL:
  mychaind snapshots export && mychaind snapshots dump 1200 3 -o state.tar.gz
  memiavl restore state.tar.gz ~/.mychain/data/memiavl.db --app-hash 9f86d0...")]
pub struct Args {
    /// A memiavl, Cronos or Sei database; a snapshot-N directory with its bases next to it; a
    /// state-sync archive (- for stdin) or chunk directory; or a file:// or s3:// URL of backups
    source: PathBuf,
    /// The new database: a missing or empty directory
    db: PathBuf,
    /// Restore this version [default: the latest]
    #[arg(long, value_name = "N")]
    version: Option<Version>,
    /// Fail unless the state has this app hash
    #[arg(long, value_name = "HASH")]
    app_hash: Option<Hash>,
    /// Restore from this backup at the URL [default: the most recent that has the version]
    #[arg(long, value_name = "ID")]
    backup: Option<String>,
    /// Refuse an archive or a backup that expands more than N times, checked after the first 128
    /// MiB; 0 for no limit [default: 200]
    #[arg(long, value_name = "N")]
    max_decompression_ratio: Option<u64>,
    #[command(flatten)]
    settings: Settings,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        locate::check_new(&self.db)?;
        let mut options = self.settings.options()?;
        if let Some(version) = self.version {
            options = options.at_version(version);
        }
        if let Some(ratio) = self.max_decompression_ratio {
            options = options.max_decompression_ratio(ratio);
        }
        if let Some(url) = self.source.to_str().filter(|source| source.contains("://")) {
            let backups = BackupStore::open(url)?;
            let report =
                backups.restore(self.backup.as_deref(), &self.db, self.app_hash, options)?;
            return show(&report, output);
        }
        if self.backup.is_some() {
            bail!("--backup needs a file:// or s3:// URL as the source");
        }
        if self.source == Path::new("-") {
            if io::stdin().is_terminal() {
                bail!("stdin is a terminal; pipe an archive into it, or name a file");
            }
            return self.import(Source::from_archive(io::stdin().lock()), options, output);
        }
        if Source::is_at(&self.source) {
            return self.import(Source::open(&self.source)?, options, output);
        }
        let report = memiavl::restore(
            locate::database_or_snapshot(&self.source)?,
            &self.db,
            self.app_hash,
            options,
        )?;
        show(&report, output)
    }

    fn import(&self, source: Source<'_>, options: Options, output: &mut Output) -> Result<()> {
        let imported = state_sync::import(source, &self.db, self.app_hash, options);
        let report = imported
            .with_context(|| format!("cannot restore from {}", text::name(&self.source)))?;
        if self.app_hash.is_none() {
            tracing::warn!(
                "a state-sync snapshot carries no app hash; compare this one with the chain's, or pass --app-hash"
            );
        }
        show(&report, output)
    }
}

fn show(report: &RestoreReport, output: &mut Output) -> Result<()> {
    super::verify::warn_of_unverified(report.unverified_from, report.version);
    let extensions = report.extensions.as_ref().map(|saved| {
        format!("{:?} saved in {}; the node needs them too", saved.names, saved.file.display())
    });
    output.report(
        report,
        &[
            ("version", &report.version),
            ("app hash", &report.app_hash),
            ("extensions", &or_blank(extensions)),
        ],
    )
}
