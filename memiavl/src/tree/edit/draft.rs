use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use smallvec::SmallVec;
use snapshot_format::{Hash, Version};

use super::{
    batch::{Batch, Edit},
    editor::Editor,
    hash::{VALUE_BYTES_PER_NODE, hash_open_layer, hash_small_together},
    shape,
    split::Split,
};
use crate::{
    Error,
    error::BoxResult,
    layer::{NodeRef, Nodes, OpenLayer, StackLimits, position_above, spare_layer},
    limits::narrow,
    simulation::{self, Threshold},
    tree::{
        Engine, Tree,
        cold::policy::{fetch_for_part, is_fetched_in_parts},
        compacted,
        import::sorted::{SortedBuilder, are_ascending_sets},
    },
};

const DECODED_AT_ONCE: Threshold<usize> = Threshold::new("changes decoded at once", 1024, 5);
/// A larger block keeps its own layer, which saves more than its garbage costs.
const MAX_ABSORBED_BYTES: Threshold<u64> = Threshold::new("bytes of a block", 32 << 20, 1500);

/// A tree that is being edited. Only its top layer changes, and only while no fork shares it.
/// So that layer alone has unhashed nodes.
pub(crate) struct Draft {
    /// Its `root_hash` is that of the last call to `hash`.
    tree: Tree,
    /// The first layer of this block.
    block_from: usize,
    /// The first layer that this fork has made; those below came from its parent.
    own_from: usize,
    /// About how many nodes are unhashed.
    unhashed: usize,
    expected: Expected,
    /// Each node that this fork has taken out of the tree, and that a layer still has.
    replaced: Vec<NodeRef>,
    /// Shared with the forks above and below this one, once there are any. With the standard
    /// library's mutex, `Fork` is `UnwindSafe`.
    last_borrowed: Option<Arc<Mutex<BorrowedCompaction>>>,
    /// The number of the last such compaction that this fork has taken into account.
    borrowed_seen: u64,
}

/// A compaction that a fork has made of its ancestors' layers. Its result goes with that fork, so
/// the ancestors repeat it. Else each of their next children would have to.
#[derive(Clone, Copy, Default)]
struct BorrowedCompaction {
    number: u64,
    from: usize,
}

/// What the changes alone say of the result, whatever the nodes say.
#[derive(Clone, Copy)]
struct Expected {
    keys: i64,
    keys_before_block: i64,
    /// The version of the root, if the last change was a set.
    root_version: Option<Version>,
}

fn lock(shared: &mut Option<Arc<Mutex<BorrowedCompaction>>>) -> MutexGuard<'_, BorrowedCompaction> {
    shared.get_or_insert_default().lock().unwrap_or_else(PoisonError::into_inner)
}

impl Draft {
    pub(crate) fn new(tree: Tree) -> BoxResult<Self> {
        let keys = tree.height_and_size()?.1.into();
        let expected = Expected { keys, keys_before_block: keys, root_version: None };
        let top = tree.layers.len();
        Ok(Self {
            tree,
            block_from: top,
            own_from: top,
            unhashed: 0,
            expected,
            replaced: Vec::new(),
            last_borrowed: None,
            borrowed_seen: 0,
        })
    }

    /// The draft of a nested fork, which shares these nodes. They must be hashed: a shared layer
    /// cannot take hashes, and each fork would have to compute them for itself.
    pub(crate) fn nested(&mut self) -> BoxResult<Self> {
        if self.unhashed > 0 {
            return Err(Error::bug("a fork was about to share unhashed nodes").into());
        }
        let BorrowedCompaction { number, from } = *lock(&mut self.last_borrowed);
        if std::mem::replace(&mut self.borrowed_seen, number) != number
            && from + 1 < self.tree.layers.len()
        {
            simulation::note("fork repeats a compaction of its child");
            self.compact(from)?;
        }
        let (tree, last_borrowed) = (self.tree.clone(), self.last_borrowed.clone());
        Ok(Self { own_from: tree.layers.len(), tree, last_borrowed, replaced: Vec::new(), ..*self })
    }

    /// For reading pairs only: its hashes may be outdated.
    pub(crate) fn tree(&self) -> &Tree {
        &self.tree
    }

