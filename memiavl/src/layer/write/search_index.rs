//! The `index` of a full store: a record for each branch, with which a search loads little else.

use std::path::Path;

use snapshot_format::{
    index::{IndexRecord, Shortcut},
    probe::{Probe, REACH, common_prefix},
};
use zerocopy::IntoBytes;

use super::summed_file::{Output, SummedFile};
use crate::{Error, Result, error::BoxResult};

/// Derives the records from nodes that arrive in post-order.
#[derive(Default)]
pub(super) struct IndexWriter<F = SummedFile> {
    pub file: F,
    /// The start of the first key of each pending subtree, end to end.
    first_keys: Vec<u8>,
    /// Each subtree whose parent is yet to come, with where its first key starts in `first_keys`.
    pending: Vec<(Subtree, usize)>,
}

#[derive(Clone, Copy)]
pub(super) struct Subtree {
    pub size: u32,
    /// Where its first pair starts in `kvs`.
    pub offset: u64,
    /// How many bytes all its keys share.
    pub shared: usize,
}

impl Subtree {
    pub(super) fn leaf(offset: u64) -> Self {
        Self { size: 1, offset, shared: usize::MAX }
    }
}

impl IndexWriter {
    pub(super) fn create(path: &Path) -> Result<Self> {
        SummedFile::create(path).map(Self::new)
    }

    pub(super) fn new(file: SummedFile) -> Self {
        Self { file, first_keys: Vec::new(), pending: Vec::new() }
    }
}

impl IndexWriter<Vec<u8>> {
    pub(super) fn clear(&mut self) {
        self.file.clear();
        self.first_keys.clear();
        self.pending.clear();
    }

    /// The one pending subtree, and the start of its first key.
    pub(super) fn only_subtree(&self) -> Option<(&[u8], Subtree)> {
        let [(subtree, _)] = self.pending[..] else { return None };
        Some((&self.first_keys, subtree))
    }
}

impl<F: Output> IndexWriter<F> {
    /// A leaf, or a subtree whose records have been written.
    #[inline]
    pub(super) fn subtree(&mut self, first_key: &[u8], subtree: Subtree) {
        self.pending.push((subtree, self.first_keys.len()));
        self.first_keys.extend_from_slice(&first_key[..first_key.len().min(REACH)]);
    }

    /// The branch above the last two subtrees.
    #[inline]
    pub(super) fn branch(&mut self) -> BoxResult<IndexRecord> {
        let (Some((right, right_key)), Some((left, left_key))) =
            (self.pending.pop(), self.pending.last_mut())
        else {
            return Err(Error::bug("a branch was indexed before its children").into());
        };
        let (first_key, routing_key) = self.first_keys[*left_key..].split_at(right_key - *left_key);
        let shortcut = Shortcut {
            pair_offset: right.offset,
            left_is_leaf: left.size == 1,
            right_size: right.size,
        };
        left.shared = common_prefix(first_key, routing_key).min(left.shared).min(right.shared);
        left.size = left.size.saturating_add(right.size);
        let record = IndexRecord::new(Probe::new(routing_key, left.shared), shortcut);
        self.first_keys.truncate(right_key);
        self.file.write(record.as_bytes()).map(|()| record)
    }
}
