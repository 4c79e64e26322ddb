//! A layer in memory while the writes of a journal are applied to it.
//!
//! A pair can hold the address of a large value. So a leaf must point at the very start of a pair,
//! and that value must stay. These types see to both, whatever their callers do.
#![allow(unsafe_code)]

use std::{cell::Cell, ops::Deref};

use snapshot_format::{Version, full::LeafRecord};

use super::{BranchRecord, Layer, NodeRef, UNHASHED, Writes, values::journal::WriteRef};
use crate::{Error, error::BoxResult, memory::Region, sha::Digest, simulation::Threshold};

/// A larger part is not hashed at once, by one thread. Its scratch layer is not kept either.
pub(crate) const MAX_PART_BYTES: Threshold<u64> = Threshold::new("bytes of a part", 2 << 20, 4000);

thread_local! {
    /// Empty. Only its memory is kept.
    static SCRATCH: Cell<Layer> = Cell::default();
}

/// Where a layer has its copy of some writes. The borrow keeps their large values.
#[derive(Clone, Copy)]
struct CopiedWrites<'a> {
    in_journal: &'a [u8],
    start: usize,
}

impl CopiedWrites<'_> {
    #[inline(always)]
    fn distance(self, write: WriteRef<'_>) -> usize {
        write.address().wrapping_sub(self.in_journal.as_ptr().addr())
    }
}

/// It never gives the layer away, so nothing can exchange the pairs under it.
pub(crate) struct OpenLayer<'a> {
    layer: &'a mut Layer,
    writes: CopiedWrites<'a>,
}

/// The pairs of an [`OpenLayer`], on which several threads can build parts of it.
pub(crate) struct LentPairs<'a> {
    kvs: Region,
    writes: CopiedWrites<'a>,
}

impl<'a> OpenLayer<'a> {
    /// Gives `layer` the pairs of `writes`.
    pub(crate) fn new(layer: &'a mut Layer, writes: Writes<'a>) -> Self {
        let start = layer.kvs.len();
        let in_journal = writes.add_to(layer);
        Self { layer, writes: CopiedWrites { in_journal, start } }
    }

    #[inline(always)]
    pub(crate) fn reborrow(&mut self) -> OpenLayer<'_> {
        OpenLayer { layer: self.layer, writes: self.writes }
    }

    /// Adds an unhashed leaf for one of its writes, which has this key.
    #[inline(always)]
    pub(crate) fn push_leaf(
        &mut self,
        version: Version,
        key: &[u8],
        write: WriteRef<'_>,
    ) -> BoxResult<u32> {
        let distance = self.writes.distance(write);
        // Both journals are borrowed, so a write of another one lies elsewhere.
        if distance >= self.writes.in_journal.len() {
            return Err(other_writes());
        }
        let offset = (self.writes.start + distance) as u64;
        // SAFETY: that is the layer's copy of the write. The layer has got its large value with it,
        // or is a part, which ends before the journal's borrow does.
        unsafe { self.layer.push_leaf_record(&LeafRecord::new(version, key, offset, UNHASHED)) }
    }

    #[inline(always)]
    pub(crate) fn push_branch(&mut self, branch: &BranchRecord) -> BoxResult<u32> {
        self.layer.push_branch(branch)
    }

    #[inline(always)]
    pub(crate) fn branch_mut(&mut self, index: u32) -> Option<&mut BranchRecord> {
        self.layer.branch_mut(index)
    }

    #[inline(always)]
    pub(crate) fn set_hash(&mut self, node: NodeRef, hash: &Digest) -> BoxResult<()> {
        self.layer.set_hash(node, hash)
    }

    pub(crate) fn clear_nodes(&mut self) {
        self.layer.clear_nodes();
    }

    /// Starts loading the first `lines` cache lines of the layer's copy of a write.
    #[inline(always)]
    pub(crate) fn preload_write(&self, write: WriteRef<'_>, lines: usize) {
        let offset = self.writes.start.wrapping_add(self.writes.distance(write));
        self.layer.preload_pair(offset as u64, lines);
    }

    pub(crate) fn lend_pairs(&mut self) -> LentPairs<'a> {
        self.layer.kvs.share();
        LentPairs { kvs: self.layer.kvs.clone(), writes: self.writes }
    }

    /// Adds the nodes of `part`, which was built on this layer's pairs for its place in a stack.
    /// Returns what the indexes of its branches and of its leaves have grown by.
    pub(crate) fn append(&mut self, part: &Part<'_>, position: usize) -> BoxResult<[u32; 2]> {
        let (own, other) = (self.writes, part.0.writes);
        if !std::ptr::eq(own.in_journal, other.in_journal) || own.start != other.start {
            return Err(other_writes());
        }
        // SAFETY: each leaf of the part is for one of the same writes, at the same offset.
        unsafe { self.layer.append(part.0.layer, position) }
    }
}

