//! Applies log entries to a state, many blocks at once.

use std::path::Path;

use snapshot_format::{FormatError, Version, seal::Seal};

use crate::{
    Error, Result, Stage,
    compaction::compact_now,
    layer::Journal,
    limits::check_pair,
    progress::Observer,
    simulation::{self, Threshold},
    state::{OpenBlock, State},
    tree::{Batch, Stamps},
    wal::{LogEntry, LogReader},
};

/// A node is copied and hashed once for each window, whose writes are all in memory.
const WINDOW_BYTES: Threshold<usize> = Threshold::new("replayed bytes", 256 << 20, 8000);
/// So many writes to an empty store end a window: they may be sorted, and later ones can be split.
const GENESIS_WRITES: Threshold<usize> = Threshold::new("writes of a genesis", 1024, 8);

#[derive(Clone)]
pub(crate) struct Replayed {
    pub state: State,
    /// The first of the last versions that no seal vouches for.
    pub unverified_from: Option<Version>,
}

/// Blocks that have been read and not yet applied. Only the first may have upgrades.
struct Window {
    block: OpenBlock,
    /// For each store: its writes, and the [stamps](Stamps::ByBlock) of their blocks.
    stores: Vec<(Journal, Vec<(usize, Version)>)>,
    bytes: usize,
    has_genesis: bool,
    /// A shape needs the tree of the block before it, so its block is applied alone.
    has_shape: bool,
    /// That of the last block. Its app hash covers all before it.
    seal: Option<Seal>,
}

impl Replayed {
    pub(crate) fn new(state: State) -> Self {
        Self { state, unverified_from: None }
    }

    /// Goes on to `until`, or to the end of the log.
    pub(crate) fn replay(
        self,
        log: &mut LogReader,
        until: Option<Version>,
        observer: &Observer,
    ) -> Result<Self> {
        let Self { mut state, mut unverified_from } = self;
        let total = if observer.is_listening() { log.bytes_read + log.bytes_left()? } else { 0 };
        let (log_dir, start) = (log.dir().to_owned(), state.version);
        let mut window: Option<Window> = None;
        while until.is_none_or(|until| {
            window.as_ref().map_or(state.version, |window| window.block.parent_version) < until
        }) && let Some(entry) = log.next()?
        {
            if let Some(full) = window.take_if(|window| window.ends_before(&entry)) {
                simulation::note("replay in several windows");
                state = full.apply(&log_dir, start)?;
                compact_now(&mut state)?;
            }
            window.get_or_insert_with(|| Window::after(&state)).add(&entry)?;
            unverified_from =
                entry.seal.is_none().then(|| unverified_from.unwrap_or(entry.version));
            observer.report(Stage::Replaying, log.bytes_read, total);
        }
        let state = window.map_or(Ok(state), |last| last.apply(&log_dir, start))?;
        Ok(Self { state, unverified_from })
    }
}

impl Window {
    fn after(state: &State) -> Self {
        let block = OpenBlock::after(state);
        Self {
            block,
            stores: Vec::new(),
            bytes: 0,
            has_genesis: false,
            has_shape: false,
            seal: None,
        }
    }

    fn ends_before(&self, entry: &LogEntry<'_>) -> bool {
        let ends_seals = entry.seal.is_none() && self.seal.is_some();
        let is_full = self.has_genesis || self.bytes > WINDOW_BYTES.get();
        let has_shape = self.has_shape || entry.content.has_shape();
        ends_seals || is_full || has_shape || !entry.content.upgrades.is_empty()
    }

    fn add(&mut self, entry: &LogEntry<'_>) -> Result<()> {
        let unusable = |why: &dyn std::fmt::Display| {
            Error::corrupt(entry.path, format!("the entry of version {}: {why}", entry.version))
        };
        for upgrade in &entry.content.upgrades {
            self.block.upgrade(upgrade).map_err(|error| unusable(&error))?;
        }
        self.stores.resize_with(self.block.store_count(), Default::default);
        for &(name, changes) in &entry.content.change_sets {
            let position = self.block.position(name).map_err(|error| unusable(&error))?;
            let (journal, stamps) = &mut self.stores[position];
            if !changes.shape().is_empty() || journal.is_from_nodes() {
                if !stamps.is_empty() {
                    return Err(unusable(&"a store has a shape and further changes"));
                }
                simulation::note("shape replayed");
                (*journal, self.has_shape) = (Journal::with_shape(changes.shape()), true);
            }
            let before = journal.pending().len();
            for change in changes {
                let change = change.map_err(|error: FormatError| unusable(&error))?;
                check_pair(change.key, change.value.unwrap_or_default())
                    .map_err(|error| unusable(&error))?;
                journal.push(change);
            }
            let count = journal.pending().len();
            stamps.push((count, self.block.stamp(position)?));
            self.bytes += changes.0.len() + (count - before) * Batch::BYTES_PER_WRITE;
            self.has_genesis |= count >= GENESIS_WRITES.get() && self.block.is_empty(position);
        }
        self.seal = entry.seal;
        self.block.advance()
    }

    /// `start` is the version at which the replay began.
    fn apply(mut self, log_dir: &Path, start: Version) -> Result<State> {
        let batches = self.stores.iter().map(|(journal, stamps)| Batch {
            writes: journal.pending(),
            stamps: Stamps::ByBlock(stamps),
        });
        let hashed = self.block.hash_batches(&batches.collect::<Vec<_>>());
        hashed.map_err(|error| error.in_shape_from(log_dir))?;
        let found = self.block.app_hash();
        match self.seal.filter(|seal| seal.app_hash != found) {
            None => self.block.seal(found),
            Some(Seal { version, app_hash, .. }) => Err(Error::corrupt(
                log_dir,
                format!(
                    "replaying it from version {start} gives app hash {found} at version {version}, where {app_hash} was \
                     committed; `memiavl verify` shows whether the snapshot is damaged"
                ),
            )),
        }
    }
}
