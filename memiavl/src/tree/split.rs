//! Applies and hashes a large batch subtree by subtree, each while it is in the cache, and on
//! all cores.
//!
//! The changes to a branch's two subtrees commute unless the branch would have rotated, or its
//! routing key would have moved past a key that is then inserted. Both are checked afterwards,
//! and if either may have happened, the branch's changes are applied again, strictly in order.

use std::{cell::RefCell, ops::RangeInclusive};

use parking_lot::Mutex;
use snapshot_format::{Version, log::Change};

use super::{Engine, edit::Editor, hash::hash_subtree};
use crate::error::BoxResult;
use crate::{
    layer::{Layer, MAX_DEPTH, NodeRef, Nodes, Stack},
    simulation::{self, Threshold},
};

/// The nodes that this many changes touch fit the second-level cache.
const CHANGES_PER_PART: Threshold<usize> = Threshold::new("changes of a part", 192, 3);
/// With fewer keys for each change, rotations at the split would be common.
const KEYS_PER_CHANGE: Threshold<usize> = Threshold::new("keys for a change", 16, 1);
/// Parts are built aside and then copied, which does not pay for longer pairs.
const MAX_PAIR_BYTES: Threshold<usize> = Threshold::new("pair bytes of a split", 2048, 160);
const MAX_SCRATCH_BYTES: Threshold<u64> = Threshold::new("scratch bytes", 4 << 20, 4000);

pub(super) struct Split<'a> {
    pub lower: &'a Stack,
    /// Receives each finished part, and the branches above the parts, which stay unhashed.
    pub open: Mutex<&'a mut Layer>,
    pub stamp: Version,
    pub engine: Engine,
}

/// A subtree after its changes.
pub(super) struct Outcome {
    pub root: Option<NodeRef>,
    /// Covers every height that it had on the way.
    heights: RangeInclusive<u8>,
    /// Whether a key went in before all others, where a neighbour might have had to take it.
    grew_leftwards: bool,
    /// Inserts less removals.
    pub added_keys: i64,
}

thread_local! {
    static SCRATCH: RefCell<Layer> = RefCell::default();
}

impl Split<'_> {
    /// Whether to split `changes` changes of `bytes` bytes to a tree of `keys` keys.
    pub(super) fn pays(changes: usize, bytes: usize, keys: u32) -> bool {
        let has_short_pairs = || bytes / changes <= MAX_PAIR_BYTES.get();
        Self::is_large(changes, keys) && has_short_pairs()
    }

    fn is_large(changes: usize, keys: u32) -> bool {
        changes > CHANGES_PER_PART.get() && changes * KEYS_PER_CHANGE.get() <= keys as usize
    }

    /// About how many parts `changes` changes make.
    pub(super) fn parts(changes: usize) -> usize {
        changes.div_ceil(CHANGES_PER_PART.get())
    }

    pub(super) fn apply(
        &self,
        node: NodeRef,
        changes: &[Change<'_>],
        depth: usize,
    ) -> BoxResult<Outcome> {
        let (_, size) = self.lower.height_and_size(node)?;
        if !Self::is_large(changes.len(), size) || depth >= MAX_DEPTH {
            return self.apply_in_order(node, changes);
        }
        let branch = self.lower.branch(node)?;
        let routing_key = self.lower.key(branch.key_leaf)?;
        let goes_left = |change: &Change<'_>| change.key < routing_key;
        // The SDK flushes a store in key order, and then nothing need be moved.
        let (head, tail) = changes.split_at(
            changes.iter().position(|change| !goes_left(change)).unwrap_or(changes.len()),
        );
        let sorted_out: Option<(Vec<_>, Vec<_>)> = tail
            .iter()
            .any(goes_left)
            .then(|| changes.iter().partition(|change| goes_left(change)));
        let halves = sorted_out.as_ref().map_or([head, tail], |(left, right)| [left, right]);

        let [left, right] =
            [0, 1].map(|side| move || self.apply(branch.children[side], halves[side], depth + 1));
        let (left, right) = self.engine.workers.join(left, right);
        let (left, right) = (left?, right?);

        let (lowest, highest) = (
            [*left.heights.start(), *right.heights.start()],
            [*left.heights.end(), *right.heights.end()],
        );
        let stayed_balanced =
            highest[0].saturating_sub(lowest[1]) < 2 && highest[1].saturating_sub(lowest[0]) < 2;
        // At height 0 a side may have been emptied, and the branch gone with it.
        let stayed_a_branch = !lowest.contains(&0);
        let (Some(left_root), Some(right_root), true) =
            (left.root, right.root, stayed_balanced && stayed_a_branch && !right.grew_leftwards)
        else {
            simulation::note("split redone in order");
            return self.apply_in_order(node, changes);
        };
        simulation::note(if sorted_out.is_some() { "split of unsorted changes" } else { "split" });
        let mut root = Some(node);
        if [left_root, right_root] != branch.children {
            Editor::new(self.lower, &mut self.open.lock(), &mut root, self.stamp)?
                .replace_children(node, [left_root, right_root])?;
        }
        let above = |heights: [u8; 2]| heights[0].max(heights[1]).saturating_add(1);
        Ok(Outcome {
            root,
            heights: above(lowest)..=above(highest),
            grew_leftwards: left.grew_leftwards,
            added_keys: left.added_keys + right.added_keys,
        })
    }

    fn apply_in_order(&self, node: NodeRef, changes: &[Change<'_>]) -> BoxResult<Outcome> {
        SCRATCH.with_borrow_mut(|scratch| {
            scratch.clear();
            let (mut lowest, _) = self.lower.height_and_size(node)?;
            let (mut root, mut highest) = (Some(node), lowest);
            let mut editor = Editor::new(self.lower, scratch, &mut root, self.stamp)?;
            editor.apply(changes, |editor| {
                let height = editor.root.map_or(Ok((0, 0)), |root| editor.height_and_size(root))?.0;
                (lowest, highest) = (lowest.min(height), highest.max(height));
                Ok(())
            })?;
            let Editor { grew_leftwards, added_keys, .. } = editor;

            let position = self.lower.len();
            if let Some(top) = editor.root.filter(|top| top.layer() == position) {
                for (node, hash) in hash_subtree(&editor, position, top, self.engine.kernel)? {
                    scratch.set_hash(node, &hash)?;
                }
                root = Some(self.open.lock().append(scratch, top)?);
            }
            if scratch.bytes() > MAX_SCRATCH_BYTES.get() {
                simulation::note("large scratch layer released");
                *scratch = Layer::default();
            }
            Ok(Outcome { root, heights: lowest..=highest, grew_leftwards, added_keys })
        })
    }
}
