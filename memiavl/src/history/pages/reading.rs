//! What one record says of the parts of a page that are still unknown.

use snapshot_format::{
    Version,
    page::{Child, NextKey, PageStep},
    run::Record,
};

use super::{
    HEIGHTS_PER_BAND, floor_of,
    node::{Below, FirstKey, Node, Slot},
};

/// Such a part, and where it is in some page. A list of them is in order, and none overlap.
#[derive(Clone, Copy)]
pub(super) struct Want {
    pub position: u32,
    /// That of a subtree; 0 if only the first key of a child is wanted.
    pub size: u32,
    pub slot: Slot,
}

/// A step that stands for leaves.
#[derive(Clone, Copy)]
struct Piece {
    position: u32,
    size: u32,
    /// For a child: where its step starts in the record.
    child: Option<usize>,
    /// The number of its key in the record, if it has one.
    key: Option<usize>,
    /// The ages of the branches that begin with it end here in the list of ages.
    branches_end: usize,
    /// The number of its source in the record, and its position there.
    from: (usize, u32),
}

/// It keeps its memory from record to record. Its methods give `None` for one that does not fit.
pub(super) struct Reading<'a> {
    pub nodes: &'a mut Vec<Node>,
    top: Slot,
    /// A page has fewer nodes than this.
    most: usize,
    floor: u8,
    pieces: Vec<Piece>,
    ages: Vec<Version>,
    keys: Vec<Vec<u8>>,
    /// The wants that go on to the page of the same name.
    own: Vec<Want>,
    /// The other sources, each with the number of its name among the keys.
    others: Vec<(usize, Vec<Want>)>,
}

impl<'a> Reading<'a> {
    /// Also gives the slot for the top of the page.
    pub(super) fn new(band: u8, nodes: &'a mut Vec<Node>) -> (Self, Slot) {
        let (top, (pieces, ages, keys, own, others)) = (nodes.len(), Default::default());
        let (most, floor) = (2 << HEIGHTS_PER_BAND.get(), floor_of(band));
        nodes.reserve(most);
        nodes.push(Node::default());
        (Self { nodes, top, most, floor, pieces, ages, keys, own, others }, top)
    }

    /// Leaves in `wants` those that an earlier record of the page `name` must answer.
    pub(super) fn follow(
        &mut self,
        name: &[u8],
        record: Record<'_>,
        wants: &mut Vec<Want>,
    ) -> Option<()> {
        self.parse(name, record.payload)?;
        self.own.clear();
        let (mut left, mut at) = (&wants[..], 0);
        while let Some(&want) = left.first() {
            let Piece { position, size, child, from: (source, start), .. } =
                *self.pieces.get(at)?;
            let end = position + size;
            let is_kept = |want: &&Want| want.position.saturating_add(want.size.max(1)) <= end;
            let kept = if child.is_none() { left.iter().take_while(is_kept).count() } else { 0 };
            if kept > 0 {
                let by = start.wrapping_sub(position);
                let moved = left[..kept]
                    .iter()
                    .map(|&it| Want { position: it.position.wrapping_add(by), ..it });
                self.onward(source).extend(moved);
                (left, at) = (&left[kept..], at + 1);
            } else if want.position >= end {
                at += 1;
            } else if want.position != position {
                return None;
            } else {
                at = match want.size {
                    0 => self.find_key(at, want.slot),
                    _ => self.build(record, (at, self.branches_of(at, want)?), want.slot)?,
                };
                left = &left[1..];
            }
        }
        std::mem::swap(wants, &mut self.own);
        Some(())
    }

    pub(super) fn has_other_sources(&self) -> bool {
        self.others.iter().any(|(_, wants)| !wants.is_empty())
    }

    /// The other pages that the last record has led wants to.
    pub(super) fn take_other_sources(&mut self) -> impl Iterator<Item = (Vec<u8>, Vec<Want>)> {
        let wanted = self.others.drain(..).filter(|(_, wants)| !wants.is_empty());
        wanted.map(|(name, wants)| (self.keys[name].clone(), wants))
    }

    fn onward(&mut self, source: usize) -> &mut Vec<Want> {
        source.checked_sub(1).map_or(&mut self.own, |other| &mut self.others[other].1)
    }

    fn add_key(&mut self, name: &[u8], key: NextKey<'_>) -> Option<usize> {
        self.keys.push(key.after(self.keys.last().map_or(name, Vec::as_slice))?);
        Some(self.keys.len() - 1)
    }

