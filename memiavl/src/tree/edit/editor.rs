//! Set and remove. Which nodes take the new version, and when the tree rotates, is consensus.

use std::cell::Cell;

use snapshot_format::{
    Version,
    probe::{Probe, common_prefix},
};

use super::{
    batch::Edit,
    cpu_cache::{MIN_WARMED, Paths},
};
use crate::{
    error::BoxResult,
    layer::{
        Branch, BranchRecord, Layer, LayerPosition, NodeRef, Nodes, OpenLayer, Stack, UNHASHED,
        not_open, position_above,
    },
    limits::narrow,
    tree::read::search::{SearchEnd, Step, back_up, locate_below},
};

/// The paths of this many keys stay in the processor's cache until they are edited.
const WARMED_AT_ONCE: usize = 192;

thread_local! {
    /// Only its memory is kept.
    static PATH: Cell<Vec<Step>> = Cell::default();
}

/// Edits a tree through its open layer: a node is copied there on first touch, then changed in place.
pub(super) struct Editor<'a> {
    lower: &'a Stack,
    pub open: OpenLayer<'a>,
    position: LayerPosition,
    pub root: &'a mut Option<NodeRef>,
    /// Receives each node that leaves the tree, of whatever layer.
    replaced: &'a mut Vec<NodeRef>,
    /// The version that changed nodes take: that of the last edit that had an effect, or 0.
    pub stamp: Version,
    /// Whether a key has gone in before all others.
    pub grew_leftwards: bool,
    /// Inserts less removals.
    pub added_keys: i64,
    /// Whether the tree is in the cache already.
    pub is_warm: bool,
    /// That of the last edit. What that has left of its path leads to this key.
    last_key: &'a [u8],
}

impl Nodes for Editor<'_> {
    #[inline(always)]
    fn layer(&self, position: usize) -> Option<&Layer> {
        if position == self.lower.len() { Some(&self.open) } else { self.lower.layer(position) }
    }
}

impl<'a> Editor<'a> {
    pub(super) fn new(
        lower: &'a Stack,
        open: OpenLayer<'a>,
        root: &'a mut Option<NodeRef>,
        replaced: &'a mut Vec<NodeRef>,
    ) -> BoxResult<Self> {
        let position = position_above(lower)?;
        let (stamp, grew_leftwards, added_keys, is_warm) = (0, false, 0, false);
        Ok(Self {
            lower,
            open,
            position,
            root,
            replaced,
            stamp,
            grew_leftwards,
            added_keys,
            is_warm,
            last_key: &[],
        })
    }