    /// Applies a batch in order. After an error the draft is of no use.
    pub(crate) fn apply(&mut self, batch: Batch<'_>, engine: Engine) -> BoxResult<()> {
        let (count, bytes) = (batch.writes.len(), batch.writes.bytes());
        let (height, size) = self.tree.height_and_size()?;
        let splits = Split::pays(count, bytes, size);
        if splits && self.tree.layers.len() > self.block_from {
            // The parts read only layers that no longer change.
            simulation::note("split after earlier writes");
            self.hash(engine)?;
        }
        if splits || !self.has_writable_top() {
            self.open_layer(splits)?;
        }
        // Paths share their top levels, and no more branches can be touched than there will be.
        let path = usize::from(height).saturating_sub(count.max(1).ilog2() as usize) + 1;
        let branches = (count * path).min(size as usize + count);
        let estimate = branches + count + bytes / VALUE_BYTES_PER_NODE;

        let Self { tree: Tree { layers, root, .. }, expected, replaced, unhashed, .. } = self;
        let (lower, open) = layers.open_top()?;
        open.reserve_nodes(branches, count);
        let (open, mut edits) = (OpenLayer::new(open, batch.writes), batch.edits());

        if root.is_none()
            && let Some(Edit { stamp, .. }) = edits.clone().next()
            && are_ascending_sets(edits.clone(), stamp)
        {
            simulation::note("sorted keys built in one pass");
            let size = narrow("the key count of a store", count as u64)?;
            let position = position_above(lower)?;
            *root = Some(SortedBuilder { edits, open, position, stamp }.build(size)?.root);
            (expected.keys, expected.root_version) = (expected.keys + i64::from(size), Some(stamp));
            *unhashed = unhashed.saturating_add(estimate);
            return Ok(());
        }
        let mut take = |count: usize| {
            let mut taken = SmallVec::<[_; 4]>::with_capacity(count);
            taken.extend(edits.by_ref().take(count));
            if let Some(last) = taken.last() {
                expected.root_version = (!last.is_removal()).then_some(last.stamp);
            }
            taken
        };
        replaced.reserve(branches + count);
        let fetches = is_fetched_in_parts(count, lower);
        if let (Some(top), true) = (*root, splits) {
            let outcome = Split::new(lower, open, engine).apply(top, &mut take(count), fetches)?;
            // The root hash is yet to be checked, even if every node has its hash.
            (*root, *unhashed) = (outcome.root, outcome.unhashed + 1);
            outcome.replaced.into_iter().for_each(|nodes| replaced.extend(nodes));
            expected.keys += outcome.added_keys;
            return Ok(());
        }
        let mut editor = Editor::new(lower, open, root, replaced)?;
        let at_once = DECODED_AT_ONCE.get();
        for _ in 0..count.div_ceil(at_once) {
            let edits = take(count.min(at_once));
            if let Some(root) = editor.root.filter(|_| fetches) {
                fetch_for_part(&editor, root, &edits, engine.workers);
            }
            editor.apply(&edits, |_, _| Ok(()))?;
        }
        expected.keys += editor.added_keys;
        *unhashed = unhashed.saturating_add(estimate);
        Ok(())
    }

    /// Builds the tree that the batch's shape describes, as the only change of this draft. None of
    /// its nodes may be newer than `latest`.
    pub(crate) fn apply_shape(&mut self, batch: Batch<'_>, latest: Version) -> BoxResult<()> {
        if self.tree.layers.len() > self.block_from {
            return Err(Error::bug("a shape was to follow other writes").into());
        }
        self.open_layer(true)?;
        let (lower, open) = self.tree.layers.open_top()?;
        let (open, edits) = (OpenLayer::new(open, batch.writes), batch.edits());
        let shaped =
            shape::build((lower, open), self.tree.root, batch.writes.shape(), edits, latest)?;
        self.unhashed =
            1 + batch.writes.shape().len() + batch.writes.bytes() / VALUE_BYTES_PER_NODE;
        (self.tree.root, self.replaced) = (shaped.root, shaped.replaced);
        self.expected.keys = shaped.size.into();
        Ok(())
    }

    /// Each write after a savepoint needs a new layer, and the block has positions for only a few.
    ///
    /// A fork compacts its own layers before they take more than half of those positions, which
    /// leaves the rest to its children.
    fn open_layer(&mut self, must_be_empty: bool) -> BoxResult<()> {
        let (limit, layers) = (StackLimits::current().in_block, &self.tree.layers);
        let (own, is_full) =
            (layers.len() - self.own_from, layers.len() - self.block_from >= limit);
        if own >= limit / 2 {
            simulation::note("fork compacts its own layers");
            self.compact(layers.forced_compaction(self.own_from)?)?;
        } else if is_full {
            simulation::note("fork compacts its parent's layers");
            let from = layers.forced_compaction(self.block_from)?;
            self.compact(from)?;
            let mut last = lock(&mut self.last_borrowed);
            *last = BorrowedCompaction { number: last.number + 1, from };
            self.borrowed_seen = last.number;
        }
        if must_be_empty || !self.has_writable_top() {
            self.tree.layers.push(spare_layer())?;
        }
        Ok(())
    }

