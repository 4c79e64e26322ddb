//! Ranges and cursors, over a tree or over an old version that has none.

use std::{iter::FusedIterator, ops};

use super::{
    leaf_finder::{LeafFinder, Pair},
    leaves::{Leaves, past_prefix},
    past_range::{Direction, PastCursor, PastRange},
    search::count_below,
};
use crate::{Result, tree::Tree};

/// Consecutive pairs of a store, from either end. It ends after an error.
#[derive(Debug, Clone)]
#[must_use]
pub struct Range<'a> {
    /// Empty if there is `past`, so a scan of a tree asks for that only at its end.
    leaves: Leaves<'a>,
    past: Option<Box<PastRange<'a>>>,
}

impl<'a> Range<'a> {
    pub(super) fn new(tree: &'a Tree, left: ops::Range<u64>) -> Self {
        Self { leaves: Leaves::new(tree, left), past: None }
    }

    pub(super) fn of_past(past: PastRange<'a>) -> Self {
        Self { past: Some(past.into()), ..Self::new(Tree::none(), 0..0) }
    }

    /// Narrows the range to the keys that start with `prefix`.
    pub fn with_prefix(mut self, prefix: impl AsRef<[u8]>) -> Result<Self> {
        let (prefix, end) = (prefix.as_ref(), past_prefix(prefix.as_ref()));
        match &mut self.past {
            None => self.leaves.narrow(prefix, end.as_deref())?,
            Some(past) => past.narrow(prefix, end.as_deref()),
        }
        Ok(self)
    }

    /// A cursor before the first remaining pair. It moves only within the remaining pairs.
    pub fn cursor(self) -> Cursor<'a> {
        let Leaves { left, front, .. } = self.leaves;
        let past = self.past.map(|past| PastCursor::new(*past).into());
        Cursor { position: left.start, bounds: left, finder: front, past }
    }

    #[cold]
    fn next_of_past(&mut self, direction: Direction) -> Option<Result<Pair<'a>>> {
        self.past.as_mut()?.next(direction).transpose()
    }
}

impl<'a> Iterator for Range<'a> {
    type Item = Result<Pair<'a>>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        match self.leaves.left.is_empty() {
            false => self.leaves.next(),
            true => self.next_of_past(Direction::Forward),
        }
    }

    fn nth(&mut self, skipped: usize) -> Option<Self::Item> {
        if let Some(past) = &mut self.past {
            for _ in 0..skipped {
                if let Err(error) = past.next(Direction::Forward).transpose()? {
                    return Some(Err(error));
                }
            }
        }
        let left = &mut self.leaves.left;
        left.start = left.start.saturating_add(skipped as u64).min(left.end);
        self.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (0, self.leaves.left.size_hint().1.filter(|_| self.past.is_none()))
    }
}

impl DoubleEndedIterator for Range<'_> {
    #[inline(always)]
    fn next_back(&mut self) -> Option<Self::Item> {
        match self.leaves.left.is_empty() {
            false => self.leaves.next_back(),
            true => self.next_of_past(Direction::Backward),
        }
    }
}

impl FusedIterator for Range<'_> {}

/// A position between two pairs, which can move either way.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true).stores(["bank"]))?;
/// let mut block = db.fork();
/// for key in ["a", "b1", "b2", "c"] {
///     block.set("bank", key, "1")?;
/// }
/// let mut cursor = block.store("bank")?.prefix("b")?.cursor();
/// cursor.seek("b2")?;
/// assert_eq!(cursor.next()?.map(|(key, _)| key), Some(&b"b2"[..]));
/// assert_eq!(cursor.peek()?, None);
/// assert_eq!(cursor.prev()?.map(|(key, _)| key), Some(&b"b2"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Cursor<'a> {
    bounds: ops::Range<u64>,
    /// The index of the pair after the cursor.
    position: u64,
    finder: LeafFinder<'a>,
    /// Takes the place of all the rest.
    past: Option<Box<PastCursor<'a>>>,
}

impl<'a> Cursor<'a> {
    /// The pair after the cursor.
    pub fn peek(&mut self) -> Result<Option<Pair<'a>>> {
        match &mut self.past {
            None => self.pair_at(Some(self.position)),
            Some(past) => past.peek(Direction::Forward),
        }
    }

    /// The pair before the cursor.
    pub fn peek_prev(&mut self) -> Result<Option<Pair<'a>>> {
        match &mut self.past {
            None => self.pair_at(self.position.checked_sub(1)),
            Some(past) => past.peek(Direction::Backward),
        }
    }

    /// Steps over the pair after the cursor, and returns it.
    #[allow(clippy::should_implement_trait)] // An iterator could not step back.
    pub fn next(&mut self) -> Result<Option<Pair<'a>>> {
        match &mut self.past {
            None => Ok(self.peek()?.inspect(|_| self.position += 1)),
            Some(past) => past.step(Direction::Forward),
        }
    }

    /// Steps back over the pair before the cursor, and returns it.
    pub fn prev(&mut self) -> Result<Option<Pair<'a>>> {
        match &mut self.past {
            None => Ok(self.peek_prev()?.inspect(|_| self.position -= 1)),
            Some(past) => past.step(Direction::Backward),
        }
    }

    /// Moves before the first key that is not below `key`, or to the nearer bound.
    pub fn seek(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.past.iter_mut().for_each(|past| past.seek(Some(key.as_ref())));
        self.position = count_below(self.finder.tree, key.as_ref(), false)?
            .clamp(self.bounds.start, self.bounds.end);
        Ok(())
    }

    /// Moves before the first pair.
    pub fn seek_start(&mut self) {
        self.past.iter_mut().for_each(|past| past.seek(Some(&[])));
        self.position = self.bounds.start;
    }

    /// Moves after the last pair.
    pub fn seek_end(&mut self) {
        self.past.iter_mut().for_each(|past| past.seek(None));
        self.position = self.bounds.end;
    }

    fn pair_at(&mut self, index: Option<u64>) -> Result<Option<Pair<'a>>> {
        let index = index.filter(|index| self.bounds.contains(index));
        Ok(index.map(|index| self.finder.pair_at(index)).transpose()?)
    }
}
