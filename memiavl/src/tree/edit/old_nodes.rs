//! Takes a tree apart from left to right, into the subtrees that its successor keeps and the nodes
//! that it does not.

use crate::{
    Error,
    error::BoxResult,
    layer::{NodeRef, Nodes, Stack},
};

pub(super) struct OldNodes<'a> {
    layers: &'a Stack,
    /// The subtrees that are left, the next one last.
    ahead: Vec<Subtree>,
    /// The nodes that are in no kept subtree. Their leaves are in key order.
    pub passed: Vec<NodeRef>,
    pub passed_leaves: u32,
}

#[derive(Clone, Copy)]
struct Subtree {
    root: NodeRef,
    size: u32,
    /// The first leaf to its right.
    next_leaf: Option<NodeRef>,
}

fn not_there(size: u32) -> Box<Error> {
    Error::invalid_stream(format!(
        "it keeps a subtree of {size} keys that the version before lacks"
    ))
    .into()
}

impl<'a> OldNodes<'a> {
    pub(super) fn new(layers: &'a Stack, root: Option<NodeRef>) -> BoxResult<Self> {
        let mut ahead = Vec::new();
        if let Some(root) = root {
            ahead.push(Subtree { root, size: layers.height_and_size(root)?.1, next_leaf: None });
        }
        Ok(Self { layers, ahead, passed: Vec::new(), passed_leaves: 0 })
    }

    /// Passes the root of a subtree that has been taken from `ahead`. Its children come next.
    fn pass(&mut self, Subtree { root, size, next_leaf }: Subtree) -> BoxResult<()> {
        self.passed.push(root);
        if root.is_leaf() {
            self.passed_leaves += 1;
            return Ok(());
        }
        let branch = self.layers.branch(root)?;
        let [left, right] = branch.children;
        let left_size = self.layers.height_and_size(left)?.1;
        let right_size = self.layers.height_and_size(right)?.1;
        // Sizes that shrink also rule out a cycle.
        if left_size.min(right_size) == 0 || left_size.checked_add(right_size) != Some(size) {
            return Err(self.layers.damaged(root, "has another size than its children"));
        }
        self.ahead.push(Subtree { root: right, size: right_size, next_leaf });
        self.ahead.push(Subtree { root: left, size: left_size, next_leaf: Some(branch.key_leaf) });
        Ok(())
    }

    /// Keeps the subtree of the next `size` leaves. With a `key`, it first passes all that comes
    /// before the subtree of that size which has the key.
    pub(super) fn keep(&mut self, size: u32, key: Option<&[u8]>) -> BoxResult<NodeRef> {
        while let Some(next) = self.ahead.pop() {
            let is_before = match key.zip(next.next_leaf) {
                Some((key, next_leaf)) => self.layers.key(next_leaf)? <= key,
                None => false,
            };
            match next.size.cmp(&size) {
                std::cmp::Ordering::Equal if !is_before => return Ok(next.root),
                std::cmp::Ordering::Less if !is_before => break,
                _ => self.pass(next)?,
            }
        }
        Err(not_there(size))
    }

    /// Passes so many leaves, or all that are left.
    pub(super) fn skip(&mut self, count: u32) -> BoxResult<()> {
        let until = self.passed_leaves.saturating_add(count);
        while self.passed_leaves < until
            && let Some(next) = self.ahead.pop()
        {
            self.pass(next)?;
        }
        Ok(())
    }
}