    fn parse(&mut self, name: &[u8], record: &[u8]) -> Option<()> {
        self.pieces.clear();
        self.ages.clear();
        self.keys.clear();
        self.others.clear();
        let (mut steps, mut position, mut from) = (record, 0u32, 0u32);
        while !steps.is_empty() {
            // Else a forged record could take a great deal of memory.
            (self.pieces.len().max(self.ages.len()).max(self.keys.len()) <= self.most)
                .then_some(())?;
            let start = record.len() - steps.len();
            let (branches, step) = PageStep::take(&mut steps)?;
            (0..branches).for_each(|_| self.ages.push(0));
            let (size, child, key) = match step {
                PageStep::Keep(size) => (size, None, None),
                PageStep::Child(Child::Page { size, .. }, key) => (size, Some(start), key),
                PageStep::Child(_, key) => (1, Some(start), key),
                PageStep::Branch(age) => {
                    self.ages.push(age);
                    continue;
                }
                PageStep::Move(by) => {
                    from = u32::try_from(i64::from(from) + by).ok()?;
                    continue;
                }
                PageStep::Source(other) => {
                    let other = self.add_key(name, other)?;
                    self.others.push((other, Vec::new()));
                    from = 0;
                    continue;
                }
            };
            let key = key.map_or(Some(None), |key| self.add_key(name, key).map(Some))?;
            let (branches_end, source) = (self.ages.len(), self.others.len());
            self.pieces.push(Piece {
                position,
                size,
                child,
                key,
                branches_end,
                from: (source, from),
            });
            position = position.checked_add(size).filter(|_| size > 0)?;
            from = from.checked_add(if key.is_none() { size } else { 0 })?;
        }
        Some(())
    }

    /// For the child at `at`. Returns the piece after it.
    fn find_key(&mut self, at: usize, slot: Slot) -> usize {
        let Piece { key, from: (source, position), .. } = self.pieces[at];
        match key {
            Some(key) => {
                self.nodes[slot].first_key = FirstKey::Known(std::mem::take(&mut self.keys[key]))
            }
            None => self.onward(source).push(Want { position, size: 0, slot }),
        }
        at + 1
    }

    /// How many branches begin with a piece.
    fn branches_at(&self, at: usize) -> Option<usize> {
        let before = at.checked_sub(1).map_or(0, |before| self.pieces[before].branches_end);
        Some(self.pieces.get(at)?.branches_end - before)
    }

    /// How many of those belong to the wanted subtree, which begins with that piece too.
    fn branches_of(&self, at: usize, want: Want) -> Option<usize> {
        let end = want.position.checked_add(want.size)?;
        let more = self.pieces[at..].iter().position(|piece| piece.position + piece.size == end)?;
        // A subtree has one branch less than it has pieces.
        let own =
            more.checked_sub(self.pieces[at + more].branches_end - self.pieces[at].branches_end)?;
        (own <= self.branches_at(at)?).then_some(own)
    }

    /// Puts into `slot` the subtree that begins with the piece at `at` and its lowest so many
    /// `branches`. Returns the piece after it.
    fn build(
        &mut self,
        record: Record<'_>,
        (at, branches): (usize, usize),
        slot: Slot,
    ) -> Option<usize> {
        let Piece { size, child, branches_end, from: (source, position), .. } = self.pieces[at];
        let version_at = |age| record.version.wrapping_sub(age);
        if branches > 0 {
            let [left, right] = [0, 1].map(|side| self.nodes.len() + side);
            (right < self.top + self.most)
                .then(|| self.nodes.resize_with(right + 1, Node::default))?;
            let node = &mut self.nodes[slot];
            node.version = version_at(self.ages[branches_end - branches]);
            node.below = Below::Children([left, right]);
            let next = self.build(record, (at, branches - 1), left)?;
            return self.build(record, (next, self.branches_at(next)?), right);
        }
        let Some(start) = child else {
            self.onward(source).push(Want { position, size, slot });
            return Some(at + 1);
        };
        let (_, PageStep::Child(child, _)) = PageStep::take(&mut &record.payload[start..])? else {
            return None;
        };
        let node = &mut self.nodes[slot];
        node.size = size;
        match child {
            Child::Leaf { age, hash } => (node.version, node.hash) = (version_at(age), *hash),
            Child::ShortLeaf { age, value } => {
                node.hash[..value.len()].copy_from_slice(value);
                (node.version, node.below) = (version_at(age), Below::Value(value.len()));
            }
            Child::Page { is_lower, hash, .. } => {
                (node.height, node.hash) = (self.floor.checked_sub(is_lower.into())?, *hash);
                node.version = record.version;
            }
        }
        Some(self.find_key(at, slot))
    }
}
