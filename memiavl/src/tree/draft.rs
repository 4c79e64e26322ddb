use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use snapshot_format::{Hash, Version, full::PAIR_OVERHEAD, log::Changes};

use super::{
    Engine, Tree, compacted,
    edit::Editor,
    hash::hash_open_layer,
    sorted::{SortedBuilder, are_ascending_sets},
    split::Split,
};
use crate::error::BoxResult;
use crate::{
    Error,
    layer::{Extent, Layer, NodeRef, Nodes, StackLimits, position_above},
    limits::narrow,
    simulation::{self, Threshold},
};

const DECODED_AT_ONCE: Threshold<usize> = Threshold::new("changes decoded at once", 1024, 5);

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
    /// The version of the root, if the last change was a set.
    root_version: Option<Version>,
}

fn lock(shared: &mut Option<Arc<Mutex<BorrowedCompaction>>>) -> MutexGuard<'_, BorrowedCompaction> {
    shared.get_or_insert_default().lock().unwrap_or_else(PoisonError::into_inner)
}

impl Draft {
    pub(crate) fn new(tree: Tree) -> BoxResult<Self> {
        let expected = Expected { keys: tree.height_and_size()?.1.into(), root_version: None };
        let top = tree.layers.len();
        Ok(Self {
            tree,
            block_from: top,
            own_from: top,
            unhashed: 0,
            expected,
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
        Ok(Self { own_from: tree.layers.len(), tree, last_borrowed, ..*self })
    }

    /// For reading pairs only: its hashes may be outdated.
    pub(crate) fn tree(&self) -> &Tree {
        &self.tree
    }

    pub(crate) fn open_bytes(&self) -> u64 {
        self.tree.bytes_from(self.block_from)
    }

    /// Applies `count` changes in order. After an error the draft is of no use.
    /// A caller that will hash next says so, and most of that may be done on the way.
    pub(crate) fn apply(
        &mut self,
        mut changes: Changes<'_>,
        count: usize,
        stamp: Version,
        hash_with: Option<Engine>,
    ) -> BoxResult<()> {
        let (height, size) = self.tree.height_and_size()?;
        // Paths share their top levels, and no more branches can be touched than there will be.
        let path = usize::from(height).saturating_sub(count.max(1).ilog2() as usize) + 1;
        let room = Extent {
            branches: (count * path).min(size as usize + count),
            leaves: count,
            kvs_bytes: changes.0.len() + count * PAIR_OVERHEAD,
        };
        let is_first_batch = self.tree.layers.len() == self.block_from;
        self.make_top_writable()?;
        self.unhashed = self.unhashed.saturating_add(room.branches + room.leaves);

        let Tree { layers, root, .. } = &mut self.tree;
        let (lower, open) = layers.open_top()?;
        open.reserve(room);

        if root.is_none() && count > 0 && are_ascending_sets(changes) {
            simulation::note("sorted keys built in one pass");
            let size = narrow("the key count of a store", count as u64)?;
            let position = position_above(lower)?;
            *root = Some(SortedBuilder { changes, open, position, stamp }.build(size)?.root);
            self.expected =
                Expected { keys: self.expected.keys + i64::from(size), root_version: Some(stamp) };
            return Ok(());
        }
        let expected = &mut self.expected;
        let mut take = |count: usize| {
            let mut batch = Vec::with_capacity(count);
            for change in changes.by_ref().take(count) {
                batch.push(change.map_err(|error| Error::corrupt("a change set", error))?);
            }
            if let Some(last) = batch.last() {
                expected.root_version = last.value.map(|_| stamp);
            }
            BoxResult::Ok(batch)
        };
        let pays = is_first_batch && Split::pays(count, room.kvs_bytes, size);
        if let (Some(engine), Some(top), true) = (hash_with, *root, pays) {
            let outcome =
                Split { lower, open: open.into(), stamp, engine }.apply(top, &take(count)?, 0)?;
            (*root, self.unhashed) = (outcome.root, Split::parts(count));
            self.expected.keys += outcome.added_keys;
            return Ok(());
        }
        let (mut editor, at_once) = (Editor::new(lower, open, root, stamp)?, DECODED_AT_ONCE.get());
        for _ in 0..count.div_ceil(at_once) {
            editor.apply(&take(count.min(at_once))?, |_| Ok(()))?;
        }
        self.expected.keys += editor.added_keys;
        Ok(())
    }

    /// Each write after a savepoint needs a new layer, and the block has positions for only a few.
    ///
    /// A fork compacts its own layers before they take more than half of those positions, which
    /// leaves the rest to its children.
    fn make_top_writable(&mut self) -> BoxResult<()> {
        if self.has_writable_top() {
            return Ok(());
        }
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
        if !self.has_writable_top() {
            self.tree.layers.push(Arc::<Layer>::default())?;
        }
        Ok(())
    }

    fn has_writable_top(&mut self) -> bool {
        self.tree.layers.len() > self.block_from && self.tree.layers.owns_top()
    }

    /// All nodes must be hashed.
    fn compact(&mut self, from: usize) -> BoxResult<()> {
        // Sealing adds the bytes of the block's layers.
        self.tree = Tree { memory_bytes: self.tree.memory_bytes, ..compacted(&self.tree, from)? };
        self.own_from = self.own_from.min(from);
        Ok(())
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
        let (Expected { keys, root_version }, layers) = (self.expected, &self.tree.layers);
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
        self.tree.layers.drop_empty_above(self.block_from);
        if self.tree.layers.len() > self.block_from + 1 {
            self.compact(self.block_from)?;
        }
        self.tree.memory_bytes += self.tree.resident_bytes_from(self.block_from);
        Ok(self.tree)
    }
}

#[cfg(test)]
mod tests {
    use snapshot_format::log::Change;

    use super::*;
    use crate::layer::LayerPosition;

    fn set(
        draft: &mut Draft,
        keys: impl IntoIterator<Item = u32>,
        version: Version,
    ) -> BoxResult<()> {
        let (mut encoded, mut count) = (Vec::new(), 0);
        for key in keys {
            Change { key: &key.to_be_bytes(), value: Some(b"value") }.encode(&mut encoded);
            count += 1;
        }
        draft.apply(Changes(&encoded), count, version, None)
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
