//! Finds a node of one tree in a copy of that tree that is stored elsewhere.
//!
//! Both have the same shape, so they are walked in step and no key is compared. A later version
//! of the tree reuses its subtrees in key order, so one pass serves a whole rebase.

use crate::{
    error::BoxResult,
    layer::{MAX_DEPTH, NodeRef, Nodes, Relocation, Stack},
};

pub(super) struct Lockstep<'a> {
    original: &'a Stack,
    copy: &'a Stack,
    /// The layers below this one are the same in both.
    shared: usize,
    pending: Vec<Pair>,
}

#[derive(Clone, Copy)]
struct Pair {
    original: NodeRef,
    copy: NodeRef,
    first_leaf: NodeRef,
}

impl<'a> Lockstep<'a> {
    pub(super) fn new(
        (original, original_root): (&'a Stack, Option<NodeRef>),
        (copy, copy_root): (&'a Stack, Option<NodeRef>),
    ) -> BoxResult<Self> {
        let shared =
            original.iter().zip(copy).take_while(|(a, b)| std::sync::Arc::ptr_eq(a, b)).count();
        let mut pending = Vec::new();
        if let Some((original, root)) = original_root.zip(copy_root) {
            pending.push(Pair { original, copy: root, first_leaf: copy.edge_leaf(root, false)? });
        }
        Ok(Self { original, copy, shared, pending })
    }
}

impl Relocation for Lockstep<'_> {
    #[inline]
    fn subtree(&mut self, node: NodeRef) -> BoxResult<(NodeRef, Option<NodeRef>)> {
        if node.layer() < self.shared {
            return Ok((node, None));
        }
        while let Some(pair) = self.pending.pop() {
            if pair.original == node {
                return Ok((pair.copy, Some(pair.first_leaf)));
            }
            if pair.original.is_leaf() || pair.original.layer() < self.shared {
                continue;
            }
            if self.pending.len() > MAX_DEPTH || pair.copy.is_leaf() {
                break;
            }
            let [left, right] = self.original.branch(pair.original)?.children;
            let copy = self.copy.branch(pair.copy)?;
            self.pending.extend([
                Pair { original: right, copy: copy.children[1], first_leaf: copy.key_leaf },
                Pair { original: left, copy: copy.children[0], first_leaf: pair.first_leaf },
            ]);
        }
        Err(self.original.damaged(node, "is not in the copy of its tree"))
    }
}
