//! Rebuilds one page. It goes back through the records, and follows each part that is still
//! unknown from source to source, until a record or the snapshot has it.

use std::sync::Arc;

use snapshot_format::{
    FormatError, Version,
    history::STORE_PREFIX_LEN,
    page::{Child, PageStep, invalid_page, page_key},
};

use super::{HEIGHTS_PER_BAND, floor_of};
use crate::{
    Error, Result,
    history::{Run, Seeker},
    layer::{MAX_DEPTH, NodeRef, Nodes},
    sha::Digest,
    simulation,
    tree::Tree,
};

/// What a store's pages are rebuilt from.
#[derive(Clone, Copy)]
pub(crate) struct PageSources<'a> {
    /// The newest first, each with the store's number there. At least one.
    pub runs: &'a [(&'a Arc<Run>, u32)],
    /// The store in the snapshot, and that snapshot's version.
    pub base: &'a Tree,
    pub base_version: Version,
    /// The version that is wanted.
    pub version: Version,
}

impl PageSources<'_> {
    /// Any of the runs may be at fault, or the snapshot.
    pub(super) fn misfit(&self) -> Error {
        let path = self.runs.first().map(|(run, _)| run.path.clone()).unwrap_or_default();
        Error::corrupt(path, format!("its pages do not give the tree of version {}", self.version))
    }

    /// The node of the snapshot below `node` that has `size` leaves from `position` on.
    pub(super) fn saved_node(
        &self,
        mut node: NodeRef,
        mut position: u32,
        size: u32,
    ) -> Result<NodeRef> {
        let layers = &self.base.layers[..];
        for _ in 0..MAX_DEPTH {
            if (position, size) == (0, layers.height_and_size(node)?.1) {
                return Ok(node);
            } else if node.is_leaf() {
                break;
            }
            let [left, right] = layers.branch(node)?.children;
            (node, position) = match position.checked_sub(layers.height_and_size(left)?.1) {
                None => (left, position),
                Some(beyond) => (right, beyond),
            };
        }
        Err(self.misfit())
    }

    fn saved_page(&self, band: u8, name: &[u8]) -> Result<NodeRef> {
        let (layers, ceiling) = (&self.base.layers[..], floor_of(band + 1));
        let mut node = self.base.root.ok_or_else(|| self.misfit())?;
        for _ in 0..MAX_DEPTH {
            if layers.height_and_size(node)?.0 <= ceiling {
                return Ok(node);
            }
            let branch = layers.branch(node)?;
            // A probe serves only for a key that the tree has.
            let order = Some(branch.probe.compare(name)).filter(|_| !name.is_empty());
            let goes_right = match order {
                Some(order) if order.is_eq() => name >= layers.key(branch.key_leaf)?,
                order => order.is_some_and(|order| order.is_gt()),
            };
            node = branch.children[usize::from(goes_right)];
        }
        Err(*layers.in_cycle(node))
    }
}

/// A position in the list of a tree's known nodes.
pub(super) type Slot = usize;

#[derive(Default)]
pub(super) struct Node {
    pub height: u8,
    pub size: u32,
    pub version: Version,
    pub hash: Digest,
    pub below: Below,
    pub first_key: FirstKey,
}

#[derive(Default, Clone, Copy)]
pub(super) enum Below {
    /// It is a leaf, or the top of a page that has not been rebuilt.
    #[default]
    Nothing,
    Children([Slot; 2]),
    /// It is this node of the snapshot.
    Saved(NodeRef),
}

#[derive(Default)]
pub(super) enum FirstKey {
    /// What is below the node tells.
    #[default]
    Below,
    Known(Vec<u8>),
    /// That of the leaf at this position below a node of the snapshot.
    Saved(NodeRef, u32),
}

/// A part of the page that is still unknown, and where it is in the page of its trail.
#[derive(Clone, Copy)]
struct Want {
    position: u32,
    /// That of a subtree; 0 if only the first key of a child is wanted.
    size: u32,
    slot: Slot,
}

/// The parts that are in one page at one version.
struct Trail {
    name: Vec<u8>,
    version: Version,
    /// In order. They do not overlap.
    wants: Vec<Want>,
    /// No newer run than this one has the page's last record.
    run: usize,
    /// In that run, with the key of the page's records there.
    seeker: Option<(Seeker, Vec<u8>)>,
}

/// A step that stands for leaves.
#[derive(Clone, Copy)]
struct Piece<'a> {
    step: PageStep<'a>,
    position: u32,
    size: u32,
    /// The steps of the branches that begin with it end at this index in the list of their ages.
    branches_end: usize,
    /// The number of its source in the record, and its position there.
    from: (usize, u32),
}

