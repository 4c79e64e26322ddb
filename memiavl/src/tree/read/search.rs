//! Finding a key.

use std::cmp::Ordering;

use snapshot_format::{
    full::read_pair,
    probe::{Probe, common_prefix},
};

use crate::{
    Result,
    error::BoxResult,
    layer::{Branch, MAX_DEPTH, NodeRef, Nodes, Stack, Usage, request_if_long},
    tree::{Tree, cold::fetch::children_by},
};

// Loading all index records of a subtree this small is quicker than waiting for each in turn.
const PRELOAD_BELOW: u32 = 64;

/// The value of `key`. `passing` hears of each node whose record is read on the way.
///
/// Every key but the first routes a branch, so a search for one that is present ends there.
#[inline(always)]
pub(super) fn value_of<'a>(
    layers: &'a Stack,
    root: NodeRef,
    key: &[u8],
    passing: impl Fn(NodeRef),
) -> BoxResult<Option<&'a [u8]>> {
    if let Some(usage) = Usage::of_search(layers) {
        let passing = |node| {
            usage.node(node);
            passing(node);
        };
        return search_value::<true>(layers, root, key, passing, |key, value| {
            usage.pair(key, value)
        });
    }
    // Asking at each step would slow a search that has all its pages.
    match layers.first().is_some_and(|full| full.uses_top()) {
        true => search_value::<true>(layers, root, key, passing, |_, _| {}),
        false => search_value::<false>(layers, root, key, passing, |_, _| {}),
    }
}

#[inline(never)]
fn search_value<'a, const USES_TOP: bool>(
    layers: &'a Stack,
    root: NodeRef,
    key: &[u8],
    passing: impl Fn(NodeRef),
    comparing: impl Fn(&[u8], &[u8]),
) -> BoxResult<Option<&'a [u8]>> {
    let (mut node, mut went_right, mut preloaded) = (root, false, false);
    for _ in 0..MAX_DEPTH {
        if node.is_leaf() {
            let first =
                (!went_right).then(|| layers.pair(layers.edge_leaf(root, false)?)).transpose()?;
            return Ok(first.filter(|(first, _)| *first == key).map(|(_, value)| value));
        }
        passing(node);
        let index = node.index();
        let layer = layers.layer(node.layer()).ok_or_else(|| layers.out_of_range(node))?;
        let record = if USES_TOP { layer.index_record(index) } else { layer.in_index(index) };
        let indexed = record.and_then(|at| Some((at.probe(), at.shortcut()?)));
        let (mut order, children, routing);
        if let Some((probe, shortcut)) = indexed {
            if shortcut.right_size <= PRELOAD_BELOW && !std::mem::replace(&mut preloaded, true) {
                layer.preload_index_before(index, 2 * shortcut.right_size);
            }
            children = children_by(node, shortcut);
            order = probe.compare(key);
            routing = order.is_eq().then(|| {
                layer.preload_pair(shortcut.pair_offset, 2);
                let pair = read_pair(layer.kvs(), shortcut.pair_offset);
                pair.inspect(|(_, value)| request_if_long(value)).ok_or_else(|| {
                    layers.damaged(node, "has an index entry that points at no pair")
                })
            });
        } else {
            let branch = layers.branch(node)?;
            (order, children) = (branch.probe.compare(key), branch.children);
            routing = order.is_eq().then(|| {
                passing(branch.key_leaf);
                layers.preload_pair(branch.key_leaf, 2);
                layers.pair(branch.key_leaf)
            });
        }
        if let Some((routing_key, value)) = routing.transpose()? {
            comparing(routing_key, value);
            order = key.cmp(routing_key);
            if order.is_eq() {
                return Ok(Some(value));
            }
        }
        went_right |= order.is_gt();
        node = std::hint::select_unpredictable(order.is_gt(), children[1], children[0]);
    }
    Err(layers.in_cycle(node))
}

/// One branch on the way to a leaf.
#[derive(Clone, Copy, Default)]
pub(crate) struct Step {
    pub node: NodeRef,
    pub size: u32,
    pub went_right: bool,
    /// How many bytes the branch's probe skips.
    pub skip: u8,
}

impl Step {
    #[inline(always)]
    pub(in crate::tree) fn new(node: NodeRef, branch: &Branch, went_right: bool) -> Self {
        let mut step = Self { node, size: branch.size, went_right, skip: 0 };
        step.set_skip(branch.probe);
        step
    }

    #[inline(always)]
    pub(in crate::tree) fn set_skip(&mut self, probe: Probe) {
        self.skip = u8::try_from(probe.skip()).unwrap_or(u8::MAX);
    }
}

