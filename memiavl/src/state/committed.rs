//! A version as readers get it.

use std::{
    panic::{RefUnwindSafe, UnwindSafe},
    sync::Arc,
    time::SystemTime,
};

use snapshot_format::{Hash, Version};

use super::{ChainParams, State, Store, find_store};
use crate::{
    Pairs, Result,
    tree::{PastTree, Tree, unique_id},
};

pub(crate) struct Committed {
    pub version: Version,
    pub chain: ChainParams,
    pub app_hash: Hash,
    pub time: BlockTime,
    pub stores: Stores,
}

pub(crate) enum BlockTime {
    Known(Option<SystemTime>),
    /// Reads it from the log. Most views of an old version are never asked for it.
    Logged(Box<dyn Fn() -> Result<Option<SystemTime>> + Send + Sync + UnwindSafe + RefUnwindSafe>),
}

impl BlockTime {
    pub(super) fn get(&self) -> Result<Option<SystemTime>> {
        match self {
            Self::Known(time) => Ok(*time),
            Self::Logged(read) => read(),
        }
    }
}

pub(crate) enum Stores {
    Loaded(Arc<State>),
    /// Those of an old version that is read through the history index. Sorted by name.
    Past(Vec<(Arc<str>, Box<dyn PastTree>)>),
}

impl From<Arc<State>> for Committed {
    fn from(state: Arc<State>) -> Self {
        let State { version, chain, app_hash, time, .. } = *state;
        Self {
            version,
            chain,
            app_hash,
            time: BlockTime::Known(time),
            stores: Stores::Loaded(state),
        }
    }
}

impl Committed {
    pub(crate) fn loaded(&self) -> Option<&Arc<State>> {
        match &self.stores {
            Stores::Loaded(state) => Some(state),
            Stores::Past(_) => None,
        }
    }

    /// `tree_of` gives each tree that is not loaded. The state then lacks the time.
    pub(super) fn with_trees<E>(
        &self,
        mut tree_of: impl FnMut(&dyn PastTree) -> Result<Arc<Tree>, E>,
    ) -> Result<Arc<State>, E> {
        let Self { version, chain, app_hash, .. } = *self;
        let stores = match &self.stores {
            Stores::Loaded(state) => return Ok(state.clone()),
            Stores::Past(stores) => stores.iter(),
        };
        let stores = stores.map(|(name, past)| Ok((name.clone(), tree_of(&**past)?)));
        let stores = stores.collect::<Result<_, E>>()?;
        Ok(Arc::new(State { id: unique_id(), version, chain, stores, app_hash, time: None }))
    }

    pub(super) fn store_count(&self) -> usize {
        match &self.stores {
            Stores::Loaded(state) => state.stores.len(),
            Stores::Past(stores) => stores.len(),
        }
    }

    #[inline]
    pub(super) fn store(&self, name: &str) -> Result<Store<'_>> {
        match &self.stores {
            Stores::Loaded(state) => state.store(name),
            Stores::Past(stores) => Ok(self.store_at(find_store(stores, |(name, _)| name, name)?)),
        }
    }

    pub(super) fn store_at(&self, position: usize) -> Store<'_> {
        let (name, pairs) = match &self.stores {
            Stores::Loaded(it) => (&it.stores[position].0, Pairs::of(&it.stores[position].1)),
            Stores::Past(it) => (&it[position].0, Pairs::of_past(&*it[position].1)),
        };
        Store::new(name, pairs, self.version)
    }
}
