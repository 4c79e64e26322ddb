//! Recomputes every hash of a tree from its stored bytes, and checks what the hashes leave out:
//! key order, routing, balance and padding.

use snapshot_format::{
    Version,
    index::{IndexRecord, Shortcut},
    probe::{Probe, common_prefix},
};

use super::walks::Walks;
use crate::{
    Error,
    error::BoxResult,
    layer::{Branch, MAX_DEPTH, NodeRef, Nodes, PostOrder, ReadAhead, Stack, Visit},
    memory::{CacheUse, DiskReads},
    sha::{BranchMessage, Kernel, LeafHasher, LeafInput, NodeHeader},
    simulation::Threshold,
    tree::{Engine, Goal, Search, Tree, fetch},
};

// Larger subtrees are split between threads.
const SPLIT_ABOVE: Threshold<u32> = Threshold::new("keys checked on one thread", 1 << 14, 100);
const HASH_BATCH: usize = 256;

/// The first fault found in a tree.
pub(crate) struct Fault {
    pub error: Error,
    /// The key at the faulty node, if it can be read.
    pub key: Option<Vec<u8>>,
}

/// Checks the nodes of `tree` from layer `from` up; the caller has checked those below.
/// `advance` hears of the leaves as they are covered.
pub(crate) fn check_tree(
    tree: &Tree,
    from: usize,
    version: Version,
    engine: Engine,
    advance: &(dyn Fn(u64) + Sync),
) -> Result<(), Box<Fault>> {
    // Its copies are compared with `nodes`, and must not stand in for them.
    tree.layers.first().inspect(|full| full.use_top(false));
    let walks = &Walks::new(CacheUse::for_state_of(tree.mapped_bytes()));
    let check = Check { layers: &tree.layers, from, version, engine, walks, advance };
    tree.root.map_or(Ok(()), |root| check.split(root, Place::ROOT).map(drop))
}

type Checked<T> = Result<T, Box<Fault>>;

#[derive(Clone, Copy)]
struct Check<'a> {
    layers: &'a Stack,
    from: usize,
    version: Version,
    engine: Engine,
    walks: &'a Walks,
    advance: &'a (dyn Fn(u64) + Sync),
}

/// What a node's parent demands of it.
#[derive(Clone, Copy)]
struct Place {
    depth: usize,
    top_layer: usize,
    /// The index of the first key of the subtree that one thread checks.
    first_key: u64,
}

impl Place {
    const ROOT: Self = Self { depth: 0, top_layer: usize::MAX, first_key: 0 };

    fn below(self, parent: NodeRef) -> Self {
        Self { depth: self.depth + 1, top_layer: parent.layer(), ..self }
    }
}

/// What a parent needs to know of a sound subtree.
#[derive(Clone, Copy)]
struct Subtree<'a> {
    first_leaf: NodeRef,
    first_key: &'a [u8],
    last_key: &'a [u8],
    height: u8,
    size: u32,
}

/// Nodes whose hashes are yet to be recomputed.
#[derive(Default)]
struct Waiting<'a> {
    leaves: Vec<NodeRef>,
    inputs: Vec<LeafInput<'a>>,
    leaf_hasher: LeafHasher,
    branches: Vec<(NodeRef, BranchMessage)>,
    ahead: ReadAhead,
}

