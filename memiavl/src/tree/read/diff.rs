//! Why two trees have different hashes. Equal subtrees are skipped, so the cost follows the difference.

use std::{cmp::Ordering, fmt};

use crate::{
    Result,
    error::{BoxResult, Failure},
    layer::{MAX_DEPTH, NodeRef, Nodes, ReadAhead, Stack},
    tree::{ExportNode, Tree},
};

/// One reason why two stores differ. `a` is the store whose `diff` was called.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Difference<'a> {
    /// A leaf that only `b` has.
    Added(ExportNode<'a>),
    /// A leaf that only `a` has.
    Removed(ExportNode<'a>),
    /// One key with two values.
    #[non_exhaustive]
    Changed { a: ExportNode<'a>, b: ExportNode<'a> },
    /// Two leaves with the same pair, or two branches with the same children, that were written
    /// at different versions.
    #[non_exhaustive]
    Version { a: ExportNode<'a>, b: ExportNode<'a> },
    /// Two branches that split the same leaves at different keys: the writes came in another order.
    #[non_exhaustive]
    Shape { a: ExportNode<'a>, b: ExportNode<'a> },
}

/// The differences between two stores. It ends after an error.
///
/// Leaves come in key order. Branches are listed only if no leaf differs, because only then are
/// they the cause.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true).stores(["bank"]))?;
/// db.commit(db.fork())?;
/// let mut block = db.fork();
/// block.set("bank", "alice", "100")?;
/// db.commit(block)?;
///
/// let (before, after) = (db.view_at(1)?, db.view());
/// let first = before.store("bank")?.diff(&after.store("bank")?).next().transpose()?;
/// assert!(matches!(first, Some(memiavl::Difference::Added(leaf)) if leaf.key == b"alice"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct Diff<'a> {
    sides: [Side<'a>; 2],
    /// Branches with the same leaves, to compare if no leaf differs.
    counterparts: Vec<[NodeRef; 2]>,
    failure: Failure,
}

struct Side<'a> {
    layers: &'a Stack,
    /// The subtrees that are yet to be passed, the leftmost last.
    ahead: Vec<NodeRef>,
    /// Bounds the work on a damaged tree: a branch is opened once for leaves, and once as a counterpart.
    openings_left: u64,
    disk: ReadAhead,
}

impl<'a> Side<'a> {
    fn new(tree: &'a Tree) -> Self {
        let branches: usize = tree.layers.iter().map(|layer| layer.extent().branches).sum();
        Self {
            layers: &tree.layers,
            ahead: tree.root.into_iter().collect(),
            openings_left: 2 * branches as u64,
            disk: ReadAhead::default(),
        }
    }

    fn open(&mut self, node: NodeRef) -> BoxResult<[NodeRef; 2]> {
        if self.openings_left == 0 || self.ahead.len() > MAX_DEPTH {
            return Err(self.layers.in_cycle(node));
        }
        self.openings_left -= 1;
        Ok(self.layers.branch(node)?.children)
    }

    fn open_next(&mut self) -> BoxResult<()> {
        if let Some(node) = self.ahead.pop() {
            let [left, right] = self.open(node)?;
            if left.is_leaf() || right.is_leaf() {
                self.disk.pass(self.layers, if left.is_leaf() { left } else { right });
                self.disk.pass(self.layers, node);
            }
            self.ahead.extend([right, left]);
        }
        Ok(())
    }

    fn peek(&self) -> BoxResult<Option<ExportNode<'a>>> {
        self.ahead.last().map(|&node| ExportNode::read(self.layers, node)).transpose()
    }
}

