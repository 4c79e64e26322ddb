//! Every write to one store, in order: net changes would replay to another hash. The writes lie
//! as the pairs of a layer do, so leaves can point at them where they are.
#![allow(unsafe_code)]

use std::marker::PhantomData;

use snapshot_format::log::{Change, ChangeSet, shape_len};

use super::{
    large::LargeValues,
    logged::LoggedValue,
    pair::{self, Pair},
};
use crate::{layer::Layer, memory::Region, simulation::Threshold};

/// A shorter journal is copied into its layer.
const SHARED_FROM: Threshold<usize> = Threshold::new("bytes of a shared journal", 16 << 10, 200);

#[derive(Default)]
pub(crate) struct Journal {
    kvs: Region,
    large: LargeValues,
    count: usize,
    /// The size of the writes in the log's encoding.
    log_len: usize,
    /// Where the writes begin that are yet to be applied.
    pending: Mark,
    /// `None` unless the store was given as nodes. Empty if the writes lead to those.
    shape: Option<Box<[u8]>>,
}

/// A place between two writes.
#[derive(Clone, Copy, Default)]
struct Mark {
    offset: usize,
    large: usize,
    count: usize,
    log_len: usize,
}

/// The writes of a journal from some place on.
#[derive(Clone, Copy)]
pub(crate) struct Writes<'a> {
    journal: &'a Journal,
    from: Mark,
}

/// The start of a pair in a journal. Of two writes, the later one is the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WriteRef<'a> {
    address: usize,
    journal: PhantomData<&'a Journal>,
}

impl WriteRef<'_> {
    #[inline(always)]
    pub(crate) fn address(self) -> usize {
        self.address
    }
}

impl Journal {
    /// For the net changes of a store that is given as nodes, and for no other write.
    pub(crate) fn with_shape(shape: &[u8]) -> Self {
        Self { log_len: shape_len(shape), shape: Some(shape.into()), ..Self::default() }
    }

    #[inline]
    pub(crate) fn is_from_nodes(&self) -> bool {
        self.shape.is_some()
    }

    /// The pair must have passed the library's limits.
    #[inline]
    pub(crate) fn push(&mut self, change: Change<'_>) {
        pair::push(&mut self.kvs, &mut self.large, change.key, change.value);
        self.count += 1;
        self.log_len += change.encoded_len();
        self.share_if_long();
    }

    /// The same for a set whose value is in the log already.
    pub(crate) fn push_logged(&mut self, key: &[u8], value: LoggedValue) {
        self.count += 1;
        self.log_len += Change { key, value: Some(value.bytes()) }.encoded_len();
        pair::push_logged(&mut self.kvs, &mut self.large, key, value);
        self.share_if_long();
    }

    pub(crate) fn append(&mut self, other: Self) {
        self.kvs.extend(&other.kvs);
        self.large.extend(other.large.values);
        self.count += other.count;
        self.log_len += other.log_len;
        self.share_if_long();
    }

    #[inline]
    fn share_if_long(&mut self) {
        if self.kvs.len() >= SHARED_FROM.get() {
            self.kvs.share();
        }
    }

    pub(super) fn large_bytes(&self) -> u64 {
        self.large.bytes
    }

    pub(crate) fn pending(&self) -> Writes<'_> {
        Writes { journal: self, from: self.pending }
    }

    pub(crate) fn mark_applied(&mut self) {
        let Self { count, log_len, .. } = *self;
        let (offset, large) = (self.kvs.len(), self.large.values.len());
        self.pending = Mark { offset, large, count, log_len };
    }
}

impl ChangeSet for Journal {
    fn encoded_len(&self) -> usize {
        self.log_len
    }

    fn shape(&self) -> &[u8] {
        self.shape.as_deref().unwrap_or_default()
    }

    fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        Writes { journal: self, from: Mark::default() }.iter().map(|(_, change)| change)
    }
}

impl<'a> Writes<'a> {
    pub(crate) fn len(self) -> usize {
        self.journal.count - self.from.count
    }

    /// Whether they leave a tree as it is. A shape may change one without a write.
    pub(crate) fn is_empty(self) -> bool {
        self.bytes() == 0
    }

    /// The shape that they give the tree; empty if applying them does that.
    pub(crate) fn shape(self) -> &'a [u8] {
        if self.from.log_len == 0 { self.journal.shape() } else { &[] }
    }

    /// About the size of their keys and values.
    pub(crate) fn bytes(self) -> usize {
        self.journal.log_len - self.from.log_len
    }

    #[inline]
    pub(crate) fn iter(self) -> impl Iterator<Item = (WriteRef<'a>, Change<'a>)> + Clone {
        let (kvs, mut next) = (&self.journal.kvs[self.from.offset..], 0);
        std::iter::from_fn(move || {
            // SAFETY: pairs follow each other from any mark, and the journal keeps their values.
            let Pair { stored, key, value, .. } = unsafe { Pair::at(kvs, next) }?;
            next += stored.len();
            Some((
                WriteRef { address: stored.as_ptr().addr(), journal: PhantomData },
                Change { key, value },
            ))
        })
    }

    /// Gives `layer` these pairs, after those that it has. Returns them as the journal has them.
    pub(in crate::layer) fn add_to(self, layer: &mut Layer) -> &'a [u8] {
        let (Journal { kvs, large, .. }, start) = (self.journal, layer.kvs.len());
        match (start, self.from.offset) {
            (0, 0) if kvs.len() >= SHARED_FROM.get() => layer.kvs = kvs.clone(),
            (_, offset) => layer.kvs.extend(&kvs[offset..]),
        }
        layer.large.extend(large.values[self.from.large..].iter().cloned());
        &kvs[self.from.offset..]
    }
}
