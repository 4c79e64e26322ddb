//! The stores while a block is applied to them, by a fork or by replay.

use std::sync::Arc;

use snapshot_format::{Hash, Version, log::UpgradeRecord};

use super::{ChainParams, State, app_hash::app_hash, check_store_name, find_store};
use crate::{
    Error, Result,
    error::BoxResult,
    layer::Journal,
    memory::DiskReads,
    simulation::{self, Threshold},
    tree::{
        Batch, Draft, Stamps, Transition, Tree, fetch_for_small_batches, note_waits, unique_id,
        warm_across_trees,
    },
    workers::Workers,
};

/// Stores share the work between threads if those beside the busiest have this many changes.
const PARALLEL_CHANGES: Threshold<usize> = Threshold::new("changes beside the busiest", 128, 12);
/// The same for moving nodes into their arenas.
const PARALLEL_NODES: Threshold<usize> = Threshold::new("nodes beside the busiest", 1024, 30);
/// This many bytes of values take as long as a change.
const BYTES_PER_CHANGE: usize = 1024;
/// For fewer changes, asking whether they have waited for the disk takes about as long as they do.
const MIN_WATCHED_CHANGES: usize = 8;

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
    draft: Option<Box<Draft>>,
    /// Whether this block adds the store.
    is_new: bool,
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
    pub(super) fn hash_journals(&mut self, journals: &[Journal]) -> Result<()> {
        let mut batches = Vec::with_capacity(journals.len());
        for (position, journal) in journals.iter().enumerate() {
            batches.push(self.batch(position, journal)?);
        }
        self.hash_batches(&batches)
    }

    /// The same, with one batch for each store. After an error the block is of no use.
    pub(crate) fn hash_batches(&mut self, batches: &[Batch<'_>]) -> Result<()> {
        let (chain, latest) = (self.chain, self.latest());
        let work = |(store, batch): (&mut OpenStore, &Batch<'_>)| {
            let before = (!batch.writes.is_empty()).then(DiskReads::now);
            store.apply(*batch, chain, latest)?;
            store.root_hash(chain)?;
            before.inspect(|&before| note_waits(before, [(store.tree(), batch)].into_iter()));
            Ok(())
        };
        fetch_for_small_batches(self.stores.iter().map(OpenStore::tree).zip(batches));
        let weight =
            |batch: &Batch<'_>| batch.writes.len() + batch.writes.bytes() / BYTES_PER_CHANGE;
        let workers = chain.engine.workers;
        if workers.threads && beside_busiest(batches.iter().map(weight)) >= PARALLEL_CHANGES.get() {
            simulation::note("stores hashed in parallel");
            return workers.try_map(self.stores.iter_mut().zip(batches).collect(), work).map(drop);
        }
        let before = DiskReads::now();
        warm_across_trees(self.stores.iter().zip(batches).flat_map(|(store, batch)| {
            batch.writes.iter().map(|(_, change)| (store.tree(), change.key))
        }));
        for (store, batch) in self.stores.iter_mut().zip(batches) {
            store.apply(*batch, chain, latest)?;
        }
        let drafts = self.stores.iter_mut().filter_map(|store| store.draft.as_deref_mut());
        Draft::hash_together(drafts, chain.engine)?;
        self.stores.iter_mut().try_for_each(|store| store.root_hash(chain).map(drop))?;
        note_waits(before, self.stores.iter().map(OpenStore::tree).zip(batches));
        Ok(())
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
        let roots = self.stores.iter().map(|store| (&*store.name, store.tree().root_hash));
        app_hash(self.chain.engine.kernel, roots)
    }

    /// Goes on to the next block without hashing or sealing this one, as replay does.
    pub(crate) fn advance(&mut self) -> Result<()> {
        self.parent_version = self.version()?;
        self.stores.iter_mut().for_each(|store| store.is_new = false);
        Ok(())
    }

    /// The state that the blocks advanced over so far have made. It has this `app_hash`.
    pub(crate) fn seal(self, app_hash: Hash) -> Result<State> {
        let Self { chain, parent_version: version, .. } = self;
        let moved =
            self.stores.iter().flat_map(|store| &store.draft).map(|draft| draft.replaced_nodes());
        let threads = chain.engine.workers.threads && beside_busiest(moved) >= PARALLEL_NODES.get();
        let stores = Workers { threads }.try_map(self.stores, |store| {
            let sealed = store.draft.map(|draft| draft.seal(chain.engine)).transpose()?;
            BoxResult::Ok((store.name, sealed.map_or(store.committed, Arc::new)))
        })?;
        Ok(State { id: unique_id(), version, chain, stores, app_hash, time: None })
    }
}

impl OpenStore {
    /// For reading pairs only.
    pub(super) fn tree(&self) -> &Tree {
        self.draft.as_deref().map_or(&self.committed, Draft::tree)
    }

    fn apply(&mut self, batch: Batch<'_>, chain: ChainParams, latest: Version) -> Result<()> {
        if batch.writes.is_empty() {
            return Ok(());
        }
        let draft = match &mut self.draft {
            Some(draft) => draft,
            none => none.insert(Box::new(Draft::new(Tree::clone(&self.committed))?)),
        };
        match batch.writes.shape() {
            [] => Ok(draft.apply(batch, chain.engine)?),
            _ => Ok(draft.apply_shape(batch, latest)?),
        }
    }

    pub(super) fn root_hash(&mut self, chain: ChainParams) -> Result<Hash> {
        match &mut self.draft {
            Some(draft) => Ok(draft.hash(chain.engine)?),
            None => Ok(self.committed.root_hash),
        }
    }
}
