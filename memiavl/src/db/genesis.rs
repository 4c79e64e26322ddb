//! A first block that goes straight into a snapshot.

use std::{
    fmt,
    path::PathBuf,
    sync::Arc,
    time::{Instant, SystemTime},
};

use snapshot_format::{
    Version,
    log::{ChangeSet, NewEntry, UpgradeRecord},
};

use super::{
    upkeep::memory_budget::MemoryBudget,
    writer::{Commit, Writer},
};
use crate::{
    Error, Result, Stage, View, disk,
    error::shown_key,
    layer::{Spool, SpooledPairs},
    limits::check_pair,
    snapshot::{Description, LayerCache, dir, full_tree, load_state},
    state::{Published, check_store_name, find_store, warn_of_padded_names},
    telemetry,
    tree::import_sorted,
};

/// The first block of a chain, for a state that need not fit in memory. Each store takes its keys in
/// ascending order. The hashes are those that a [`Fork`](crate::Fork) gives for the same writes.
///
/// The block is committed as a full snapshot. If it is larger than the
/// [memory budget](crate::Options::memory_budget), it gets no entry in the log, since nothing could
/// replay that. The log then starts after it, as after a [`restore`](crate::restore), and a
/// [`BlockReader`](crate::BlockReader) takes the block from its snapshot.
/// Dropping a `Genesis` removes its files.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true))?;
/// let mut genesis = db.genesis()?;
/// genesis.add_store("bank")?;
/// for account in 0..1000u32 {
///     genesis.set("bank", account.to_be_bytes(), "100")?;
/// }
/// genesis.commit(1, |view| view.stores().all(|store| store.len() == 1000))?;
/// assert_eq!(db.version(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct Genesis<'a> {
    writer: &'a mut Writer,
    /// Sorted by name.
    stores: Vec<(String, Spool)>,
    upgrades: Vec<UpgradeRecord>,
    time: Option<SystemTime>,
    /// An error in the middle of a pair.
    failure: Option<String>,
    spools: Scratch,
}

/// A directory that the next writer removes, if this does not.
struct Scratch(PathBuf);

impl Scratch {
    fn create(path: PathBuf) -> Result<Self> {
        dir::clear(&path)?;
        disk::create_dir(&path).map(|()| Self(path))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Err(error) = dir::remove_staged(&self.0) {
            tracing::warn!(%error, "files of the first block stay on disk until the next open");
        }
    }
}

impl<'a> Genesis<'a> {
    pub(super) fn begin(writer: &'a mut Writer) -> Result<Self> {
        let (parts, state) = (writer.parts().clone(), writer.state());
        writer.log.durability.check()?;
        if state.version > 0 {
            return Err(Error::invalid_options("only the first block can be a genesis"));
        }
        let spools = Scratch::create(dir::staging(parts.manager.dir(), 0))?;
        let (stores, upgrades) = Default::default();
        let mut genesis = Self { writer, stores, upgrades, time: None, failure: None, spools };
        state.stores().try_for_each(|store| genesis.add_store(store.name()))?;
        Ok(genesis)
    }

    /// Adds an empty store, at any time. Those of [`Options::stores`](crate::Options::stores) are there.
    pub fn add_store(&mut self, name: &str) -> Result<()> {
        check_store_name(name, self.stores.iter().map(|(name, _)| name.as_str()))?;
        let spool = Spool::create(&self.spools.0.join(name), self.writer.parts().options.threads)?;
        let position = self.stores.partition_point(|(other, _)| other.as_str() < name);
        self.stores.insert(position, (name.to_owned(), spool));
        self.upgrades.push(UpgradeRecord { name: name.to_owned(), ..Default::default() });
        Ok(())
    }

    /// Gives the block a time, as [`Fork::set_time`](crate::Fork::set_time) does.
    pub fn set_time(&mut self, time: impl Into<Option<SystemTime>>) {
        self.time = time.into();
    }

    /// Sets a key that is greater than all before it in this store. Any other is refused.
    pub fn set(
        &mut self,
        store: &str,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        let (key, value) = (key.as_ref(), value.as_ref());
        self.check_usable()?;
        check_pair(key, value)?;
        let position = find_store(&self.stores, |(name, _)| name, store)?;
        let (_, spool) = &mut self.stores[position];
        if !spool.may_follow(key) {
            let key = shown_key(key);
            let detail =
                format!("the keys of a genesis must ascend, and {key} in store {store:?} does not");
            return Err(Error::invalid_options(detail));
        }
        spool.push(key, value).inspect_err(|error| self.failure = Some(error.to_string()))
    }

    fn check_usable(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), |cause| Err(Error::Poisoned { cause }))
    }

    /// Builds the trees, and commits them durably as `version` if `accept` says so of the result.
    /// If it does not, the database stays empty, with `version` as its initial version.
    pub fn commit(
        self,
        version: Version,
        accept: impl FnOnce(&View) -> bool,
    ) -> Result<Option<Commit>> {
        self.check_usable()?;
        let (started, version) = (Instant::now(), version.max(1));
        let Self { writer, stores, upgrades, time, spools, .. } = self;
        writer.set_initial_version(version)?;
        let finish = |(name, spool): (String, Spool)| Ok((name, spool.finish()?));
        let stores = stores.into_iter().map(finish).collect::<Result<Vec<_>>>()?;
        let written = stores.iter().filter(|(_, pairs)| pairs.count > 0);
        let change_sets = written.map(|(name, pairs)| (name.as_str(), pairs)).collect();
        warn_of_padded_names(&upgrades);
        let entry = NewEntry { time, upgrades: &upgrades, change_sets };

        let parts = writer.parts().clone();
        let chain = writer.state().chain;
        let is_too_large =
            MemoryBudget(parts.options.memory_budget).is_exceeded_by(entry.body_len() as u64);
        let log_start = version.checked_add(1).filter(|_| is_too_large);
        let staging = Scratch::create(dir::staging(parts.manager.dir(), version))?;
        let total = stores.iter().map(|(_, pairs)| pairs.encoded_len() as u64).sum();
        let advance = parts.options.observer.counter(Stage::Writing, total);
        let stamp = chain.stamp(version, true);
        let build = |(name, pairs): &(String, SpooledPairs)| {
            let dir = staging.0.join(name);
            let root_hash = import_sorted(&dir, pairs, (version, stamp), chain.engine, &advance)?;
            Ok(full_tree(version, name, root_hash, 0))
        };
        let trees = stores.iter().map(build).collect::<Result<_>>()?;
        let initial_version = log_start.unwrap_or(chain.initial_version);
        let description = Description {
            time,
            ..Description::full(version, initial_version, Some(chain.rules), trees)
        };
        description.write(&staging.0)?;

        let state = load_state(&description, &staging.0, chain, &LayerCache::default())?;
        if !accept(&View::new(Published::new(Arc::new(state)))) {
            return Ok(None);
        }
        let commit = writer.commit_staged(description, log_start.is_none().then_some(&entry))?;
        telemetry::committed(version, started.elapsed(), 0);
        // The prune that follows would remove these too.
        drop((staging, spools));
        writer.upkeep.note_first_commit();
        Ok(Some(commit))
    }
}

impl fmt::Debug for Genesis<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Genesis").field("stores", &self.stores.len()).finish_non_exhaustive()
    }
}
