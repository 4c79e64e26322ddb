//! The pages of a history run, which give a store's tree at any version.
//!
//! A tree is cut into **bands** of heights. A **page** is a largest subtree that does not reach
//! above its band, down to its **children**: the pages of the band below, or else leaves. A record
//! builds a page from the pages that its band had one version earlier.

use crate::{
    FormatError, Version,
    history::{STORE_PREFIX_LEN, record_key},
    probe::common_prefix,
    wire::{put_bytes, put_uvarint, take_bytes, take_uvarint},
};

/// How many heights a band has.
pub const BAND_HEIGHT: u8 = 6;

/// What stands in place of the store's number in the key of a page's record.
pub fn page_prefix(store: u32, band: u8) -> u32 {
    1 << 31 | store << 7 | u32::from(band)
}

/// The key of a page's records. Its `name` is its first key, or is empty for a store's root.
pub fn page_key(store: u32, band: u8, name: &[u8]) -> Vec<u8> {
    record_key(page_prefix(store, band), name)
}

/// Whether a record with this key is a page's.
pub fn is_page_key(key: &[u8]) -> bool {
    key.first_chunk::<STORE_PREFIX_LEN>().is_some_and(|it| it[0] >= 0x80 && *it != [0xff; 4])
}

/// A key, by how it differs from the name of the record's page.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NearKey<'a> {
    shared: usize,
    rest: &'a [u8],
}

impl<'a> NearKey<'a> {
    /// `key` as a record of the page `name` has it.
    #[inline]
    pub fn new(name: &[u8], key: &'a [u8]) -> Self {
        let shared = common_prefix(name, key);
        Self { shared, rest: &key[shared..] }
    }

    /// The key itself.
    pub fn whole(&self, name: &[u8]) -> Result<Vec<u8>, FormatError> {
        Ok([name.get(..self.shared).ok_or_else(invalid_page)?, self.rest].concat())
    }
}

/// For a record that cannot be read, or does not fit the pages before it.
pub fn invalid_page() -> FormatError {
    FormatError::malformed("a page has an invalid record")
}

/// A child of a page, without its hash.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Child {
    /// The record's version less the leaf's.
    Leaf {
        age: Version,
    },
    Page {
        size: u32,
        height: u8,
    },
}

/// One step of a record. They give the nodes of the page in pre-order.
///
/// What has not changed is read from an earlier page, the **source**, at a **position** that counts
/// leaves. At first the source has the same name, and the position is 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum PageStep<'a> {
    /// The subtree of the source that has its next so many leaves.
    Keep(u32),
    /// A branch above the next two subtrees, with the record's version less its own.
    Branch { age: Version },
    /// Without a `key`, it has that of the source's next child, and passes as many leaves as it has.
    Child { child: Child, hash: &'a [u8; 32], key: Option<NearKey<'a>> },
    /// Moves the position.
    Move(i64),
    /// Makes the page of this name the source, at position 0.
    Source(NearKey<'a>),
}

const KEEP: u64 = 0;
const BRANCH: u64 = 1;
const MOVE: u64 = 2;
const SOURCE: u64 = 3;
const LEAF: u64 = 4;
const PAGE: u64 = 6;
const WITH_KEY: u64 = 1;

impl<'a> PageStep<'a> {
    /// Appends it to a record.
    #[inline(always)]
    pub fn put(self, out: &mut Vec<u8>) {
        let mut begin = |kind: u64, number: u64| put_uvarint(out, number << 3 | kind);
        match self {
            Self::Keep(size) => begin(KEEP, size.into()),
            Self::Branch { age } => begin(BRANCH, age.into()),
            Self::Move(by) => begin(MOVE, by.unsigned_abs() << 1 | u64::from(by < 0)),
            Self::Source(NearKey { shared, rest }) => {
                begin(SOURCE, shared as u64);
                put_bytes(out, rest);
            }
            Self::Child { child, hash, key } => {
                let with_key = if key.is_some() { WITH_KEY } else { 0 };
                match child {
                    Child::Leaf { age } => begin(LEAF | with_key, age.into()),
                    Child::Page { size, height } => {
                        begin(PAGE | with_key, size.into());
                        out.push(height);
                    }
                }
                out.extend_from_slice(hash);
                if let Some(NearKey { shared, rest }) = key {
                    put_uvarint(out, shared as u64);
                    put_bytes(out, rest);
                }
            }
        }
    }

    /// Takes a step off the front of `input`; `None` if there is no valid one.
    #[inline(always)]
    pub fn take(input: &mut &'a [u8]) -> Option<Self> {
        let packed = take_uvarint(input)?;
        let (kind, wide) = (packed & 7, packed >> 3);
        if kind == MOVE {
            let distance = i64::from(u32::try_from(wide >> 1).ok()?);
            return Some(Self::Move(if wide & 1 == 1 { -distance } else { distance }));
        }
        let number = u32::try_from(wide).ok()?;
        let child = match kind {
            KEEP => return Some(Self::Keep(number)),
            BRANCH => return Some(Self::Branch { age: number }),
            SOURCE => {
                let rest = take_bytes(input)?;
                return Some(Self::Source(NearKey { shared: number as usize, rest }));
            }
            _ if kind & !WITH_KEY == LEAF => Child::Leaf { age: number },
            _ => Child::Page { size: number, height: *input.split_off_first()? },
        };
        let (hash, mut key) = (input.split_off(..32)?.try_into().ok()?, None);
        if kind & WITH_KEY != 0 {
            let shared = usize::try_from(take_uvarint(input)?).ok()?;
            key = Some(NearKey { shared, rest: take_bytes(input)? });
        }
        Some(Self::Child { child, hash, key })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_step_is_read_as_it_was_written_and_none_that_is_cut() {
        let (key, far) = (NearKey::new(b"abc", b"abde"), i64::from(u32::MAX));
        assert_eq!(key.whole(b"abc").unwrap(), b"abde");
        assert!(key.whole(b"a").is_err());
        let children = [Child::Leaf { age: u32::MAX }, Child::Page { size: u32::MAX, height: 255 }];
        let children = children.into_iter().flat_map(|child| {
            [None, Some(key)].map(|key| PageStep::Child { child, hash: &[7; 32], key })
        });
        let others = [PageStep::Keep(u32::MAX), PageStep::Branch { age: 0 }, PageStep::Source(key)];
        for step in children.chain(others).chain([-far, 0, far].map(PageStep::Move)) {
            let mut bytes = Vec::new();
            step.put(&mut bytes);
            assert_eq!(PageStep::take(&mut &bytes[..]), Some(step));
            assert_eq!(PageStep::take(&mut &bytes[..bytes.len() - 1]), None);
        }
        let mut bytes = Vec::new();
        PageStep::Move(far + 1).put(&mut bytes);
        assert_eq!(PageStep::take(&mut &bytes[..]), None);
    }
}
