//! Brings the paths of many keys into the processor's cache, before they are edited one by one.
//!
//! The keys go down together, level by level, so that their cache misses overlap and each node is
//! read once. No result depends on it.

use std::{collections::VecDeque, ops::Range};

use super::batch::key_head;
use crate::{
    layer::{MAX_DEPTH, NodeRef, Nodes, Writes},
    tree::Tree,
};

/// A store with fewer changes is warmed together with other stores.
pub(super) const MIN_WARMED: usize = 4;
/// Up to here, a key that a probe cannot tell from the routing key is taken for that key, which it
/// mostly is. Loading it would stall all others.
const GUESSES_UP_TO_HEIGHT: u8 = 4;
/// Rebalancing reads both children of the lowest branches.
const SIBLINGS_UP_TO_HEIGHT: u8 = 3;

pub(super) struct Paths<'a, N: ?Sized> {
    /// With their heads, by which they are sorted quickly.
    keys: Vec<(u64, &'a [u8])>,
    /// Each node that has been asked for, and the keys that pass it.
    queue: VecDeque<(&'a N, NodeRef, Range<usize>)>,
}

/// For a block that has a change or two in each of many stores.
pub(crate) fn warm_across_trees<'a>(stores: impl ExactSizeIterator<Item = (&'a Tree, Writes<'a>)>) {
    let mut paths = Paths::with_capacity(stores.len() * MIN_WARMED);
    for (tree, writes) in stores.filter(|(_, writes)| writes.len() < MIN_WARMED) {
        paths.add(&tree.layers[..], tree.root, writes.iter().map(|(_, change)| change.key));
    }
    paths.warm();
}

impl<'a, N: Nodes + ?Sized> Paths<'a, N> {
    pub(super) fn with_capacity(keys: usize) -> Self {
        Self { keys: Vec::with_capacity(keys), queue: VecDeque::with_capacity(keys) }
    }

    pub(super) fn add(
        &mut self,
        nodes: &'a N,
        root: Option<NodeRef>,
        keys: impl Iterator<Item = &'a [u8]>,
    ) {
        let start = self.keys.len();
        self.keys.extend(keys.map(|key| (key_head(key), key)));
        self.keys[start..].sort_unstable();
        if let Some(root) = root.filter(|_| self.keys.len() > start) {
            self.queue.push_back((nodes, root, start..self.keys.len()));
        }
    }

    pub(super) fn warm(mut self) {
        // One alone has nothing to overlap with, and a damaged tree may have a cycle.
        let most = if self.keys.len() > 1 { self.keys.len() * MAX_DEPTH } else { 0 };
        let _ = (0..most).all(|_| self.advance().is_some());
    }

    /// `None` at the end, and at damage, which the edit will meet too and report.
    #[inline(always)]
    fn advance(&mut self) -> Option<()> {
        let (nodes, node, range) = self.queue.pop_front()?;
        if node.is_leaf() {
            nodes.preload_pair(node, 2);
            return Some(());
        }
        let (branch, keys) = (nodes.branch(node).ok()?, self.keys.get(range.clone())?);
        let goes_left = |&(_, key): &(u64, &[u8])| {
            let order = branch.probe.compare(key);
            if order.is_eq() && branch.height > GUESSES_UP_TO_HEIGHT {
                return nodes.key(branch.key_leaf).is_ok_and(|routing| key < routing);
            }
            order.is_lt()
        };
        if let [key] = keys {
            let side = usize::from(!goes_left(key));
            nodes.preload_for_search(branch.children[side]);
            if branch.height <= SIBLINGS_UP_TO_HEIGHT {
                nodes.preload(branch.children[1 - side]);
            }
            self.queue.push_back((nodes, branch.children[side], range));
            return Some(());
        }
        let middle = range.start + keys.partition_point(goes_left);
        for (child, range) in
            branch.children.into_iter().zip([range.start..middle, middle..range.end])
        {
            nodes.preload_for_search(child);
            if !range.is_empty() {
                self.queue.push_back((nodes, child, range));
            }
        }
        Some(())
    }
}
