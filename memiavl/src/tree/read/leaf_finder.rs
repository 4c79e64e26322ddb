//! Finds leaves by counting them, so that turning round and bounds are arithmetic.

use std::{fmt, ops};

use crate::{
    error::BoxResult,
    layer::{MAX_DEPTH, NodeRef, Nodes, Stack},
    simulation::{self, Threshold},
    tree::{
        Tree,
        cold::scan_ahead::{Row, ScanAhead},
    },
};

/// How many pairs a scan loads ahead.
const MAX_LOOK_AHEAD: usize = 256;
/// Fewer nodes in memory are likely to be in the cache.
const LOOK_AHEAD_FROM: Threshold<u64> = Threshold::new("bytes worth a look-ahead", 8 << 20, 2000);

pub(super) type Pair<'a> = (&'a [u8], &'a [u8]);

/// Finds leaves by index, in constant amortised time when each is next to the last.
#[derive(Clone)]
pub(super) struct LeafFinder<'a> {
    pub tree: &'a Tree,
    /// The branches above the last leaf.
    path: Vec<Turning>,
    /// Indexes whose leaves lie side by side from this one on, as below a branch of a full layer.
    row: Row,
    /// The indexes whose nodes were last loaded together. In memory they lie far apart.
    loaded: ops::Range<u64>,
    /// How many may be loaded next. It grows with the scan, so a short one loads nothing in vain.
    look_ahead: u64,
    disk: ScanAhead,
}

/// A branch, as far as finding an index needs it.
#[derive(Clone, Copy)]
struct Turning {
    node: NodeRef,
    children: [NodeRef; 2],
    /// The first index of each child, and the end of the second.
    bounds: [u64; 3],
}

impl Turning {
    #[inline(always)]
    fn towards(&self, index: u64) -> (NodeRef, ops::Range<u64>) {
        let side = usize::from(index >= self.bounds[1]);
        (self.children[side], self.bounds[side]..self.bounds[side + 1])
    }
}

impl<'a> LeafFinder<'a> {
    pub(super) fn new(tree: &'a Tree) -> Self {
        let (path, row, disk) = Default::default();
        Self { tree, path, row, loaded: 0..0, look_ahead: 0, disk }
    }

    /// `index` is below the number of pairs.
    #[inline(always)]
    pub(super) fn pair_at(&mut self, index: u64) -> BoxResult<Pair<'a>> {
        if !self.row.1.contains(&index) {
            self.move_to(index)?;
        }
        let (first, span) = &self.row;
        // An index that does not fit is past the end of every layer, and so an error.
        let leaf =
            u32::try_from(u64::from(first.index()) + (index - span.start)).unwrap_or(u32::MAX);
        self.tree.layers.pair(NodeRef::leaf(first.position(), leaf))
    }

    #[inline(never)]
    fn move_to(&mut self, index: u64) -> BoxResult<()> {
        let row = self.find_row(index)?;
        self.row = self.disk.admit(&self.tree.layers, row, index);
        Ok(())
    }

    #[inline(always)]
    fn find_row(&mut self, index: u64) -> BoxResult<Row> {
        let layers = &self.tree.layers[..];
        let is_passed = |last: &mut Turning| !(last.bounds[0]..last.bounds[2]).contains(&index);
        while let Some(passed) = self.path.pop_if(is_passed) {
            self.disk.pass(layers, passed.node, false);
        }
        if self.look_ahead < MAX_LOOK_AHEAD as u64
            && self.tree.memory_bytes >= LOOK_AHEAD_FROM.get()
        {
            self.look_ahead += 1;
        }
        let root = || (self.tree.root.unwrap_or_default(), 0..self.tree.len());
        let (mut node, mut span) = self.path.last().map_or_else(root, |last| last.towards(index));
        while self.path.len() < MAX_DEPTH {
            if node.is_leaf() {
                return match span.end - span.start {
                    1 => Ok((node, span)),
                    _ => Err(layers.damaged(node, "is below a branch of the wrong size")),
                };
            }
            if let Some(full) = layers.layer(node.layer()).filter(|layer| layer.is_full()) {
                let branch = full.go_node(node.index()).ok_or_else(|| layers.out_of_range(node))?;
                return Ok((
                    NodeRef::leaf(node.position(), branch.leaf_span(node.index()).0),
                    span,
                ));
            }
            if span.end - span.start <= self.look_ahead && !self.loaded.contains(&index) {
                load_subtree(layers, node);
                self.loaded = span.clone();
            }
            self.disk.pass(layers, node, true);
            let [left, right] = layers.branch(node)?.children;
            layers.preload(right);
            let split = span.end.min(span.start + u64::from(layers.height_and_size(left)?.1));
            let turning =
                Turning { node, children: [left, right], bounds: [span.start, split, span.end] };
            (node, span) = self.path.push_mut(turning).towards(index);
        }
        Err(layers.in_cycle(node))
    }
}

#[inline(never)] // Its queue would be on the stack of every step.
fn load_subtree(layers: &Stack, root: NodeRef) {
    simulation::note("scan looks ahead");
    layers.preload_subtree(root, &mut [root; 2 * MAX_LOOK_AHEAD], |layer| !layer.is_full());
}

impl fmt::Debug for LeafFinder<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LeafFinder").field("len", &self.tree.len()).finish_non_exhaustive()
    }
}
