use std::time::Duration;

use anyhow::Result;
use indicatif::HumanBytes;
use memiavl::{BackupStore, Expiry};
use serde_json::json;

use crate::{
    output::{Output, joined},
    signals::until_signal,
};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// Remove old backups, and the objects that no other backup needs
///
/// The backups of each database are counted separately. The last backup of a database is removed
/// only if you name it with --backup.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl expire s3://my-bucket/mychain --keep-last 7 --dry-run
  memiavl expire file:///mnt/backups/mychain --keep-days 30
  memiavl expire s3://my-bucket/mychain --backup 12-9f86d081")]
pub struct Args {
    /// Where the backups are: file:///path or s3://bucket/prefix
    url: String,
    #[command(flatten)]
    rule: Rule,
    /// Show what would be removed, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Rule {
    /// Keep the N most recent backups
    #[arg(long, value_name = "N")]
    keep_last: Option<usize>,
    /// Keep the backups of the last N days
    #[arg(long, value_name = "N")]
    keep_days: Option<u32>,
    /// Remove this backup, as `memiavl backups` names it; may be repeated
    #[arg(long, value_name = "ID")]
    backup: Vec<String>,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let expiry = match self.rule {
            Rule { keep_last: Some(count), .. } => Expiry::KeepLast(count),
            Rule { keep_days: Some(days), .. } => Expiry::KeepWithin(DAY * days),
            Rule { backup, .. } => Expiry::Backups(backup),
        };
        let store = BackupStore::open(&self.url)?;
        let report = match self.dry_run {
            true => store.expire_preview(&expiry)?,
            false => until_signal(store, |store| Ok(store.expire(&expiry)?))?,
        };

        let mut fields = json!(report);
        fields["dry_run"] = self.dry_run.into();
        let verb = if self.dry_run { "would drop" } else { "dropped" };
        output.report(
            &fields,
            &[
                ("kept backups", &report.kept.len()),
                (&format!("{verb} backups"), &joined(&report.expired)),
                (&format!("{verb} objects"), &report.dropped_objects),
                (&format!("{verb} in all"), &HumanBytes(report.dropped_bytes)),
            ],
        )
    }
}
