use std::ops;

use super::{
    leaf_finder::{LeafFinder, Pair},
    search::count_below,
};
use crate::{Result, error::BoxResult, tree::Tree};

/// The smallest key that is greater than all that start with `prefix`.
pub(super) fn past_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}

/// Consecutive leaves of a tree. It ends after an error.
#[derive(Debug, Clone)]
pub(super) struct Leaves<'a> {
    pub left: ops::Range<u64>,
    pub front: LeafFinder<'a>,
    back: LeafFinder<'a>,
}

impl<'a> Leaves<'a> {
    pub(super) fn new(tree: &'a Tree, left: ops::Range<u64>) -> Self {
        Self { left, front: LeafFinder::new(tree), back: LeafFinder::new(tree) }
    }

    /// Narrows it to the keys from `start` up to, but without, `end`.
    pub(super) fn narrow(&mut self, start: &[u8], end: Option<&[u8]>) -> Result<()> {
        let tree = self.front.tree;
        self.left.start = count_below(tree, start, false)?.clamp(self.left.start, self.left.end);
        if let Some(end) = end {
            self.left.end = count_below(tree, end, false)?.clamp(self.left.start, self.left.end);
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn next(&mut self) -> Option<Result<Pair<'a>>> {
        let pair = self.front.pair_at(self.left.next()?);
        Some(self.end_on_error(pair))
    }

    #[inline(always)]
    pub(super) fn next_back(&mut self) -> Option<Result<Pair<'a>>> {
        let pair = self.back.pair_at(self.left.next_back()?);
        Some(self.end_on_error(pair))
    }

    #[inline(always)]
    fn end_on_error(&mut self, pair: BoxResult<Pair<'a>>) -> Result<Pair<'a>> {
        pair.map_err(|error| {
            self.left.start = self.left.end;
            *error
        })
    }
}