/// Where IAVL's search for a key ends.
pub(crate) struct SearchEnd {
    pub leaf: NodeRef,
    /// How the key compares with the leaf's.
    pub order: Ordering,
    /// How many leading bytes the two share.
    pub shared: usize,
}

/// Searches for `key`, and leaves the branches that it passed in `path`.
#[inline]
pub(crate) fn locate<N: Nodes + ?Sized>(
    nodes: &N,
    root: NodeRef,
    key: &[u8],
    path: &mut Vec<Step>,
) -> BoxResult<SearchEnd> {
    path.clear();
    locate_below(nodes, root, key, path)
}

/// The same for a key that belongs below `node`, to which `path` leads.
#[inline]
pub(crate) fn locate_below<N: Nodes + ?Sized>(
    nodes: &N,
    node: NodeRef,
    key: &[u8],
    path: &mut Vec<Step>,
) -> BoxResult<SearchEnd> {
    let mut leaf = descend(nodes, node, path, |branch| goes_right(nodes, branch, key))?;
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
    Ok(SearchEnd { leaf, order, shared })
}

/// It is right only if `key` has the bytes that the probe skips.
#[inline(always)]
fn goes_right(nodes: &(impl Nodes + ?Sized), branch: &Branch, key: &[u8]) -> BoxResult<bool> {
    let order = branch.probe.compare(key);
    Ok(if order.is_eq() { key >= nodes.key(branch.key_leaf)? } else { order.is_gt() })
}

/// Cuts `path` back to the steps that `key` takes too, and returns the node to which they lead.
/// `path` is the start of the path to `before`, which is in the tree.
///
/// The SDK writes in key order, so the next key mostly parts from the last one near the leaves.
#[inline(always)]
pub(crate) fn back_up(
    nodes: &(impl Nodes + ?Sized),
    root: NodeRef,
    [before, key]: [&[u8]; 2],
    path: &mut Vec<Step>,
) -> BoxResult<NodeRef> {
    let Some(last) = path.last() else { return Ok(root) };
    let shared = common_prefix(key, before);
    if key.get(shared) < before.get(shared) {
        path.clear();
        return Ok(root);
    }
    // A greater key turns right wherever that one did. Once it turns left too, it does so above.
    let mut kept = path.len();
    for (depth, step) in path.iter().enumerate().rev().filter(|(_, step)| !step.went_right) {
        if usize::from(step.skip) <= shared && !goes_right(nodes, &nodes.branch(step.node)?, key)? {
            break;
        }
        kept = depth;
    }
    let node = match path.get(kept) {
        Some(parting) => parting.node,
        None => nodes.branch(last.node)?.children[usize::from(last.went_right)],
    };
    path.truncate(kept);
    Ok(node)
}

#[inline(always)]
fn descend<N: Nodes + ?Sized>(
    nodes: &N,
    mut node: NodeRef,
    path: &mut Vec<Step>,
    goes_right: impl Fn(&Branch) -> BoxResult<bool>,
) -> BoxResult<NodeRef> {
    while !node.is_leaf() {
        if path.len() >= MAX_DEPTH {
            return Err(nodes.in_cycle(node));
        }
        let branch = nodes.branch(node)?;
        let went_right = goes_right(&branch)?;
        path.push(Step::new(node, &branch, went_right));
        node = std::hint::select_unpredictable(went_right, branch.children[1], branch.children[0]);
    }
    Ok(node)
}

/// How many keys are smaller than `key`, or also equal to it.
pub(super) fn count_below(tree: &Tree, key: &[u8], or_equal: bool) -> Result<u64> {
    let below = match rank(&tree.layers[..], tree.root, key)? {
        Ok(index) => index + u64::from(or_equal),
        Err(index) => index,
    };
    Ok(below.min(tree.len()))
}

/// The index of `key`, or as an `Err` the index that it would have.
fn rank<N: Nodes + ?Sized>(
    nodes: &N,
    root: Option<NodeRef>,
    key: &[u8],
) -> BoxResult<Result<u64, u64>> {
    let Some(root) = root else { return Ok(Err(0)) };
    let mut path = Vec::with_capacity(MAX_DEPTH);
    let end = locate(nodes, root, key, &mut path)?;
    let (mut before, mut size_below) = (0, 1);
    for step in path.iter().rev() {
        before += u64::from(step.went_right) * u64::from(step.size.saturating_sub(size_below));
        size_below = step.size;
    }
    Ok(match end.order {
        Ordering::Equal => Ok(before),
        order => Err(before + u64::from(order.is_gt())),
    })
}
