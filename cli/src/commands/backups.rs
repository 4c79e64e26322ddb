use anyhow::Result;
use chrono::DateTime;
use indicatif::HumanBytes;
use memiavl::{BackupInfo, BackupStore};
use serde_json::json;

use crate::{
    output::{Align, Output, or_blank, ranges},
    terminal::printable_lines,
};

/// List the backups at a URL, oldest first
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl backups s3://my-bucket/mychain
  memiavl backups file:///mnt/backups/mychain --json

Backups share objects, so their sizes add up to more than is stored.")]
pub struct Args {
    /// Where the backups are: file:///path or s3://bucket/prefix
    url: String,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let backups = BackupStore::open(&self.url)?.list()?;
        if output.json {
            return output.json_line(&json!({ "backups": backups }));
        }
        if backups.is_empty() {
            return output.line(format_args!("there are no backups at {}", self.url));
        }
        let heading = ["backup", "made", "versions", "branch", "size", "source"].map(String::from);
        let (left, right) = (Align::Left, Align::Right);
        let rows = std::iter::once(heading).chain(backups.iter().map(row));
        output.table(rows, [left, left, left, right, right, left])
    }
}

fn row(backup: &BackupInfo) -> [String; 6] {
    if let Some(problem) = &backup.problem {
        return [&backup.id, "?", "?", "?", "?", problem].map(printable_lines);
    }
    let made = i64::try_from(backup.created).ok().and_then(|at| DateTime::from_timestamp(at, 0));
    [
        backup.id.clone(),
        or_blank(made),
        match (ranges([&(backup.earliest_version, backup.version)]), &backup.lost_versions[..]) {
            (all, []) => all,
            (all, lost) => format!("{all}, without {}", ranges(lost)),
        },
        backup.branch.to_string(),
        HumanBytes(backup.stored_bytes).to_string(),
        printable_lines(&backup.source),
    ]
}
