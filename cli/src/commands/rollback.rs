use std::path::PathBuf;

use anyhow::{Context, Result};
use memiavl::{BlockReader, Db, Hash, Version};
use serde::Serialize;

use crate::{
    locate,
    output::{Output, joined},
    owner,
    settings::Settings,
};

/// Make an earlier version the latest, and delete the blocks and snapshots after it
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl rollback ~/.mychain 1199 --dry-run
  memiavl rollback ~/.mychain 1199")]
pub struct Args {
    /// The database, or a node's home or data directory
    db: PathBuf,
    /// The version to go back to
    version: Version,
    /// Show what would be removed, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Serialize)]
struct Report {
    version: Version,
    app_hash: Hash,
    dropped_blocks: u32,
    dropped_snapshots: Vec<Version>,
    dry_run: bool,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let (dir, options, version) =
            (locate::database(&self.db)?, self.settings.options()?, self.version);
        let target = Db::open(
            &dir,
            options.clone().read_only(true).at_version(version).defer_replay(false),
        )?;
        let snapshots =
            target.snapshot_manager().snapshots()?.into_iter().map(|snapshot| snapshot.version);
        let dropped_snapshots: Vec<_> = snapshots.filter(|&snapshot| snapshot > version).collect();

        // Damage after the target is a reason to roll back, so it only ends the count.
        let mut latest = dropped_snapshots.last().copied().unwrap_or(version);
        if let Ok(mut blocks) = BlockReader::open(&dir, latest.checked_add(1)) {
            while let Ok(Some(block)) = blocks.next_block() {
                latest = latest.max(block.version);
            }
        }
        let report = Report {
            version,
            app_hash: target.app_hash(),
            dropped_blocks: latest - version,
            dropped_snapshots,
            dry_run: self.dry_run,
        };
        drop(target);
        if !self.dry_run {
            owner::check_may_write(&dir)?;
            Db::open(&dir, options.rollback_to(version))
                .and_then(Db::close)
                .context("cannot roll back")?;
        }

        let verb = if self.dry_run { "would drop" } else { "dropped" };
        let blocks =
            if latest > version { format!("{} to {latest}", version + 1) } else { "none".into() };
        output.report(
            &report,
            &[
                ("version", &version),
                ("app hash", &report.app_hash),
                (&format!("{verb} blocks"), &blocks),
                (&format!("{verb} snapshots"), &joined(&report.dropped_snapshots)),
            ],
        )
    }
}
