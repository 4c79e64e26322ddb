use std::{io::Write, path::PathBuf};

use anyhow::Result;
use indicatif::HumanBytes;
use memiavl::{BackupOptions, BackupStore, Publisher};

use crate::{
    locate::{self, ReadFlags},
    output::{Output, or_blank},
    progress,
    signals::until_signal,
};

/// Copy a database to a directory or to S3, sending only what is new
///
/// The database is only read, and may be in use. An interrupted backup does not affect earlier
/// backups. Run it again to resume. The backup of an archive node holds all of its history, which
/// `restore --archive` brings back.
///
/// With --follow it goes on, and publishes each new block. A web server can then serve the result
/// to `pull` and `restore`.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl backup ~/.mychain file:///mnt/backups/mychain
  memiavl backup state.db s3://my-bucket/mychain --newest-only
  memiavl backup ~/.mychain s3://my-bucket/mychain --follow
  AWS_ENDPOINT_URL=http://localhost:9000 memiavl backup state.db s3://my-bucket/mychain

S3 takes its settings from the environment: AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY,
AWS_SESSION_TOKEN, AWS_REGION and AWS_ENDPOINT_URL. See also: backups, expire, restore, pull.")]
pub struct Args {
    /// The database, or a node's home or data directory
    db: PathBuf,
    /// Where the backups are: file:///path or s3://bucket/prefix
    url: String,
    /// Leave out the versions before the newest snapshot
    #[arg(long)]
    newest_only: bool,
    /// Read all of the database and the objects that are reused, and replace the damaged objects
    #[arg(long)]
    verify: bool,
    /// Keep the backup current until a signal comes, and print each version that is published
    #[arg(long, conflicts_with = "version")]
    follow: bool,
    #[command(flatten)]
    read_flags: ReadFlags,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let (store, db) = (BackupStore::open(&self.url)?, locate::database(&self.db)?);
        let backup = BackupOptions::default().newest_only(self.newest_only).verify(self.verify);
        let options = self.read_flags.options();
        if self.follow {
            return until_signal(store, |store| {
                follow(store.publisher(db, backup, options)?, output)
            });
        }
        let report = until_signal(store, |store| Ok(store.backup(db, backup, options)?))?;
        let repaired = Some(report.repaired_objects).filter(|&count| count > 0);
        output.report(
            &report,
            &[
                ("backup", &report.id),
                ("version", &report.version),
                ("earliest version", &report.earliest_version),
                ("app hash", &or_blank(report.app_hash)),
                ("uploaded", &HumanBytes(report.uploaded_bytes)),
                ("uploaded objects", &report.uploaded_objects),
                ("reused objects", &report.reused_objects),
                ("repaired objects", &or_blank(repaired)),
            ],
        )
    }
}

fn follow(mut publisher: Publisher, output: &mut Output) -> Result<()> {
    loop {
        let published = publisher.publish_next()?;
        progress::clear();
        match output.json {
            true => output.json_line(&published)?,
            false => output.line(format!(
                "published version {} in backup {}",
                published.version, published.id
            ))?,
        }
        output.flush()?;
    }
}
