use std::path::PathBuf;

use anyhow::Result;
use indicatif::HumanBytes;
use memiavl::{Db, HealthProblem, SnapshotKind};
use serde_json::json;

use crate::{
    locate,
    output::{Output, or_blank},
    owner, retention,
    settings::{Settings, finish_history, warn_of_unknown_trees},
};

/// Write a snapshot of the latest version
///
/// Old snapshots are then pruned according to --keep-recent, or else to the settings that the
/// database remembers from its last writer. Without either, nothing is pruned.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl snapshot state.db
  memiavl snapshot state.db --incremental
  memiavl snapshot ~/.mychain --full --keep-recent 0     leave a directory that Go MemIAVL opens")]
pub struct Args {
    /// The database, or a node's home or data directory
    db: PathBuf,
    /// Write the whole state, in Go's format
    #[arg(long, conflicts_with = "incremental")]
    full: bool,
    /// Write only what has changed, if there is an earlier snapshot to use as a base
    #[arg(long)]
    incremental: bool,
    #[command(flatten)]
    settings: Settings,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let dir = locate::database(&self.db)?;
        owner::check_may_write(&dir)?;
        let mut db = Db::open(&dir, self.settings.options()?)?;
        let kind = self
            .full
            .then_some(SnapshotKind::Full)
            .or(self.incremental.then_some(SnapshotKind::Incremental));
        warn_of_unknown_trees(&db);
        let report = db.snapshot(kind)?;
        // Writing prunes by itself; the way back to Go must also work where nothing is written.
        let prune_failed = db
            .health()
            .problems
            .iter()
            .any(|problem| matches!(problem, HealthProblem::PruneFailed { .. }));
        if (report.existed || prune_failed) && db.knows_what_to_keep()? {
            db.prune()?;
        }
        finish_history(&mut db);
        let kept = match db.knows_what_to_keep()? {
            true => retention::explain(&db, &dir, &db.prune_preview()?)?,
            false => retention::nothing_is_remembered(),
        };
        db.close()?;
        if self.incremental && report.kind == SnapshotKind::Full && !report.existed {
            tracing::warn!("there was no snapshot to stand on as a base, so this snapshot is full");
        }
        let mut fields = json!(report);
        fields["kept"] = json!(kept);
        output.report(
            &fields,
            &[
                ("version", &report.version),
                (
                    "kind",
                    &format_args!(
                        "{}{}",
                        report.kind,
                        if report.existed { " (it was there already)" } else { "" }
                    ),
                ),
                ("base version", &or_blank(report.base_version)),
                ("modified nodes", &report.modified_nodes),
                ("size", &HumanBytes(report.bytes)),
            ],
        )?;
        retention::print(&kept, output)
    }
}
