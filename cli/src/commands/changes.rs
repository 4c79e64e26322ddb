use std::{io::Write, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail};
use memiavl::{BlockReader, LoggedBlock, Upgrade, Version};
use serde_json::{Value, json};

use crate::{block_time, bytes::hex, locate, output::Output};

const POLL: Duration = Duration::from_millis(50);

/// Print blocks from the write-ahead log as JSON Lines, which `apply` reads
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl changes state.db --from 1200 --to 1210
  ssh node memiavl changes .mychain --follow | memiavl apply replica.db -")]
pub struct Args {
    /// The database, or a node's home or data directory
    db: PathBuf,
    /// The first version [default: the oldest in the log; lost blocks are then left out]
    #[arg(long, value_name = "N")]
    from: Option<Version>,
    /// The last version [default: the latest]
    #[arg(long, visible_aliases = ["to-version", "height"], aliases = ["version", "to-height"], value_name = "N")]
    to: Option<Version>,
    /// Wait for new blocks; end with an error if the database is rolled back
    #[arg(long)]
    follow: bool,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        if let Some((from, to)) = self.from.zip(self.to).filter(|(from, to)| from > to) {
            bail!("--from {from} is after --to {to}");
        }
        let mut blocks = BlockReader::open(locate::database(&self.db)?, self.from)?;
        let mut has_printed = false;
        loop {
            if self.from.is_none()
                && let Some((first, last)) = blocks.skip_lost()?
            {
                tracing::warn!(
                    "the archive has lost the blocks {first} to {last}, so they are left out"
                );
            }
            let next = blocks.next_block();
            if let Err(memiavl::Error::RolledBack) = next {
                bail!(
                    "the database has been rolled back; roll any replica back to the same version, and run this again"
                );
            }
            match (next?, self.to) {
                (Some(block), Some(to)) if block.version > to && has_printed => {
                    bail!("block {to} is one of those that are lost")
                }
                (Some(block), Some(to)) if block.version > to => {
                    bail!("block {to} is not in the log, which starts at version {}", block.version)
                }
                (Some(block), _) => {
                    print(&block, output)?;
                    has_printed = true;
                    if self.to == Some(block.version) {
                        return Ok(());
                    }
                }
                (None, _) if self.follow => {
                    output.flush()?;
                    output.wait_unless_closed(POLL)?;
                }
                (None, Some(to)) => {
                    bail!("the log ends before version {to}; add --follow to wait for it")
                }
                (None, None) => {
                    if let Some(from) = self.from.filter(|_| !has_printed) {
                        tracing::warn!(
                            "the log ends before version {from}; add --follow to wait for it"
                        );
                    }
                    return Ok(());
                }
            }
        }
    }
}

/// Piece by piece, because a genesis block can hold gigabytes.
fn print(block: &LoggedBlock, output: &mut Output) -> Result<()> {
    if block.has_shape() {
        tracing::warn!(
            "block {} was imported as nodes, so `apply` gets another app hash from its changes",
            block.version
        );
    }
    let time = block.time().map(block_time::format).transpose();
    let time = time.with_context(|| format!("block {}", block.version))?;
    write!(output, r#"{{"version":{}"#, block.version)?;
    if let Some(time) = time {
        write!(output, r#","time":"{time}""#)?;
    }
    if !block.upgrades.is_empty() {
        let upgrades = block.upgrades.iter().map(|upgrade| match upgrade {
            Upgrade::Add { name } => Ok(json!({ "name": name })),
            Upgrade::Rename { from, to } => Ok(json!({ "name": to, "rename_from": from })),
            Upgrade::Delete { name } => Ok(json!({ "name": name, "delete": true })),
            other => bail!("JSON Lines cannot hold the upgrade {other:?}"),
        });
        write!(output, r#","upgrades":{}"#, upgrades.collect::<Result<Value>>()?)?;
    }
    let comma = |position: usize| if position > 0 { "," } else { "" };
    // Go can log one store twice in a block, and JSON must name it once.
    let mut stores: Vec<_> = block.changes().collect();
    stores.sort_by_key(|(store, _)| *store);
    write!(output, r#","changes":{{"#)?;
    for (position, same) in stores.chunk_by_mut(|a, b| a.0 == b.0).enumerate() {
        write!(output, "{}{}:[", comma(position), json!(same[0].0))?;
        for (position, (key, value)) in same.iter_mut().flat_map(|(_, changes)| changes).enumerate()
        {
            match value {
                Some(value) => write!(
                    output,
                    r#"{}{{"key":"{}","value":"{}"}}"#,
                    comma(position),
                    hex(key),
                    hex(value)
                )?,
                None => {
                    write!(output, r#"{}{{"key":"{}","delete":true}}"#, comma(position), hex(key))?
                }
            }
        }
        write!(output, "]")?;
    }
    match block.app_hash {
        Some(app_hash) => output.line(format_args!(r#"}},"app_hash":"{app_hash}"}}"#)),
        None => output.line("}}"),
    }
}
