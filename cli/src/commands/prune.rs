use std::path::PathBuf;

use anyhow::Result;
use indicatif::HumanBytes;
use memiavl::Db;
use serde_json::json;

use crate::{
    locate,
    output::{Output, joined},
    owner, retention,
    settings::Settings,
};

/// Remove the snapshots and log segments that --keep-recent does not keep
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl prune ~/.mychain --keep-recent 0 --dry-run
  memiavl prune state.db")]
pub struct Args {
    /// The database, or a node's home or data directory
    db: PathBuf,
    /// Show what would be removed, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    settings: Settings,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let dir = locate::database(&self.db)?;
        if !self.dry_run {
            owner::check_may_write(&dir)?;
        }
        let mut db = Db::open(&dir, self.settings.options()?.read_only(self.dry_run))?;
        let report = if self.dry_run { db.prune_preview()? } else { db.prune()? };
        let (version, keep_recent) = (db.version(), db.snapshot_manager().config().keep_recent);
        let kept = retention::explain(&db, &dir, &report)?;
        db.close()?;

        let mut fields = json!(report);
        fields["kept"] = json!(kept);
        (fields["version"], fields["dry_run"], fields["keep_recent"]) =
            (version.into(), self.dry_run.into(), keep_recent.into());
        let verb = if self.dry_run { "would drop" } else { "dropped" };
        output.report(
            &fields,
            &[
                ("version", &version),
                ("keep recent", &keep_recent),
                ("oldest kept snapshot", &report.oldest_kept),
                (&format!("{verb} snapshots"), &joined(&report.dropped_snapshots)),
                (&format!("{verb} unneeded stores of"), &joined(&report.trimmed_snapshots)),
                (&format!("{verb} log segments"), &report.dropped_log_segments),
                (&format!("{verb} in all"), &HumanBytes(report.dropped_bytes)),
            ],
        )?;
        retention::print(&kept, output)
    }
}
