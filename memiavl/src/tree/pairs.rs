use std::{
    fmt,
    ops::{Bound, RangeBounds},
};

use super::{
    Cursor, Range, Tree,
    cursor::LeafFinder,
    fetch::{Goal, Search, fetch},
    search::{self, count_below},
};
use crate::Result;

/// The pairs of one store, in bytewise key order.
///
/// Keys and values are borrowed from the snapshot's map or the block that wrote them. Reads
/// fail only where a file is damaged.
#[derive(Clone, Copy)]
pub struct Pairs<'a> {
    pub(crate) tree: &'a Tree,
}

impl<'a> Pairs<'a> {
    /// The value of `key`. An empty value is different from an absent key.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<&'a [u8]>> {
        self.value_of(key.as_ref())
    }

    fn value_of(&self, key: &[u8]) -> Result<Option<&'a [u8]>> {
        let Some(root) = self.tree.root else { return Ok(None) };
        Ok(search::value_of(&self.tree.layers, root, key, |_| {})?)
    }

    /// Brings what a [`get`](Self::get) of each key reads into the page cache, with many requests to
    /// the disk at once. Where the state is larger than memory, this and the gets are several times
    /// faster than the gets alone. Elsewhere it only costs time.
    pub fn prefetch<K: AsRef<[u8]>>(&self, keys: &[K]) {
        let layers = &self.tree.layers[..];
        if let Some(root) = self.tree.root.filter(|_| self.tree.mapped_layers() > 0) {
            fetch(keys.iter().map(|key| Search::new(layers, root, Goal::Value(key.as_ref()))));
        }
    }

    /// Whether `key` is present.
    pub fn has(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.get(key)?.is_some())
    }

    /// The number of pairs.
    pub fn len(&self) -> u64 {
        self.tree.len()
    }

    /// Whether there are no pairs.
    pub fn is_empty(&self) -> bool {
        self.tree.root.is_none()
    }

    /// The pair at position `index` in key order, counted from 0.
    pub fn get_by_index(&self, index: u64) -> Result<Option<(&'a [u8], &'a [u8])>> {
        Ok((index < self.len()).then(|| LeafFinder::new(self.tree).pair_at(index)).transpose()?)
    }

    /// How many keys are smaller than `key`, which need not be present.
    pub fn index_of(&self, key: impl AsRef<[u8]>) -> Result<u64> {
        count_below(self.tree, key.as_ref(), false)
    }

    /// All pairs.
    pub fn iter(&self) -> Range<'a> {
        Range::new(self.tree, 0..self.len())
    }

    /// The pairs whose keys lie within `bounds`. Reversed bounds give an empty range.
    pub fn range<K: AsRef<[u8]>>(&self, bounds: impl RangeBounds<K>) -> Result<Range<'a>> {
        let start = match bounds.start_bound() {
            Bound::Included(key) => count_below(self.tree, key.as_ref(), false)?,
            Bound::Excluded(key) => count_below(self.tree, key.as_ref(), true)?,
            Bound::Unbounded => 0,
        };
        let end = match bounds.end_bound() {
            Bound::Included(key) => count_below(self.tree, key.as_ref(), true)?,
            Bound::Excluded(key) => count_below(self.tree, key.as_ref(), false)?,
            Bound::Unbounded => self.len(),
        };
        Ok(Range::new(self.tree, start..end.max(start)))
    }

    /// The pairs whose keys start with `prefix`.
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Result<Range<'a>> {
        self.iter().with_prefix(prefix)
    }

    /// A cursor before the first pair. [`Range::cursor`] gives one that is bounded.
    pub fn cursor(&self) -> Cursor<'a> {
        self.iter().cursor()
    }
}

impl<'a> IntoIterator for &Pairs<'a> {
    type Item = <Range<'a> as Iterator>::Item;
    type IntoIter = Range<'a>;

    fn into_iter(self) -> Range<'a> {
        self.iter()
    }
}

impl fmt::Debug for Pairs<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pairs").field("len", &self.len()).finish_non_exhaustive()
    }
}