impl<'a> Check<'a> {
    fn split(self, node: NodeRef, place: Place) -> Checked<Subtree<'a>> {
        self.check_place(node, place)?;
        let mut waiting = Waiting::default();
        let (_, size) = self.at(node, self.layers.height_and_size(node))?;
        let subtree = if size > SPLIT_ABOVE.get() && node.layer() >= self.from {
            let branch = self.at(node, self.layers.branch(node))?;
            let left_size = self.check_sizes(node, &branch)?;
            let [left, right] = [(0, 0), (1, left_size)].map(|(side, before)| {
                let first_key = place.first_key + u64::from(before);
                move || self.split(branch.children[side], Place { first_key, ..place.below(node) })
            });
            let (left, right) = self.engine.workers.join(left, right);
            self.join(node, &branch, left?, right?, &mut waiting)?
        } else {
            self.fetch_ends_below(node);
            waiting.ahead = self.walks.take(place.first_key);
            let subtree = self.descend(node, place, &mut waiting)?;
            self.walks.put(place.first_key + u64::from(size), std::mem::take(&mut waiting.ahead));
            (self.advance)(subtree.size.into());
            subtree
        };
        self.rehash(&mut waiting)?;
        Ok(subtree)
    }

    /// Both ends of each subtree that has been checked before are read again. They lie far apart.
    fn fetch_ends_below(self, node: NodeRef) {
        let layers = self.layers;
        if self.from == 0 || !DiskReads::are_recent() {
            return;
        }
        let (mut walk, mut checked_before) = (PostOrder::new(layers, Some(node)), Vec::new());
        while let Ok(Some(visit)) = walk.next(layers, |node| node.layer() >= self.from)
            && checked_before.len() <= SPLIT_ABOVE.get() as usize
        {
            if let Visit::Skipped(subtree) = visit {
                checked_before.push(subtree);
            }
        }
        fetch(checked_before.into_iter().flat_map(|subtree| {
            [false, true].map(|is_last| Search::new(layers, subtree, Goal::Edge { is_last }))
        }));
    }

    fn descend(
        self,
        node: NodeRef,
        place: Place,
        waiting: &mut Waiting<'a>,
    ) -> Checked<Subtree<'a>> {
        self.check_place(node, place)?;
        if node.layer() < self.from {
            return self.at(node, self.summarise(node));
        }
        if waiting.leaves.len() + waiting.branches.len() >= 2 * HASH_BATCH {
            self.rehash(waiting)?;
        }
        if node.is_leaf() {
            waiting.ahead.pass(self.layers, node);
            let (key, value) = self.at(node, self.layers.pair(node))?;
            let version = self.at(node, self.layers.leaf(node))?.0.version.get();
            self.require(version <= self.version, node, "is newer than its snapshot")?;
            waiting.leaves.push(node);
            waiting.inputs.push(LeafInput { version, key, value });
            return Ok(Subtree {
                first_leaf: node,
                first_key: key,
                last_key: key,
                height: 0,
                size: 1,
            });
        }
        let branch = self.at(node, self.layers.branch(node))?;
        let left = self.descend(branch.children[0], place.below(node), waiting)?;
        let right = self.descend(branch.children[1], place.below(node), waiting)?;
        waiting.ahead.pass(self.layers, node);
        // A damaged key upsets the order too; its own hash tells more exactly where it is.
        self.join(node, &branch, left, right, waiting)
            .or_else(|fault| self.rehash(waiting).and(Err(fault)))
    }

    fn check_place(self, node: NodeRef, place: Place) -> Checked<()> {
        self.require(place.depth < MAX_DEPTH, node, "is part of a cycle")?;
        self.require(
            node.layer() <= place.top_layer,
            node,
            "is referred to from a layer below its own",
        )
    }

    /// Both halves of a split are checked even if one fails, so a cycle must be refused up front.
    /// Returns the size of the left one.
    fn check_sizes(self, node: NodeRef, branch: &Branch) -> Checked<u32> {
        let [left, right] =
            branch.children.map(|child| self.at(node, self.layers.height_and_size(child)));
        let (left, right) = (left?.1, right?.1);
        let adds_up = left > 0 && right > 0 && left.checked_add(right) == Some(branch.size);
        self.require(adds_up, node, "has a size that is not the sum of its children's sizes")?;
        Ok(left)
    }

    fn summarise(self, node: NodeRef) -> BoxResult<Subtree<'a>> {
        let (height, size) = self.layers.height_and_size(node)?;
        let first_leaf = self.layers.edge_leaf(node, false)?;
        let last_key = self.layers.key(self.layers.edge_leaf(node, true)?)?;
        Ok(Subtree { first_leaf, first_key: self.layers.key(first_leaf)?, last_key, height, size })
    }

    fn join(
        self,
        node: NodeRef,
        branch: &Branch,
        left: Subtree<'a>,
        right: Subtree<'a>,
        waiting: &mut Waiting<'a>,
    ) -> Checked<Subtree<'a>> {
        let require = |holds, what| self.require(holds, node, what);
        require(
            left.size.checked_add(right.size) == Some(branch.size),
            "has a size that is not the sum of its children's sizes",
        )?;
        require(
            left.height.max(right.height).checked_add(1) == Some(branch.height),
            "has the wrong height",
        )?;
        require(left.height.abs_diff(right.height) < 2, "is out of balance")?;
        require(branch.version <= self.version, "is newer than its snapshot")?;
        require(left.last_key < right.first_key, "has keys out of order below it")?;
        require(branch.key_leaf == right.first_leaf, "routes by the wrong key")?;
        let probe_fits = branch.probe.skip() <= common_prefix(left.first_key, right.last_key)
            && branch.probe == Probe::new(right.first_key, branch.probe.skip());
        require(
            probe_fits || branch.probe == Probe::UNKNOWN,
            "has an index entry that does not fit its key",
        )?;
        let full = self.layers.layer(node.layer()).filter(|layer| layer.is_full());
        if let Some(stored) = full.and_then(|layer| layer.index_record(node.index())) {
            let pair_offset = self.at(node, self.layers.leaf(right.first_leaf))?.0.offset.get();
            let shortcut =
                Shortcut { pair_offset, left_is_leaf: left.size == 1, right_size: right.size };
            require(
                *stored == IndexRecord::new(branch.probe, shortcut),
                "has an index entry that points at the wrong place",
            )?;
        }
        require(
            full.is_none_or(|layer| layer.top_agrees(node.index())),
            "differs from its copy in the file top",
        )?;
        let go_node = full.and_then(|layer| layer.go_node(node.index()));
        require(
            go_node.is_none_or(|stored| stored.padding == [0; 2]),
            "has padding that is not zero",
        )?;

        let [left_hash, right_hash] =
            branch.children.map(|child| self.at(node, self.layers.hash(child)));
        let header = NodeHeader::new(branch.height, branch.size, branch.version);
        waiting.branches.push((node, BranchMessage::new(header, left_hash?, right_hash?)));
        Ok(Subtree { last_key: right.last_key, height: branch.height, size: branch.size, ..left })
    }

    fn rehash(self, waiting: &mut Waiting<'a>) -> Checked<()> {
        let kernel: Kernel = self.engine.kernel;
        let compare = |node, computed, what| {
            self.require(*self.at(node, self.layers.hash(node))? == computed, node, what)
        };
        let (leaves, inputs) =
            (std::mem::take(&mut waiting.leaves), std::mem::take(&mut waiting.inputs));
        for (&leaf, &hash) in leaves.iter().zip(waiting.leaf_hasher.hash(kernel, &inputs)) {
            compare(
                leaf,
                hash,
                "does not match its stored hash: the record or its pair in kvs has changed",
            )?;
        }
        for pair in std::mem::take(&mut waiting.branches).chunks(2) {
            let hashes = BranchMessage::digest(kernel, [&pair[0].1, &pair[pair.len() - 1].1]);
            for (&(branch, _), hash) in pair.iter().zip(hashes) {
                compare(branch, hash, "does not match its stored hash")?;
            }
        }
        Ok(())
    }

    #[inline]
    fn require(self, holds: bool, node: NodeRef, what: &str) -> Checked<()> {
        if holds { Ok(()) } else { self.at(node, Err(self.layers.damaged(node, what))) }
    }

    #[inline]
    fn at<T>(self, node: NodeRef, read: BoxResult<T>) -> Checked<T> {
        read.map_err(|error| {
            let leaf = if node.is_leaf() {
                Ok(node)
            } else {
                self.layers.branch(node).map(|branch| branch.key_leaf)
            };
            let key = leaf.and_then(|leaf| self.layers.key(leaf)).ok();
            let key = key.filter(|key| key.len() <= crate::MAX_KEY_LEN).map(<[u8]>::to_vec);
            Box::new(Fault { error: *error, key })
        })
    }
}
