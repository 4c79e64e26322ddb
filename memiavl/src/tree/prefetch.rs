//! Walks many keys down the tree together, so that their cache misses overlap.
//! It only warms the cache: the edits that follow search again, strictly in order.

use super::Tree;
use crate::layer::{MAX_DEPTH, NodeRef, Nodes};

/// How many keys walk together.
pub(super) const LANES: usize = 32;

// Rebalancing reads both children of the lowest branches.
const SIBLINGS_UP_TO_HEIGHT: u8 = 3;

struct Lane<'a, N: ?Sized> {
    nodes: &'a N,
    key: &'a [u8],
    node: NodeRef,
    /// Rounds spent loading the routing key of `node`, whose probe could not decide.
    waited: u8,
}

/// Takes the first `LANES` searches, each a tree's nodes, its root and a key.
#[inline(always)]
pub(super) fn warm_paths<'a, N: Nodes + ?Sized + 'a>(
    searches: impl Iterator<Item = (&'a N, NodeRef, &'a [u8])>,
) {
    let mut lanes = Vec::with_capacity(LANES);
    lanes.extend(searches.take(LANES).map(|(nodes, node, key)| Lane {
        nodes,
        key,
        node,
        waited: 0,
    }));
    // One alone has nothing to overlap with.
    let mut walking = if lanes.len() > 1 { lanes.len() } else { 0 };
    for _ in 0..3 * MAX_DEPTH {
        let mut position = 0;
        while position < walking {
            if advance(&mut lanes[position]) {
                position += 1;
            } else {
                walking -= 1;
                lanes.swap(position, walking);
            }
        }
        if walking == 0 {
            return;
        }
    }
}

/// Reads what the last round asked for, and asks for the next. Returns whether there is more.
#[inline(always)]
fn advance(lane: &mut Lane<'_, impl Nodes + ?Sized>) -> bool {
    let nodes = lane.nodes;
    if lane.node.is_leaf() {
        nodes.prefetch_pair(lane.node, 2);
        return false;
    }
    // The edit will meet the same damage, and report it.
    let Ok(branch) = nodes.branch(lane.node) else { return false };
    let mut order = branch.probe.compare(lane.key);
    if order.is_eq() {
        lane.waited += 1;
        match lane.waited {
            1 => nodes.prefetch(branch.key_leaf),
            2 => nodes.prefetch_pair(branch.key_leaf, 2),
            _ => order = nodes.key(branch.key_leaf).map_or(order, |routing| lane.key.cmp(routing)),
        }
        if lane.waited < 3 {
            return true;
        }
        lane.waited = 0;
    }
    let [left, right] = branch.children;
    lane.node = std::hint::select_unpredictable(order.is_ge(), right, left);
    nodes.prefetch_for_search(lane.node);
    if branch.height <= SIBLINGS_UP_TO_HEIGHT {
        nodes.prefetch(std::hint::select_unpredictable(order.is_ge(), left, right));
    }
    true
}

/// For a block that has a change or two in each of many stores.
pub(crate) fn warm_across_trees<'a>(searches: impl Iterator<Item = (&'a Tree, &'a [u8])>) {
    warm_paths(searches.filter_map(|(tree, key)| Some((&tree.layers[..], tree.root?, key))));
}
