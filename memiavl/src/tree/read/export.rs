use std::fmt;

use snapshot_format::{Hash, Version};

use crate::{
    Result,
    error::{BoxResult, Failure},
    layer::{MAX_DEPTH, NodeRef, Nodes, PostOrder, Stack, Visit},
    tree::Tree,
};

/// One node of a tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ExportNode<'a> {
    /// A leaf's key; for a branch, the smallest key of its right subtree.
    pub key: &'a [u8],
    /// A leaf's value; `None` for a branch.
    pub value: Option<&'a [u8]>,
    /// The version that the node is stamped with.
    pub version: Version,
    /// 0 for a leaf.
    pub height: u8,
    /// The number of leaves at or below it.
    pub size: u64,
    /// The node's hash.
    pub hash: Hash,
}

impl<'a> ExportNode<'a> {
    #[inline]
    pub(crate) fn read(layers: &'a Stack, node: NodeRef) -> BoxResult<Self> {
        let hash = (*layers.hash(node)?).into();
        if node.is_leaf() {
            let ((leaf, _), (key, value)) = (layers.leaf(node)?, layers.pair(node)?);
            return Ok(Self {
                key,
                value: Some(value),
                version: leaf.version.get(),
                height: 0,
                size: 1,
                hash,
            });
        }
        let branch = layers.branch(node)?;
        Ok(Self {
            key: layers.key(branch.key_leaf)?,
            value: None,
            version: branch.version,
            height: branch.height,
            size: branch.size.into(),
            hash,
        })
    }
}

pub(crate) fn outline(tree: &Tree, levels: usize) -> Result<Vec<(usize, ExportNode<'_>)>> {
    let stored: u64 = tree.layers.iter().map(|layer| layer.extent().nodes()).sum();
    let (mut nodes, mut ahead) =
        (Vec::new(), Vec::from_iter(tree.root.filter(|_| levels > 0).map(|root| (0, root))));
    while let Some((depth, node)) = ahead.pop() {
        if depth > MAX_DEPTH || nodes.len() as u64 == stored {
            return Err(*tree.layers.in_cycle(node));
        }
        nodes.push((depth, ExportNode::read(&tree.layers, node)?));
        if !node.is_leaf() && depth + 1 < levels {
            ahead.extend(
                tree.layers
                    .branch(node)?
                    .children
                    .into_iter()
                    .rev()
                    .map(|child| (depth + 1, child)),
            );
        }
    }
    Ok(nodes)
}

/// The nodes of a tree in post-order, as state sync sends them. It ends after an error.
#[must_use]
pub struct Export<'a> {
    layers: &'a Stack,
    walk: PostOrder,
    failure: Failure,
}

impl<'a> Export<'a> {
    pub(crate) fn new(tree: Result<&'a Tree>) -> Self {
        let (tree, failure) = Failure::split(tree, Tree::none());
        Self { layers: &tree.layers, walk: PostOrder::new(&tree.layers, tree.root), failure }
    }
}

impl<'a> Iterator for Export<'a> {
    type Item = Result<ExportNode<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(error) = self.failure.take() {
            return Some(Err(error));
        }
        let node = self.walk.next(self.layers, |_| true).transpose()?.and_then(|visit| {
            let (Visit::Leaf(node) | Visit::Branch(node, _) | Visit::Skipped(node)) = visit;
            ExportNode::read(self.layers, node)
        });
        Some(node.map_err(|error| {
            self.walk = PostOrder::new(self.layers, None);
            *error
        }))
    }
}

impl fmt::Debug for Export<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Export").finish_non_exhaustive()
    }
}
