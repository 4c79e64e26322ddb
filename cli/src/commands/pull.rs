use std::{io::Write, path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use indicatif::HumanBytes;
use memiavl::{BackupStore, Hash, Options, PullOptions, PullReport, Puller, Version};

use crate::{
    locate,
    output::{Output, or_blank},
    owner, progress,
    settings::Settings,
    signals::until_signal,
};

/// Move a database forward from a backup or a mirror of one
///
/// It takes the missing blocks, or a snapshot if that costs less, and computes every hash again. The
/// node must be stopped. An interrupted pull keeps what it has done, so run it again to resume.
///
/// A mirror can send a false chain whose hashes fit together. Only --app-hash tells that, and
/// only for the version that it names.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl pull https://state.example.org/mychain ~/.mychain --version 1200 --app-hash 9f86d0...
  memiavl pull s3://my-bucket/mychain replica.db --follow

`restore` makes the first copy, from the same URLs. See also: backup --follow.")]
pub struct Args {
    /// Where the backups are: https://host/path, http://, s3://bucket/prefix or file:///path
    url: String,
    /// The database, or a node's home or data directory
    db: PathBuf,
    /// Stop at this version [default: the latest]
    #[arg(long, visible_alias = "height", value_name = "N")]
    version: Option<Version>,
    /// Change nothing unless that version has this app hash
    #[arg(long, value_name = "HASH")]
    app_hash: Option<Hash>,
    /// Wait for new blocks, and print each version that is reached
    #[arg(long)]
    follow: bool,
    /// Roll the database back if it has diverged from the mirror, or the publisher rolls back
    #[arg(long)]
    rewind: bool,
    /// Never take a snapshot in the place of blocks, which deletes the database's older versions
    #[arg(long)]
    blocks_only: bool,
    /// With --follow, ask the mirror for news every so many milliseconds [default: 250]
    #[arg(long, value_name = "MS", requires = "follow", value_parser = clap::value_parser!(u64).range(1..))]
    interval: Option<u64>,
    /// Refuse a download that expands more than N times, checked after its first 128 MiB; 0 for no
    /// limit [default: 200]
    #[arg(long, value_name = "N")]
    max_decompression_ratio: Option<u64>,
    #[command(flatten)]
    settings: Settings,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let store = BackupStore::open(&self.url)?;
        if !self.db.exists() {
            bail!("{} does not exist; `memiavl restore` makes the first copy", self.db.display());
        }
        let db = locate::database(&self.db)?;
        owner::check_may_write(&db)?;
        let options = self.version.into_iter().fold(self.settings.options()?, Options::at_version);
        let options = self
            .max_decompression_ratio
            .into_iter()
            .fold(options, Options::max_decompression_ratio);
        let pull = PullOptions::default()
            .app_hash(self.app_hash)
            .rewind(self.rewind)
            .blocks_only(self.blocks_only);
        let pull =
            self.interval.map(Duration::from_millis).into_iter().fold(pull, PullOptions::interval);
        if self.follow {
            return until_signal(store, |store| follow(store.puller(db, pull, options)?, output));
        }
        let report = until_signal(store, |store| Ok(store.pull(db, pull, options)?))?;
        super::verify::warn_of_unverified(report.unverified_from, report.version);
        output.report(
            &report,
            &[
                ("version", &report.version),
                ("app hash", &report.app_hash),
                ("previous version", &report.previous_version),
                ("rolled back to", &or_blank(report.rolled_back_to)),
                ("earliest version now", &or_blank(report.snapshot)),
                ("downloaded", &HumanBytes(report.downloaded_bytes)),
            ],
        )
    }
}

fn follow(mut puller: Puller, output: &mut Output) -> Result<()> {
    let mut is_warned = false;
    while let Some(report) = puller.pull_next()? {
        progress::clear();
        let PullReport { version, app_hash, unverified_from, .. } = report;
        if unverified_from.is_some() && !std::mem::replace(&mut is_warned, true) {
            super::verify::warn_of_unverified(unverified_from, version);
        }
        match output.json {
            true => output.json_line(&report)?,
            false => output.line(format!("version {version}, app hash {app_hash}"))?,
        }
        output.flush()?;
    }
    Ok(puller.close()?)
}
