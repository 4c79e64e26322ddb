use std::sync::Arc;

use snapshot_format::{
    Hash, Version,
    full::PAIR_OVERHEAD,
    log::{Change, Changes},
};

use super::{
    Engine, Tree,
    edit::Editor,
    hash::hash_open_layers,
    prefetch::{LANES, warm_paths},
};
use crate::{
    Error,
    layer::{Extent, Layer, Read},
};

/// Nested forks stack this many open layers before they copy one.
const MAX_OPEN_LAYERS: usize = 6;

/// A tree that is being edited. A clone shares its nodes.
#[derive(Clone)]
pub(crate) struct Draft {
    /// Its `root_hash` is that of the last call to `hash`.
    tree: Tree,
    /// The first layer that may hold unhashed nodes.
    open: usize,
    /// About how many nodes are unhashed.
    unhashed: usize,
}

impl Draft {
    pub(crate) fn new(tree: Tree) -> Self {
        Self { open: tree.layers.len(), tree, unhashed: 0 }
    }

    /// For reading pairs only: its hashes may be outdated.
    pub(crate) fn tree(&self) -> &Tree {
        &self.tree
    }

    pub(crate) fn open_bytes(&self) -> u64 {
        self.tree.bytes_from(self.open)
    }

    /// Applies `count` changes in order. After an error the draft is of no use.
    pub(crate) fn apply(
        &mut self,
        mut changes: Changes<'_>,
        count: usize,
        stamp: Version,
    ) -> Read<()> {
        let (height, size) = self.tree.height_and_size()?;
        // Paths share their top levels, and no more branches can be touched than there will be.
        let path = usize::from(height).saturating_sub(count.max(1).ilog2() as usize) + 1;
        let expected = Extent {
            branches: (count * path).min(size as usize + count),
            leaves: count,
            kvs_bytes: changes.0.len() + count * PAIR_OVERHEAD,
        };
        self.unhashed = self.unhashed.saturating_add(expected.nodes() as usize);

        let Tree { layers, root, .. } = &mut self.tree;
        let depth = layers.len() - self.open;
        let shared = layers.last().is_some_and(|top| Arc::strong_count(top) > 1);
        if depth == 0 || (shared && depth < MAX_OPEN_LAYERS) {
            layers.push(Arc::<Layer>::default());
        }
        let Some((open, lower)) = layers.split_last_mut() else { return Ok(()) };
        let mut editor = Editor { lower, open: Arc::make_mut(open), root, stamp };
        editor.open.reserve(expected);

        let mut path = Vec::with_capacity(usize::from(height) + 1);
        let mut batch: Vec<Change<'_>> = Vec::with_capacity(count.min(LANES));
        loop {
            batch.clear();
            for change in changes.by_ref().take(LANES) {
                batch.push(change.map_err(|error| Error::corrupt("a change set", error))?);
            }
            match (*editor.root, batch.len()) {
                (_, 0) => return Ok(()),
                (Some(root), 2..) => warm_paths(&editor, root, &batch),
                _ => {}
            }
            for change in &batch {
                match change.value {
                    Some(value) => editor.set(change.key, value, &mut path)?,
                    None => editor.remove(change.key, &mut path)?,
                }
            }
        }
    }

    /// The root hash. Edits may follow.
    pub(crate) fn hash(&mut self, engine: Engine) -> Read<Hash> {
        if self.unhashed > 0 {
            let Tree { layers, root, .. } = &mut self.tree;
            if let Some(root) = *root {
                let stored: Extent = layers[self.open..].iter().map(|layer| layer.extent()).sum();
                let estimate = self.unhashed.min(stored.nodes() as usize);
                hash_open_layers(layers, self.open, root, estimate, engine)?;
            }
            self.tree.root_hash = self.tree.stored_hash()?;
            self.unhashed = 0;
        }
        Ok(self.tree.root_hash)
    }

    /// The finished tree.
    pub(crate) fn seal(mut self, engine: Engine) -> Read<Tree> {
        self.hash(engine)?;
        let layers = &mut self.tree.layers;
        while layers.len() > self.open && layers.pop_if(|top| top.bytes() == 0).is_some() {}
        Ok(self.tree)
    }
}
