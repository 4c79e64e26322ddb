use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use indicatif::HumanBytes;
use memiavl::{Db, Version};
use serde_json::json;

use crate::{home, locate, output::Output, owner, progress, pruning};

/// Stop being an archive, and permanently delete the old history
///
/// It keeps what the node's app.toml says, by `pruning` or by a keep setting under [memiavl]. So
/// remove `archive = true` and `pruning = "nothing"` there first. A database that is no node's keeps
/// what it remembers for keep-recent and keep-versions.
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
    /// The node's app.toml [default: the one in the home that has the database]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let dir = locate::database(&self.db)?;
        if !self.dry_run {
            owner::check_may_write(&dir)?;
        }
        let mut options = progress::options().inherit_settings(true).recent_versions(0);
        if let Some(app_toml) = self.config.or_else(|| home::app_toml_beside(&dir)) {
            options = pruning::of_node(options, &app_toml)?.with_context(|| {
                format!(
                    "{} keeps every version, by `archive = true` or `pruning = \"nothing\"`; change that first; nothing was changed",
                    app_toml.display()
                )
            })?;
        } else if home::is_among_node_data(&dir) {
            // As where `data` is a link, and the command runs inside it.
            bail!(
                "{} lies among a node's data, and its app.toml was not found; give the node's home, or --config; nothing was changed",
                dir.display()
            );
        }
        let mut db = Db::open(&dir, options.read_only(self.dry_run).defer_replay(true))?;
        progress::clear();
        let Some(archive) = db.history_info()?.archive else {
            bail!("{} is not an archive; nothing was changed", dir.display());
        };
        let (before, preview) = (db.earliest_version()?, db.leave_archive_preview()?);
        let mut earliest = preview.earliest_version;
        if !self.dry_run {
            db.leave_archive()?;
            db.prune()?;
            earliest = db.earliest_version()?;
        }
        db.close()?;
        let lost = archive.lost_versions.iter().filter(|&&(_, last)| last < earliest);
        let lost: Version = lost.map(|(first, last)| last - first + 1).sum();
        let deleted = if self.dry_run { "would delete" } else { "deleted" };
        let versions =
            if before < earliest { format!("{before} to {}", earliest - 1) } else { "none".into() };
        output.report(
            &json!({
                "earliest_version": earliest,
                "dropped_versions": earliest.saturating_sub(before + lost),
                "dropped_checkpoints": preview.dropped_checkpoints,
                "dropped_log_bytes": preview.dropped_log_bytes,
                "dry_run": self.dry_run,
            }),
            &[
                ("earliest version", &earliest),
                (&format!("{deleted} versions"), &versions),
                (&format!("{deleted} checkpoints"), &preview.dropped_checkpoints.len()),
                (&format!("{deleted} compressed log"), &HumanBytes(preview.dropped_log_bytes)),
            ],
        )
    }
}
