//! A post-order walk that holds no borrow, so that it can stop and resume.

use super::{Branch, MAX_DEPTH, NodeRef, Nodes, ReadAhead, Stack};
use crate::{error::BoxResult, memory::CacheUse};

pub(crate) enum Visit {
    Leaf(NodeRef),
    /// Comes after both its children.
    Branch(NodeRef, Branch),
    /// A subtree that the caller chose not to enter.
    Skipped(NodeRef),
}

pub(crate) struct PostOrder {
    /// Each node, and whether its children have been put above it.
    pending: Vec<(NodeRef, bool)>,
    /// Damaged references can join subtrees, and a walk of those would take exponential time.
    nodes_left: u64,
    ahead: ReadAhead,
}

impl PostOrder {
    pub(crate) fn new(layers: &Stack, root: Option<NodeRef>) -> Self {
        Self {
            pending: root.map(|root| (root, false)).into_iter().collect(),
            // A skipped subtree is in the stack too.
            nodes_left: layers.iter().map(|layer| layer.extent().nodes()).sum(),
            ahead: ReadAhead::default(),
        }
    }

    pub(super) fn with_cache_use(self, cache: CacheUse) -> Self {
        Self { ahead: ReadAhead::new(cache), ..self }
    }

    pub(super) fn read_ahead(&self) -> &ReadAhead {
        &self.ahead
    }

    #[inline(always)]
    pub(crate) fn next(
        &mut self,
        layers: &Stack,
        enter: impl Fn(NodeRef) -> bool,
    ) -> BoxResult<Option<Visit>> {
        let Some((mut node, expanded)) = self.pending.pop() else { return Ok(None) };
        if expanded {
            self.ahead.pass(layers, node);
            return Ok(Some(Visit::Branch(node, layers.branch(node)?)));
        }
        loop {
            if self.nodes_left == 0 || self.pending.len() > 2 * MAX_DEPTH {
                self.pending.clear();
                return Err(layers.in_cycle(node));
            }
            self.nodes_left -= 1;
            if !enter(node) {
                return Ok(Some(Visit::Skipped(node)));
            }
            layers.layer(node.layer()).inspect(|layer| layer.preload_beyond(node));
            if node.is_leaf() {
                self.ahead.pass(layers, node);
                return Ok(Some(Visit::Leaf(node)));
            }
            let [left, right] = layers.branch(node)?.children;
            if enter(right) {
                layers.preload(right);
            }
            self.pending.extend([(node, true), (right, false)]);
            node = left;
        }
    }
}
