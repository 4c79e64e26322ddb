//! Scans an old version: a snapshot's leaves, merged with the changes since.

use std::fmt;

use super::{leaf_finder::Pair, leaves::Leaves};
use crate::{
    Result,
    simulation::{self, Threshold},
    tree::{ChangeScan, Passed, PastTree, Tree},
};

/// After so many keys in a row that the version does not have, a scan asks for the next that it has.
/// That takes longer, so the number doubles with each such leap, up to the second one.
const KEYS_BEFORE_LEAP: Threshold<[usize; 2]> =
    Threshold::new("keys before a leap", [32, 2048], [1, 4]);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Forward,
    Backward,
}

/// The smallest key that is greater than `key`.
pub(super) fn key_after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// The keys from `start` up to, but without, `end`.
#[derive(Debug, Clone)]
struct Keys {
    start: Vec<u8>,
    end: Option<Vec<u8>>,
}

impl Keys {
    fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && self.end.as_deref().is_none_or(|end| key < end)
    }

    fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }

    fn start_after(&mut self, key: &[u8]) {
        key.clone_into(&mut self.start);
        self.start.push(0);
    }

    fn end_before(&mut self, key: &[u8]) {
        key.clone_into(self.end.get_or_insert_default());
    }
}

/// The pairs from one end of a range on.
struct Merge<'a> {
    direction: Direction,
    leaves: Leaves<'a>,
    leaf: Option<Pair<'a>>,
    /// `None` if the leaves are those of the version itself.
    changes: Option<Box<dyn ChangeScan>>,
    peeked: Option<Pair<'a>>,
}

impl<'a> Merge<'a> {
    fn new(tree: &'a Tree, keys: &Keys, direction: Direction) -> Result<Self> {
        let mut leaves = Leaves::new(tree, 0..tree.len());
        leaves.narrow(&keys.start, keys.end.as_deref())?;
        Ok(Self { direction, leaves, leaf: None, changes: None, peeked: None })
    }

    fn with_changes(store: &'a dyn PastTree, keys: &Keys, direction: Direction) -> Result<Self> {
        let reverse = direction == Direction::Backward;
        let changes = store.changes(&keys.start, keys.end.as_deref(), reverse)?;
        Ok(Self { changes: Some(changes), ..Self::new(store.base()?, keys, direction)? })
    }

    /// Finds the next pair, if there is one. Returns `false` once it has passed `patience` keys in vain.
    fn advance(&mut self, store: &'a dyn PastTree, mut patience: usize) -> Result<bool> {
        while self.peeked.is_none() {
            let Some(left) = patience.checked_sub(1) else { return Ok(false) };
            patience = left;
            if self.leaf.is_none() {
                self.leaf = match self.direction {
                    Direction::Forward => self.leaves.next().transpose()?,
                    Direction::Backward => self.leaves.next_back().transpose()?,
                };
            }
            let limit = self.leaf.map(|(key, _)| key);
            match self.changes.as_mut().map_or(Ok(None), |changes| changes.next(limit))? {
                None => {
                    self.peeked = self.leaf.take();
                    break;
                }
                Some(Passed::OtherKey) => {}
                Some(Passed::Change(change)) => {
                    self.leaf.take_if(|(key, _)| *key == change.key);
                    if !change.payload.is_empty() {
                        self.peeked = Some(store.pair(&change)?);
                    }
                }
            }
        }
        Ok(true)
    }
}

pub(super) struct PastRange<'a> {
    store: &'a dyn PastTree,
    /// Those that are left.
    keys: Keys,
    /// One for each direction, begun when it is first needed.
    merges: [Option<Merge<'a>>; 2],
    leaps: u32,
}

impl<'a> PastRange<'a> {
    pub(super) fn new(store: &'a dyn PastTree, start: Vec<u8>, end: Option<Vec<u8>>) -> Self {
        Self { store, keys: Keys { start, end }, merges: [None, None], leaps: 0 }
    }

    pub(super) fn narrow(&mut self, start: &[u8], end: Option<&[u8]>) {
        let own_end = self.keys.end.as_deref();
        let end = own_end.into_iter().chain(end).min().map(<[u8]>::to_vec);
        *self = Self::new(self.store, start.max(&self.keys.start).to_vec(), end);
    }

