use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use memiavl::{BackupStore, Hash, Options, RestoreReport, Version};
use serde::Serialize;

use crate::{
    extensions,
    input::text,
    locate,
    output::{Output, or_blank},
    settings::Settings,
    terminal::printable,
    unpack::{self, UnpackLimits},
};

/// Build a new, verified database from a copy, a tarball, a dump or a backup
///
/// The result holds one full snapshot. With --archive it holds every version that the source has,
/// and keeps all later ones too.
///
/// The source is only read, and may be in use. On failure nothing is left behind, except what was
/// downloaded of a backup: run the command again to resume.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl restore ~/.mychain copy.db --version 1200
  memiavl restore state.db/snapshot-00000000000000002000 copy.db --app-hash 9f86d0...
  memiavl restore data.tar.lz4 ~/.mychain --app-hash 9f86d0...
  memiavl restore s3://my-bucket/mychain copy.db --version 1200
  memiavl restore s3://my-bucket/mychain ~/.mychain --archive

To migrate a node with stock IAVL, use memiavl-import. Or go through a state-sync dump:
  mychaind snapshots export && mychaind snapshots dump 1200 3 -o state.tar.gz
  memiavl restore state.tar.gz ~/.mychain/data/memiavl.db --app-hash 9f86d0...")]
pub struct Args {
    /// A memiavl, Cronos or Sei database; a snapshot-N directory with its bases next to it; a
    /// tarball of a database or a dump of a state-sync snapshot (- for stdin); a chunk directory;
    /// or a URL of backups: s3://, file://, https:// or http://
    source: PathBuf,
    /// The new database: a missing or empty directory, or a node's home or data directory
    db: PathBuf,
    /// Restore this version, or with --archive all up to it [default: the latest]
    #[arg(long, visible_alias = "height", value_name = "N")]
    version: Option<Version>,
    /// Fail unless the state has this app hash
    #[arg(long, value_name = "HASH")]
    app_hash: Option<Hash>,
    /// Restore from this backup at the URL [default: the most recent that has the version]
    #[arg(long, value_name = "ID")]
    backup: Option<String>,
    #[command(flatten)]
    limits: UnpackLimits,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Serialize)]
struct Restored<'a> {
    #[serde(flatten)]
    report: &'a RestoreReport,
    db: &'a str,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let db = locate::new_database(&self.db)?;
        let mut options = self.limits.apply(self.settings.options()?);
        if let Some(version) = self.version {
            options = options.at_version(version);
        }
        let report = self.restore(&db, options.clone())?;
        super::verify::warn_of_unverified(report.unverified_from, report.version);

        let extensions =
            report.extensions.as_ref().map(|it| extensions::describe(it, &db, options));
        output.report(
            &Restored { report: &report, db: &db.to_string_lossy() },
            &[
                ("version", &report.version),
                ("app hash", &report.app_hash),
                ("database", &or_blank((db != self.db).then(|| printable(&db.to_string_lossy())))),
                ("extensions", &or_blank(extensions)),
            ],
        )
    }

    fn restore(&self, db: &Path, options: Options) -> Result<RestoreReport> {
        if let Some(url) = self.source.to_str().filter(|source| source.contains("://")) {
            let backups = BackupStore::open(url)?;
            return Ok(backups.restore(self.backup.as_deref(), db, self.app_hash, options)?);
        }
        if self.backup.is_some() {
            bail!("--backup needs a URL of backups as the source");
        }
        let Some(packed) = unpack::open(&self.source)? else {
            let source = locate::database_or_snapshot(&self.source)?;
            return Ok(memiavl::restore(source, db, self.app_hash, options)?);
        };
        let report = (packed.restore(db, self.app_hash, options))
            .with_context(|| format!("cannot restore from {}", text::name(&self.source)))?;
        if self.app_hash.is_none() {
            tracing::warn!("{}", unpack::UNCONFIRMED);
        }
        Ok(report)
    }
}
