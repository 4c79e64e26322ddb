//! Brings the pages that many searches need from the disk, all at once. A preload by the processor
//! never brings a page in, so each search would wait for the disk by itself.

use std::cmp::Ordering;

use snapshot_format::{full::read_pair, index::Shortcut};

use crate::{
    layer::{Branch, BranchPart, MAX_DEPTH, NodeRef, Nodes},
    memory::{DiskReads, PageRequests, request},
    simulation::{self, Threshold},
};

/// This many searches keep a disk busy, and their pages stay in the cache until they are used.
pub(crate) const SEARCHES_AT_ONCE: Threshold<usize> = Threshold::new("searches fetched", 4096, 9);

/// What will be read.
#[derive(Clone, Copy)]
pub(crate) enum Goal<'a> {
    Value(&'a [u8]),
    /// All that a set reads: the path, the hashes beside it, and the key at its end.
    Set(&'a [u8]),
    /// The same, and the next key.
    Remove(&'a [u8]),
    /// Only the path and the hashes beside it.
    Path(&'a [u8]),
    /// Only the node that the search begins at.
    Node,
    /// The first key, or the last.
    Edge {
        is_last: bool,
    },
}

pub(crate) struct Search<'a, N: ?Sized> {
    nodes: &'a N,
    node: NodeRef,
    goal: Goal<'a>,
    depth: usize,
}

enum Next {
    Go(NodeRef),
    Wait,
}

/// Returns how many pages were read from the disk. Damage ends a search, and is left to the read
/// that follows.
pub(crate) fn fetch<'a, N: Nodes + ?Sized + 'a>(
    searches: impl Iterator<Item = Search<'a, N>>,
) -> u64 {
    simulation::note("pages fetched together");
    let (before, mut searches) = (DiskReads::now(), searches.peekable());
    while searches.peek().is_some() {
        let mut waiting = Vec::from_iter(searches.by_ref().take(SEARCHES_AT_ONCE.get()));
        let mut pages = PageRequests::default();
        while !waiting.is_empty() {
            waiting.retain_mut(|search| search.advance(&mut pages).is_some());
            pages.next_round();
        }
    }
    before.pages_since()
}

impl<'a, N: Nodes + ?Sized> Search<'a, N> {
    pub(crate) fn new(nodes: &'a N, root: NodeRef, goal: Goal<'a>) -> Self {
        Self { nodes, node: root, goal, depth: 0 }
    }

    /// Goes on until it must wait. `None` once it has ended.
    fn advance(&mut self, pages: &mut PageRequests) -> Option<()> {
        while self.depth < MAX_DEPTH {
            let next = match self.goal {
                Goal::Value(key) => self.step_to_value(key, pages)?,
                Goal::Node => {
                    return (!self.has_node(self.node, BranchPart::Node, pages)).then_some(());
                }
                Goal::Edge { is_last } => self.step_to_edge(is_last, pages)?,
                Goal::Set(key) | Goal::Remove(key) | Goal::Path(key) => {
                    self.step_to_leaf(key, pages)?
                }
            };
            let Next::Go(child) = next else { return Some(()) };
            (self.node, self.depth) = (child, self.depth + 1);
        }
        None
    }

    fn has_node(&self, node: NodeRef, part: BranchPart, pages: &mut PageRequests) -> bool {
        self.nodes.layer(node.layer()).is_none_or(|layer| pages.node(layer, node, part))
    }

    fn has_key(&self, leaf: NodeRef, pages: &mut PageRequests) -> bool {
        self.nodes.layer(leaf.layer()).is_none_or(|layer| pages.key(layer, leaf))
    }

    fn step_to_edge(&self, is_last: bool, pages: &mut PageRequests) -> Option<Next> {
        if self.node.is_leaf() {
            return (!self.has_key(self.node, pages)).then_some(Next::Wait);
        }
        Some(match self.has_node(self.node, BranchPart::Node, pages) {
            true => Next::Go(self.nodes.branch(self.node).ok()?.children[usize::from(is_last)]),
            false => Next::Wait,
        })
    }

    fn step_to_leaf(&self, key: &[u8], pages: &mut PageRequests) -> Option<Next> {
        let needs_keys = !matches!(self.goal, Goal::Path(_));
        if self.node.is_leaf() {
            return (needs_keys && !self.has_key(self.node, pages)).then_some(Next::Wait);
        } else if self.depth == 0 && !self.has_node(self.node, BranchPart::Both, pages) {
            return Some(Next::Wait);
        }
        let Branch { probe, children, key_leaf, .. } = self.nodes.branch(self.node).ok()?;
        let mut order = probe.compare(key);
        // Most keys that tie with a probe are the routing key.
        if order.is_eq() && needs_keys {
            if !self.has_key(key_leaf, pages) {
                return Some(Next::Wait);
            }
            order = key.cmp(self.nodes.key(key_leaf).ok()?);
        }
        let [child, sibling] =
            [order.is_ge(), order.is_lt()].map(|right| children[usize::from(right)]);
        let mut is_ready = self.has_node(child, BranchPart::Both, pages);
        is_ready &= self.has_node(sibling, BranchPart::Node, pages);
        if matches!(self.goal, Goal::Remove(_)) && child.is_leaf() && order.is_lt() {
            is_ready &= self.has_key(key_leaf, pages);
        }
        Some(if is_ready { Next::Go(child) } else { Next::Wait })
    }

    /// Reads what a `get` does, which in a full layer is only the index.
    fn step_to_value(&self, key: &[u8], pages: &mut PageRequests) -> Option<Next> {
        let (node, layer) = (self.node, self.nodes.layer(self.node.layer())?);
        if node.is_leaf() {
            return None;
        } else if !pages.node(layer, node, BranchPart::Index) {
            return Some(Next::Wait);
        }
        let indexed = layer.index_record(node.index());
        let (probe, children, routing) = match indexed.and_then(|it| Some((it, it.shortcut()?))) {
            Some((record, shortcut)) => {
                (record.probe(), children_by(node, shortcut), Ok(shortcut.pair_offset))
            }
            None if !pages.node(layer, node, BranchPart::Node) => return Some(Next::Wait),
            None => {
                let branch = self.nodes.branch(node).ok()?;
                (branch.probe, branch.children, Err(branch.key_leaf))
            }
        };
        let mut order = probe.compare(key);
        if order.is_eq() {
            let (routing_key, value) = match routing {
                Ok(offset) if pages.key_at(layer, offset, key.len()) => {
                    read_pair(layer.kvs(), offset)?
                }
                Err(leaf) if self.has_key(leaf, pages) => self.nodes.pair(leaf).ok()?,
                _ => return Some(Next::Wait),
            };
            order = key.cmp(routing_key);
            if order == Ordering::Equal {
                request(value);
                return None;
            }
        }
        Some(Next::Go(children[usize::from(order.is_gt())]))
    }
}

/// The children of a branch of a full layer. Which leaf a child is does not matter.
#[inline(always)]
pub(crate) fn children_by(node: NodeRef, shortcut: Shortcut) -> [NodeRef; 2] {
    let (position, index) = (node.position(), node.index());
    [
        NodeRef::new(position, shortcut.left_is_leaf, index.wrapping_sub(shortcut.right_size)),
        NodeRef::new(position, shortcut.right_size == 1, index.wrapping_sub(1)),
    ]
}
