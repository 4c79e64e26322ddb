use std::sync::Arc;

use snapshot_format::{Hash, Version, full::PAIR_OVERHEAD, log::Changes};

use super::{
    Engine, Tree,
    edit::Editor,
    hash::hash_open_layers,
    sorted::{SortedBuilder, are_ascending_sets},
    split::{CHANGES_PER_PART, KEYS_PER_CHANGE, Split},
};
use crate::{
    Error,
    layer::{Extent, Layer, Read, StackLimits, position_above},
    limits::narrow,
};

const MAX_SPLIT_PAIR_BYTES: usize = 2048;
const DECODED_AT_ONCE: usize = 1024;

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
    /// A caller that will hash next says so, and most of that may be done on the way.
    pub(crate) fn apply(
        &mut self,
        mut changes: Changes<'_>,
        count: usize,
        stamp: Version,
        hash_with: Option<Engine>,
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
        if depth == 0 || (shared && depth < StackLimits::current().in_block) {
            layers.push(Arc::<Layer>::default())?;
        }
        let Some((open, lower)) = layers.layers_mut().split_last_mut() else { return Ok(()) };
        let open = Arc::make_mut(open);
        open.reserve(expected);

        if root.is_none() && count > 0 && are_ascending_sets(changes) {
            let size = narrow("the key count of a store", count as u64)?;
            *root = Some(
                SortedBuilder { changes, open, position: position_above(lower)?, stamp }
                    .build(size)?
                    .root,
            );
            return Ok(());
        }
        let mut take = |count: usize| {
            let mut batch = Vec::with_capacity(count);
            for change in changes.by_ref().take(count) {
                batch.push(change.map_err(|error| Error::corrupt("a change set", error))?);
            }
            Read::Ok(batch)
        };
        // Parts are built aside and then copied, which does not pay for long values.
        let is_large = expected.kvs_bytes / count.max(1) <= MAX_SPLIT_PAIR_BYTES
            && count > CHANGES_PER_PART
            && count * KEYS_PER_CHANGE <= size as usize;
        if let (Some(engine), Some(top), true) = (hash_with, *root, is_large && depth == 0) {
            *root = Split { lower, open: open.into(), stamp, engine }
                .apply(top, &take(count)?, 0)?
                .root;
            self.unhashed = count / CHANGES_PER_PART;
            return Ok(());
        }
        let mut editor = Editor::new(lower, open, root, stamp)?;
        for _ in 0..count.div_ceil(DECODED_AT_ONCE) {
            editor.apply(&take(count.min(DECODED_AT_ONCE))?, |_| Ok(()))?;
        }
        Ok(())
    }

    /// The root hash. Edits may follow.
    pub(crate) fn hash(&mut self, engine: Engine) -> Read<Hash> {
        if self.unhashed > 0 {
            let Tree { layers, root, .. } = &mut self.tree;
            if let Some(root) = *root {
                let stored: Extent = layers[self.open..].iter().map(|layer| layer.extent()).sum();
                let estimate = self.unhashed.min(stored.nodes() as usize);
                hash_open_layers(layers.layers_mut(), self.open, root, estimate, engine)?;
            }
            self.tree.root_hash = self.tree.stored_hash()?;
            self.unhashed = 0;
        }
        Ok(self.tree.root_hash)
    }

    /// The finished tree.
    pub(crate) fn seal(mut self, engine: Engine) -> Read<Tree> {
        self.hash(engine)?;
        self.tree.layers.drop_empty_above(self.open);
        self.tree.memory_bytes += self.open_bytes();
        Ok(self.tree)
    }
}
