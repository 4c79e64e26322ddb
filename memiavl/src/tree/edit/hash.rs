//! Hashes the nodes that edits left unhashed: subtree by subtree, and level by level within each,
//! so that independent messages can be interleaved.

use std::{cell::RefCell, collections::VecDeque};

use crate::{
    error::BoxResult,
    layer::{LayerStack, MAX_DEPTH, NodeRef, Nodes, UNHASHED},
    sha::{BranchMessage, Digest, Kernel, LeafHasher, LeafInput, NodeHeader},
    simulation::{self, Threshold},
    tree::Engine,
};

// A subtree's messages should fit the cache.
const NODES_PER_SUBTREE: Threshold<usize> = Threshold::new("nodes of a subtree", 1024, 12);
// Less work than this is done before another thread has woken up.
const MIN_PARALLEL_SUBTREES: usize = 4;
// Bounds the hashes that wait to be written back.
const SUBTREES_PER_WAVE: Threshold<usize> = Threshold::new("subtrees of a wave", 256, 5);

/// This much of a value is hashed in the time of one branch.
pub(super) const VALUE_BYTES_PER_NODE: usize = 128;

/// Each node with the number of its tree, and its hash.
type Hashed = Vec<(usize, NodeRef, Digest)>;

/// Hashes the tree at `root`, of which at most about `estimate` nodes are unhashed, all in the top layer.
pub(super) fn hash_open_layer(
    layers: &mut LayerStack,
    root: NodeRef,
    estimate: usize,
    engine: Engine,
) -> BoxResult<()> {
    if *layers.hash(root)? != UNHASHED {
        return Ok(());
    }
    let (lower, top) = layers.open_top()?;
    let (open, stored) = (lower.len(), top.extent());
    let most = stored.branches + stored.leaves + stored.kvs_bytes / VALUE_BYTES_PER_NODE;
    // A subtree of one leaf would have no second value to interleave.
    let count = (estimate.min(most) / NODES_PER_SUBTREE.get()).min(stored.leaves / 4);
    let subtrees = Unhashed { layers: &layers[..], open }.split(root, count)?;
    if subtrees.len() > SUBTREES_PER_WAVE.get() {
        simulation::note("hashing in several waves");
    }
    for wave in subtrees.chunks(SUBTREES_PER_WAVE.get()).chain([&[root][..]]) {
        let hash = |subtree: NodeRef| hash_subtree(&layers[..], open, subtree, engine.kernel);
        let hashed: Vec<Hashed> = if wave.len() >= MIN_PARALLEL_SUBTREES {
            engine.workers.try_map(wave.to_vec(), hash)?
        } else {
            wave.iter().copied().map(hash).collect::<BoxResult<_>>()?
        };
        let (_, top) = layers.open_top()?;
        hashed.iter().flatten().try_for_each(|(_, node, hash)| top.set_hash(*node, hash))?;
    }
    Ok(())
}

/// The hashes that the subtree at `root` lacks, all from layer `open` up.
pub(super) fn hash_subtree(
    layers: &(impl Nodes + ?Sized),
    open: usize,
    root: NodeRef,
    kernel: Kernel,
) -> BoxResult<Hashed> {
    SCRATCH.with_borrow_mut(|scratch| scratch.hash(&[(Unhashed { layers, open }, root)], kernel))
}

/// Hashes the open layers of those trees that have few unhashed nodes, several at a time. One path
/// alone has no two messages to interleave. Each tree comes with its root and an estimate.
pub(super) fn hash_small_together<'a>(
    trees: impl Iterator<Item = (&'a mut LayerStack, NodeRef, usize)>,
    kernel: Kernel,
) -> BoxResult<()> {
    let most = NODES_PER_SUBTREE.get();
    let mut small = trees.filter(|&(_, _, estimate)| estimate <= most).peekable();
    while small.peek().is_some() {
        let (mut group, mut nodes) = (Vec::with_capacity(32), 0);
        while let Some((layers, root, estimate)) = small.next_if(|_| nodes <= most) {
            group.push((layers, root));
            nodes += estimate;
        }
        let unhashed = group.iter().map(|(layers, root)| {
            (Unhashed { layers: &layers[..], open: layers.len().saturating_sub(1) }, *root)
        });
        let unhashed: Vec<_> = unhashed.collect();
        let hashed = SCRATCH.with_borrow_mut(|scratch| scratch.hash(&unhashed, kernel))?;
        let tops = group.into_iter().map(|(layers, _)| Ok(layers.open_top()?.1));
        let mut tops = tops.collect::<BoxResult<Vec<_>>>()?;
        hashed.iter().try_for_each(|(tree, node, hash)| tops[*tree].set_hash(*node, hash))?;
    }
    Ok(())
}

