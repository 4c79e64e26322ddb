//! A store's tree at an old version. Only the pages that a search passes are rebuilt.

use ics23::{CommitmentProof, ExistenceProof, InnerOp};
use snapshot_format::history::Root;

pub(crate) use super::trace::PageSources;
use super::{
    band_of,
    node::{Below, FirstKey, Node, Slot},
    trace::trace_page,
};
use crate::{
    Result,
    layer::{MAX_DEPTH, NodeRef, Nodes},
    sha::{BranchMessage, Kernel, LeafHasher, LeafInput, NodeHeader},
    tree::{absence, branch_step, ends_at, existence, leads_to, presence},
};

const ROOT: Slot = 0;

pub(crate) struct OldTree<'a> {
    from: PageSources<'a>,
    kernel: Kernel,
    nodes: Vec<Node>,
}

#[derive(Clone, Copy)]
enum Goal<'a> {
    /// The last leaf that is not after this key, or else the first.
    Key(&'a [u8]),
    Index(u32),
}

/// The way from the root to a leaf.
struct Way {
    /// Each branch, the child that was not taken, and whether that is the left one.
    turns: Vec<(Slot, Slot, bool)>,
    leaf: Slot,
    index: u32,
}

impl<'a> OldTree<'a> {
    pub(crate) fn new(from: PageSources<'a>, root: Root, kernel: Kernel) -> Result<Self> {
        let Root { hash, size, height } = root;
        let first_key = FirstKey::Known(Vec::new());
        let (version, below) = (from.version, Below::Nothing);
        let top = Node { height, size, version, hash: *hash.as_bytes(), below, first_key };
        let mut tree = Self { from, kernel, nodes: vec![top] };
        match from.base.root.filter(|_| from.base.root_hash == hash) {
            Some(saved) => tree.nodes[ROOT] = tree.saved(saved)?,
            None if root == Root::EMPTY => {}
            None => tree.rebuild(ROOT)?,
        }
        Ok(tree)
    }

    fn saved(&self, node: NodeRef) -> Result<Node> {
        let layers = &self.from.base.layers[..];
        let (height, size, version) = match node.is_leaf() {
            true => (0, 1, layers.leaf(node)?.0.version.get()),
            false => layers.branch(node).map(|it| (it.height, it.size, it.version))?,
        };
        let (hash, below) = (*layers.hash(node)?, Below::Saved(node));
        Ok(Node { height, size, version, hash, below, first_key: FirstKey::Below })
    }

    /// Puts a page in the place of the child that stands for it, if the two have the same hash.
    fn rebuild(&mut self, slot: Slot) -> Result<()> {
        let Node { height, size, hash, version, .. } = self.nodes[slot];
        let page = (band_of(height), self.first_key(slot)?.to_vec(), size);
        let top = trace_page(&self.from, page, version, &mut self.nodes)?;
        let mut hasher = LeafHasher::default();
        // Children come after their parents.
        for at in (top..self.nodes.len()).rev() {
            match self.nodes[at].below {
                Below::Nothing => {}
                Below::Value(len) => {
                    let Node { version, hash: ref value, .. } = self.nodes[at];
                    let leaf =
                        LeafInput { version, key: self.first_key(at)?, value: &value[..len] };
                    let hash = hasher.hash(self.kernel, &[leaf])[0];
                    (self.nodes[at].hash, self.nodes[at].below) = (hash, Below::Nothing);
                }
                Below::Saved(node) => self.nodes[at] = self.saved(node)?,
                Below::Children(children) => {
                    let [left, right] = children.map(|child| &self.nodes[child]);
                    let height = left.height.max(right.height).saturating_add(1);
                    let size = left.size.wrapping_add(right.size);
                    let header = NodeHeader::new(height, size, self.nodes[at].version);
                    let message = BranchMessage::new(header, &left.hash, &right.hash);
                    let ([hash], node) =
                        (BranchMessage::digest(self.kernel, [&message]), &mut self.nodes[at]);
                    (node.height, node.size, node.hash) = (height, size, hash);
                }
            }
        }
        let rebuilt = std::mem::take(&mut self.nodes[top]);
        let is_whole = height == 0 || !matches!(rebuilt.below, Below::Nothing);
        if !is_whole || (rebuilt.height, rebuilt.size, rebuilt.hash) != (height, size, hash) {
            return Err(self.from.misfit());
        }
        self.nodes[slot] = rebuilt;
        Ok(())
    }

    /// `None` for a leaf.
    fn children(&mut self, slot: Slot) -> Result<Option<[Slot; 2]>> {
        loop {
            match self.nodes[slot].below {
                Below::Children(children) => return Ok(Some(children)),
                _ if self.nodes[slot].height == 0 => return Ok(None),
                Below::Nothing | Below::Value(_) => self.rebuild(slot)?,
                Below::Saved(node) => {
                    let branch = self.from.base.layers.branch(node)?;
                    let [left, right] = branch.children.map(|child| self.saved(child));
                    let right = Node { first_key: FirstKey::Saved(branch.key_leaf, 0), ..right? };
                    let left = left?;
                    // No hash on a path covers the sizes beside it, but they tell which leaf is next.
                    if left.size.checked_add(right.size) != Some(self.nodes[slot].size) {
                        return Err(self.from.misfit());
                    }
                    self.nodes[slot].below =
                        Below::Children([0, 1].map(|at| self.nodes.len() + at));
                    self.nodes.extend([left, right]);
                }
            }
        }
    }

