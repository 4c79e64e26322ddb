//! Blocks as JSON Lines.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use memiavl::{Hash, Upgrade, Version};
use serde::Deserialize;

use super::{
    block::Block,
    json::{self, Entries, Objects},
    json_change::ChangeFields,
    long_line::LongLine,
    meter::Meter,
    parts::{Parts, WHOLE_BYTES},
    source::BlockSource,
    text::Limits,
};
use crate::{block_time, terminal::printable};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Line<'a> {
    #[serde(deserialize_with = "json::version")]
    version: Version,
    time: Option<String>,
    upgrades: Option<Vec<UpgradeFields>>,
    #[serde(borrow)]
    changes: Option<Entries<Vec<ChangeFields<'a>>>>,
    roots: Option<Entries<String>>,
    app_hash: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a name")]
struct UpgradeFields {
    name: String,
    rename_from: Option<String>,
    #[serde(default)]
    delete: bool,
}

pub struct JsonLines(Objects);

impl JsonLines {
    pub fn open(path: &Path, limits: Limits) -> Result<Self> {
        Objects::open(path, limits).map(Self)
    }
}

impl BlockSource for JsonLines {
    fn next_block(&mut self, parts: &mut Parts<'_>) -> Result<Option<Block>> {
        if !self.0.advance_within(if parts.are_wanted() { WHOLE_BYTES } else { usize::MAX })? {
            return Ok(None);
        }
        let (mut block, other_fields) = (Block::new(self.0.origin(), 0), &mut Vec::new());
        let line: Line<'_> = if self.0.is_long() {
            parts.begin();
            let add = &mut |store: &str, position, change: Option<ChangeFields<'_>>| {
                let change = change.map(|change| change.decode(store, position, &mut block.bytes));
                block.changes_of(store).extend(change.transpose()?);
                parts.offer(&mut block)
            };
            *other_fields = self.0.stream(LongLine(add))?;
            let parsed = serde_json::from_slice(other_fields);
            parsed.map_err(|error| {
                anyhow!("{}: {}", self.0.origin(), printable(&json::message_of(&error)))
            })?
        } else {
            self.0.parse()?
        };
        (block.expected.version, block.progress) = (line.version, self.0.meter.progress());
        line.fill(block).map(Some).with_context(|| self.0.origin())
    }

    fn meter(&self) -> Meter {
        self.0.meter.clone()
    }
}

impl Line<'_> {
    fn fill(self, mut block: Block) -> Result<Block> {
        for (position, UpgradeFields { name, rename_from, delete }) in
            self.upgrades.into_iter().flatten().enumerate()
        {
            block.upgrades.push(match (rename_from.filter(|from| !from.is_empty()), delete) {
                (None, false) => Upgrade::Add { name },
                (None, true) => Upgrade::Delete { name },
                (Some(from), false) => Upgrade::Rename { from, to: name },
                (Some(_), true) => {
                    bail!("upgrades[{position}]: it has both rename_from and delete")
                }
            });
        }
        for (store, written) in self.changes.into_iter().flat_map(|stores| stores.0) {
            let mut changes = Vec::with_capacity(written.len());
            for (position, change) in written.into_iter().enumerate() {
                changes.push(change.decode(&store, position, &mut block.bytes)?);
            }
            block.stores.push((store, changes));
        }
        for (store, root) in self.roots.into_iter().flat_map(|roots| roots.0) {
            let root = hash(&root).with_context(|| format!("roots.{}", printable(&store)))?;
            block.expected.roots.push((store, root));
        }
        block.time = self.time.as_deref().map(block_time::parse).transpose().context("time")?;
        block.expected.app_hash =
            self.app_hash.as_deref().map(hash).transpose().context("app_hash")?;
        Ok(block)
    }
}

fn hash(text: &str) -> Result<Hash> {
    Ok(text.parse()?)
}
