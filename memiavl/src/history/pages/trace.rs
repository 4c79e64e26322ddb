//! Rebuilds one page. It goes back through the records, and follows each part that is still
//! unknown from source to source, until a record or the snapshot has it.

use std::sync::Arc;

use snapshot_format::{Version, page::page_key, run::Record};

use super::{
    floor_of,
    node::{Below, FirstKey, Node, Slot},
    reading::{Reading, Want},
};
use crate::{
    Error, Result,
    history::{Run, Seeker},
    layer::{MAX_DEPTH, NodeRef, Nodes},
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

/// The parts of the page that are in one other page at one version.
struct Trail {
    name: Vec<u8>,
    version: Version,
    wants: Vec<Want>,
    /// No newer run than this one has the page's last record.
    run: usize,
}

/// Adds the nodes that a page has at `version` to `nodes`, and returns its top. Branches lack their
/// height, size and hash, and so do the nodes of the snapshot.
pub(super) fn trace_page(
    from: &PageSources<'_>,
    (band, name, size): (u8, Vec<u8>, u32),
    version: Version,
    nodes: &mut Vec<Node>,
) -> Result<Slot> {
    let (mut reading, top) = Reading::new(band, nodes);
    let wants = vec![Want { position: 0, size, slot: top }];
    let mut trails = vec![Trail { name, version, wants, run: 0 }];
    let mut seekers = Vec::new();
    // Taking the newest first lets trails meet again.
    while let Some((trail, older)) = trails.split_last_mut() {
        let until = older.last().map_or(0, |next| next.version);
        if !trail.read_records(from, (band, until), &mut seekers, &mut reading)? {
            trail.end_in_snapshot(from, band, reading.nodes)?;
            trails.pop();
            continue;
        }
        let (version, run) = (trail.version, trail.run);
        for (name, wants) in reading.take_other_sources() {
            simulation::note("page read from a neighbour");
            trails.push(Trail { name, version, wants, run });
        }
        trails.retain(|trail| !trail.wants.is_empty());
        trails.sort_by(|a, b| (a.version, &a.name).cmp(&(b.version, &b.name)));
        trails.dedup_by(|later, kept| {
            let is_same = (later.version, &later.name) == (kept.version, &kept.name);
            if is_same {
                kept.wants.append(&mut later.wants);
                kept.wants.sort_by_key(|want| want.position);
            }
            is_same
        });
    }
    Ok(top)
}

impl Trail {
    /// Leads its wants through the page's last record, and some before it that are newer than `until`.
    /// It stops at one that leads to other pages. Returns `false` if the snapshot has the page.
    fn read_records(
        &mut self,
        from: &PageSources<'_>,
        (band, until): (u8, Version),
        seekers: &mut Vec<Seeker>,
        reading: &mut Reading<'_>,
    ) -> Result<bool> {
        while self.version > from.base_version
            && let Some(&(run, store)) = from.runs.get(self.run)
        {
            if self.run == seekers.len() {
                seekers.push(Seeker::new(run.clone()));
            }
            let (key, version) = (page_key(store, band, &self.name), self.version);
            let read = |record: Record<'_>| {
                if record.version <= from.base_version {
                    self.version = from.base_version;
                    return Ok(false);
                }
                // What does not fit may be the fault of another run.
                let is_in_order = record.version <= self.version;
                let followed =
                    is_in_order.then(|| reading.follow(&self.name, record, &mut self.wants));
                followed.flatten().ok_or_else(|| from.misfit())?;
                self.version = record.version - 1;
                Ok(self.version > until && !self.wants.is_empty() && !reading.has_other_sources())
            };
            if run.head.first <= version && seekers[self.run].go_back(&key, version, read)? {
                return Ok(true);
            }
            self.run += 1;
        }
        Ok(false)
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