    fn has_writable_top(&mut self) -> bool {
        self.tree.layers.len() > self.block_from && self.tree.layers.owns_top()
    }

    /// All nodes must be hashed.
    fn compact(&mut self, from: usize) -> BoxResult<()> {
        self.tree = compacted(&self.tree, from)?;
        self.replaced.retain(|node| node.layer() < from);
        self.own_from = self.own_from.min(from);
        Ok(())
    }

    /// Does most of what [`hash`](Self::hash) will have to for drafts with few changes.
    pub(crate) fn hash_together<'a>(
        drafts: impl Iterator<Item = &'a mut Self>,
        engine: Engine,
    ) -> BoxResult<()> {
        let unhashed = drafts.filter(|draft| draft.unhashed > 0);
        let trees =
            unhashed.filter_map(|Self { tree: Tree { layers, root, .. }, unhashed, .. }| {
                Some((layers, (*root)?, *unhashed))
            });
        hash_small_together(trees, engine.kernel)
    }

    /// About how many nodes lack their hash.
    pub(crate) fn unhashed_nodes(&self) -> usize {
        self.unhashed
    }

    /// About how many nodes sealing it moves.
    pub(crate) fn replaced_nodes(&self) -> usize {
        self.replaced.len()
    }

    /// The root hash. Edits may follow.
    pub(crate) fn hash(&mut self, engine: Engine) -> BoxResult<Hash> {
        if self.unhashed > 0 {
            if let Some(root) = self.tree.root {
                hash_open_layer(&mut self.tree.layers, root, self.unhashed, engine)?;
            }
            self.check()?;
            self.tree.root_hash = self.tree.stored_hash()?;
            self.unhashed = 0;
        }
        Ok(self.tree.root_hash)
    }

    /// Refuses a root that the changes cannot have led to, before anyone sees its hash. A reference
    /// that has gone astray gives the root of another subtree or of another version.
    fn check(&self) -> BoxResult<()> {
        let (Expected { keys, root_version, .. }, layers) = (self.expected, &self.tree.layers);
        let size = |node: NodeRef| BoxResult::Ok(i64::from(layers.height_and_size(node)?.1));
        let (stored, below, version) = match self.tree.root {
            None => (0, 0, None),
            Some(leaf) if leaf.is_leaf() => (1, 1, Some(layers.leaf(leaf)?.0.version.get())),
            Some(root) => {
                let branch = layers.branch(root)?;
                let below = size(branch.children[0])? + size(branch.children[1])?;
                (branch.size.into(), below, Some(branch.version))
            }
        };
        let flaw = if stored != keys || below != keys {
            let found = if stored == keys { below } else { stored };
            format!("has {found} keys, where the changes lead to {keys}")
        } else if root_version.is_some() && version != root_version {
            "is not of the version that has just changed it".into()
        } else {
            return Ok(());
        };
        let flaw = format!("is the new root of a store, and {flaw}; run `memiavl verify`");
        // Damage in a snapshot is the likely cause, and this names its files.
        Err(layers.damaged(self.tree.root.unwrap_or_default(), &flaw))
    }

    /// The finished tree. It has at most one layer more than the tree that the block began with.
    pub(crate) fn seal(mut self, engine: Engine) -> BoxResult<Tree> {
        self.hash(engine)?;
        let from = self.block_from;
        if self.count_new_nodes()? == 0 && self.replaced.is_empty() {
            return Ok(self.tree.lowest(from).with_memory_counted());
        }
        let garbage_until = if self.tree.copied_bytes_from(from) > MAX_ABSORBED_BYTES.get() {
            simulation::note("large block keeps its layer");
            if self.tree.layers.len() > from + 1 {
                self.compact(from)?;
            }
            self.tree.layers.len()
        } else {
            self.tree.root =
                self.tree.layers.absorb(from, self.tree.root, &self.replaced, engine.workers)?;
            if self.tree.stored_hash()? != self.tree.root_hash {
                return Err(Error::bug("a block has another root in its arena").into());
            }
            self.tree.layers.len() - 1
        };
        let in_memory = self.tree.mapped_layers()..garbage_until;
        self.tree.other_garbage += self.tree.layers.bytes_of(&self.replaced, in_memory);
        Ok(self.tree.with_memory_counted())
    }

    /// An arena reuses the places of the replaced nodes, so each must be listed exactly once.
    fn count_new_nodes(&self) -> BoxResult<u64> {
        let layers = &self.tree.layers;
        let made: u64 = layers[self.block_from..].iter().map(|layer| layer.extent().nodes()).sum();
        let nodes = |keys: i64| (2 * keys - 1).max(0);
        let growth = nodes(self.expected.keys) - nodes(self.expected.keys_before_block);
        if made.checked_signed_diff(self.replaced.len() as u64) != Some(growth) {
            return Err(Error::bug("a block has lost count of the nodes that it replaces").into());
        }
        Ok(made)
    }
}