    /// Applies edits strictly in order, and calls `after_each`.
    #[inline]
    pub(super) fn apply(
        &mut self,
        edits: &[Edit<'a>],
        mut after_each: impl FnMut(&Self, &Edit<'_>) -> BoxResult<()>,
    ) -> BoxResult<()> {
        let mut path = PATH.take();
        path.clear();
        for batch in edits.chunks(WARMED_AT_ONCE) {
            batch.iter().for_each(|edit| self.open.preload_write(edit.write, 2));
            if batch.len() >= MIN_WARMED && !self.is_warm {
                let mut paths = Paths::with_capacity(batch.len());
                paths.add(&*self, *self.root, batch.iter().map(|edit| edit.key));
                paths.warm();
            }
            for edit in batch {
                match edit.is_removal() {
                    false => self.set(edit, &mut path)?,
                    true => self.remove(edit, &mut path)?,
                }
                self.last_key = edit.key;
                after_each(self, edit)?;
            }
        }
        PATH.set(path);
        Ok(())
    }

    /// Makes the root a copy of the branch `node` with other children, which are in balance.
    pub(super) fn replace_children(
        &mut self,
        node: NodeRef,
        [left, right]: [NodeRef; 2],
        stamp: Version,
    ) -> BoxResult<()> {
        self.stamp = stamp;
        let (node, key_leaf) = (self.touch(node)?, self.edge_leaf(right, false)?);
        let record = self.record(node)?;
        record.set_child(false, left);
        record.set_child(true, right);
        record.set_key_leaf(key_leaf);
        *self.root = Some(node);
        // Each side has checked only its own count.
        let sizes = [self.height_and_size(left)?.1, self.height_and_size(right)?.1];
        narrow("the key count of a store", sizes.map(u64::from).iter().sum())?;
        self.measure(node)?;
        self.reprobe(node, 0)?;
        self.sharpen(node)
    }

    #[inline(always)]
    fn locate(&self, root: NodeRef, key: &[u8], path: &mut Vec<Step>) -> BoxResult<SearchEnd> {
        let node = back_up(self, root, [self.last_key, key], path)?;
        locate_below(self, node, key, path)
    }

    /// `path` is what the last edit has left of its own, and so again afterwards.
    fn set(&mut self, edit: &Edit<'_>, path: &mut Vec<Step>) -> BoxResult<()> {
        self.stamp = edit.stamp;
        let Some(root) = *self.root else {
            *self.root = Some(self.new_leaf(edit)?);
            self.added_keys += 1;
            return Ok(());
        };
        let end = self.locate(root, edit.key, path)?;
        if end.order.is_eq() {
            return self.update(end.leaf, edit, path);
        }
        // A branch would go on routing by a leaf that is no longer the first on its right.
        if end.order.is_lt() && path.iter().any(|step| step.went_right) {
            return Err(self.damaged(end.leaf, "is reached by a key that belongs before it"));
        }
        narrow(
            "the key count of a store",
            u64::from(path.first().map_or(1, |root| root.size)) + 1,
        )?;

        let leaf = self.new_leaf(edit)?;
        self.added_keys += 1;
        self.grew_leftwards |= end.order.is_lt();
        let children = if end.order.is_lt() { [leaf, end.leaf] } else { [end.leaf, leaf] };
        let branch = Branch {
            probe: Probe::new(self.key(children[1])?, end.shared),
            children,
            key_leaf: children[1],
            height: 1,
            version: self.stamp,
            size: 2,
        };
        let branch = self.new_branch(&branch)?;
        self.rebuild(path, branch, 1, |editor, _, Step { node, skip, .. }| {
            match usize::from(skip) > end.shared {
                true => editor.reprobe(node, end.shared),
                false => Ok(()),
            }
        })
    }

    fn remove(&mut self, edit: &Edit<'_>, path: &mut Vec<Step>) -> BoxResult<()> {
        let Some(root) = *self.root else { return Ok(()) };
        let end = self.locate(root, edit.key, path)?;
        if end.order.is_eq() {
            self.remove_leaf(end.leaf, edit.stamp, path)?;
        }
        // No probe says anything of a key that is not in the tree.
        path.clear();
        Ok(())
    }

    fn remove_leaf(
        &mut self,
        leaf: NodeRef,
        stamp: Version,
        path: &mut Vec<Step>,
    ) -> BoxResult<()> {
        self.stamp = stamp;
        self.added_keys -= 1;
        self.replaced.push(leaf);
        let Some(last) = path.pop() else {
            *self.root = None;
            return Ok(());
        };
        let parent = self.branch(last.node)?;
        self.replaced.push(last.node);
        let sibling = parent.children[usize::from(!last.went_right)];
        // The branch that routed by the removed key now routes by the next one.
        let router = path.iter().rposition(|step| step.went_right).filter(|_| !last.went_right);
        self.rebuild(path, sibling, -1, |editor, position, Step { node, skip, .. }| {
            if router == Some(position) {
                editor.record(node)?.set_key_leaf(parent.key_leaf);
                editor.reprobe(node, skip.into())?;
            }
            Ok(())
        })
    }

    fn update(&mut self, old: NodeRef, edit: &Edit<'_>, path: &mut [Step]) -> BoxResult<()> {
        let leaf = self.new_leaf(edit)?;
        self.replaced.push(old);
        let (mut child, mut rerouted) = (leaf, false);
        for step in path.iter_mut().rev() {
            // The ancestors of a node that this block has touched have been touched too.
            if rerouted && self.is_open(step.node) {
                let stamp = self.stamp;
                let record = self.record(step.node)?;
                if record.hash == UNHASHED && record.version.get() == stamp {
                    record.set_child(step.went_right, child);
                    return Ok(());
                }
            }
            let node = self.touch(step.node)?;
            let record = self.record(node)?;
            record.set_child(step.went_right, child);
            if step.went_right && !rerouted {
                record.set_key_leaf(leaf);
                rerouted = true;
            }
            (step.node, child) = (node, node);
        }
        *self.root = Some(child);
        Ok(())
    }

    /// Hangs `child` below `path`, whose subtrees gain `growth` leaves, and rebalances upwards.
    /// `adjust` sees each touched branch, with its position in the path, before it may rotate.
    /// Afterwards `path` has the branches above the highest rotation, as they are then.
    #[inline(always)]
    fn rebuild(
        &mut self,
        path: &mut Vec<Step>,
        mut child: NodeRef,
        growth: i32,
        adjust: impl Fn(&mut Self, usize, Step) -> BoxResult<()>,
    ) -> BoxResult<()> {
        let (mut height_changed, mut kept) = (true, path.len());
        for (position, step) in path.iter_mut().enumerate().rev() {
            let node = self.touch(step.node)?;
            (step.node, step.size) = (node, step.size.wrapping_add_signed(growth));
            let record = self.record(node)?;
            record.set_child(step.went_right, child);
            record.size = step.size.into();
            let height_before = record.height;
            adjust(self, position, *step)?;
            step.set_skip(Probe(self.record(node)?.probe.get()));
            child = node;
            // Once a height holds, no ancestor's changes, and their other children stay unread.
            if height_changed {
                child = self.rebalance(node)?;
                height_changed = self.record(child)?.height != height_before;
                kept = if child == node { kept } else { position };
            }
        }
        path.truncate(kept);
        *self.root = Some(child);
        Ok(())
    }

    fn rebalance(&mut self, node: NodeRef) -> BoxResult<NodeRef> {
        let children = self.branch(node)?.children;
        let [left, right] = self.heights(children)?;
        if left.abs_diff(right) < 2 {
            self.record(node)?.height = left.max(right).saturating_add(1);
            return Ok(node);
        }
        let side = right > left;
        let taller = children[usize::from(side)];
        let below = self.heights(self.branch(taller)?.children)?;
        if below[usize::from(!side)] > below[usize::from(side)] {
            let taller = self.touch(taller)?;
            let lifted = self.rotate(taller, !side)?;
            self.record(node)?.set_child(side, lifted);
        }
        self.rotate(node, side)
    }

    fn heights(&self, [left, right]: [NodeRef; 2]) -> BoxResult<[u8; 2]> {
        Ok([self.height_and_size(left)?.0, self.height_and_size(right)?.0])
    }

    /// Lifts the right or left child of the open branch `node` into its place.
    fn rotate(&mut self, node: NodeRef, right: bool) -> BoxResult<NodeRef> {
        let sinking = self.branch(node)?;
        let lifted = self.touch(sinking.children[usize::from(right)])?;
        let rising = self.branch(lifted)?;
        self.record(node)?.set_child(right, rising.children[usize::from(!right)]);
        self.record(lifted)?.set_child(!right, node);
        self.measure(node)?;
        self.measure(lifted)?;
        if rising.probe.skip() > sinking.probe.skip() {
            self.reprobe(lifted, sinking.probe.skip())?;
        }
        self.sharpen(node)?;
        Ok(lifted)
    }

    fn measure(&mut self, node: NodeRef) -> BoxResult<()> {
        let [left, right] = self.branch(node)?.children;
        let (left, right) = (self.height_and_size(left)?, self.height_and_size(right)?);
        let record = self.record(node)?;
        record.height = left.0.max(right.0).saturating_add(1);
        record.size = left.1.wrapping_add(right.1).into();
        Ok(())
    }

    /// A branch that sinks covers fewer keys, which may share more. Without this, probes that
    /// skip too little would spread down the tree and decide nothing.
    fn sharpen(&mut self, node: NodeRef) -> BoxResult<()> {
        let branch = self.branch(node)?;
        let (mut shared, mut left_leaf) = (usize::MAX, branch.children[0]);
        for (side, child) in
            branch.children.into_iter().enumerate().filter(|(_, child)| !child.is_leaf())
        {
            let child = self.branch(child)?;
            shared = shared.min(child.probe.skip());
            if side == 0 {
                left_leaf = child.key_leaf;
            }
        }
        if shared > branch.probe.skip() {
            let across = common_prefix(self.key(left_leaf)?, self.key(branch.key_leaf)?);
            self.reprobe(node, shared.min(across))?;
        }
        Ok(())
    }

    /// Derives the probe of an open branch whose keys share `shared` bytes.
    fn reprobe(&mut self, node: NodeRef, shared: usize) -> BoxResult<()> {
        let probe = Probe::new(self.key(self.branch(node)?.key_leaf)?, shared);
        self.record(node)?.probe = probe.0.into();
        Ok(())
    }

    /// The open branch that stands for `node`, stamped and marked for hashing.
    #[inline(always)]
    fn touch(&mut self, node: NodeRef) -> BoxResult<NodeRef> {
        let stamp = self.stamp;
        if node.is_leaf() {
            return Err(self.damaged(node, "is at a position where the heights require a branch"));
        }
        if self.is_open(node) {
            let record = self.record(node)?;
            (record.version, record.hash) = (stamp.into(), UNHASHED);
            return Ok(node);
        }
        let mut branch = Branch { version: stamp, ..self.lower.branch(node)? };
        self.replaced.push(node);
        if branch.probe == Probe::UNKNOWN {
            branch.probe = Probe::new(self.key(branch.key_leaf)?, 0);
        }
        self.new_branch(&branch)
    }

    #[inline(always)]
    fn is_open(&self, node: NodeRef) -> bool {
        node.layer() == self.lower.len()
    }

    #[inline(always)]
    fn record(&mut self, node: NodeRef) -> BoxResult<&mut BranchRecord> {
        let is_open_branch = self.is_open(node) && !node.is_leaf();
        let record = self.open.branch_mut(node.index()).filter(|_| is_open_branch);
        record.ok_or_else(|| not_open(node))
    }

    #[inline(always)]
    fn new_branch(&mut self, branch: &Branch) -> BoxResult<NodeRef> {
        let index = self.open.push_branch(&BranchRecord::new(branch, UNHASHED))?;
        Ok(NodeRef::branch(self.position, index))
    }

    fn new_leaf(&mut self, edit: &Edit<'_>) -> BoxResult<NodeRef> {
        Ok(NodeRef::leaf(self.position, self.open.push_leaf(edit.stamp, edit.key, edit.write)?))
    }
}
