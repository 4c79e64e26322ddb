//! The stores while a block is applied to them, by a fork or by replay.

use std::sync::Arc;

use snapshot_format::{
    Hash, Version,
    log::{Changes, UpgradeRecord},
    settings::IavlRules,
};

use super::{ChainParams, State, check_store_name, find_store};
use crate::{
    Result,
    tree::{Draft, Tree},
};

pub(crate) struct OpenBlock {
    pub chain: ChainParams,
    /// The version that the block follows.
    pub parent_version: Version,
    /// Sorted by name.
    pub(super) stores: Vec<OpenStore>,
}

pub(super) struct OpenStore {
    pub name: Arc<str>,
    committed: Arc<Tree>,
    draft: Option<Draft>,
    /// Whether this block adds the store.
    is_new: bool,
}

impl OpenBlock {
    /// At version 0 it has no stores, whatever the state shows: the log must add them.
    pub(crate) fn after(state: &State) -> Self {
        let stores = state.stores.iter().filter(|_| state.version > 0);
        let stores = stores.map(|(name, tree)| OpenStore {
            name: name.clone(),
            committed: tree.clone(),
            draft: None,
            is_new: false,
        });
        Self { chain: state.chain, parent_version: state.version, stores: stores.collect() }
    }

    /// The block of a nested fork. All stores must be hashed.
    pub(super) fn nested(&mut self) -> Result<Self> {
        let stores = self.stores.iter_mut().map(|store| {
            Ok(OpenStore {
                name: store.name.clone(),
                committed: store.committed.clone(),
                draft: store.draft.as_mut().map(Draft::nested).transpose()?,
                is_new: store.is_new,
            })
        });
        Ok(Self { stores: stores.collect::<Result<_>>()?, ..*self })
    }

    pub(crate) fn version(&self) -> Result<Version> {
        self.chain.version_after(self.parent_version)
    }

    #[inline]
    pub(crate) fn position(&self, name: &str) -> Result<usize> {
        find_store(&self.stores, |store| &store.name, name)
    }

    /// Changes nothing if it fails.
    pub(crate) fn upgrade(&mut self, upgrade: &UpgradeRecord) -> Result<()> {
        let UpgradeRecord { name, rename_from, delete } = upgrade;
        if *delete {
            self.stores.remove(self.position(name)?);
            return Ok(());
        }
        let renamed = (!rename_from.is_empty()).then(|| self.position(rename_from)).transpose()?;
        check_store_name(
            name,
            self.stores.iter().map(|store| &*store.name).filter(|other| other != rename_from),
        )?;
        let name: Arc<str> = name.as_str().into();
        match renamed {
            Some(position) => self.stores[position].name = name,
            None => self.stores.push(OpenStore {
                name,
                committed: Arc::new(Tree::empty()),
                draft: None,
                is_new: true,
            }),
        }
        self.stores.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(())
    }

    /// Applies `count` changes to the store at `position`. After an error the block is of no use.
    pub(crate) fn apply(
        &mut self,
        position: usize,
        changes: Changes<'_>,
        count: usize,
    ) -> Result<()> {
        let version = self.version()?;
        self.stores[position].apply(changes, count, version, self.chain, false)
    }

    /// Goes on to the next block without hashing or sealing this one, as replay does.
    pub(crate) fn advance(&mut self) -> Result<()> {
        self.parent_version = self.version()?;
        self.stores.iter_mut().for_each(|store| store.is_new = false);
        Ok(())
    }

    pub(crate) fn open_bytes(&self) -> u64 {
        self.stores.iter().filter_map(|store| store.draft.as_ref()).map(Draft::open_bytes).sum()
    }

    /// The state that the blocks advanced over so far have made.
    pub(crate) fn seal(self) -> Result<State> {
        let engine = self.chain.engine;
        let stores = self.stores.into_iter().map(|store| match store.draft {
            Some(draft) => Ok((store.name, Arc::new(draft.seal(engine)?))),
            None => Ok((store.name, store.committed)),
        });
        Ok(State::new(self.parent_version, self.chain, stores.collect::<Result<_>>()?))
    }
}

impl OpenStore {
    /// For reading pairs only.
    pub(super) fn tree(&self) -> &Tree {
        self.draft.as_ref().map_or(&self.committed, Draft::tree)
    }

    pub(super) fn apply(
        &mut self,
        changes: Changes<'_>,
        count: usize,
        version: Version,
        chain: ChainParams,
        will_hash: bool,
    ) -> Result<()> {
        if count == 0 {
            return Ok(());
        }
        let stamp = if self.is_new && chain.rules == IavlRules::V0 { 1 } else { version };
        let draft = match &mut self.draft {
            Some(draft) => draft,
            none => none.insert(Draft::new(Tree::clone(&self.committed))?),
        };
        Ok(draft.apply(changes, count, stamp, will_hash.then_some(chain.engine))?)
    }

    pub(super) fn root_hash(&mut self, chain: ChainParams) -> Result<Hash> {
        match &mut self.draft {
            Some(draft) => Ok(draft.hash(chain.engine)?),
            None => Ok(self.committed.root_hash),
        }
    }
}