#[cfg(test)]
mod tests {
    use snapshot_format::log::Change;

    use super::*;
    use crate::{
        layer::{Journal, LayerPosition},
        tree::Stamps,
    };

    fn set(
        draft: &mut Draft,
        keys: impl IntoIterator<Item = u32>,
        version: Version,
    ) -> BoxResult<()> {
        let mut journal = Journal::default();
        for key in keys {
            journal.push(Change { key: &key.to_be_bytes(), value: Some(b"value") });
        }
        let batch = Batch { writes: journal.pending(), stamps: Stamps::Same(version) };
        draft.apply(batch, Engine::default())
    }

    /// At version 2, on a tree of `keys` keys.
    fn draft_on(keys: u32) -> Draft {
        let mut genesis = Draft::new(Tree::empty()).unwrap();
        set(&mut genesis, 0..keys, 1).unwrap();
        Draft::new(genesis.seal(Engine::default()).unwrap()).unwrap()
    }

    #[test]
    fn root_that_has_wrapped_to_the_lowest_layer_is_refused() {
        // With one key the count is right, and only the version shows it.
        for (keys, flaw) in [(1000, "where the changes lead to 1000"), (1, "not of the version")] {
            let mut draft = draft_on(keys);
            set(&mut draft, [0], 2).unwrap();
            let root = draft.tree.root.unwrap();
            draft.tree.root =
                Some(NodeRef::new(LayerPosition::BOTTOM, root.is_leaf(), root.index()));
            let error = draft.seal(Engine::default()).map(drop).unwrap_err().to_string();
            assert!(error.contains(flaw), "{error}");
        }
    }

    #[test]
    fn store_takes_keys_while_their_count_fits_32_bits() {
        let mut draft = draft_on(100);
        set(&mut draft, [0], 2).unwrap();
        let root = draft.tree.root.unwrap();
        let (_, open) = draft.tree.layers.open_top().unwrap();
        open.branch_mut(root.index()).unwrap().size = (u32::MAX - 1).into();
        set(&mut draft, [100], 2).unwrap();
        assert_eq!(draft.tree.height_and_size().unwrap().1, u32::MAX);
        set(&mut draft, [100], 2).unwrap();
        assert!(matches!(*set(&mut draft, [101], 2).unwrap_err(), Error::Limit { .. }));
    }

    /// The bytes of all layers that `transactions` transactions make, each with its savepoint.
    /// They run in a fork that is nested `depth` deep.
    fn bytes_made(transactions: u32, writes_to_parent: bool, depth: u32) -> u64 {
        let (mut block, mut forks) = (draft_on(1 << 16), Vec::new());
        for level in 1..depth {
            set(&mut block, [level], 2).unwrap();
            block.hash(Engine::default()).unwrap();
            let child = block.nested().unwrap();
            forks.push(std::mem::replace(&mut block, child));
        }
        let mut made = 0;
        for key in (0..transactions).map(|number| number.wrapping_mul(40_503) % (1 << 16)) {
            block.hash(Engine::default()).unwrap();
            let mut savepoint = block.nested().unwrap();
            let writer = if writes_to_parent { &mut block } else { &mut savepoint };
            set(writer, [key], 2).unwrap();
            made += writer.tree.layers.last().unwrap().bytes();
            if !writes_to_parent {
                drop(savepoint);
                set(&mut block, [key], 2).unwrap();
            }
        }
        made
    }

    #[test]
    fn ten_times_the_savepoints_copy_about_ten_times_as_much() {
        for (writes_to_parent, depth) in
            [1, 9, 15, 16, 17].into_iter().flat_map(|depth| [(true, depth), (false, depth)])
        {
            let [few, many] = [400, 4000].map(|count| bytes_made(count, writes_to_parent, depth));
            // Each node is copied a logarithmic number of times.
            assert!(many < 15 * few, "{few} and {many} at depth {depth}");
        }
    }
}
