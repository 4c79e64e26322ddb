use std::{
    fmt,
    ops::{Bound, RangeBounds},
};

use snapshot_format::{Hash, history::Root};

use super::{
    leaf_finder::LeafFinder,
    past_range::{PastRange, key_after},
    search::{self, count_below},
};
use crate::{
    Result,
    tree::{
        Cursor, PastTree, Range, Tree,
        cold::fetch::{Goal, Search, fetch},
    },
};

/// The pairs of one store, in bytewise key order.
///
/// Keys and values are borrowed from the snapshot's map or the block that wrote them. Reads
/// fail only where a file is damaged.
#[derive(Clone, Copy)]
pub struct Pairs<'a> {
    /// Empty if there is `past`, so a search of a tree never asks for that.
    tree: &'a Tree,
    past: Option<&'a dyn PastTree>,
}

impl<'a> Pairs<'a> {
    pub(crate) fn of(tree: &'a Tree) -> Self {
        Self { tree, past: None }
    }

    pub(crate) fn of_past(past: &'a dyn PastTree) -> Self {
        Self { tree: Tree::none(), past: Some(past) }
    }

    pub(crate) fn root(&self) -> Root {
        self.past.map_or_else(|| self.tree.summary(), PastTree::root)
    }

    /// Unlike [`root`](Self::root), it reads no node.
    pub(crate) fn hash(&self) -> Hash {
        self.past.map_or(self.tree.root_hash, |past| past.root().hash)
    }

    /// For an old version, this replays the log, and the view then holds the result.
    pub(crate) fn tree(&self) -> Result<&'a Tree> {
        self.past.map_or(Ok(self.tree), PastTree::held_tree)
    }

    pub(crate) fn past(&self) -> Option<&'a dyn PastTree> {
        self.past
    }

    /// The value of `key`. An empty value is different from an absent key.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<&'a [u8]>> {
        self.value_of(key.as_ref())
    }

    fn value_of(&self, key: &[u8]) -> Result<Option<&'a [u8]>> {
        let Some(root) = self.tree.root else {
            return self.past.map_or(Ok(None), |past| past.get(key));
        };
        Ok(search::value_of(&self.tree.layers, root, key, |_| {})?)
    }

    /// Brings what a [`get`](Self::get) of each key reads into the page cache, with many requests to
    /// the disk at once. Where the state is larger than memory, this and the gets are several times
    /// faster than the gets alone. Elsewhere it only costs time.
    pub fn prefetch<K: AsRef<[u8]>>(&self, keys: &[K]) {
        let tree = self.past.and_then(|past| past.base().ok()).unwrap_or(self.tree);
        let layers = &tree.layers[..];
        if let Some(root) = tree.root.filter(|_| tree.mapped_layers() > 0) {
            fetch(keys.iter().map(|key| Search::new(layers, root, Goal::Value(key.as_ref()))));
        }
    }

    /// Whether `key` is present.
    pub fn has(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.get(key)?.is_some())
    }

    /// The number of pairs.
    pub fn len(&self) -> u64 {
        self.root().size.into()
    }

    /// Whether there are no pairs.
    pub fn is_empty(&self) -> bool {
        self.past.map_or(self.tree.root.is_none(), |past| past.root().size == 0)
    }

    /// The pair at position `index` in key order, counted from 0.
    pub fn get_by_index(&self, index: u64) -> Result<Option<(&'a [u8], &'a [u8])>> {
        if index >= self.len() {
            return Ok(None);
        }
        Ok(Some(LeafFinder::new(self.tree()?).pair_at(index)?))
    }

    /// How many keys are smaller than `key`, which need not be present.
    pub fn index_of(&self, key: impl AsRef<[u8]>) -> Result<u64> {
        match self.past {
            None => count_below(self.tree, key.as_ref(), false),
            Some(past) => count_below(&*past.tree()?, key.as_ref(), false),
        }
    }

    /// All pairs.
    pub fn iter(&self) -> Range<'a> {
        match self.past {
            None => Range::new(self.tree, 0..self.len()),
            Some(past) => Range::of_past(PastRange::new(past, Vec::new(), None)),
        }
    }

    /// The pairs whose keys lie within `bounds`. Reversed bounds give an empty range.
    pub fn range<K: AsRef<[u8]>>(&self, bounds: impl RangeBounds<K>) -> Result<Range<'a>> {
        if let Some(past) = self.past {
            let start = match bounds.start_bound().map(K::as_ref) {
                Bound::Included(key) => key.to_vec(),
                Bound::Excluded(key) => key_after(key),
                Bound::Unbounded => Vec::new(),
            };
            let end = match bounds.end_bound().map(K::as_ref) {
                Bound::Included(key) => Some(key_after(key)),
                Bound::Excluded(key) => Some(key.to_vec()),
                Bound::Unbounded => None,
            };
            return Ok(Range::of_past(PastRange::new(past, start, end)));
        }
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
