//! Named trees at one version, and the handles that read and edit them.

mod app_hash;
mod block;
mod committed;
mod fork;
mod name;
mod open_store;
mod pass;
mod proof;
mod proposal;
mod published;
mod store;
mod view;

use std::{sync::Arc, time::SystemTime};

pub(crate) use app_hash::app_hash;
pub(crate) use block::OpenBlock;
pub(crate) use committed::{BlockTime, Committed, Stores};
pub use fork::Fork;
pub(crate) use name::{check_store_name, check_store_names, warn_of_padded_names};
pub use proof::Proof;
pub use published::LiveViews;
pub(crate) use published::{Published, ViewRegistry};
use snapshot_format::{Hash, Version, settings::IavlRules};
pub use store::Store;
pub use view::View;

use crate::{
    Error, Pairs, Result,
    layer::LoggedValues,
    limits::narrow,
    memory::CacheUse,
    tree::{Engine, Tree, unique_id},
};

/// What stays the same from version to version.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ChainParams {
    /// As Go stores it: 0 stands for 1.
    pub initial_version: Version,
    pub rules: IavlRules,
    pub engine: Engine,
}

impl ChainParams {
    pub(crate) fn first_version(&self) -> Version {
        self.initial_version.max(1)
    }

    /// The version that the nodes take which the block of `version` changes in a store.
    pub(crate) fn stamp(&self, version: Version, is_new_store: bool) -> Version {
        if is_new_store && self.rules == IavlRules::V0 { 1 } else { version }
    }

    /// How many blocks lead from `snapshot`, which may be the empty one, to `latest`.
    pub(crate) fn blocks_between(&self, snapshot: Version, latest: Version) -> Version {
        latest.saturating_sub(snapshot.max(self.first_version() - 1))
    }

    pub(crate) fn version_after(&self, version: Version) -> Result<Version> {
        match version {
            0 => Ok(self.first_version()),
            _ => narrow("the next version", u64::from(version) + 1),
        }
    }
}

pub(crate) type NamedTree = (Arc<str>, Arc<Tree>);

#[derive(Clone)]
pub(crate) struct State {
    /// Survives compaction. An equal version proves nothing after a rollback.
    pub id: u64,
    pub version: Version,
    pub chain: ChainParams,
    /// Sorted by name. At version 0, the empty stores that the first block will add.
    pub stores: Vec<NamedTree>,
    pub app_hash: Hash,
    /// That of its block.
    pub time: Option<SystemTime>,
}

impl State {
    pub(crate) fn new(version: Version, chain: ChainParams, stores: Vec<NamedTree>) -> Self {
        let app_hash = app_hash(
            chain.engine.kernel,
            stores.iter().map(|(name, tree)| (&**name, tree.root_hash)),
        );
        Self { id: unique_id(), version, chain, stores, app_hash, time: None }
    }

    pub(crate) fn store(&self, name: &str) -> Result<Store<'_>> {
        let (name, tree) = &self.stores[find_store(&self.stores, |(name, _)| name, name)?];
        Ok(Store::new(name, Pairs::of(tree), self.version))
    }

    pub(crate) fn stores(&self) -> impl ExactSizeIterator<Item = Store<'_>> {
        self.stores.iter().map(|(name, tree)| Store::new(name, Pairs::of(tree), self.version))
    }

    pub(crate) fn trees(&self) -> impl Iterator<Item = &Arc<Tree>> {
        self.stores.iter().map(|(_, tree)| tree)
    }

    /// The tree that is, or was, the same store as `other`, under whatever name.
    pub(crate) fn relative_of(&self, other: &Tree) -> Option<&Arc<Tree>> {
        self.trees().find(|tree| tree.lineage == other.lineage)
    }

    /// For the state that a block has just made. Only the trees that it has changed are not shared.
    pub(crate) fn move_values_to_log(&mut self, logged: &LoggedValues) {
        let changed = self.stores.iter_mut().filter_map(|(_, tree)| Arc::get_mut(tree));
        changed.for_each(|tree| tree.layers.move_values_to_log(logged));
    }

    /// The largest number of layers on disk that any store has.
    pub(crate) fn chain_depth(&self) -> usize {
        self.trees().map(|tree| tree.mapped_layers()).max().unwrap_or(0)
    }

    /// The size of its files.
    pub(crate) fn mapped_bytes(&self) -> u64 {
        self.trees().map(|tree| tree.mapped_bytes()).sum()
    }

    /// For work that goes through all of it.
    pub(crate) fn cache_use(&self) -> CacheUse {
        CacheUse::for_state_of(self.mapped_bytes())
    }

    /// The bytes of nodes that no snapshot holds, garbage included.
    pub(crate) fn memory_bytes(&self) -> u64 {
        self.trees().map(|tree| tree.memory_bytes).sum()
    }
}

#[inline]
pub(crate) fn find_store<T>(
    stores: &[T],
    name_of: impl Fn(&T) -> &str,
    name: &str,
) -> Result<usize> {
    stores.binary_search_by(|store| name_of(store).cmp(name)).map_err(|_| Error::UnknownStore {
        name: name.to_owned(),
        known: stores.iter().map(|store| name_of(store).to_owned()).collect(),
    })
}
