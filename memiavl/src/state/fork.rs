use std::{
    convert::Infallible,
    fmt,
    sync::Arc,
    time::{Instant, SystemTime},
};

use snapshot_format::{
    Hash, Version,
    log::{Change, ChangeSet, NewEntry, UpgradeRecord},
};

use super::{OpenBlock, State, pass::Until, proposal::Proposal, published::Held};
use crate::{
    Error, Pairs, Result,
    layer::Journal,
    limits::check_pair,
    telemetry,
    tree::{Tree, unique_id},
};

/// A writable copy of one version: the next block, or a transaction within it.
///
/// Taking one copies no nodes, and dropping one discards it. Writes are recorded in order and
/// applied in a batch when something is read, which is why reading takes `&mut self`.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true).stores(["bank"]))?;
/// let mut block = db.fork();
/// block.set("bank", "alice", "100")?;
///
/// let mut transaction = block.fork()?;
/// transaction.remove("bank", "alice")?;
/// transaction.set("bank", "bob", "100")?;
/// block.merge(transaction)?;
///
/// let proposed = block.app_hash()?;
/// assert_eq!(db.commit(block)?.app_hash, proposed);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct Fork {
    base: Held,
    block: OpenBlock,
    upgrades: Vec<UpgradeRecord>,
    /// One for each store of `block`.
    journals: Vec<Journal>,
    /// Where the last write has gone. The next one mostly follows it.
    last_position: usize,
    time: Option<SystemTime>,
    edited: bool,
    revision: Revision,
    /// How many writes there had been when all stores were last hashed.
    hashed_after: Option<u64>,
    /// That of the stores as they were last hashed, once it has been asked for.
    app_hash: Option<Hash>,
    /// The fork that this one was taken from, as it was then.
    parent: Option<Revision>,
    /// An error in the middle of a batch, which leaves a tree half edited.
    failure: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Revision {
    fork: u64,
    writes: u64,
}

#[cold]
fn nodes_beside_writes(store: &str) -> Error {
    Error::invalid_options(format!(
        "store {store:?} cannot take both nodes and other writes in one block"
    ))
}

impl Fork {
    pub(super) fn new(base: Held) -> Self {
        let mut failure = None;
        // A fork that has failed needs only the names of the stores.
        let Ok(state) = base.with_trees::<Infallible>(|past| {
            let tree = failure.is_none().then(|| past.tree().map_err(|it| failure = Some(it)));
            Ok(tree.and_then(Result::ok).unwrap_or_else(|| Arc::new(Tree::empty())))
        });
        let mut fork = Self::over(base, OpenBlock::after(&state));
        fork.failure = failure.map(|error| error.to_string());
        if state.version == 0 {
            let added = state.stores().try_for_each(|store| fork.add_store(store.name()));
            fork.failure = added.err().map(|error| error.to_string());
        }
        fork
    }

    fn over(base: Held, block: OpenBlock) -> Self {
        Self {
            base,
            journals: block.stores.iter().map(|_| Journal::default()).collect(),
            block,
            upgrades: Vec::new(),
            last_position: 0,
            time: None,
            edited: false,
            revision: Revision { fork: unique_id(), writes: 0 },
            hashed_after: None,
            app_hash: None,
            parent: None,
            failure: None,
        }
    }

    /// The version that committing this fork makes. Fails only past the last version.
    pub fn version(&self) -> Result<Version> {
        self.block.version()
    }

    /// Gives the block a time, or with `None` takes it away. It is stored with the block, and
    /// [`View::time`](crate::View::time) returns it. No hash covers it, and times need not ascend.
    ///
    /// Merging a nested fork that has a time gives the block that time. Releases from before block
    /// times refuse a log that has one; Go MemIAVL ignores it.
    pub fn set_time(&mut self, time: impl Into<Option<SystemTime>>) {
        self.time = time.into();
    }

