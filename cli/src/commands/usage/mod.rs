mod lineage;
mod report;
mod tally;

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use memiavl::{Db, Difference, MergedSnapshot, Store, Version};

use self::{
    lineage::Lineage,
    report::Report,
    tally::{Amount, Tally},
};
use crate::{
    bytes::KeyFormat,
    locate::{self, ReadFlags},
    output::Output,
    progress::{self, Unit},
};

const MAX_PREFIXES: i64 = 10_000;
const KEYS_PER_PROGRESS: u64 = 1 << 14;

/// Show keys and bytes by store and key prefix, or what has grown
///
/// The bytes are those of keys and values, without tree nodes, old snapshots and the log. The largest
/// come first. With --since, all numbers are changes, and only what has changed is read.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl usage ~/.mychain
  memiavl usage state.db ibc --depth 8 --text
  memiavl usage state.db --since 1200")]
pub struct Args {
    /// A database, a node's home or data directory, or one snapshot-N directory
    db: PathBuf,
    /// Only this store
    store: Option<String>,
    /// Group keys by their first N bytes, up to 255; 0 for only the stores
    #[arg(long, value_name = "N", default_value_t = 1)]
    depth: u8,
    /// Show what has grown or shrunk since this version
    #[arg(long, value_name = "VERSION", value_parser = clap::value_parser!(Version).range(1..))]
    since: Option<Version>,
    /// List the N largest prefixes of all stores, up to 10000, and add up the others
    #[arg(long, value_name = "N", default_value_t = 40, value_parser = clap::value_parser!(u16).range(..=MAX_PREFIXES))]
    limit: u16,
    #[command(flatten)]
    key_format: KeyFormat,
    #[command(flatten)]
    read_flags: ReadFlags,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let now = match self.since.is_none() && MergedSnapshot::is_at(&self.db) {
            true => self.read_flags.view(&self.db)?,
            false => self.load(self.read_flags.version)?.view(),
        };
        let before = self.since.map(|since| {
            let version = now.version();
            ensure!(since <= version, "--since {since} is later than version {version}");
            self.load(Some(since))
        });
        let before = before.transpose()?.map(|db| (db.view(), db));
        let mut stores = match &before {
            Some((before, db)) => {
                lineage::between((&locate::database(&self.db)?, db), before, &now)?
            }
            None => now.stores().map(|it| Lineage { before: None, now: Some(it) }).collect(),
        };
        if let Some(name) = &self.store {
            stores.retain(|it| it.sides().any(|store| store.name() == name));
            if stores.is_empty() {
                now.store(name)?;
            }
        }

        let mut tally = Tally::new(self.depth.into(), self.limit.into());
        let total = before.is_none().then(|| stores.iter().filter_map(|it| it.now));
        let (mut done, total) = (0, total.map(|all| all.map(|store| store.len()).sum()));
        for store in &stores {
            tally.begin_store();
            for_each_change(store, |key, amount| {
                tally.add(key, amount);
                done += 1;
                if done % KEYS_PER_PROGRESS == 0 {
                    progress::show("counting", Unit::Count("keys"), done, total);
                }
            })?;
        }
        progress::clear();
        let usage = stores.iter().zip(tally.finish());
        Report::new(now.version(), self.since, usage, self.key_format).print(output)
    }

    /// The whole version at once, so that a node may prune its files afterwards.
    fn load(&self, version: Option<Version>) -> Result<Db> {
        let flags = ReadFlags { version, iavl_rules: self.read_flags.iavl_rules };
        Ok(Db::open(locate::database(&self.db)?, flags.options().defer_replay(false))?)
    }
}

/// In key order. All pairs of a store that only one side has are changes.
fn for_each_change<'a>(store: &Lineage<'a>, mut count: impl FnMut(&'a [u8], Amount)) -> Result<()> {
    let (Some(before), Some(now)) = (store.before, store.now) else {
        for pair in store.sides().flat_map(|only: Store<'a>| only.iter()) {
            let (key, value) = pair?;
            let amount = Amount::of(key, value);
            count(key, if store.now.is_some() { amount } else { Amount::default() - amount });
        }
        return Ok(());
    };
    for difference in before.diff(&now) {
        let (key, old, new) = match difference? {
            Difference::Added(new) => (new.key, None, new.value),
            Difference::Removed(old) => (old.key, old.value, None),
            Difference::Changed { a, b, .. } => (a.key, a.value, b.value),
            Difference::Version { .. } | Difference::Shape { .. } => continue,
            other => bail!("cannot count {other:?}"),
        };
        let amount = |value: Option<_>| value.map_or(Amount::default(), |it| Amount::of(key, it));
        count(key, amount(new) - amount(old));
    }
    Ok(())
}
