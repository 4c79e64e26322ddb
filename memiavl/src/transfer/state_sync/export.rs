use std::{
    fmt,
    io::{self, Write},
    sync::Arc,
};

use snapshot_format::state_sync::{Item, StoreItem};

use super::{ExtensionItem, Metadata, items::ItemWriter, nodes::NodeItems};
use crate::{
    Error, Options, Progress, Result, Stage, View,
    layer::{PieceNodes, PieceWalk},
    memory::CacheUse,
    state::State,
    tree::Engine,
};

/// Writes a view as a state-sync stream, in bounded steps and bounded memory.
///
/// Any number can run at the same time as commits and snapshots. Each node is checked against its
/// hash, so a
/// damaged file is an error. After an error it cannot continue.
#[must_use]
pub struct Exporter<W: Write> {
    view: View,
    engine: Engine,
    /// The trees, from the first step on.
    state: Option<(Arc<State>, CacheUse)>,
    items: ItemWriter<W>,
    /// The store that is being written, and its nodes once it has begun.
    store: usize,
    nodes: Option<PieceWalk<NodeItems>>,
    keys: u64,
    /// How far the last step went past its budget, since it ends with a whole piece.
    excess: u64,
    in_extension: bool,
    failure: Option<String>,
}

impl<W: Write> Exporter<W> {
    /// Writes nothing yet. `out` receives the chunks, end to end.
    pub fn new(view: View, out: W) -> Self {
        Self::with_options(view, out, &Options::default())
    }

    /// Like [`new`](Self::new). Of the options, `max_item_bytes` and `threads` apply.
    pub fn with_options(view: View, out: W, options: &Options) -> Self {
        let mut engine = view.chain().engine;
        engine.workers.threads &= options.threads;
        Self {
            state: None,
            view,
            engine,
            items: ItemWriter::new(out, &options.clone().threads(engine.workers.threads)),
            store: 0,
            nodes: None,
            keys: 0,
            excess: 0,
            in_extension: false,
            failure: None,
        }
    }

    /// Writes about `budget` bytes, counted before compression. Returns whether all stores are written.
    pub fn step(&mut self, budget: u64) -> Result<bool> {
        let (budget, before) = (budget.saturating_sub(self.excess).max(1), self.items.bytes);
        let ended = self.guarded(|exporter| exporter.write_stores(budget))?;
        self.excess = (self.items.bytes - before).saturating_sub(budget);
        Ok(ended)
    }

    /// How many keys are written, and of how many.
    pub fn progress(&self) -> Progress {
        Progress {
            stage: Stage::Exporting,
            done: self.keys,
            total: self.view.stores().map(|store| store.len()).sum(),
        }
    }

    /// Writes the rest of the stores, and then adds an extension item.
    pub fn add_extension(&mut self, item: ExtensionItem) -> Result<()> {
        self.step(u64::MAX)?;
        self.in_extension |= matches!(item, ExtensionItem::Start { .. });
        if !self.in_extension {
            return Err(Error::invalid_stream("a payload comes before its extension"));
        }
        self.guarded(|exporter| exporter.items.write(item.into_item()).map(drop))
    }

    /// Writes what is left, and ends the stream.
    pub fn finish(mut self) -> Result<(W, Metadata)> {
        self.step(u64::MAX)?;
        self.items.finish(self.view.version())
    }

    /// Going on past an error would leave a node out without a word.
    fn guarded<T>(&mut self, write: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if let Some(cause) = self.failure.clone() {
            return Err(Error::Poisoned { cause });
        }
        write(self).inspect_err(|error| self.failure = Some(error.to_string()))
    }

    fn write_stores(&mut self, mut budget: u64) -> Result<bool> {
        if self.view.version() == 0 {
            return Err(Error::invalid_options(
                "there is nothing to export before the first commit",
            ));
        }
        let (state, cache) = match self.state.clone() {
            Some(loaded) => loaded,
            None => self.view.with_trees().map(|state| (state.clone(), state.cache_use()))?,
        };
        self.state = Some((state.clone(), cache));
        while let Some((name, tree)) = state.stores.get(self.store) {
            if budget == 0 {
                return self.items.catch_up().map(|()| false);
            }
            let explain = |error| match error {
                Error::Limit { .. } => {
                    Error::stream_output(io::Error::other(format!("in store {name:?}, {error}")))
                }
                Error::Corrupt { path, detail } => {
                    Error::corrupt(path, format!("{detail}; run `memiavl verify`"))
                }
                other => other,
            };
            let Some(nodes) = &mut self.nodes else {
                let item = Item::Store(StoreItem { name: name.to_string() });
                budget = budget.saturating_sub(self.items.write(item).map_err(explain)?);
                let nodes = PieceWalk::new(&tree.layers, tree.root, cache);
                self.nodes = Some(nodes.map_err(|error| explain(*error))?);
                continue;
            };
            let (Engine { kernel, workers }, max) = (self.engine, self.items.max_item_bytes);
            let encode =
                |piece: &PieceNodes<'_>, items: &mut NodeItems| items.fill(piece, kernel, max);
            let write = |items: &NodeItems| {
                self.keys += items.keys;
                Ok(self.items.write_encoded(&items.bytes)?)
            };
            let ended = nodes.step(&tree.layers, workers, &mut budget, encode, write);
            if ended.map_err(|error| explain(*error))? {
                (self.store, self.nodes) = (self.store + 1, None);
            }
        }
        Ok(true)
    }
}

impl<W: Write> fmt::Debug for Exporter<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Exporter")
            .field("view", &self.view)
            .field("keys", &self.keys)
            .finish_non_exhaustive()
    }
}