    /// The names of the stores, sorted.
    pub fn store_names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.block.stores.iter().map(|store| &*store.name)
    }

    /// Adds an empty store. Like all upgrades, this must precede the block's first write.
    pub fn add_store(&mut self, name: &str) -> Result<()> {
        self.upgrade(UpgradeRecord { name: name.into(), ..Default::default() })
    }

    /// Keeps a store's tree, and so its root, under a new name, as Go MemIAVL does.
    ///
    /// The stock SDK instead deletes the store, adds the new one and sets every pair in key
    /// order, which gives another root.
    pub fn rename_store(&mut self, from: &str, to: &str) -> Result<()> {
        // In the log, an empty old name means that the store is added.
        self.block.position(from)?;
        self.upgrade(UpgradeRecord { name: to.into(), rename_from: from.into(), delete: false })
    }

    /// Deletes a store with all its pairs.
    pub fn delete_store(&mut self, name: &str) -> Result<()> {
        self.upgrade(UpgradeRecord { name: name.into(), delete: true, ..Default::default() })
    }

    fn upgrade(&mut self, upgrade: UpgradeRecord) -> Result<()> {
        if self.edited {
            return Err(Error::UpgradeAfterEdit);
        }
        self.block.upgrade(&upgrade)?;
        self.journals.resize_with(self.block.stores.len(), Journal::default);
        self.upgrades.push(upgrade);
        self.revision.writes += 1;
        Ok(())
    }

    /// Sets `key` to `value`. The root changes even if the value does not.
    pub fn set(
        &mut self,
        store: &str,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.record(store, Change { key: key.as_ref(), value: Some(value.as_ref()) })
    }

    /// Removes `key`, if it is present.
    pub fn remove(&mut self, store: &str, key: impl AsRef<[u8]>) -> Result<()> {
        self.record(store, Change { key: key.as_ref(), value: None })
    }

    fn record(&mut self, store: &str, change: Change<'_>) -> Result<()> {
        check_pair(change.key, change.value.unwrap_or_default())?;
        if self.block.stores.get(self.last_position).is_none_or(|last| *last.name != *store) {
            self.last_position = self.block.position(store)?;
        }
        let journal = &mut self.journals[self.last_position];
        if journal.is_from_nodes() {
            return Err(nodes_beside_writes(store));
        }
        journal.push(change);
        self.edited = true;
        self.revision.writes += 1;
        Ok(())
    }

    /// Makes a store the tree that `nodes` describe, if that has this root. It is for a block of
    /// another database, of which the tree is known and the order of the writes is not.
    ///
    /// `nodes` is a node stream, as `docs/reference/formats.md` describes it: the new nodes, and the subtrees
    /// that the store keeps. The store takes no other write in this block, and the fork cannot be
    /// a nested one. A failure changes nothing.
    ///
    /// Returns whether the log needs the tree's shape, because the net changes give another root.
    /// Go MemIAVL and earlier releases refuse such an entry.
    pub fn set_nodes(&mut self, store: &str, nodes: &[u8], root_hash: Hash) -> Result<bool> {
        self.check_usable()?;
        let position = self.block.position(store)?;
        if self.parent.is_some() {
            return Err(Error::NestedFork);
        }
        if self.journals[position].is_from_nodes() || self.journals[position].encoded_len() > 0 {
            return Err(nodes_beside_writes(store));
        }
        let applied = self.block.apply_nodes(position, nodes, root_hash);
        self.journals[position] = applied.map_err(|error| error.in_nodes_of(store))?;
        self.edited = true;
        self.revision.writes += 1;
        Ok(!self.journals[position].shape().is_empty())
    }

    /// Makes this unused fork the block that another database has logged.
    #[cfg(feature = "backup")]
    pub(crate) fn take_entry(&mut self, entry: &snapshot_format::log::Entry<'_>) -> Result<()> {
        entry.upgrades.iter().try_for_each(|upgrade| self.upgrade(upgrade.clone()))?;
        for &(store, changes) in &entry.change_sets {
            let journal = &mut self.journals[self.block.position(store)?];
            if journal.is_from_nodes() || (!changes.shape().is_empty() && journal.encoded_len() > 0)
            {
                return Err(nodes_beside_writes(store));
            }
            if !changes.shape().is_empty() {
                *journal = Journal::with_shape(changes.shape());
            }
            for change in changes {
                let change = change.map_err(Error::invalid_stream)?;
                check_pair(change.key, change.value.unwrap_or_default())?;
                journal.push(change);
            }
        }
        (self.time, self.edited) = (entry.time, true);
        self.revision.writes += 1;
        Ok(())
    }

    /// The pairs of a store, with this fork's writes.
    pub fn store(&mut self, name: &str) -> Result<Pairs<'_>> {
        let position = self.block.position(name)?;
        // The C API relies on this changing nothing but a store with pending writes.
        self.flush_store(position)?;
        Ok(Pairs::of(self.block.stores[position].tree()))
    }

    /// The root hash that a store would have if the fork were committed now.
    pub fn root_hash(&mut self, name: &str) -> Result<Hash> {
        let position = self.block.position(name)?;
        self.flush_store(position)?;
        self.guarded(|block, _| block.stores[position].root_hash(block.chain))
    }

    /// The app hash that committing now would give. Calling this does not change any later hash.
    pub fn app_hash(&mut self) -> Result<Hash> {
        let started = Instant::now();
        if self.hash()? {
            telemetry::hashed(started.elapsed());
        }
        Ok(*self.app_hash.get_or_insert_with(|| self.block.app_hash()))
    }

    /// A fork of this fork, to [`merge`](Self::merge) or to drop.
    pub fn fork(&mut self) -> Result<Self> {
        self.hash()?;
        let child = Self::over(self.base.clone(), self.block.nested()?);
        Ok(Self { edited: self.edited, parent: Some(self.revision), ..child })
    }

    /// Takes over the writes of a fork of this fork, which must not have been written to since.
    pub fn merge(&mut self, child: Self) -> Result<()> {
        child.check_usable()?;
        if child.parent != Some(self.revision) {
            return Err(Error::StaleFork);
        }
        let mut stores = self.store_names().zip(self.journals.iter().zip(&child.journals));
        if let Some((store, _)) =
            stores.find(|(_, (own, merged))| own.is_from_nodes() && merged.encoded_len() > 0)
        {
            return Err(nodes_beside_writes(store));
        }
        drop(stores);
        child.upgrades.into_iter().try_for_each(|upgrade| self.upgrade(upgrade))?;
        // Applying the writes again keeps the layers from piling up, one for each transaction.
        for (journal, merged) in self.journals.iter_mut().zip(child.journals) {
            journal.append(merged);
        }
        self.time = child.time.or(self.time);
        self.edited |= child.edited;
        self.revision.writes += child.revision.writes;
        Ok(())
    }

    fn flush_store(&mut self, position: usize) -> Result<()> {
        self.guarded(|block, journals| {
            let batch = block.batch(position, &journals[position])?;
            block.apply(position, batch)?;
            journals[position].mark_applied();
            Ok(())
        })
    }

    fn is_hashed(&self) -> bool {
        self.hashed_after == Some(self.revision.writes)
    }

    /// Applies the pending writes and hashes all stores. Returns whether that was yet to be done.
    fn hash(&mut self) -> Result<bool> {
        if self.is_hashed() {
            return self.check_usable().map(|()| false);
        }
        self.guarded(|block, journals| block.hash_journals(journals, Until::Hashed))?;
        self.journals.iter_mut().for_each(Journal::mark_applied);
        (self.hashed_after, self.app_hash) = (Some(self.revision.writes), None);
        Ok(true)
    }

    fn guarded<T>(
        &mut self,
        edit: impl FnOnce(&mut OpenBlock, &mut [Journal]) -> Result<T>,
    ) -> Result<T> {
        self.check_usable()?;
        self.version()?;
        edit(&mut self.block, &mut self.journals)
            .inspect_err(|error| self.failure = Some(error.to_string()))
    }

    fn check_usable(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), |cause| Err(Error::Poisoned { cause }))
    }

    /// Hands `commit` the block and its log entry.
    pub(crate) fn commit_with<T>(
        self,
        current: &State,
        commit: impl FnOnce(Proposal<'_>, &NewEntry<'_, Journal>) -> Result<T>,
    ) -> Result<T> {
        if self.parent.is_some() {
            return Err(Error::NestedFork);
        }
        let base = self.base.loaded().filter(|base| base.id == current.id);
        let base = &*base.cloned().ok_or(Error::StaleFork)?;
        self.check_usable()?;
        let (version, is_hashed) = (self.version()?, self.is_hashed());
        let Self { base: _held, block, upgrades, journals, app_hash, time, .. } = self;
        let written = block.stores.iter().zip(&journals).filter(|(_, set)| set.encoded_len() > 0);
        let named: Vec<_> = written.map(|(store, journal)| (store.name.clone(), journal)).collect();
        let change_sets = named.iter().map(|(name, journal)| (&**name, *journal)).collect();
        let app_hash = app_hash.filter(|_| is_hashed);
        commit(
            Proposal { base, version, block, journals: &journals, is_hashed, app_hash, time },
            &NewEntry { time, upgrades: &upgrades, change_sets },
        )
    }
}

impl fmt::Debug for Fork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fork")
            .field("base_version", &self.base.version)
            .field("writes", &self.revision.writes)
            .finish_non_exhaustive()
    }
}
