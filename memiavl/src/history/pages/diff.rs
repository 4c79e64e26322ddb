//! Writes a record for each page in which a tree differs from the one before it.
//!
//! The records depend only on the two trees, and not on where their nodes are stored. So `verify`
//! can make them again.

use std::cmp::Ordering;

use snapshot_format::{
    Version,
    page::{Child, MAX_PAGE_VALUE, PageStep, PageWriter, page_prefix},
};

use super::{
    HEIGHTS_PER_BAND, band_of, floor_of,
    side::{Ahead, Node, Side, Top},
};
use crate::{
    error::BoxResult,
    history::RecordList,
    layer::{Branch, NodeRef, Nodes, Stack},
    sha::Digest,
    simulation::{self, Threshold},
    task::give_way,
    tree::Tree,
};

/// A reader goes back through a page's records until one has the whole page. On average it passes
/// so many bytes for each child that the page may have, from the lowest band up. A whole page takes
/// about 70 for each. Higher bands have few records, so they can afford more whole ones.
const BYTES_PER_CHILD: Threshold<[u64; 3]> =
    Threshold::new("bytes between whole pages", [1024, 512, 64], [100; 3]);
/// So many pages are loaded into the processor's cache together.
const PRELOADED_PAGES: usize = 24;

struct Differ<'a> {
    old: Side<'a>,
    new: Side<'a>,
    /// In the layers below this one, equal references mean the same node.
    shared_layers: usize,
    version: Version,
    floor: u8,
    /// How many of the old pages have been begun.
    old_pages_begun: usize,
    /// The last two leaves that were found to have the same key.
    equal_keys: Option<[NodeRef; 2]>,
    /// For each new page of the band below: the old one with the same first key, if there is one.
    counterparts: Vec<Option<Top>>,
    /// The name of the new page, and its record.
    name: &'a [u8],
    steps: PageWriter<'a>,
    /// The old page that a reader of those steps has as the source, and the position there.
    source: (Option<usize>, u32),
}

/// `store` is the number that the run gives it.
pub(super) fn write_pages(
    [old, new]: [&Tree; 2],
    (store, version): (u32, Version),
    records: &mut RecordList,
) -> BoxResult<()> {
    let layers = old.layers.iter().zip(&new.layers);
    let mut differ = Differ {
        old: Side::new(old),
        new: Side::new(new),
        shared_layers: layers.take_while(|(a, b)| a.memory_id() == b.memory_id()).count(),
        version,
        floor: 0,
        old_pages_begun: 0,
        equal_keys: None,
        name: &[],
        steps: PageWriter::default(),
        counterparts: Vec::new(),
        source: (None, 0),
    };
    let mut preloading = Vec::new();
    let height = old.height_and_size()?.0.max(new.height_and_size()?.0);
    for band in (0..=band_of(height)).rev() {
        differ.old.begin_band(band)?;
        differ.new.begin_band(band)?;
        (differ.floor, differ.old_pages_begun) = (floor_of(band), 0);
        let counterparts = std::mem::take(&mut differ.counterparts);
        for page in 0..differ.new.pages.len() {
            if page % PRELOADED_PAGES == 0 {
                if page > 0 {
                    give_way();
                }
                let pages = differ.new.pages.iter().zip(&counterparts).skip(page);
                differ.preload(pages.take(PRELOADED_PAGES), &mut preloading);
            }
            differ.write_page(page)?;
            records.push(page_prefix(store, band), differ.name, version, |payload| {
                payload.extend_from_slice(differ.steps.bytes());
            });
        }
        // The new pages of the band below may have parts of what is left.
        while let Some(top) = differ.next_old().filter(|_| band > 0) {
            differ.drop_old(top, &differ.old.read(top.node)?)?;
        }
    }
    Ok(())
}