impl<'a> Diff<'a> {
    pub(crate) fn new(trees: Result<[&'a Tree; 2]>) -> Self {
        let ([a, b], failure) = Failure::split(trees, [Tree::none(); 2]);
        Self {
            failure,
            sides: [Side::new(a), Side::new(b)],
            counterparts: a.root.zip(b.root).map(<[_; 2]>::from).into_iter().collect(),
        }
    }

    fn next_leaf(&mut self) -> BoxResult<Option<Difference<'a>>> {
        let [side_a, side_b] = &mut self.sides;
        loop {
            let (a, b) = (side_a.peek()?, side_b.peek()?);
            if a.zip(b).is_some_and(|(a, b)| a.hash == b.hash) {
                side_a.ahead.pop();
                side_b.ahead.pop();
                continue;
            }
            // Opening the taller one first lets equal subtrees meet.
            let [tall_a, tall_b] = [a, b]
                .map(|node| node.filter(|node| node.value.is_none()).map(|branch| branch.height));
            if tall_a.or(tall_b).is_some() {
                if tall_a >= tall_b {
                    side_a.open_next()?
                } else {
                    side_b.open_next()?
                }
                continue;
            }
            let difference = match (a, b) {
                (None, None) => return Ok(None),
                (Some(a), None) => Difference::Removed(a),
                (None, Some(b)) => Difference::Added(b),
                (Some(a), Some(b)) => match a.key.cmp(b.key) {
                    Ordering::Less => Difference::Removed(a),
                    Ordering::Greater => Difference::Added(b),
                    Ordering::Equal if a.value == b.value => Difference::Version { a, b },
                    Ordering::Equal => Difference::Changed { a, b },
                },
            };
            side_a.ahead.pop_if(|_| !matches!(difference, Difference::Added(_)));
            side_b.ahead.pop_if(|_| !matches!(difference, Difference::Removed(_)));
            self.counterparts.clear();
            return Ok(Some(difference));
        }
    }

    fn next_branch(&mut self) -> BoxResult<Option<Difference<'a>>> {
        let [side_a, side_b] = &mut self.sides;
        while let Some([node_a, node_b]) = self.counterparts.pop() {
            let (a, b) = (
                ExportNode::read(side_a.layers, node_a)?,
                ExportNode::read(side_b.layers, node_b)?,
            );
            if a.hash == b.hash {
                continue;
            }
            if a.key != b.key || node_a.is_leaf() || node_b.is_leaf() {
                return Ok(Some(Difference::Shape { a, b }));
            }
            let (below_a, below_b) = (side_a.open(node_a)?, side_b.open(node_b)?);
            let waiting = self.counterparts.len();
            for counterparts in [1, 0].map(|side| [below_a[side], below_b[side]]) {
                if side_a.layers.hash(counterparts[0])? != side_b.layers.hash(counterparts[1])? {
                    self.counterparts.push(counterparts);
                }
            }
            if self.counterparts.len() == waiting {
                return Ok(Some(Difference::Version { a, b }));
            }
        }
        Ok(None)
    }
}

impl<'a> Iterator for Diff<'a> {
    type Item = Result<Difference<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(error) = self.failure.take() {
            return Some(Err(error));
        }
        let found = self.next_leaf().transpose().or_else(|| self.next_branch().transpose())?;
        Some(found.map_err(|error| {
            self.counterparts.clear();
            self.sides.iter_mut().for_each(|side| side.ahead.clear());
            *error
        }))
    }
}

impl fmt::Debug for Diff<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Diff").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Db, Options, SyncMode};

    fn openings_left(diff: &Diff<'_>) -> u64 {
        diff.sides.iter().map(|side| side.openings_left).sum()
    }

    #[test]
    fn cost_follows_the_difference_and_not_the_size() {
        const KEYS: u32 = 50_000;
        // Two databases, so that equal subtrees share nothing but their hashes.
        let dirs = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let [a, b] = dirs.each_ref().map(|dir| {
            let options = Options::default().create_if_missing(true).sync(SyncMode::Manual);
            let mut db = Db::open(dir, options.stores(["s"])).unwrap();
            let mut block = db.fork();
            (0..KEYS).for_each(|key| block.set("s", (2 * key).to_be_bytes(), "old").unwrap());
            db.commit(block).unwrap();
            db
        });
        let (old, mut b, mut random) = (a.view(), b, fastrand::Rng::with_seed(1));
        let mut edits = 0;
        for more in [0, 1, 9, 90] {
            let mut block = b.fork();
            for _ in 0..more {
                let present = 2 * random.u32(..KEYS);
                match random.u8(..3) {
                    0 => block.remove("s", present.to_be_bytes()),
                    1 => block.set("s", present.to_be_bytes(), "changed"),
                    _ => block.set("s", (present + 1).to_be_bytes(), "added"),
                }
                .unwrap();
            }
            b.commit(block).unwrap();
            edits += more;

            let new = b.view();
            let store = new.store("s").unwrap();
            let mut diff = old.store("s").unwrap().diff(&store);
            let before = openings_left(&diff);
            assert_eq!(diff.by_ref().map(Result::unwrap).count() as u64, edits);
            // One path down each tree for each edit, and as much again to get back in step.
            let opened = before - openings_left(&diff);
            assert!(opened <= edits * 4 * u64::from(store.height()), "{opened} for {edits}");
        }
    }
}
