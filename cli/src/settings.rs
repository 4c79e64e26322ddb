//! The flags of every command that writes.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use memiavl::{BaseRule, Db, IavlRules, Options, SyncMode, Version, parse_size};

use crate::{input::text, progress};

/// What is not set comes from `--config`, then from the last writer that committed.
#[derive(clap::Args)]
#[command(
    next_help_heading = "Settings (these override --config, which overrides what the database remembers)"
)]
pub struct Settings {
    /// TOML settings: a file of their own, or an app.toml with a [memiavl] table
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Write a full snapshot at each version that is a multiple of N [default: 50000]
    #[arg(long, value_name = "N")]
    full_interval: Option<Version>,
    /// Write an incremental snapshot at each multiple of N, unless a full one is due; 0 for none
    /// [default: 1000]
    #[arg(long, value_name = "N")]
    incremental_interval: Option<Version>,
    /// The stores that may be written as deltas; "" for all [default: all]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    incremental_trees: Option<Vec<String>>,
    /// The snapshot that a delta is based on [default: previous]
    #[arg(long, value_name = "previous|last-full")]
    base: Option<BaseRule>,
    /// Write N stores at once [default: 1]
    #[arg(long, value_name = "N")]
    writer_limit: Option<u32>,
    /// Keep N snapshots in addition to the newest [default: 1]
    #[arg(long, value_name = "N")]
    keep_recent: Option<u32>,
    /// Also keep N versions before the newest snapshot [default: 0, as with --keep-recent 0]
    #[arg(long, value_name = "N")]
    keep_versions: Option<Version>,
    /// Keep every version from now on, until `memiavl leave-archive`
    #[arg(long)]
    archive: bool,
    /// In an archive, keep a snapshot every N versions; a diff or an export replays from there [default: 10000]
    #[arg(long, value_name = "N")]
    checkpoint_interval: Option<Version>,
    /// Keep the index by which old versions are read and proved without a replay [default: true]
    #[arg(long, value_name = "true|false")]
    history_index: Option<bool>,
    /// Start a snapshot early when the tree nodes in memory take this much; 0 for never
    /// [default: 2GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory_budget: Option<u64>,
    /// When to sync the write-ahead log to disk [default: every-commit]
    #[arg(long, value_name = "every-commit|background|manual")]
    sync: Option<SyncMode>,
    /// Sync the log only for snapshots and at the end; the same as --sync manual
    #[arg(long, conflicts_with = "sync")]
    no_sync: bool,
    /// The chain's IAVL rules: v0 for Sei and iavl v0 [default: v1]
    #[arg(long, value_name = "v0|v1")]
    iavl_rules: Option<IavlRules>,
}

impl Settings {
    pub fn options(&self) -> Result<Options> {
        let options = progress::options().inherit_settings(true).recent_versions(0);
        let mut options = with_config(options, self.config.as_deref())?;
        if let Some(names) = &self.incremental_trees {
            let names = names.iter().map(|name| name.trim()).filter(|name| !name.is_empty());
            options = options.incremental_trees(names);
        }
        if let Some(interval) = self.full_interval {
            options = options.full_interval(interval);
        }
        if let Some(interval) = self.incremental_interval {
            options = options.incremental_interval(interval);
        }
        if let Some(rule) = self.base {
            options = options.base(rule);
        }
        if let Some(limit) = self.writer_limit {
            options = options.writer_limit(limit);
        }
        if let Some(count) = self.keep_recent {
            options = options.keep_recent(count);
        }
        // --keep-recent 0 is the way back to Go, which no remembered window may hold up.
        if let Some(count) = self.keep_versions.or(self.keep_recent.filter(|&count| count == 0)) {
            options = options.keep_versions(count);
        }
        if self.archive {
            options = options.archive(true);
        }
        if let Some(interval) = self.checkpoint_interval {
            options = options.checkpoint_interval(interval);
        }
        if let Some(keeps_index) = self.history_index {
            options = options.history_index(keeps_index);
        }
        if let Some(bytes) = self.memory_budget {
            options = options.memory_budget(bytes);
        }
        if let Some(rules) = self.iavl_rules {
            options = options.iavl_rules(rules);
        }
        if let Some(mode) = self.sync.or(self.no_sync.then_some(SyncMode::Manual)) {
            options = options.sync(mode);
        }
        Ok(options)
    }
}

pub fn with_config(options: Options, config: Option<&Path>) -> Result<Options> {
    let Some(path) = config else { return Ok(options) };
    let toml = text::read_small(path)?;
    if toml.trim().is_empty() {
        tracing::warn!("{} is empty, so it sets nothing", text::name(path));
    }
    options.merge_toml(&toml).with_context(|| text::name(path))
}

/// The next command can then read any version at once. A failure loses nothing, and the library
/// has logged it.
pub fn finish_history(db: &mut Db) {
    let _ = db.finish_history();
    progress::clear();
}

/// Not an error, since an upgrade may add the store later.
pub fn warn_of_unknown_trees(db: &Db) {
    let view = db.view();
    for name in &db.snapshot_manager().config().incremental_trees {
        if let Err(error) = view.store(name) {
            tracing::warn!("incremental-trees: {error}");
        }
    }
}
