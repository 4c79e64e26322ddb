//! Applies and hashes a large batch subtree by subtree, each while it is in the cache, and on
//! all cores.
//!
//! The changes to a branch's two subtrees commute unless the branch would have rotated, or its
//! routing key would have moved past a key that is then inserted. Both are checked afterwards,
//! and if either has happened, the branch's changes are applied again, strictly in order.

use parking_lot::Mutex;
use snapshot_format::Version;

use super::{
    batch::Edit,
    boundary::Boundary,
    editor::Editor,
    hash::{VALUE_BYTES_PER_NODE, hash_subtree},
    heights::Heights,
};
use crate::{
    error::BoxResult,
    layer::{
        LentPairs, MAX_DEPTH, MAX_PART_BYTES, NodeRef, Nodes, OpenLayer, Part, Stack, not_open,
    },
    simulation::{self, Threshold},
    tree::{
        Engine,
        cold::{fetch::SEARCHES_AT_ONCE, policy::fetch_for_part},
    },
    workers::Workers,
};

/// The nodes that this many changes touch fit the second-level cache.
pub(crate) const CHANGES_PER_PART: Threshold<usize> = Threshold::new("changes of a part", 192, 3);
/// About how many nodes a change touches.
pub(crate) const NODES_PER_CHANGE: usize = 10;
/// With fewer keys for each change, rotations at the split are common in a small subtree.
const KEYS_PER_CHANGE: Threshold<usize> = Threshold::new("keys for a change", 16, 1);
/// From this many changes and keys they are rare again, if the changes are spread evenly.
const DENSE_FROM: Threshold<usize> = Threshold::new("changes of a dense split", 2048, 8);
/// A subtree whose changes have been applied again this often shows that the split does not pay.
const MAX_REDONE: usize = 2;

pub(super) struct Split<'a> {
    lower: &'a Stack,
    /// Receives each finished part, and the branches above the parts, which stay unhashed.
    open: Mutex<OpenLayer<'a>>,
    /// The pairs of `open`.
    pairs: LentPairs<'a>,
    engine: Engine,
}

/// A subtree after its changes.
pub(super) struct Outcome {
    pub root: Option<NodeRef>,
    /// Inserts less removals.
    pub added_keys: i64,
    /// About how many nodes are unhashed.
    pub unhashed: usize,
    /// The nodes that are no longer in the tree, in pieces.
    pub replaced: Vec<Vec<NodeRef>>,
    heights: Heights,
    /// Whether a key went in before all others, where a neighbour might have had to take it.
    grew_leftwards: bool,
    /// That of the last change that had an effect, or 0.
    stamp: Version,
    /// How many times a change has been applied again.
    redone: usize,
}

/// Whether the two sides of a branch get their shares of the edits, and at about the same time.
/// Else one is likely to outgrow the other. `left_share` is that of the keys.
fn are_even((left, right): (&[Edit<'_>], &[Edit<'_>]), left_share: f64) -> bool {
    let share = left.len() as f64 / (left.len() + right.len()) as f64;
    let quartile = |side: &[Edit<'_>], nth: usize| {
        side.get(side.len() * nth / 4).map(|edit| edit.write.address())
    };
    let is_timely = (quartile(right, 1)..=quartile(right, 3)).contains(&quartile(left, 2));
    (share - left_share).abs() <= 0.2 && is_timely
}

impl<'a> Split<'a> {
    pub(super) fn new(lower: &'a Stack, mut open: OpenLayer<'a>, engine: Engine) -> Self {
        Self { lower, pairs: open.lend_pairs(), open: open.into(), engine }
    }

    /// Whether to split `changes` changes with `bytes` bytes of values to a tree of `keys` keys.
    pub(super) fn pays(changes: usize, bytes: usize, keys: u32) -> bool {
        let weight = changes + bytes / (NODES_PER_CHANGE * VALUE_BYTES_PER_NODE);
        match Self::is_sparse(changes, keys) {
            true => changes > 1 && weight > CHANGES_PER_PART.get(),
            false => changes.min(keys as usize) >= DENSE_FROM.get(),
        }
    }