    fn first_key(&self, mut slot: Slot) -> Result<&[u8]> {
        let layers = &self.from.base.layers[..];
        let leaf = loop {
            match (&self.nodes[slot].first_key, self.nodes[slot].below) {
                (FirstKey::Known(key), _) => return Ok(key),
                (&FirstKey::Saved(node, position), _) => {
                    break self.from.saved_node(node, position, 1)?;
                }
                (FirstKey::Below, Below::Children([left, _])) => slot = left,
                (FirstKey::Below, Below::Saved(node)) => break layers.edge_leaf(node, false)?,
                (FirstKey::Below, _) => return Err(self.from.misfit()),
            }
        };
        Ok(layers.key(leaf)?)
    }

    /// `None` if the tree has no such leaf.
    fn find(&mut self, goal: Goal<'_>) -> Result<Option<Way>> {
        let lowest = if let Goal::Index(index) = goal { index } else { 0 };
        if lowest >= self.nodes[ROOT].size {
            return Ok(None);
        }
        let mut way = Way { turns: Vec::new(), leaf: ROOT, index: 0 };
        while let Some([left, right]) = self.children(way.leaf)? {
            let middle = way
                .index
                .checked_add(self.nodes[left].size)
                .filter(|_| way.turns.len() < MAX_DEPTH);
            let middle = middle.ok_or_else(|| self.from.misfit())?;
            let goes_right = match goal {
                Goal::Key(key) => key >= self.first_key(right)?,
                Goal::Index(index) => index >= middle,
            };
            way.turns.push((way.leaf, if goes_right { left } else { right }, goes_right));
            (way.leaf, way.index) = if goes_right { (right, middle) } else { (left, way.index) };
        }
        Ok(Some(way))
    }

    /// How many keys are smaller than `key`, and the way to the leaf that has it.
    fn rank(&mut self, key: &[u8]) -> Result<(u32, Option<Way>)> {
        let Some(way) = self.find(Goal::Key(key))? else { return Ok((0, None)) };
        let order = self.first_key(way.leaf)?.cmp(key);
        Ok((way.index.saturating_add(order.is_lt().into()), order.is_eq().then_some(way)))
    }

    /// The first key from `bound` on or, in reverse, the last key below it. No bound is the end.
    pub(crate) fn nearest_key<'v>(
        &mut self,
        (bound, reverse): (Option<&[u8]>, bool),
        value_of: impl Fn(&[u8]) -> Result<Option<&'v [u8]>>,
    ) -> Result<Option<Vec<u8>>> {
        let index = bound.map_or(Ok((self.nodes[ROOT].size, None)), |bound| self.rank(bound))?.0;
        // Only a leaf's hash covers its key, which a page may have copied from a damaged snapshot.
        let [below, from] = self.prove_around(index, &value_of)?;
        let is_right = |leaf: &ExistenceProof, is_below: bool| {
            bound.is_none_or(|bound| *leaf.key < *bound) == is_below
                && ends_at(leaf, self.nodes[ROOT].hash.into())
        };
        if !below.iter().all(|it| is_right(it, true)) || !from.iter().all(|it| is_right(it, false))
        {
            return Err(self.from.misfit());
        }
        Ok(if reverse { below } else { from }.map(|leaf| leaf.key))
    }

    /// The proof that cosmos/iavl gives, once it has been found to lead to the root.
    pub(crate) fn prove<'v>(
        &mut self,
        key: &[u8],
        value_of: impl Fn(&[u8]) -> Result<Option<&'v [u8]>>,
    ) -> Result<CommitmentProof> {
        let proof = match self.rank(key)? {
            (_, Some(way)) => presence(self.prove_leaf(&way, &value_of)?),
            (index, None) => {
                let [left, right] = self.prove_around(index, &value_of)?;
                absence(key, left, right)
            }
        };
        let root = self.nodes[ROOT].hash.into();
        Some(proof).filter(|proof| leads_to(proof, root)).ok_or_else(|| self.from.misfit())
    }

    /// For the leaf before `index`, and the one at it.
    fn prove_around<'v>(
        &mut self,
        index: u32,
        value_of: &impl Fn(&[u8]) -> Result<Option<&'v [u8]>>,
    ) -> Result<[Option<ExistenceProof>; 2]> {
        let [left, right] = [index.checked_sub(1), Some(index)].map(|index| {
            let way = index.map_or(Ok(None), |index| self.find(Goal::Index(index)))?;
            way.map(|way| self.prove_leaf(&way, value_of)).transpose()
        });
        Ok([left?, right?])
    }

    fn prove_leaf<'v>(
        &self,
        way: &Way,
        value_of: &impl Fn(&[u8]) -> Result<Option<&'v [u8]>>,
    ) -> Result<ExistenceProof> {
        let step = |&(branch, sibling, went_right): &(Slot, Slot, bool)| -> InnerOp {
            let Node { height, size, version, .. } = self.nodes[branch];
            branch_step(
                NodeHeader::new(height, size, version),
                &self.nodes[sibling].hash,
                went_right,
            )
        };
        let key = self.first_key(way.leaf)?;
        let value = value_of(key)?.ok_or_else(|| self.from.misfit())?;
        let path = way.turns.iter().rev().map(step).collect();
        Ok(existence((key, value), self.nodes[way.leaf].version, path))
    }
}