    fn peek(&mut self, direction: Direction) -> Result<Option<Pair<'a>>> {
        if self.keys.is_empty() {
            return Ok(None);
        }
        let merge = self.advanced(direction).or_else(|error| -> Result<_> {
            let mut merge = Merge::new(self.store.recover(error)?, &self.keys, direction)?;
            merge.advance(self.store, usize::MAX).map(|_| merge)
        })?;
        let pair = self.merges[direction as usize].insert(merge).peeked;
        // The other end may have taken it.
        Ok(pair.filter(|(key, _)| self.keys.contains(key)))
    }

    /// The merge of a direction, at its next pair.
    fn advanced(&mut self, direction: Direction) -> Result<Merge<'a>> {
        let (store, [first, most]) = (self.store, KEYS_BEFORE_LEAP.get());
        let begun = self.merges[direction as usize].take();
        let mut merge =
            begun.map_or_else(|| Merge::with_changes(store, &self.keys, direction), Ok)?;
        if !merge.advance(store, most.min(first << self.leaps.min(most.ilog2())))? {
            self.leaps = self.leaps.saturating_add(1);
            if self.leap(direction) {
                simulation::note("scan leaps over absent keys");
                merge = Merge::with_changes(store, &self.keys, direction)?;
            }
            merge.advance(store, usize::MAX)?;
        }
        Ok(merge)
    }

    /// Narrows the keys to the next one that the version has. Returns whether it could.
    fn leap(&mut self, direction: Direction) -> bool {
        let (keys, reverse) = (&mut self.keys, direction == Direction::Backward);
        let bound = if reverse { keys.end.as_deref() } else { Some(&*keys.start) };
        let Some(found) = self.store.nearest_key(bound, reverse) else { return false };
        match found.filter(|key| keys.contains(key)) {
            Some(key) if reverse => keys.end = Some(key_after(&key)),
            Some(key) => keys.start = key,
            None => keys.end_before(&[]),
        }
        true
    }

    fn pass(&mut self, key: &[u8], direction: Direction) {
        self.merges[direction as usize].iter_mut().for_each(|merge| merge.peeked = None);
        match direction {
            Direction::Forward => self.keys.start_after(key),
            Direction::Backward => self.keys.end_before(key),
        }
    }

    /// It ends after an error.
    pub(super) fn next(&mut self, direction: Direction) -> Result<Option<Pair<'a>>> {
        let pair = self.peek(direction).inspect_err(|_| self.keys.end_before(&[]))?;
        Ok(pair.inspect(|(key, _)| self.pass(key, direction)))
    }
}

impl Clone for PastRange<'_> {
    fn clone(&self) -> Self {
        Self { store: self.store, keys: self.keys.clone(), merges: [None, None], leaps: 0 }
    }
}

impl fmt::Debug for PastRange<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PastRange").field(&self.keys).finish()
    }
}

/// The pairs on either side of a position.
#[derive(Debug, Clone)]
pub(super) struct PastCursor<'a> {
    whole: PastRange<'a>,
    ahead: PastRange<'a>,
    behind: PastRange<'a>,
}

impl<'a> PastCursor<'a> {
    pub(super) fn new(whole: PastRange<'a>) -> Self {
        let mut cursor = Self { ahead: whole.clone(), behind: whole.clone(), whole };
        cursor.seek(Some(&[]));
        cursor
    }

    /// `None` is the end.
    pub(super) fn seek(&mut self, key: Option<&[u8]>) {
        (self.ahead, self.behind) = (self.whole.clone(), self.whole.clone());
        self.behind.narrow(&[], key);
        match key {
            Some(key) => self.ahead.narrow(key, None),
            None => self.ahead.keys.end_before(&[]),
        }
    }

    pub(super) fn peek(&mut self, direction: Direction) -> Result<Option<Pair<'a>>> {
        match direction {
            Direction::Forward => self.ahead.peek(direction),
            Direction::Backward => self.behind.peek(direction),
        }
    }

    pub(super) fn step(&mut self, direction: Direction) -> Result<Option<Pair<'a>>> {
        let Some(pair @ (key, _)) = self.peek(direction)? else { return Ok(None) };
        let Self { whole, ahead, behind } = self;
        match direction {
            Direction::Forward => {
                ahead.pass(key, direction);
                *behind =
                    PastRange::new(whole.store, whole.keys.start.clone(), Some(key_after(key)));
            }
            Direction::Backward => {
                behind.pass(key, direction);
                *ahead = PastRange::new(whole.store, key.to_vec(), whole.keys.end.clone());
            }
        }
        Ok(Some(pair))
    }
}
