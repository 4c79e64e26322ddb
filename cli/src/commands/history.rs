use std::path::PathBuf;

use anyhow::{Result, bail};
use memiavl::{IavlRules, Version};
use serde_json::json;

use crate::{
    bytes::{KeyFormat, hex},
    locate::ReadFlags,
    output::{AnswerIsNo, Output, ranges},
};

/// List the versions at which a key was set or removed, with its values
///
/// If the key has a value at the earliest version that the database keeps, that comes first.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl history state.db bank 0214ab
  memiavl history ~/.mychain ibc --text nextClientSequence --to 1200 --limit 20")]
pub struct Args {
    /// The database, or a node's home or data directory
    db: PathBuf,
    /// The store
    store: String,
    /// The key, in hex
    key: String,
    /// The first version [default: the earliest]
    #[arg(long, value_name = "N")]
    from: Option<Version>,
    /// The last version [default: the latest]
    #[arg(long, visible_aliases = ["to-version", "height"], aliases = ["version", "to-height"], value_name = "N")]
    to: Option<Version>,
    /// At most N changes
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    #[command(flatten)]
    key_format: KeyFormat,
    /// The chain's IAVL rules, for a Go MemIAVL directory that does not record them
    #[arg(long, value_name = "v0|v1")]
    iavl_rules: Option<IavlRules>,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        if let Some((from, to)) = self.from.zip(self.to).filter(|(from, to)| from > to) {
            bail!("--from {from} is after --to {to}");
        }
        let key = self.key_format.parse_key(&self.key)?;
        let db = ReadFlags { version: None, iavl_rules: self.iavl_rules }
            .open_for_few_reads(&self.db)?;
        let wanted = self.from.unwrap_or(0)..=self.to.unwrap_or(Version::MAX);
        let mut changes = db.reader().history(&self.store, &key, wanted)?.peekable();
        // Only now, so that no message names a version that a prune has kept from the search.
        let (earliest, latest) = (db.earliest_version()?, db.version());
        let (from, to) = (self.from.unwrap_or(earliest), self.to.unwrap_or(latest));
        if from < earliest {
            tracing::warn!("the database keeps only the versions from {earliest} on");
        }
        let mut lost = db
            .history_info()
            .ok()
            .and_then(|it| it.archive)
            .map_or(Vec::new(), |it| it.lost_versions);
        lost.retain(|&(first, last)| first <= to && from <= last);
        if !lost.is_empty() {
            tracing::warn!(
                "the archive has lost the versions {}, and the changes in them",
                ranges(&lost)
            );
        }
        if changes.peek().is_none() {
            // The name may be misspelt.
            let last = lost.last().filter(|it| it.1 >= to).map_or(to.min(latest), |it| it.0 - 1);
            db.view_at(last)?.store(&self.store)?;
            bail!(AnswerIsNo(format!(
                "store {} has no change of key {} from version {} to {}",
                self.store,
                self.key_format.show_key(&key),
                from.max(earliest),
                to.min(latest)
            )));
        }
        for change in changes.take(self.limit.unwrap_or(usize::MAX)) {
            let change = change?;
            let (version, value) = (change.version, change.value.as_deref().map(hex));
            match output.json {
                true => output.json_line(&json!({ "version": version, "value": value }))?,
                false => output
                    .line(format_args!("{version}  {}", value.as_deref().unwrap_or("removed")))?,
            }
        }
        Ok(())
    }
}