/// One record, and what becomes of the wants that pass through it.
struct Reading<'a, 'b> {
    name: &'a [u8],
    version: Version,
    pieces: Vec<Piece<'a>>,
    ages: Vec<Version>,
    /// The names of its sources; `None` for the page's own.
    sources: Vec<Option<Vec<u8>>>,
    /// For each of those.
    wants: &'b mut Vec<Vec<Want>>,
    nodes: &'b mut Vec<Node>,
    max_nodes: usize,
}

impl<'a> Reading<'a, '_> {
    fn parse(&mut self, mut steps: &'a [u8]) -> Result<(), FormatError> {
        let (mut position, mut from) = (0u32, 0u32);
        while !steps.is_empty() {
            let step = PageStep::take(&mut steps).ok_or_else(invalid_page)?;
            let (size, is_from_source) = match step {
                PageStep::Keep(size) => (size, true),
                PageStep::Child { child: Child::Leaf { .. }, key, .. } => (1, key.is_none()),
                PageStep::Child { child: Child::Page { size, .. }, key, .. } => {
                    (size, key.is_none())
                }
                PageStep::Branch { age } => {
                    self.ages.push(age);
                    continue;
                }
                PageStep::Move(by) => {
                    from = u32::try_from(i64::from(from) + by).map_err(|_| invalid_page())?;
                    continue;
                }
                PageStep::Source(name) => {
                    self.sources.push(Some(name.whole(self.name)?));
                    from = 0;
                    continue;
                }
            };
            let (branches_end, source) = (self.ages.len(), self.sources.len() - 1);
            self.pieces.push(Piece { step, position, size, branches_end, from: (source, from) });
            position = position.checked_add(size).filter(|_| size > 0).ok_or_else(invalid_page)?;
            from = from.wrapping_add(if is_from_source { size } else { 0 });
        }
        self.wants.resize_with(self.sources.len().max(self.wants.len()), Vec::new);
        Ok(())
    }

    fn follow(&mut self, wants: &[Want]) -> Result<(), FormatError> {
        let mut at = 0;
        for &want in wants {
            let (piece, inside) = loop {
                let piece = self.pieces.get(at).ok_or_else(invalid_page)?;
                match want.position.wrapping_sub(piece.position) {
                    inside if inside < piece.size => break (piece, inside),
                    _ => at += 1,
                }
            };
            match piece.step {
                PageStep::Keep(size) if want.size <= size - inside => {
                    let position = piece.from.1.wrapping_add(inside);
                    self.wants[piece.from.0].push(Want { position, ..want });
                }
                _ if inside > 0 => return Err(invalid_page()),
                _ if want.size == 0 => self.find_key(at, want.slot)?,
                _ => self.build_wanted(at, want)?,
            }
        }
        Ok(())
    }

    fn find_key(&mut self, at: usize, slot: Slot) -> Result<(), FormatError> {
        let Piece { step, from: (source, position), .. } = self.pieces[at];
        match step {
            PageStep::Child { key: Some(key), .. } => {
                self.nodes[slot].first_key = FirstKey::Known(key.whole(self.name)?);
            }
            _ => self.wants[source].push(Want { position, size: 0, slot }),
        }
        Ok(())
    }

    fn add(&mut self, node: Node) -> Result<Slot, FormatError> {
        self.nodes.push(node);
        Some(self.nodes.len() - 1).filter(|&slot| slot < self.max_nodes).ok_or_else(invalid_page)
    }

    /// The ages of the branches that begin with a piece, the lowest last.
    fn branches_at(&self, at: usize) -> std::ops::Range<usize> {
        at.checked_sub(1).map_or(0, |before| self.pieces[before].branches_end)
            ..self.pieces[at].branches_end
    }

    /// Several nodes may begin with the piece at `at`. The wanted one is told by its size.
    fn build_wanted(&mut self, at: usize, want: Want) -> Result<(), FormatError> {
        let end = want.position.wrapping_add(want.size);
        let pieces = self.pieces[at..].iter().take_while(|piece| piece.position < end).count();
        let last =
            self.pieces[..at + pieces].last().filter(|_| pieces > 0).ok_or_else(invalid_page)?;
        // A subtree has one branch less than it has pieces.
        let inner = last.branches_end - self.pieces[at].branches_end;
        let own = (pieces - 1).checked_sub(inner).filter(|&own| own <= self.branches_at(at).len());
        match own.filter(|_| last.position + last.size == end) {
            Some(own) => self.build(at, own, want.slot, 0).map(drop),
            None => Err(invalid_page()),
        }
    }

    /// Puts into `slot` the subtree that begins with the piece at `at` and its lowest so many
    /// `branches`. Returns the piece after it.
    fn build(
        &mut self,
        at: usize,
        branches: usize,
        slot: Slot,
        depth: usize,
    ) -> Result<usize, FormatError> {
        let Piece { step, size, branches_end, from: (source, position), .. } = self.pieces[at];
        if branches > 0 {
            let children = [self.add(Node::default())?, self.add(Node::default())?];
            let node = &mut self.nodes[slot];
            node.version = self.version.wrapping_sub(self.ages[branches_end - branches]);
            node.below = Below::Children(children);
            let right = self.build(at, branches - 1, children[0], depth + 1)?;
            if right == self.pieces.len() || depth > MAX_DEPTH {
                return Err(invalid_page());
            }
            return self.build(right, self.branches_at(right).len(), children[1], depth + 1);
        }
        let PageStep::Child { child, hash, .. } = step else {
            self.wants[source].push(Want { position, size, slot });
            return Ok(at + 1);
        };
        let node = &mut self.nodes[slot];
        (node.hash, node.size) = (*hash, size);
        match child {
            Child::Leaf { age } => node.version = self.version.wrapping_sub(age),
            Child::Page { height, .. } => node.height = height,
        }
        self.find_key(at, slot).map(|()| at + 1)
    }
}

