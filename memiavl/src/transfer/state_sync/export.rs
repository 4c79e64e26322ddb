use std::{
    fmt,
    io::{self, Write},
};

use snapshot_format::state_sync::{Item, NodeItem, StoreItem};

use super::{ExtensionItem, Metadata, items::ItemWriter, nodes::CheckedNodes};
use crate::{Error, ExportNode, Options, Progress, Result, Stage, View};

/// Writes a view as a state-sync stream, in bounded steps and bounded memory.
///
/// Any number can run at the same time as commits and snapshots. Each node is checked against its
/// hash, so a
/// damaged file is an error. After an error it cannot continue.
#[must_use]
pub struct Exporter<W: Write> {
    view: View,
    items: ItemWriter<W>,
    /// The store that is being written, and its nodes once it has begun.
    store: usize,
    nodes: Option<CheckedNodes>,
    keys: u64,
    in_extension: bool,
    failure: Option<String>,
}

impl<W: Write> Exporter<W> {
    /// Writes nothing yet. `out` receives the chunks, end to end.
    pub fn new(view: View, out: W) -> Self {
        Self::with_options(view, out, &Options::default())
    }

    /// Like [`new`](Self::new). Of the options, `max_item_bytes` applies.
    pub fn with_options(view: View, out: W, options: &Options) -> Self {
        Self {
            view,
            items: ItemWriter::new(out, options),
            store: 0,
            nodes: None,
            keys: 0,
            in_extension: false,
            failure: None,
        }
    }

    /// Writes about `budget` bytes, counted before compression. Returns whether all stores are written.
    pub fn step(&mut self, budget: u64) -> Result<bool> {
        self.guarded(|exporter| exporter.write_stores(budget.max(1)))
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
        while let Some((name, tree)) = self.view.state().stores.get(self.store) {
            if budget == 0 {
                return Ok(false);
            }
            let item = match &mut self.nodes {
                None => {
                    let kernel = self.view.state().chain.engine.kernel;
                    self.nodes = Some(CheckedNodes::new(tree, kernel));
                    Item::Store(StoreItem { name: name.to_string() })
                }
                Some(nodes) => {
                    let Some(ExportNode { key, value, version, height, .. }) =
                        nodes.next(&tree.layers)?
                    else {
                        (self.store, self.nodes) = (self.store + 1, None);
                        continue;
                    };
                    self.keys += u64::from(value.is_some());
                    Item::Node(NodeItem {
                        key: key.into(),
                        value: value.unwrap_or_default().into(),
                        version: version.into(),
                        height: height.into(),
                    })
                }
            };
            let written = self.items.write(item).map_err(|error| match error {
                Error::Limit { .. } => {
                    Error::stream_output(io::Error::other(format!("in store {name:?}, {error}")))
                }
                other => other,
            })?;
            budget = budget.saturating_sub(written);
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
