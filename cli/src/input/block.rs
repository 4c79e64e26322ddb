use std::{mem::take, ops::Range, time::SystemTime};

use anyhow::{Context, Result, bail, ensure};
use memiavl::{Fork, Hash, Upgrade, Version};

use crate::terminal::printable;

/// One block, which is read to its end before it is committed.
#[derive(Default)]
pub struct Block {
    /// Whether it has only some changes of a block. All else comes with the last of them.
    pub is_part: bool,
    pub expected: Expected,
    pub time: Option<SystemTime>,
    pub upgrades: Vec<Upgrade>,
    /// Stores that are added unless they exist: a dump can begin in the middle of a chain.
    pub stores_to_add: Vec<String>,
    /// Each store that the block names, with its changes in order.
    pub stores: Vec<(String, Vec<Change>)>,
    /// The keys and values, end to end.
    pub bytes: Vec<u8>,
    /// How much of the input has been read with this block, and of how much, in bytes.
    pub progress: (u64, Option<u64>),
}

/// Where a block is from, and what it must lead to.
#[derive(Default)]
pub struct Expected {
    pub origin: String,
    pub version: Version,
    pub roots: Vec<(String, Hash)>,
    pub app_hash: Option<Hash>,
}

/// Ranges of a block's bytes.
pub struct Change {
    pub key: Range<usize>,
    pub value: Option<Range<usize>>,
}

/// Names a change as a field of its block.
pub(super) fn field_path(store: &str, position: usize) -> String {
    format!("changes.{}[{position}]", printable(store))
}

impl Block {
    pub fn new(origin: String, version: Version) -> Self {
        Self { expected: Expected { origin, version, ..Expected::default() }, ..Self::default() }
    }

    pub fn push(&mut self, store: &str, key: &[u8], value: Option<&[u8]>) {
        let mut keep = |bytes: &[u8]| {
            self.bytes.extend_from_slice(bytes);
            self.bytes.len() - bytes.len()..self.bytes.len()
        };
        let change = Change { key: keep(key), value: value.map(keep) };
        self.changes_of(store).push(change);
    }

    /// [`push`](Self::push) for pairs from a file, which may hold more of them than memory does.
    pub fn try_push(&mut self, store: &str, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let changes = self.stores.iter_mut().rfind(|(name, _)| name == store);
        let fits = changes.is_none_or(|(_, changes)| changes.try_reserve(1).is_ok())
            && self.bytes.try_reserve(key.len() + value.map_or(0, <[u8]>::len)).is_ok();
        ensure!(fits, "the block does not fit in memory");
        self.push(store, key, value);
        Ok(())
    }

    /// Adds the changes of the next part, and takes all else from it.
    pub fn join(&mut self, part: Self) -> Result<()> {
        for (store, changes) in &part.stores {
            self.changes_of(store);
            for change in changes {
                self.try_push(store, part.key(change), part.value(change))?;
            }
        }
        *self = Self { bytes: take(&mut self.bytes), stores: take(&mut self.stores), ..part };
        Ok(())
    }

    /// Names the store, if the block does not yet.
    pub fn changes_of(&mut self, store: &str) -> &mut Vec<Change> {
        let position = self.stores.iter().rposition(|(name, _)| name == store);
        let position = position.unwrap_or_else(|| {
            self.stores.push((store.to_owned(), Vec::new()));
            self.stores.len() - 1
        });
        &mut self.stores[position].1
    }

    pub fn len(&self) -> usize {
        self.stores.iter().map(|(_, changes)| changes.len()).sum()
    }

    pub fn key(&self, change: &Change) -> &[u8] {
        &self.bytes[change.key.clone()]
    }

    pub fn value(&self, change: &Change) -> Option<&[u8]> {
        change.value.clone().map(|value| &self.bytes[value])
    }

    /// The first block of a chain creates the stores that it changes.
    pub fn write_to(&self, fork: &mut Fork, is_first: bool) -> Result<()> {
        fork.set_time(self.time);
        for (position, upgrade) in self.upgrades.iter().enumerate() {
            match upgrade {
                Upgrade::Add { name } => fork.add_store(name),
                Upgrade::Rename { from, to } => fork.rename_store(from, to),
                Upgrade::Delete { name } => fork.delete_store(name),
                other => bail!("cannot apply the upgrade {other:?}"),
            }
            .with_context(|| format!("upgrades[{position}]"))?;
        }
        let named = self.stores.iter().map(|(store, _)| (store, is_first));
        let known = Vec::from_iter(fork.store_names());
        let wanted = self.stores_to_add.iter().map(|store| (store, true)).chain(named);
        let missing = wanted.filter(|(store, _)| known.binary_search(&store.as_str()).is_err());
        for (store, may_add) in Vec::from_iter(missing) {
            if !fork.store_names().any(|name| name == store) {
                let unknown =
                    if may_add { fork.add_store(store) } else { fork.store(store).map(drop) };
                unknown.context("changes")?;
            }
        }
        for (store, changes) in &self.stores {
            for (position, change) in changes.iter().enumerate() {
                match self.value(change) {
                    Some(value) => fork.set(store, self.key(change), value),
                    None => fork.remove(store, self.key(change)),
                }
                .with_context(|| field_path(store, position))?;
            }
        }
        Ok(())
    }
}

impl Expected {
    pub fn has_hashes(&self) -> bool {
        self.app_hash.is_some() || !self.roots.is_empty()
    }

    /// One line for each hash that is not as expected.
    pub fn differences(
        &self,
        app_hash: Hash,
        mut root_of: impl FnMut(&str) -> Option<Hash>,
    ) -> Vec<String> {
        let roots = self.roots.iter().filter_map(|(store, expected)| match root_of(store) {
            Some(root) if root == *expected => None,
            Some(root) => Some(format!("store {store:?} has root {root}, not {expected}")),
            None => Some(format!("store {store:?} does not exist")),
        });
        let app = self.app_hash.filter(|&expected| expected != app_hash);
        roots
            .chain(app.map(|expected| format!("the app hash is {app_hash}, not {expected}")))
            .collect()
    }
}
