use std::path::PathBuf;

use anyhow::Result;
use indicatif::HumanBytes;
use memiavl::{BackupOptions, BackupStore};

use crate::{
    locate::{self, ReadFlags},
    output::{Output, or_blank},
};

/// Copy a database to a directory or to S3, sending only what is new
///
/// The database is only read, and may be in use. An interrupted backup does not affect earlier
/// backups. Run it again to resume.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl backup ~/.mychain file:///mnt/backups/mychain
  memiavl backup state.db s3://my-bucket/mychain --newest-only
  AWS_ENDPOINT_URL=http://localhost:9000 memiavl backup state.db s3://my-bucket/mychain

S3 takes its settings from the environment: AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY,
AWS_SESSION_TOKEN, AWS_REGION and AWS_ENDPOINT_URL. See also: backups, expire, restore.")]
pub struct Args {
    /// The database, or a node's home or data directory
    db: PathBuf,
    /// Where the backups are: file:///path or s3://bucket/prefix
    url: String,
    /// Leave out the versions before the newest snapshot
    #[arg(long)]
    newest_only: bool,
    /// Read back the objects that are reused, and replace the damaged ones
    #[arg(long)]
    verify: bool,
    #[command(flatten)]
    read_flags: ReadFlags,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let report = BackupStore::open(&self.url)?.backup(
            locate::database(&self.db)?,
            BackupOptions::default().newest_only(self.newest_only).verify(self.verify),
            self.read_flags.options(),
        )?;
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
