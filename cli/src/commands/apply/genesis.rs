//! Commits a first block that comes in parts, without holding it in memory.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result, bail};
use memiavl::{Commit, Db, Genesis, Upgrade, View};

use super::checks::{check_hashes, warn_of_late_start};
use crate::input::{Block, ReadAhead};

pub enum Outcome {
    /// With the number of changes.
    Committed(Commit, u64),
    /// It is not sorted, and must be applied in memory.
    Whole(Box<Block>),
    /// It is past the last version that was asked for.
    Unwanted,
}

/// For each store that the genesis has: its last key, if it has any.
type LastKeys = HashMap<String, Option<Vec<u8>>>;

/// Whether a part only adds stores, and sets keys that follow all before them.
fn is_sorted(part: &Block, last_keys: &LastKeys) -> bool {
    let mut added = HashSet::new();
    part.upgrades
        .iter()
        .all(|upgrade| matches!(upgrade, Upgrade::Add { name } if added.insert(name)))
        && part.stores.iter().all(|(store, changes)| {
            let mut last = last_keys.get(store).and_then(Option::as_deref);
            changes.iter().all(|change| {
                change.value.is_some() && last.replace(part.key(change)) < Some(part.key(change))
            })
        })
}

fn write(part: &Block, genesis: &mut Genesis<'_>, last_keys: &mut LastKeys) -> Result<()> {
    let added = part.upgrades.iter().filter_map(|upgrade| match upgrade {
        Upgrade::Add { name } => Some(name),
        _ => None,
    });
    for store in added.chain(&part.stores_to_add).chain(part.stores.iter().map(|(name, _)| name)) {
        if !last_keys.contains_key(store) {
            genesis.add_store(store)?;
            last_keys.insert(store.clone(), None);
        }
    }
    for (store, changes) in &part.stores {
        for change in changes {
            let value = part.value(change).unwrap_or_default();
            genesis
                .set(store, part.key(change), value)
                .with_context(|| format!("changes.{store}"))?;
        }
        if let Some(last) = changes.last() {
            last_keys.insert(store.clone(), Some(part.key(last).to_vec()));
        }
    }
    Ok(())
}

fn read_back(view: &View, block: &mut Block) -> Result<()> {
    for store in view.stores() {
        block.changes_of(store.name());
        for pair in &store {
            let (key, value) = pair?;
            block.try_push(store.name(), key, Some(value))?;
        }
    }
    Ok(())
}

pub fn load(db: &mut Db, mut part: Block, input: &ReadAhead) -> Result<Outcome> {
    let origin = part.expected.origin.clone();
    let (mut genesis, mut last_keys, mut changes) = (db.genesis()?, LastKeys::new(), 0);
    while is_sorted(&part, &last_keys) {
        write(&part, &mut genesis, &mut last_keys).with_context(|| origin.clone())?;
        changes += part.len() as u64;
        if !part.is_part {
            genesis.set_time(part.time);
            let (expected, mut checked) = (part.expected, Ok(()));
            warn_of_late_start(expected.version);
            let commit = genesis.commit(expected.version, |view| {
                let root_of = |name: &str| view.store(name).ok().map(|store| store.root_hash());
                checked = check_hashes(&expected, view.app_hash(), root_of);
                checked.is_ok()
            });
            let commit = checked.and(commit.map_err(Into::into)).context(origin)?;
            let Some(commit) = commit else { bail!("the first block was not accepted") };
            return Ok(Outcome::Committed(commit, changes));
        }
        let Some(next) = input.next(|| Ok(()))? else { return Ok(Outcome::Unwanted) };
        part = next;
    }
    tracing::warn!(
        "{origin}: the keys do not ascend in each store, so the block must fit in memory"
    );
    let (mut whole, mut read) = (Block::default(), Ok(()));
    genesis.commit(1, |view| {
        read = read_back(view, &mut whole);
        false
    })?;
    read.and_then(|()| whole.join(part)).with_context(|| origin.clone())?;
    while whole.is_part {
        let Some(next) = input.next(|| Ok(()))? else { return Ok(Outcome::Unwanted) };
        whole.join(next).with_context(|| origin.clone())?;
    }
    Ok(Outcome::Whole(Box::new(whole)))
}