struct Unhashed<'a, N: ?Sized> {
    layers: &'a N,
    open: usize,
}

impl<N: Nodes + ?Sized> Unhashed<'_, N> {
    #[inline(always)]
    fn contains(&self, node: NodeRef) -> BoxResult<bool> {
        Ok(node.layer() >= self.open && *self.layers.hash(node)? == UNHASHED)
    }

    /// About `count` disjoint subtrees that hold most of the work.
    fn split(&self, root: NodeRef, count: usize) -> BoxResult<Vec<NodeRef>> {
        if count < 2 || !self.contains(root)? {
            return Ok(Vec::new());
        }
        let mut frontier = VecDeque::from([root]);
        while frontier.len() < count
            && let Some(node) = frontier.pop_front()
        {
            if !node.is_leaf() {
                for child in self.layers.branch(node)?.children {
                    if self.contains(child)? {
                        frontier.push_back(child);
                    }
                }
            }
        }
        Ok(frontier.into())
    }
}

/// The place in a parent's message where a node's hash goes.
#[derive(Clone, Copy)]
struct Slot(usize);

impl Slot {
    // One word: as two fields, each copy of it stalls on the stores that made it. A message takes
    // 128 bytes of memory, so its number has eight bits to spare.
    #[inline(always)]
    fn new(message: usize, at: u8) -> Self {
        Self(message << 8 | usize::from(at))
    }

    #[inline(always)]
    fn fill(self, messages: &mut [BranchMessage], hash: &Digest) {
        messages[self.0 >> 8].put_child(self.0.to_le_bytes()[0], hash);
    }
}

#[derive(Clone, Copy)]
struct Job {
    tree: usize,
    node: NodeRef,
    message: usize,
    parent: Slot,
}

/// Branches that do not depend on each other.
#[derive(Default)]
struct Level {
    jobs: Vec<Job>,
    /// Their children that have a hash already. Each is a cache miss.
    old_children: Vec<(usize, NodeRef, Slot)>,
}

#[derive(Default)]
struct Scratch {
    /// The first one only receives the hashes of the roots.
    messages: Vec<BranchMessage>,
    /// Branches by their distance from the furthest unhashed leaf below.
    levels: Vec<Level>,
    leaves: Vec<(usize, NodeRef, Slot)>,
    /// The number of the tree that is being gathered.
    tree: usize,
    leaf_hasher: LeafHasher,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
}

