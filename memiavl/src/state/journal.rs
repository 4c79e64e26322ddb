//! Every write of a fork to one store, encoded as the log wants it. Net changes would replay to
//! another hash.

use std::cell::Cell;

use snapshot_format::{
    Version,
    log::{Change, Changes},
};

use super::{ChainParams, block::OpenStore};
use crate::Result;

// The allocator takes buffers of these sizes from the system each time, at a fault for each page.
const REUSED_BYTES: std::ops::Range<usize> = 1 << 20..64 << 20;

thread_local! {
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[derive(Default)]
pub(super) struct Journal {
    encoded: Vec<u8>,
    applied_len: usize,
    /// How many writes are yet to be applied.
    pub pending: usize,
}

impl Journal {
    pub(super) fn changes(&self) -> Changes<'_> {
        Changes(&self.encoded)
    }

    #[inline]
    pub(super) fn push(&mut self, change: Change<'_>) {
        let was_small = self.encoded.len() < REUSED_BYTES.start;
        change.encode(&mut self.encoded);
        self.pending += 1;
        if was_small && self.encoded.len() >= REUSED_BYTES.start {
            let mut spare = SPARE.try_with(Cell::take).unwrap_or_default();
            spare.clone_from(&self.encoded);
            self.encoded = spare;
        }
    }

    pub(super) fn append(&mut self, other: &Self) {
        self.pending += other.changes().count();
        self.encoded.extend(&other.encoded);
    }

    pub(super) fn pending_keys(&self) -> impl Iterator<Item = &[u8]> {
        Changes(&self.encoded[self.applied_len..]).flatten().map(|change| change.key)
    }

    /// Applies the pending writes.
    pub(super) fn flush(
        &mut self,
        store: &mut OpenStore,
        version: Version,
        chain: ChainParams,
        will_hash: bool,
    ) -> Result<()> {
        let start = std::mem::replace(&mut self.applied_len, self.encoded.len());
        let (changes, count) = (Changes(&self.encoded[start..]), std::mem::take(&mut self.pending));
        store.apply(changes, count, version, chain, will_hash)
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        if REUSED_BYTES.contains(&self.encoded.capacity()) {
            let _ = SPARE.try_with(|spare| spare.set(std::mem::take(&mut self.encoded)));
        }
    }
}
