//! Goes ahead of a copy that moves the new nodes of a tree onto a snapshot. For each changed key, that
//! copy follows a path in the old files and one in the new, and would wait for every page.

use super::fetch::{Goal, SEARCHES_AT_ONCE, Search, fetch};
use crate::{
    error::BoxResult,
    layer::{BranchRecord, CopiedNodes, Extent, Nodes, PostOrder, Visit},
    tree::Tree,
};

pub(crate) struct Scout {
    /// `None` where nothing is cold.
    walk: Option<PostOrder>,
    copied: CopiedNodes,
}

impl Scout {
    /// `guides` are the trees in which the copy follows paths.
    pub(crate) fn new(tree: &Tree, copied: CopiedNodes, guides: &[&Tree]) -> Self {
        let lowest = || guides.iter().filter_map(|guide| guide.layers.first());
        let is_cold = lowest().any(|layer| layer.is_cold() || layer.uses_top());
        Self { walk: is_cold.then(|| PostOrder::new(&tree.layers, tree.root)), copied }
    }

    /// Fetches what the copy reads for about its next `budget` bytes, or for fewer. Returns for how many.
    pub(crate) fn go_ahead(
        &mut self,
        tree: &Tree,
        guides: &[&Tree],
        budget: u64,
    ) -> BoxResult<u64> {
        let Some(walk) = &mut self.walk else { return Ok(budget) };
        let (layers, copied) = (&tree.layers[..], self.copied);
        let (mut keys, mut removals, mut bytes) = (Vec::new(), Vec::new(), 0);
        while bytes < budget && 2 * (keys.len() + removals.len()) < SEARCHES_AT_ONCE.get() {
            match walk.next(layers, |node| copied.contains(layers, node))? {
                None => bytes = budget,
                Some(Visit::Skipped(_)) => {}
                Some(Visit::Leaf(leaf)) => {
                    let (key, value) = layers.pair(leaf)?;
                    bytes += Extent::of_leaf(key, value).bytes();
                    keys.push(key);
                }
                Some(Visit::Branch(_, branch)) => {
                    bytes += size_of::<BranchRecord>() as u64;
                    // A removal leaves no leaf, but a new branch with two old children.
                    if !branch.children.iter().any(|&child| copied.contains(layers, child)) {
                        removals.push(branch.key_leaf);
                    }
                }
            }
        }
        fetch(
            removals.iter().map(|&leaf| Search::new(layers, leaf, Goal::Edge { is_last: false })),
        );
        keys.extend(removals.into_iter().filter_map(|leaf| layers.key(leaf).ok()));
        fetch(keys.iter().flat_map(|key| {
            guides.iter().filter_map(|guide| {
                Some(Search::new(&guide.layers[..], guide.root?, Goal::Path(key)))
            })
        }));
        Ok(bytes)
    }
}