impl Scratch {
    fn hash(
        &mut self,
        trees: &[(Unhashed<'_, impl Nodes + ?Sized>, NodeRef)],
        kernel: Kernel,
    ) -> BoxResult<Hashed> {
        self.messages.clear();
        self.leaves.clear();
        for level in &mut self.levels {
            level.jobs.clear();
            level.old_children.clear();
        }
        self.messages.push(BranchMessage::BLANK);
        for (number, (tree, root)) in trees.iter().enumerate() {
            if tree.contains(*root)? {
                self.tree = number;
                self.gather(tree, *root, Slot::new(0, 0), 0)?;
            }
        }

        let Self { messages, levels, leaves, leaf_hasher, .. } = self;
        let layers = |tree: usize| trees[tree].0.layers;
        let mut hashed = Vec::with_capacity(messages.len() + leaves.len());
        let mut inputs = Vec::with_capacity(leaves.len());
        for &(tree, node, _) in &*leaves {
            let ((leaf, _), (key, value)) = (layers(tree).leaf(node)?, layers(tree).pair(node)?);
            inputs.push(LeafInput { version: leaf.version.get(), key, value });
        }
        for (&(tree, node, slot), hash) in leaves.iter().zip(leaf_hasher.hash(kernel, &inputs)) {
            slot.fill(messages, hash);
            hashed.push((tree, node, *hash));
        }
        for (position, level) in levels.iter().enumerate() {
            for &(tree, node, slot) in &level.old_children {
                slot.fill(messages, layers(tree).hash(node)?);
            }
            // What the next level reads is loaded while this one keeps the SHA units busy.
            let next = levels.get(position + 1).map_or(&[][..], |next| &next.old_children);
            let mut ahead = next.iter();
            let (pairs, odd) = level.jobs.as_chunks::<2>();
            for jobs in pairs {
                ahead.by_ref().take(2).for_each(|&(tree, node, _)| layers(tree).preload_hash(node));
                hash_branches(kernel, jobs, messages, &mut hashed);
            }
            ahead.for_each(|&(tree, node, _)| layers(tree).preload_hash(node));
            odd.iter().for_each(|job| {
                hash_branches(kernel, std::array::from_ref(job), messages, &mut hashed)
            });
        }
        // One lopsided block must not hold on to its memory for ever.
        if messages.capacity() > 64 * NODES_PER_SUBTREE.get() {
            *self = Self::default();
        }
        Ok(hashed)
    }

    /// Lays out the messages of the unhashed `node`, and returns how many levels of branches that takes.
    #[inline(always)]
    fn gather(
        &mut self,
        tree: &Unhashed<'_, impl Nodes + ?Sized>,
        node: NodeRef,
        parent: Slot,
        depth: usize,
    ) -> BoxResult<usize> {
        if node.is_leaf() {
            tree.layers.preload_pair(node, 3);
            self.leaves.push((self.tree, node, parent));
            return Ok(0);
        }
        self.gather_branch(tree, node, parent, depth)
    }

    fn gather_branch(
        &mut self,
        tree: &Unhashed<'_, impl Nodes + ?Sized>,
        node: NodeRef,
        parent: Slot,
        depth: usize,
    ) -> BoxResult<usize> {
        if depth > 2 * MAX_DEPTH {
            return Err(tree.layers.in_cycle(node));
        }
        let branch = tree.layers.branch(node)?;
        let message = self.messages.len();
        let places = self.messages.push_mut(BranchMessage::BLANK).begin(NodeHeader::new(
            branch.height,
            branch.size,
            branch.version,
        ));
        let (left, right) = (branch.children[0], branch.children[1]);
        let (left_slot, right_slot) =
            (Slot::new(message, places[0]), Slot::new(message, places[1]));
        let (left_is_new, right_is_new) = (tree.contains(left)?, tree.contains(right)?);
        let mut level = 0;
        if left_is_new {
            level = self.gather(tree, left, left_slot, depth + 1)?;
        }
        if right_is_new {
            level = level.max(self.gather(tree, right, right_slot, depth + 1)?);
        }
        if self.levels.len() <= level {
            self.levels.push(Level::default());
        }
        let Level { jobs, old_children } = &mut self.levels[level];
        jobs.push(Job { tree: self.tree, node, message, parent });
        let mut note_old = |child, slot| {
            if level == 0 {
                tree.layers.preload_hash(child);
            }
            old_children.push((self.tree, child, slot));
        };
        if !left_is_new {
            note_old(left, left_slot);
        }
        if !right_is_new {
            note_old(right, right_slot);
        }
        Ok(level + 1)
    }
}

#[inline(always)]
fn hash_branches<const N: usize>(
    kernel: Kernel,
    jobs: &[Job; N],
    messages: &mut [BranchMessage],
    hashed: &mut Hashed,
) {
    let hashes = BranchMessage::digest(kernel, jobs.each_ref().map(|job| &messages[job.message]));
    for (job, hash) in jobs.iter().zip(&hashes) {
        job.parent.fill(messages, hash);
        hashed.push((job.tree, job.node, *hash));
    }
}