/// Adds the nodes of a page to `nodes`, and returns its top. Branches lack their height, size and
/// hash, and so do the nodes of the snapshot.
pub(super) fn trace_page(
    from: &PageSources<'_>,
    (band, name, size): (u8, Vec<u8>, u32),
    nodes: &mut Vec<Node>,
) -> Result<Slot> {
    let top = nodes.len();
    let max_nodes = top + (2 << HEIGHTS_PER_BAND.get());
    nodes.push(Node::default());
    let wants = vec![Want { position: 0, size, slot: top }];
    let mut trails = vec![Trail { name, version: from.version, wants, run: 0, seeker: None }];
    let mut onward = Vec::new();
    // Taking the newest first lets trails meet again.
    while let Some(newest) = (0..trails.len()).max_by_key(|&at| trails[at].version) {
        let mut trail = trails.swap_remove(newest);
        let Some(sources) = trail.read_record(from, band, (nodes, max_nodes), &mut onward)? else {
            trail.end_in_snapshot(from, band, nodes)?;
            continue;
        };
        let Trail { version, run, .. } = trail;
        let mut own = Some(trail);
        for (name, wants) in sources.into_iter().zip(&mut onward).filter(|(_, it)| !it.is_empty()) {
            let mut next = match name {
                None => own.take().ok_or_else(|| from.misfit())?,
                Some(name) => {
                    simulation::note("page read from a neighbour");
                    Trail { name, version, wants: Vec::new(), run, seeker: None }
                }
            };
            next.wants.clear();
            std::mem::swap(&mut next.wants, wants);
            match trails.iter_mut().find(|it| (it.version, &it.name) == (version, &next.name)) {
                Some(same) => {
                    same.wants.append(&mut next.wants);
                    same.wants.sort_by_key(|want| want.position);
                }
                None => trails.push(next),
            }
        }
    }
    Ok(top)
}

impl Trail {
    /// Leads its wants through the page's last record, into `onward`, and goes to the version
    /// before that. Returns the names of the sources, or `None` if the snapshot has the page.
    fn read_record(
        &mut self,
        from: &PageSources<'_>,
        band: u8,
        (nodes, max_nodes): (&mut Vec<Node>, usize),
        onward: &mut Vec<Vec<Want>>,
    ) -> Result<Option<Vec<Option<Vec<u8>>>>> {
        while let Some(&(run, store)) =
            from.runs.get(self.run).filter(|_| self.version > from.base_version)
        {
            if run.head.first <= self.version {
                let (seeker, key) = self.seeker.get_or_insert_with(|| {
                    (Seeker::new(run.clone()), page_key(store, band, &self.name))
                });
                let record = seeker.last_write(key, self.version)?;
                if let Some(record) = record.filter(|record| record.version > from.base_version) {
                    let mut reading = Reading {
                        name: &key[STORE_PREFIX_LEN..],
                        version: record.version,
                        pieces: Vec::with_capacity(16),
                        ages: Vec::with_capacity(16),
                        sources: vec![None],
                        wants: onward,
                        nodes,
                        max_nodes,
                    };
                    // What does not fit may be the fault of another run.
                    reading
                        .parse(record.payload)
                        .and_then(|()| reading.follow(&self.wants))
                        .map_err(|_| from.misfit())?;
                    self.version = record.version - 1;
                    return Ok(Some(reading.sources));
                }
            }
            (self.run, self.seeker) = (self.run + 1, None);
        }
        Ok(None)
    }

    fn end_in_snapshot(&self, from: &PageSources<'_>, band: u8, nodes: &mut [Node]) -> Result<()> {
        let page = from.saved_page(band, &self.name)?;
        for &Want { position, size, slot } in &self.wants {
            match size {
                0 => nodes[slot].first_key = FirstKey::Saved(page, position),
                _ => nodes[slot].below = Below::Saved(from.saved_node(page, position, size)?),
            }
        }
        Ok(())
    }
}
