use std::path::PathBuf;

use anyhow::{Result, bail};
use indicatif::HumanBytes;
use memiavl::Db;
use serde_json::json;

use crate::{locate, output::Output, owner, progress};

/// Stop being an archive, and permanently delete the old history
///
/// The database then keeps only what keep-recent and keep-versions say. Remove `archive = true` and
/// `pruning = "nothing"` from the node's settings too, or it begins a new archive.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl leave-archive ~/.mychain --dry-run
  memiavl leave-archive ~/.mychain")]
pub struct Args {
    /// The database, or a node's home or data directory
    db: PathBuf,
    /// Show what would be deleted, and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let dir = locate::database(&self.db)?;
        if !self.dry_run {
            owner::check_may_write(&dir)?;
        }
        let options = progress::options().inherit_settings(true).recent_versions(0);
        let mut db = Db::open(&dir, options.read_only(self.dry_run).defer_replay(true))?;
        progress::clear();
        let Some(archive) = db.history_info()?.archive else {
            bail!("{} is not an archive; nothing was changed", dir.display());
        };
        let (before, earliest) = (db.earliest_version()?, db.prune_preview()?.oldest_kept);
        // The settings may keep snapshots whose log is compressed already, or lost.
        let snapshots = db.snapshot_manager().snapshots()?.into_iter().map(|it| it.version);
        let continued = snapshots.filter(|&it| it >= archive.compressed_through).min();
        let mut earliest = earliest.max(before).max(continued.unwrap_or(0));
        if !self.dry_run {
            db.leave_archive()?;
            db.prune()?;
            earliest = db.earliest_version()?;
        }
        let (checkpoints, _) =
            archive.checkpoints.split_at(archive.checkpoints.partition_point(|&it| it < earliest));
        db.close()?;
        let deleted = if self.dry_run { "would delete" } else { "deleted" };
        let versions =
            if before < earliest { format!("{before} to {}", earliest - 1) } else { "none".into() };
        output.report(
            &json!({
                "earliest_version": earliest,
                "dropped_versions": earliest - before,
                "dropped_checkpoints": checkpoints,
                "dropped_log_bytes": archive.log_bytes,
                "dry_run": self.dry_run,
            }),
            &[
                ("earliest version", &earliest),
                (&format!("{deleted} versions"), &versions),
                (&format!("{deleted} checkpoints"), &checkpoints.len()),
                (&format!("{deleted} compressed log"), &HumanBytes(archive.log_bytes)),
            ],
        )
    }
}