impl Deref for OpenLayer<'_> {
    type Target = Layer;

    #[inline(always)]
    fn deref(&self) -> &Layer {
        self.layer
    }
}

/// An open layer that has no leaves but those of its writes.
pub(crate) struct Part<'a>(OpenLayer<'a>);

impl Part<'_> {
    pub(crate) fn open(&mut self) -> OpenLayer<'_> {
        self.0.reborrow()
    }
}

impl LentPairs<'_> {
    /// `build` gets a layer with these pairs and no nodes. That does not keep the large values, so
    /// it ends with the call.
    pub(crate) fn with_part<T>(&self, build: impl FnOnce(Part<'_>) -> T) -> T {
        let mut scratch = Layer { kvs: self.kvs.clone(), ..SCRATCH.take() };
        let built = build(Part(OpenLayer { layer: &mut scratch, writes: self.writes }));
        if scratch.node_bytes() <= MAX_PART_BYTES.get() {
            scratch.clear_nodes();
            SCRATCH.set(Layer { kvs: Region::default(), ..scratch });
        }
        built
    }

    /// Starts loading the first cache line of a write.
    #[inline(always)]
    pub(crate) fn preload_write(&self, write: WriteRef<'_>) {
        self.kvs.preload(self.writes.start.wrapping_add(self.writes.distance(write)));
    }
}

#[cold]
fn other_writes() -> Box<Error> {
    Box::new(Error::bug("a leaf was to point at a pair that its layer does not have"))
}

#[cfg(test)]
mod tests {
    use snapshot_format::log::Change;

    use super::*;
    use crate::layer::Journal;

    fn journal(value: &[u8]) -> Journal {
        let mut journal = Journal::default();
        journal.push(Change { key: b"k", value: Some(value) });
        journal
    }

    fn push_first(open: &mut OpenLayer<'_>, journal: &Journal) -> BoxResult<u32> {
        open.push_leaf(1, b"k", journal.pending().iter().next().unwrap().0)
    }

    #[test]
    fn layer_takes_no_leaf_and_no_part_for_the_writes_of_another() {
        let (own, other) = (journal(&[1; 2000]), journal(&[2; 2000]));
        let (mut layer, mut other_layer) = <(Layer, Layer)>::default();
        let mut open = OpenLayer::new(&mut layer, own.pending());
        assert!(push_first(&mut open, &other).is_err());
        OpenLayer::new(&mut other_layer, other.pending()).lend_pairs().with_part(|mut part| {
            push_first(&mut part.open(), &other).unwrap();
            assert!(open.append(&part, 0).is_err());
        });
        open.lend_pairs().with_part(|mut part| {
            assert_eq!(push_first(&mut part.open(), &own).unwrap(), 0);
            open.append(&part, 0).unwrap();
        });
        drop(own);
        assert_eq!((layer.extent().leaves, layer.pair(0)), (1, Some((&b"k"[..], &[1; 2000][..]))));
    }
}
