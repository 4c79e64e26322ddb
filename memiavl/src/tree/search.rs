//! Finding a key.

use std::cmp::Ordering;

use snapshot_format::probe::common_prefix;

use crate::layer::{MAX_DEPTH, NodeRef, Nodes, Read};

/// The leaf that holds `key`, or any other leaf if none does.
#[inline]
pub(super) fn candidate<N: Nodes + ?Sized>(
    nodes: &N,
    mut node: NodeRef,
    key: &[u8],
) -> Read<NodeRef> {
    for _ in 0..MAX_DEPTH {
        if node.is_leaf() {
            return Ok(node);
        }
        let branch = nodes.branch(node)?;
        let mut order = branch.probe.compare(key);
        if order.is_eq() {
            order = key.cmp(nodes.key(branch.key_leaf)?);
            if order.is_eq() {
                return Ok(branch.key_leaf);
            }
        }
        node = branch.children[usize::from(order.is_gt())];
    }
    Err(nodes.in_cycle(node))
}

/// One branch on the way to a leaf.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub node: NodeRef,
    pub size: u32,
    pub went_right: bool,
    /// How many bytes the branch's probe skips.
    pub skip: u8,
}

/// Where IAVL's search for a key ends.
pub(super) struct Landing {
    pub leaf: NodeRef,
    /// How the key compares with the leaf's.
    pub order: Ordering,
    /// How many leading bytes the two share.
    pub shared: usize,
}

/// Searches for `key`, and leaves the branches that it passed in `path`.
#[inline]
pub(super) fn locate<N: Nodes + ?Sized>(
    nodes: &N,
    root: NodeRef,
    key: &[u8],
    path: &mut Vec<Step>,
) -> Read<Landing> {
    path.clear();
    let mut leaf = descend(nodes, root, path, |branch| {
        let order = branch.probe.compare(key);
        Ok(if order.is_eq() { key >= nodes.key(branch.key_leaf)? } else { order.is_gt() })
    })?;
    let leaf_key = nodes.key(leaf)?;
    let shared = common_prefix(key, leaf_key);
    let order = key.get(shared).cmp(&leaf_key.get(shared));
    // Below a probe that skipped the byte where the two differ, all keys agree with the leaf's in
    // that byte, so `key` lies to one side of them all.
    if order.is_ne()
        && let Some(misled) = path.iter().position(|step| usize::from(step.skip) > shared)
    {
        let subtree = path[misled].node;
        path.truncate(misled);
        leaf = descend(nodes, subtree, path, |_| Ok(order.is_gt()))?;
    }
    Ok(Landing { leaf, order, shared })
}

#[inline(always)]
fn descend<N: Nodes + ?Sized>(
    nodes: &N,
    mut node: NodeRef,
    path: &mut Vec<Step>,
    goes_right: impl Fn(&crate::layer::Branch) -> Read<bool>,
) -> Read<NodeRef> {
    while !node.is_leaf() {
        if path.len() >= MAX_DEPTH {
            return Err(nodes.in_cycle(node));
        }
        let branch = nodes.branch(node)?;
        let went_right = goes_right(&branch)?;
        path.push(Step { node, size: branch.size, went_right, skip: branch.probe.skip() as u8 });
        node = std::hint::select_unpredictable(went_right, branch.children[1], branch.children[0]);
    }
    Ok(node)
}

/// The index of `key`, or as an `Err` the index that it would have.
pub(super) fn rank<N: Nodes + ?Sized>(
    nodes: &N,
    root: Option<NodeRef>,
    key: &[u8],
) -> Read<Result<u64, u64>> {
    let Some(root) = root else { return Ok(Err(0)) };
    let mut path = Vec::with_capacity(MAX_DEPTH);
    let landing = locate(nodes, root, key, &mut path)?;
    let (mut before, mut size_below) = (0, 1);
    for step in path.iter().rev() {
        before += u64::from(step.went_right) * u64::from(step.size.saturating_sub(size_below));
        size_below = step.size;
    }
    Ok(match landing.order {
        Ordering::Equal => Ok(before),
        order => Err(before + u64::from(order.is_gt())),
    })
}
