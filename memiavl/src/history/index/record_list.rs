//! The records of a run, before they are sorted.

use snapshot_format::{Version, run::Record};

use crate::tree::key_head;

/// What sorts a record, and finds it among the bytes.
#[derive(Clone, Copy)]
struct Entry {
    /// The first bytes of its key after the prefix. Most comparisons need no more.
    head: u64,
    prefix: u32,
    version: Version,
    start: usize,
    key_end: usize,
    end: usize,
}

#[derive(Default)]
pub(crate) struct RecordList {
    entries: Vec<Entry>,
    /// The key and the payload of each.
    bytes: Vec<u8>,
}

impl RecordList {
    /// It keeps its memory, because a fresh page costs more than filling it does.
    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.bytes.clear();
    }

    pub(crate) fn bytes(&self) -> u64 {
        (self.bytes.capacity() + size_of::<Entry>() * self.entries.capacity()) as u64
    }

    /// `prefix` tells the store. Versions must not descend.
    #[inline(always)]
    pub(crate) fn push(
        &mut self,
        prefix: u32,
        key: &[u8],
        version: Version,
        put_payload: impl FnOnce(&mut Vec<u8>),
    ) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&prefix.to_be_bytes());
        self.bytes.extend_from_slice(key);
        let key_end = self.bytes.len();
        put_payload(&mut self.bytes);
        let end = self.bytes.len();
        self.entries.push(Entry { head: key_head(key), prefix, version, start, key_end, end });
    }

    pub(super) fn append(&mut self, later: &Self) {
        let by = self.bytes.len();
        self.bytes.extend_from_slice(&later.bytes);
        self.entries.extend(later.entries.iter().map(|&entry| Entry {
            start: entry.start + by,
            key_end: entry.key_end + by,
            end: entry.end + by,
            ..entry
        }));
    }

    /// In the order of a run. Of those with the same key and version, only the last counts.
    pub(super) fn sorted(&mut self) -> impl Iterator<Item = Record<'_>> {
        let (entries, bytes) = (&mut self.entries, &self.bytes);
        let key_of = move |entry: &Entry| &bytes[entry.start..entry.key_end];
        let compare = move |a: &Entry, b: &Entry| {
            (a.prefix, a.head).cmp(&(b.prefix, b.head)).then_with(|| key_of(a).cmp(key_of(b)))
        };
        // It is stable, and merges the blocks where each is sorted, as the SDK's are.
        entries.sort_by(compare);
        let is_replaced =
            move |a: &Entry, b: &Entry| a.version == b.version && compare(a, b).is_eq();
        entries.chunk_by(is_replaced).filter_map(<[Entry]>::last).map(move |entry| Record {
            key: key_of(entry),
            version: entry.version,
            payload: &bytes[entry.key_end..entry.end],
        })
    }
}
