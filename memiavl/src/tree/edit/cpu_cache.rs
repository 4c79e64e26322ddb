//! Walks many keys down the tree together, so that their cache misses overlap. The edits that
//! follow are strictly in order, and each takes over that part of its path that is still the same.

use std::ops::Range;

use crate::{
    layer::{MAX_DEPTH, NodeRef, Nodes},
    tree::{
        Tree,
        read::search::{KnownPath, Step},
    },
};

/// How many keys walk together.
pub(super) const LANES: usize = 32;

// Rebalancing reads both children of the lowest branches.
const SIBLINGS_UP_TO_HEIGHT: u8 = 3;

/// Where the keys of the last walk have gone.
#[derive(Default)]
pub(super) struct WarmPaths {
    steps: Vec<Step>,
    /// For each key that has reached a leaf: that leaf, and its range of `steps`.
    ends: Vec<Option<(NodeRef, Range<usize>)>>,
}

struct Lane<'a, N: ?Sized> {
    nodes: &'a N,
    key: &'a [u8],
    node: NodeRef,
    /// Rounds spent loading the routing key of `node`, whose probe could not decide.
    waited: u8,
    number: usize,
    first_step: usize,
    /// Its places in `steps` that are yet to be filled.
    free_steps: Range<usize>,
}

/// For a block that has a change or two in each of many stores. Its paths are so few that
/// following them again costs no more than handing them over.
pub(crate) fn warm_across_trees<'a>(searches: impl Iterator<Item = (&'a Tree, &'a [u8])>) {
    WarmPaths::default().walk(searches.map(|(tree, key)| (&tree.layers[..], tree.root, key)));
}

impl WarmPaths {
    /// The path of the key with this number in the last walk.
    #[inline(always)]
    pub(super) fn get(&self, number: usize) -> Option<KnownPath<'_>> {
        let (leaf, steps) = self.ends.get(number)?.clone()?;
        Some(KnownPath { steps: self.steps.get(steps)?, leaf })
    }

    pub(super) fn clear(&mut self) {
        self.ends.clear();
    }

    /// Takes the first `LANES` searches, each a tree's nodes, its root and a key.
    #[inline(always)]
    pub(super) fn walk<'a, N: Nodes + ?Sized + 'a>(
        &mut self,
        searches: impl Iterator<Item = (&'a N, Option<NodeRef>, &'a [u8])>,
    ) {
        let (mut lanes, mut end) = (Vec::with_capacity(LANES), 0);
        self.clear();
        self.ends.reserve(LANES);
        for (number, (nodes, root, key)) in searches.take(LANES).enumerate() {
            self.ends.push(None);
            if let Some(node) = root
                && let Ok((height, _)) = nodes.height_and_size(node)
            {
                let (first_step, free_steps) = (end, end..end + MAX_DEPTH.min(height.into()));
                end = free_steps.end;
                lanes.push(Lane { nodes, key, node, waited: 0, number, first_step, free_steps });
            }
        }
        self.steps.resize(end.max(self.steps.len()), Step::default());
        // One alone has nothing to overlap with.
        let mut walking = if lanes.len() > 1 { lanes.len() } else { 0 };
        while walking > 0 {
            let mut position = 0;
            while position < walking {
                if self.advance(&mut lanes[position]).is_some() {
                    position += 1;
                } else {
                    walking -= 1;
                    lanes.swap(position, walking);
                }
            }
        }
    }

    /// Reads what the last round asked for, and asks for the next. `None` at a leaf, and at damage,
    /// which the edit will meet too and report.
    #[inline(always)]
    fn advance(&mut self, lane: &mut Lane<'_, impl Nodes + ?Sized>) -> Option<()> {
        let nodes = lane.nodes;
        if lane.node.is_leaf() {
            nodes.preload_pair(lane.node, 2);
            self.ends[lane.number] = Some((lane.node, lane.first_step..lane.free_steps.start));
            return None;
        }
        let branch = nodes.branch(lane.node).ok()?;
        let mut order = branch.probe.compare(lane.key);
        if order.is_eq() {
            lane.waited += 1;
            match lane.waited {
                1 => nodes.preload(branch.key_leaf),
                2 => nodes.preload_pair(branch.key_leaf, 2),
                _ => order = lane.key.cmp(nodes.key(branch.key_leaf).ok()?),
            }
            if lane.waited < 3 {
                return Some(());
            }
            lane.waited = 0;
        }
        self.steps[lane.free_steps.next()?] = Step::new(lane.node, &branch, order.is_ge());
        let [left, right] = branch.children;
        lane.node = std::hint::select_unpredictable(order.is_ge(), right, left);
        nodes.preload_for_search(lane.node);
        if branch.height <= SIBLINGS_UP_TO_HEIGHT {
            nodes.preload(std::hint::select_unpredictable(order.is_ge(), left, right));
        }
        Some(())
    }
}
