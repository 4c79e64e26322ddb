//! Walks many keys down the tree together, so that their cache misses overlap.
//! It only warms the cache: the edits that follow search again, strictly in order.

use snapshot_format::log::Change;

use crate::layer::{MAX_DEPTH, NodeRef, Nodes};

/// How many keys walk together.
pub(super) const LANES: usize = 32;

// Rebalancing reads both children of the lowest branches.
const SIBLINGS_UP_TO_HEIGHT: u8 = 3;

#[derive(Clone, Copy, Default)]
struct Lane<'a> {
    key: &'a [u8],
    node: NodeRef,
    /// Rounds spent loading the routing key of `node`, whose probe could not decide.
    waited: u8,
}

pub(super) fn warm_paths(nodes: &impl Nodes, root: NodeRef, changes: &[Change<'_>]) {
    let mut lanes = [Lane::default(); LANES];
    let mut walking = changes.len().min(LANES);
    for (lane, change) in lanes.iter_mut().zip(changes) {
        *lane = Lane { key: change.key, node: root, waited: 0 };
    }
    for _ in 0..3 * MAX_DEPTH {
        let mut position = 0;
        while position < walking {
            if advance(nodes, &mut lanes[position]) {
                position += 1;
            } else {
                walking -= 1;
                lanes[position] = lanes[walking];
            }
        }
        if walking == 0 {
            return;
        }
    }
}

/// Reads what the last round asked for, and asks for the next. Returns whether there is more.
#[inline(always)]
fn advance(nodes: &impl Nodes, lane: &mut Lane<'_>) -> bool {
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