impl<'a> Differ<'a> {
    /// Goes down the changed paths of some pages level by level, so that their cache misses overlap.
    fn preload<'t>(
        &self,
        pages: impl Iterator<Item = (&'t Top, &'t Option<Top>)>,
        queue: &mut Vec<[NodeRef; 2]>,
    ) {
        let (old, new) = (self.old.layers, self.new.layers);
        let enqueue = |queue: &mut Vec<_>, nodes: [NodeRef; 2]| {
            old.preload(nodes[0]);
            new.preload(nodes[1]);
            queue.push(nodes);
        };
        queue.clear();
        for (page, counterpart) in pages.filter_map(|(page, other)| Some((page, (*other)?))) {
            enqueue(queue, [counterpart.node, page.node]);
            enqueue(queue, [counterpart.first, page.first]);
        }
        let mut next = 0;
        while let Some(&nodes) = queue.get(next).filter(|_| next < PRELOADED_PAGES << 8) {
            next += 1;
            let before = self.below(old, nodes[0]).map_or([nodes[0]; 3], |(_, below)| below);
            let Some((_, after)) = self.below(new, nodes[1]).filter(|it| it.0 == self.version)
            else {
                continue;
            };
            for side in 0..2 {
                if after[side] != before[0] && after[side] != before[1] {
                    enqueue(queue, [before[side], after[side]]);
                }
            }
            if after[2] != before[2] && after[2] != after[1] {
                enqueue(queue, [before[2], after[2]]);
            }
        }
    }

    /// For a branch within a page: its version, its children, and the first leaf of the right one.
    #[inline(always)]
    fn below(&self, layers: &Stack, node: NodeRef) -> Option<(Version, [NodeRef; 3])> {
        if node.is_leaf() {
            layers.preload_pair(node, 2);
            return None;
        }
        let Branch { children: [left, right], key_leaf, height, version, .. } =
            layers.branch(node).ok()?;
        (height > self.floor).then_some((version, [left, right, key_leaf]))
    }

    #[inline(always)]
    fn next_old(&mut self) -> Option<Top> {
        if self.old.ahead.is_empty() && self.old_pages_begun < self.old.pages.len() {
            self.old.begin_page(self.old_pages_begun);
            self.old_pages_begun += 1;
        }
        self.old.ahead.last().map(|next| next.top)
    }

    #[inline(always)]
    fn is_shared(&self, old: NodeRef, new: NodeRef) -> bool {
        old == new && old.layer() < self.shared_layers
    }

    #[inline(always)]
    fn compare_first_keys(&mut self, old: Top, new: Top) -> BoxResult<Ordering> {
        let leaves = Some([old.first, new.first]);
        if self.is_shared(old.first, new.first) || self.equal_keys == leaves {
            return Ok(Ordering::Equal);
        }
        let order = self.old.layers.key(old.first)?.cmp(self.new.layers.key(new.first)?);
        if order.is_eq() {
            self.equal_keys = leaves;
        }
        Ok(order)
    }

    fn write_page(&mut self, page: usize) -> BoxResult<()> {
        (self.name, self.source) = (self.new.name(page)?, (None, 0));
        self.steps.begin(self.name);
        self.new.begin_page(page);
        while let Some(&Ahead { top, .. }) = self.new.ahead.last() {
            self.step(top, self.new.pages[page])?;
        }
        let top = self.new.pages[page].node;
        if self.is_due_in_whole(self.new.layers.hash(top)?, self.new.read(top)?.height) {
            simulation::note("page written whole");
            self.new.fetch_whole(page, self.floor)?;
            let changed_children = self.new.below.len();
            self.steps.begin(self.name);
            self.new.begin_page(page);
            while let Some(&Ahead { top, .. }) = self.new.ahead.last() {
                self.add_new(top, &self.new.read(top.node)?)?;
            }
            self.new.below.truncate(changed_children);
            self.counterparts.truncate(changed_children);
        }
        Ok(())
    }

    /// The hash draws the lot, so no count has to be kept for each page.
    fn is_due_in_whole(&self, hash: &Digest, height: u8) -> bool {
        let levels = height.saturating_sub(self.floor).min(HEIGHTS_PER_BAND.get());
        let budgets = BYTES_PER_CHILD.get();
        let budget = budgets[usize::from(band_of(height)).min(budgets.len() - 1)] << levels;
        let lot = u64::from(u16::from_le_bytes([hash[0], hash[1]]));
        lot * budget < (self.steps.bytes().len() as u64) << u16::BITS
    }

    /// Passes or opens the next subtree of one side, or of both.
    #[inline(always)]
    fn step(&mut self, new: Top, page: Top) -> BoxResult<()> {
        let Some(old) = self.next_old() else {
            return self.add_new(new, &self.new.read(new.node)?);
        };
        if self.is_shared(old.node, new.node) {
            return self.keep(self.new.size_of_next()?, page);
        }
        let (old_node, new_node) = (self.old.read(old.node)?, self.new.read(new.node)?);
        match self.compare_first_keys(old, new)? {
            Ordering::Less => return self.drop_old(old, &old_node),
            Ordering::Greater => return self.add_new(new, &new_node),
            Ordering::Equal => {}
        }
        if (old_node.version, old_node.size) == (new_node.version, new_node.size)
            && self.old.layers.hash(old.node)? == self.new.layers.hash(new.node)?
        {
            return self.keep(new_node.size, page);
        }
        // Of two with the same first key, the taller one cannot be in the other tree.
        let tallest = old_node.height.max(new_node.height);
        if tallest > self.floor {
            if old_node.height == tallest {
                self.old.open(old, &old_node)?;
            }
            return if new_node.height == tallest { self.add_new(new, &new_node) } else { Ok(()) };
        }
        self.point_at_old(new_node.size, page)?;
        self.old.pass_changed(old, &old_node);
        self.put_child(new, &new_node, Some(old))
    }

    /// For a subtree that the new tree does not have as a whole.
    #[inline(always)]
    fn drop_old(&mut self, top: Top, node: &Node) -> BoxResult<()> {
        if node.height > self.floor {
            return self.old.open(top, node);
        }
        self.old.pass_changed(top, node);
        Ok(())
    }

    /// For one that the old tree does not have as a whole.
    #[inline(always)]
    fn add_new(&mut self, top: Top, node: &Node) -> BoxResult<()> {
        if node.height > self.floor {
            self.steps.put(PageStep::Branch(self.version.wrapping_sub(node.version)));
            return self.new.open(top, node);
        }
        self.put_child(top, node, None)
    }

    #[inline(always)]
    fn put_child(&mut self, top: Top, node: &Node, counterpart: Option<Top>) -> BoxResult<()> {
        let layers: &'a Stack = self.new.layers;
        let child = if top.node.is_leaf() {
            let (leaf, kvs) = layers.leaf(top.node)?;
            let age = self.version.wrapping_sub(leaf.version.get());
            // The first way does not ask the disk for a long value.
            match leaf.pair(kvs).map_or_else(|| layers.pair(top.node), Ok)? {
                (_, value) if value.len() <= MAX_PAGE_VALUE => Child::ShortLeaf { age, value },
                _ => Child::Leaf { age, hash: &leaf.hash },
            }
        } else {
            self.counterparts.push(counterpart);
            let (is_lower, hash) = (node.height < self.floor, layers.hash(top.node)?);
            Child::Page { size: node.size, is_lower, hash }
        };
        let key = counterpart.is_none().then(|| layers.key(top.first)).transpose()?;
        self.steps.put(PageStep::Child(child, key));
        self.new.pass_changed(top, node);
        Ok(())
    }

    #[inline(always)]
    fn keep(&mut self, size: u32, page: Top) -> BoxResult<()> {
        self.point_at_old(size, page)?;
        self.steps.put(PageStep::Keep(size));
        self.old.pass(size);
        self.new.pass(size);
        Ok(())
    }

    /// Leads a reader to the next old subtree, for a step that passes `size` leaves.
    #[inline(always)]
    fn point_at_old(&mut self, size: u32, page: Top) -> BoxResult<()> {
        let number = self.old_pages_begun - 1;
        if self.source.0 != Some(number) {
            self.name_source(number, page)?;
        }
        if self.source.1 != self.old.position {
            let by = i64::from(self.old.position) - i64::from(self.source.1);
            self.steps.put(PageStep::Move(by));
        }
        self.source.1 = self.old.position.wrapping_add(size);
        Ok(())
    }

    fn name_source(&mut self, number: usize, page: Top) -> BoxResult<()> {
        let old = self.old.pages[number];
        let is_root = self.old.root == Some(old.node) || self.new.root == Some(page.node);
        let name = match !is_root && self.is_shared(old.first, page.first) {
            true => self.name,
            false => self.old.name(number)?,
        };
        if self.source.0.is_some() || name != self.name {
            self.steps.put(PageStep::Source(name));
        }
        self.source = (Some(number), 0);
        Ok(())
    }
}