    fn is_sparse(changes: usize, keys: u32) -> bool {
        changes * KEYS_PER_CHANGE.get() <= keys as usize
    }

    /// Applies `edits` to the tree at `root`. The open layer has no nodes yet. With `fetches`, their
    /// pages may be on the disk.
    pub(super) fn apply(
        &self,
        root: NodeRef,
        edits: &mut [Edit<'a>],
        fetches: bool,
    ) -> BoxResult<Outcome> {
        if let Some(outcome) = self.apply_below(root, edits, 0, fetches)? {
            return Ok(outcome);
        }
        simulation::note("split given up");
        self.open.lock().clear_nodes();
        self.apply_again_in_order(root, edits, fetches && edits.len() > SEARCHES_AT_ONCE.get())
    }

    /// `None` if the whole batch is better applied in order. It leaves `edits` in any order.
    fn apply_below(
        &self,
        node: NodeRef,
        edits: &mut [Edit<'a>],
        depth: usize,
        mut fetches: bool,
    ) -> BoxResult<Option<Outcome>> {
        if fetches && edits.len() <= SEARCHES_AT_ONCE.get() {
            fetch_for_part(self.lower, node, edits, self.engine.workers);
            fetches = false;
        }
        let (count, (_, size)) = (edits.len(), self.lower.height_and_size(node)?);
        let is_sparse = Self::is_sparse(count, size);
        let bytes = if is_sparse { edits.iter().map(Edit::value_len).sum() } else { 0 };
        if node.is_leaf() || !Self::pays(count, bytes, size) || depth >= MAX_DEPTH {
            return self.apply_in_order(node, edits, fetches).map(Some);
        }
        let branch = self.lower.branch(node)?;
        let boundary = match is_sparse {
            true => Boundary::fixed(self.lower.key(branch.key_leaf)?),
            false => Boundary::moving(self.lower, branch.children[1])?,
        };
        let middle = boundary.partition(edits, &self.pairs);
        if !is_sparse {
            let left_size = self.lower.height_and_size(branch.children[0])?.1;
            if !are_even(edits.split_at(middle), f64::from(left_size) / f64::from(size)) {
                simulation::note("dense changes too uneven to split");
                return self.apply_again_in_order(node, edits, fetches).map(Some);
            }
            simulation::note("dense split");
        }
        let (head, tail) = edits.split_at_mut(middle);
        let (left, right) = self.engine.workers.join(
            || self.apply_below(branch.children[0], head, depth + 1, fetches),
            || self.apply_below(branch.children[1], tail, depth + 1, fetches),
        );
        let (Some(mut left), Some(right)) = (left?, right?) else { return Ok(None) };
        let redone = left.redone + right.redone;

        let heights = Heights::above(&left.heights, &right.heights);
        let (Some(left_root), Some(right_root), Some(heights), false) =
            (left.root, right.root, heights, right.grew_leftwards)
        else {
            if depth == 0 || redone >= MAX_REDONE * count.max(DENSE_FROM.get()) {
                return Ok(None);
            }
            simulation::note("split redone in order");
            let mut outcome = self.apply_again_in_order(node, edits, fetches)?;
            outcome.replaced.extend([self.nodes_made_for(left)?, self.nodes_made_for(right)?]);
            return Ok(Some(Outcome { redone: redone + count, ..outcome }));
        };
        simulation::note("split");
        let (mut root, stamp) = (Some(node), left.stamp.max(right.stamp));
        left.replaced.extend(right.replaced);
        // A side may end as the leaf that it was, and the branch has changed all the same.
        if stamp > 0 {
            let replaced = left.replaced.push_mut(Vec::new());
            Editor::new(self.lower, self.open.lock().reborrow(), &mut root, replaced)?
                .replace_children(node, [left_root, right_root], stamp)?;
        }
        let added_keys = left.added_keys + right.added_keys;
        let unhashed = left.unhashed + right.unhashed + 1;
        Ok(Some(Outcome { root, added_keys, unhashed, heights, stamp, redone, ..left }))
    }

    /// All that an outcome has put in the open layer.
    fn nodes_made_for(&self, outcome: Outcome) -> BoxResult<Vec<NodeRef>> {
        let is_open = |node: &NodeRef| node.layer() == self.lower.len();
        let (mut nodes, mut next) = (Vec::from_iter(outcome.root.filter(is_open)), 0);
        let mut open = self.open.lock();
        while let Some(&node) = nodes.get(next) {
            if !node.is_leaf() {
                let record = open.branch_mut(node.index());
                let children = record.ok_or_else(|| not_open(node))?.branch().children;
                nodes.extend(children.into_iter().filter(is_open));
            }
            next += 1;
        }
        nodes.extend(outcome.replaced.into_iter().flatten().filter(is_open));
        Ok(nodes)
    }

    fn apply_again_in_order(
        &self,
        node: NodeRef,
        edits: &mut [Edit<'_>],
        fetches: bool,
    ) -> BoxResult<Outcome> {
        edits.sort_by_key(|edit| edit.write);
        self.apply_in_order(node, edits, fetches)
    }

    fn apply_in_order(
        &self,
        node: NodeRef,
        edits: &[Edit<'_>],
        fetches: bool,
    ) -> BoxResult<Outcome> {
        self.pairs.with_part(|part| self.build_part(node, edits, part, fetches))
    }

    fn build_part(
        &self,
        node: NodeRef,
        edits: &[Edit<'_>],
        mut part: Part<'_>,
        fetches: bool,
    ) -> BoxResult<Outcome> {
        let (height, size) = self.lower.height_and_size(node)?;
        let mut heights = Heights::new(height);
        let (mut root, position) = (Some(node), self.lower.len());
        let mut replaced = Vec::with_capacity(NODES_PER_CHANGE * edits.len().min(1024));
        let mut editor = Editor::new(self.lower, part.open(), &mut root, &mut replaced)?;
        if (2..=(2 * edits.len()).min(2 * DENSE_FROM.get())).contains(&(size as usize)) {
            simulation::note("part loaded as a whole");
            self.lower.preload_subtree(node, &mut vec![node; 2 * size as usize], |_| true);
            editor.is_warm = true;
        }
        for edits in edits.chunks(SEARCHES_AT_ONCE.get()) {
            if let Some(root) = editor.root.filter(|_| fetches) {
                // A thread that waits for others takes their work, which would need another scratch layer.
                fetch_for_part(&editor, root, edits, Workers { threads: false });
            }
            editor.apply(edits, |editor, edit| {
                let measured = editor.root.map(|root| editor.height_and_size(root)).transpose()?;
                heights.note(edit.write.address(), measured.map(|(height, _)| height));
                Ok(())
            })?;
        }
        let Editor { grew_leftwards, added_keys, stamp, .. } = editor;

        let mut unhashed = 0;
        match editor.root.filter(|top| top.layer() == position) {
            Some(_) if editor.open.node_bytes() > MAX_PART_BYTES.get() => {
                simulation::note("large part left unhashed");
                let value_bytes: usize = edits.iter().map(Edit::value_len).sum();
                let extent = editor.open.extent();
                unhashed = extent.branches + extent.leaves + value_bytes / VALUE_BYTES_PER_NODE;
            }
            Some(top) => {
                for (_, node, hash) in hash_subtree(&editor, position, top, self.engine.kernel)? {
                    editor.open.set_hash(node, &hash)?;
                }
            }
            None => {}
        }
        let shift = self.open.lock().append(&part, position)?;
        for node in replaced.iter_mut().chain(&mut root).filter(|node| node.layer() == position) {
            let index = node.index() + shift[usize::from(node.is_leaf())];
            *node = NodeRef::new(node.position(), node.is_leaf(), index);
        }
        let replaced = vec![replaced];
        Ok(Outcome {
            root,
            added_keys,
            unhashed,
            replaced,
            heights,
            grew_leftwards,
            stamp,
            redone: 0,
        })
    }
}
