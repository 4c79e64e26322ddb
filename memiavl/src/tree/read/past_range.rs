//! Scans an old version: a snapshot's leaves, merged with the changes since.

use std::fmt;

use super::{leaf_finder::Pair, leaves::Leaves};
use crate::{
    Result,
    tree::{ChangeScan, PastTree, Tree},
};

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

    fn peek(&mut self, store: &'a dyn PastTree) -> Result<Option<Pair<'a>>> {
        while self.peeked.is_none() {
            if self.leaf.is_none() {
                self.leaf = match self.direction {
                    Direction::Forward => self.leaves.next().transpose()?,
                    Direction::Backward => self.leaves.next_back().transpose()?,
                };
            }
            let limit = self.leaf.map(|(key, _)| key);
            let change = self.changes.as_mut().map_or(Ok(None), |changes| changes.next(limit))?;
            let Some(change) = change else {
                self.peeked = self.leaf.take();
                break;
            };
            self.leaf.take_if(|(key, _)| *key == change.key);
            if !change.payload.is_empty() {
                self.peeked = Some(store.pair(&change)?);
            }
        }
        Ok(self.peeked)
    }
}

pub(super) struct PastRange<'a> {
    store: &'a dyn PastTree,
    /// Those that are left.
    keys: Keys,
    /// One for each direction, begun when it is first needed.
    merges: [Option<Merge<'a>>; 2],
}

impl<'a> PastRange<'a> {
    pub(super) fn new(store: &'a dyn PastTree, start: Vec<u8>, end: Option<Vec<u8>>) -> Self {
        Self { store, keys: Keys { start, end }, merges: [None, None] }
    }

    pub(super) fn narrow(&mut self, start: &[u8], end: Option<&[u8]>) {
        let own_end = self.keys.end.as_deref();
        let end = own_end.into_iter().chain(end).min().map(<[u8]>::to_vec);
        *self = Self::new(self.store, start.max(&self.keys.start).to_vec(), end);
    }

    fn peek(&mut self, direction: Direction) -> Result<Option<Pair<'a>>> {
        let Self { store, keys, merges } = self;
        if keys.is_empty() {
            return Ok(None);
        }
        let slot = &mut merges[direction as usize];
        let merge = slot.take().map_or_else(|| Merge::with_changes(*store, keys, direction), Ok);
        let peek = |mut merge: Merge<'a>| Ok((merge.peek(*store)?, merge));
        let (pair, merge) = (merge.and_then(peek))
            .or_else(|error| peek(Merge::new(store.recover(error)?, keys, direction)?))?;
        *slot = Some(merge);
        // The other end may have taken it.
        Ok(pair.filter(|(key, _)| keys.contains(key)))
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
        Self { store: self.store, keys: self.keys.clone(), merges: [None, None] }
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
