//! Walks those pages of a tree in which it differs from another, band by band.

use snapshot_format::Version;

use super::{HEIGHTS_PER_BAND, band_of};
use crate::{
    error::BoxResult,
    layer::{NodeRef, Nodes, Stack},
    tree::{Goal, Search, Tree, fetch},
};

/// The top of a page or of a child, and its first leaf.
#[derive(Clone, Copy)]
pub(super) struct Top {
    pub node: NodeRef,
    pub first: NodeRef,
}

/// A subtree that is yet to be passed.
#[derive(Clone, Copy)]
pub(super) struct Ahead {
    pub top: Top,
    /// For a left child, whose sibling comes next: how many leaves the two have. Else 0.
    size_with_sibling: u32,
    /// For a right child: the position after it. Else 0.
    end: u32,
}

/// What is read of a node.
#[derive(Clone, Copy, Default)]
pub(super) struct Node {
    pub height: u8,
    pub size: u32,
    pub version: Version,
    children: [NodeRef; 2],
    key_leaf: NodeRef,
}

/// One of the two trees, while the pages of a band are walked in pre-order.
pub(super) struct Side<'a> {
    pub layers: &'a Stack,
    pub root: Option<NodeRef>,
    /// Those of the band that the other tree lacks, in key order.
    pub pages: Vec<Top>,
    /// The same for the band below.
    pub below: Vec<Top>,
    /// The rest of the page that is being walked, the leftmost last.
    pub ahead: Vec<Ahead>,
    /// How many leaves of that page have been passed.
    pub position: u32,
    /// Bounds the work on a damaged tree: a branch is opened once, and again for a whole page.
    openings_left: usize,
}

impl<'a> Side<'a> {
    pub(super) fn new(tree: &'a Tree) -> Self {
        let branches: usize = tree.layers.iter().map(|layer| layer.extent().branches).sum();
        let (pages, below, ahead) = Default::default();
        let (layers, root) = (&tree.layers[..], tree.root);
        Self { layers, root, pages, below, ahead, position: 0, openings_left: 2 * branches }
    }

    pub(super) fn begin_band(&mut self, band: u8) -> BoxResult<()> {
        std::mem::swap(&mut self.pages, &mut self.below);
        self.below.clear();
        if let Some(node) = self.root
            && band_of(self.read(node)?.height) == band
        {
            self.pages.push(Top { node, first: self.layers.edge_leaf(node, false)? });
        }
        if self.is_cold() {
            fetch(self.pages.iter().map(|page| self.search_for_key(page.first)));
        }
        Ok(())
    }

    /// The commit has brought in its paths, but not the names of pages, or what a whole one has.
    fn is_cold(&self) -> bool {
        self.layers.first().is_some_and(|lowest| lowest.is_cold())
    }

    fn search_for_key(&self, leaf: NodeRef) -> Search<'a, Stack> {
        Search::new(self.layers, leaf, Goal::Edge { is_last: false })
    }

    /// Asks the disk for all nodes of a page, level by level, and for their first keys.
    pub(super) fn fetch_whole(&self, page: usize, floor: u8) -> BoxResult<()> {
        let mut level = Vec::from_iter(self.is_cold().then(|| self.pages[page]));
        for _ in 0..HEIGHTS_PER_BAND.get() {
            for top in std::mem::take(&mut level) {
                let Node { height, children: [left, right], key_leaf, .. } = self.read(top.node)?;
                if height > floor {
                    level.extend([Top { node: left, ..top }, Top { node: right, first: key_leaf }]);
                }
            }
            if level.is_empty() {
                break;
            }
            fetch(level.iter().flat_map(|top| {
                [Search::new(self.layers, top.node, Goal::Node), self.search_for_key(top.first)]
            }));
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn begin_page(&mut self, number: usize) {
        self.ahead.push(Ahead { top: self.pages[number], size_with_sibling: 0, end: 0 });
        self.position = 0;
    }

    pub(super) fn name(&self, page: usize) -> BoxResult<&'a [u8]> {
        let Top { node, first } = self.pages[page];
        if self.root == Some(node) { Ok(&[]) } else { self.layers.key(first) }
    }

    #[inline(always)]
    pub(super) fn read(&self, node: NodeRef) -> BoxResult<Node> {
        if node.is_leaf() {
            return Ok(Node { size: 1, ..Node::default() });
        }
        let branch = self.layers.branch(node)?;
        let (children, key_leaf) = (branch.children, branch.key_leaf);
        Ok(Node {
            height: branch.height,
            size: branch.size,
            version: branch.version,
            children,
            key_leaf,
        })
    }

    /// Puts the children of the next subtree in its place.
    #[inline(always)]
    pub(super) fn open(&mut self, top: Top, node: &Node) -> BoxResult<()> {
        self.openings_left =
            self.openings_left.checked_sub(1).ok_or_else(|| self.layers.in_cycle(top.node))?;
        let ([left, right], end) = (node.children, self.position.wrapping_add(node.size));
        self.ahead.pop();
        self.ahead.extend([
            Ahead { top: Top { node: right, first: node.key_leaf }, size_with_sibling: 0, end },
            Ahead { top: Top { node: left, ..top }, size_with_sibling: node.size, end: 0 },
        ]);
        Ok(())
    }

    /// That of the next subtree. Reading its own node would be one more miss in the cache.
    #[inline(always)]
    pub(super) fn size_of_next(&self) -> BoxResult<u32> {
        Ok(match self.ahead[..] {
            [.., sibling, Ahead { size_with_sibling: both @ 1.., .. }] => {
                both.wrapping_sub(self.read(sibling.top.node)?.size)
            }
            [.., Ahead { end: end @ 1.., .. }] => end.wrapping_sub(self.position),
            [.., page] => self.read(page.top.node)?.size,
            [] => 0,
        })
    }

    #[inline(always)]
    pub(super) fn pass(&mut self, size: u32) {
        self.ahead.pop();
        self.position = self.position.wrapping_add(size);
    }

    /// For a child that the other tree lacks.
    #[inline(always)]
    pub(super) fn pass_changed(&mut self, top: Top, node: &Node) {
        if !top.node.is_leaf() {
            self.below.push(top);
        }
        self.pass(node.size);
    }
}
