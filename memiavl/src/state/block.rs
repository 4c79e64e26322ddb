//! The stores while a block is applied to them, by a fork or by replay.

use std::sync::Arc;

use snapshot_format::{Hash, Version, log::UpgradeRecord};

use super::{
    ChainParams, State,
    app_hash::next_app_hash,
    check_store_name, find_store,
    open_store::OpenStore,
    pass::{Pass, Until},
};
use crate::{
    Error, Result,
    layer::Journal,
    memory::DiskReads,
    simulation::Threshold,
    tree::{Batch, Stamps, Transition, Tree, fetch_for_small_batches, note_waits, unique_id},
    workers::Workers,
};

/// Stores move their nodes into the arenas in parallel if those beside the busiest have so many.
const PARALLEL_NODES: Threshold<usize> = Threshold::new("nodes beside the busiest", 1024, 30);
/// For fewer changes, asking whether they have waited for the disk takes about as long as they do.
const MIN_WATCHED_CHANGES: usize = 8;

pub(crate) struct OpenBlock {
    pub chain: ChainParams,
    /// The version that the block follows.
    pub parent_version: Version,
    /// Sorted by name.
    pub(super) stores: Vec<OpenStore>,
}

fn beside_busiest(weights: impl Iterator<Item = usize> + Clone) -> usize {
    weights.clone().sum::<usize>() - weights.max().unwrap_or(0)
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
                draft: store
                    .draft
                    .as_mut()
                    .map(|draft| draft.nested().map(Box::new))
                    .transpose()?,
                is_new: store.is_new,
            })
        });
        Ok(Self { stores: stores.collect::<Result<_>>()?, ..*self })
    }

    pub(crate) fn version(&self) -> Result<Version> {
        self.chain.version_after(self.parent_version)
    }

    /// No node of this block, or of one that replay has advanced over, is newer.
    fn latest(&self) -> Version {
        self.version().unwrap_or(Version::MAX)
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

    /// The version that the nodes take which this block changes in the store at `position`.
    pub(crate) fn stamp(&self, position: usize) -> Result<Version> {
        Ok(self.chain.stamp(self.version()?, self.stores[position].is_new))
    }

    pub(crate) fn store_count(&self) -> usize {
        self.stores.len()
    }

    pub(crate) fn is_empty(&self, position: usize) -> bool {
        self.stores[position].tree().root.is_none()
    }

    /// The pending writes of the store at `position`, as part of this block.
    pub(super) fn batch<'a>(&self, position: usize, journal: &'a Journal) -> Result<Batch<'a>> {
        Ok(Batch { writes: journal.pending(), stamps: Stamps::Same(self.stamp(position)?) })
    }

    /// Applies the pending writes of each store's journal, and hashes all stores.
    pub(super) fn hash_journals(&mut self, journals: &[Journal], until: Until) -> Result<()> {
        let (chain, version) = (self.chain, self.version()?);
        let changes = self.stores.iter_mut().zip(journals).map(|(store, journal)| {
            let stamps = Stamps::Same(chain.stamp(version, store.is_new));
            (store, Batch { writes: journal.pending(), stamps })
        });
        Pass { chain, latest: version, until }.run(changes)
    }

    /// The same, with one batch for each store. After an error the block is of no use.
    pub(crate) fn hash_batches(&mut self, batches: &[Batch<'_>]) -> Result<()> {
        let pass = Pass { chain: self.chain, latest: self.latest(), until: Until::Hashed };
        pass.run(self.stores.iter_mut().zip(batches.iter().copied()))
    }

    /// Applies a batch to the store at `position`, for a read.
    pub(super) fn apply(&mut self, position: usize, batch: Batch<'_>) -> Result<()> {
        let latest = self.latest();
        let store = &mut self.stores[position];
        fetch_for_small_batches([(store.tree(), &batch)].into_iter());
        let before = (batch.writes.len() >= MIN_WATCHED_CHANGES).then(DiskReads::now);
        store.apply(batch, self.chain, latest)?;
        before.inspect(|&before| note_waits(before, [(store.tree(), &batch)].into_iter()));
        Ok(())
    }

    /// Makes the tree of a node stream that of the store at `position`, which has no writes yet.
    /// Returns what the log needs for that. It changes nothing if it fails.
    pub(super) fn apply_nodes(
        &mut self,
        position: usize,
        nodes: &[u8],
        root_hash: Hash,
    ) -> Result<Journal> {
        let (old, chain) = (self.stores[position].committed.clone(), self.chain);
        let Transition { changes, shape } = Transition::read(&old, nodes)?;
        let mut found = Hash::EMPTY;
        // Most blocks wrote just their net changes, and then the log needs nothing else.
        for shape in [&[], &shape[..]] {
            let mut journal = Journal::with_shape(shape);
            changes.iter().for_each(|&change| journal.push(change));
            let applied =
                self.batch(position, &journal).and_then(|batch| self.apply(position, batch));
            let store = &mut self.stores[position];
            let root = applied.and_then(|()| store.root_hash(chain));
            if root.as_ref().is_ok_and(|&root| root == root_hash) {
                journal.mark_applied();
                return Ok(journal);
            }
            store.draft = None;
            found = root?;
        }
        Err(Error::wrong_root(found, root_hash))
    }

    /// All stores must be hashed.
    pub(crate) fn app_hash(&self) -> Hash {
        let roots = self.stores.iter().map(|store| (&store.name, store.tree().root_hash));
        next_app_hash(self.chain.engine.kernel, roots)
    }

    /// Goes on to the next block without hashing or sealing this one, as replay does.
    pub(crate) fn advance(&mut self) -> Result<()> {
        self.parent_version = self.version()?;
        self.stores.iter_mut().for_each(|store| store.is_new = false);
        Ok(())
    }

    /// The state that the blocks advanced over so far have made. It has this `app_hash`.
    pub(crate) fn seal(mut self, app_hash: Hash) -> Result<State> {
        let Self { chain, parent_version: version, .. } = self;
        let moved =
            self.stores.iter().flat_map(|store| &store.draft).map(|draft| draft.replaced_nodes());
        let threads = chain.engine.workers.threads && beside_busiest(moved) >= PARALLEL_NODES.get();
        let open = self.stores.iter_mut().filter(|store| store.draft.is_some());
        Workers { threads }.try_map(open.collect(), |store| store.seal(chain))?;
        let stores = self.stores.into_iter().map(|store| (store.name, store.committed)).collect();
        Ok(State { id: unique_id(), version, chain, stores, app_hash, time: None })
    }
}
