//! What a history run says: which keys each block changed, and the roots after it.

use serde::{Deserialize, Serialize};

use crate::{
    FormatError, Hash, Version,
    envelope::Envelope,
    settings::IavlRules,
    wire::{put_uvarint, take_uvarint},
};

/// A record's key starts with the number of its store, in this many bytes.
pub const STORE_PREFIX_LEN: usize = 4;
/// The key of the records that describe blocks. It sorts after those of all stores.
pub const BLOCKS_KEY: [u8; STORE_PREFIX_LEN] = [0xff; STORE_PREFIX_LEN];
/// The record of each multiple of this version lists all stores.
pub const ALL_ROOTS_EVERY: Version = 64;
/// A longer value stays in the log.
pub const MAX_INLINE_VALUE: usize = 16;

/// The key of a record.
pub fn record_key(store: u32, key: &[u8]) -> Vec<u8> {
    [&store.to_be_bytes(), key].concat()
}

/// What can be said of a tree without its nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Root {
    pub hash: Hash,
    pub size: u32,
    pub height: u8,
}

impl Root {
    /// That of a store without pairs.
    pub const EMPTY: Self = Self { hash: Hash::EMPTY, size: 0, height: 0 };
}

/// A store, throughout a run. Only the first block of a run may have upgrades.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunStore {
    /// Its name.
    pub name: String,
    /// Its name before the run; `None` if the first block adds it.
    pub origin: Option<String>,
    /// Its root before the run.
    pub before: Root,
}

/// The end of a run's file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunHead {
    /// The version of its first block.
    pub first: Version,
    /// That of its last.
    pub last: Version,
    /// The rules by which its roots were computed.
    pub rules: IavlRules,
    /// The app hash before the first block.
    pub parent_hash: Hash,
    /// The app hash after the last.
    pub app_hash: Hash,
    /// Whether the first block has upgrades.
    pub has_upgrades: bool,
    /// Sorted by name. A store's number is its position here.
    pub stores: Vec<RunStore>,
    /// The first version of each log segment that has any of its blocks, ascending.
    pub segments: Vec<Version>,
    /// How many blocks of records the file has.
    pub blocks: u64,
    /// The CRC of all that lies between those and the head.
    pub directory_crc: u32,
    /// Whether the run has the records of [pages](crate::page). The format number tells.
    #[serde(skip)]
    pub has_pages: bool,
}

impl Envelope for RunHead {
    const MAGIC: [u8; 4] = *b"MRUN";
}

#[derive(Serialize, Deserialize)]
#[serde(transparent)]
struct WithPages(RunHead);

impl Envelope for WithPages {
    const MAGIC: [u8; 4] = RunHead::MAGIC;
    const FORMAT: u32 = 2;
}

impl RunHead {
    pub(crate) fn into_bytes(self) -> Result<Vec<u8>, FormatError> {
        if self.has_pages { WithPages(self).encode() } else { self.encode() }
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, FormatError> {
        let head = match Self::decode(bytes) {
            Err(FormatError::Newer { .. }) => {
                Self { has_pages: true, ..WithPages::decode(bytes)?.0 }
            }
            decoded => decoded?,
        };
        head.check().map(|()| head)
    }

    fn check(&self) -> Result<(), FormatError> {
        let is_sound = (1..=self.last).contains(&self.first)
            && self.stores.is_sorted_by(|a, b| a.name < b.name)
            && self.segments.is_sorted_by(|a, b| a < b)
            && self.segments.first().is_some_and(|oldest| (1..=self.first).contains(oldest));
        is_sound.then_some(()).ok_or_else(|| FormatError::malformed("its head is impossible"))
    }

    /// The first version of the segment that has the entry of `version`.
    pub fn segment_of(&self, version: Version) -> Version {
        let after = self.segments.partition_point(|&first| first <= version);
        self.segments.get(after.saturating_sub(1)).copied().unwrap_or(self.first)
    }

    #[cfg(test)]
    pub(crate) fn sample(first: Version, last: Version) -> Self {
        Self {
            first,
            last,
            rules: IavlRules::V1,
            parent_hash: Hash::EMPTY,
            app_hash: Hash::EMPTY,
            has_upgrades: false,
            stores: Vec::new(),
            segments: vec![first],
            blocks: 0,
            directory_crc: 0,
            has_pages: true,
        }
    }
}

/// Some bytes of a log segment.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Span {
    pub offset: u64,
    pub len: u64,
}

impl Span {
    /// The offset just past it.
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.len)
    }

    #[inline]
    fn put(&self, out: &mut Vec<u8>) {
        put_uvarint(out, self.offset);
        put_uvarint(out, self.len);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(Self { offset: take_uvarint(input)?, len: take_uvarint(input)? })
    }
}

fn take_array<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}

fn invalid_payload() -> FormatError {
    FormatError::malformed("a record has an invalid payload")
}

/// The last write of one block to one key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Written<'a> {
    /// It removed the key, which need not have been there.
    Removed,
    /// It set this value.
    Inline(&'a [u8]),
    /// It set the value that stands here in the log, and has this CRC.
    Logged(Span, u32),
}

impl<'a> Written<'a> {
    /// `offset` is where the value stands in its segment.
    #[inline]
    pub fn of(value: Option<&'a [u8]>, offset: u64) -> Self {
        match value {
            None => Self::Removed,
            Some(value) if value.len() <= MAX_INLINE_VALUE => Self::Inline(value),
            Some(value) => {
                Self::Logged(Span { offset, len: value.len() as u64 }, crc32fast::hash(value))
            }
        }
    }

    /// Appends it as a payload.
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Removed => {}
            Self::Inline(value) => {
                out.push(0);
                out.extend_from_slice(value);
            }
            Self::Logged(span, crc) => {
                out.push(1);
                span.put(out);
                out.extend(crc.to_le_bytes());
            }
        }
    }

    /// Reads a payload.
    pub fn decode(payload: &'a [u8]) -> Result<Self, FormatError> {
        match payload {
            [] => Ok(Self::Removed),
            [0, value @ ..] => Ok(Self::Inline(value)),
            [1, rest @ ..] => {
                let mut rest = rest;
                let span = Span::take(&mut rest).ok_or_else(invalid_payload)?;
                let crc = rest.try_into().map_err(|_| invalid_payload())?;
                Ok(Self::Logged(span, u32::from_le_bytes(crc)))
            }
            _ => Err(invalid_payload()),
        }
    }
}

/// A store after a block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StoreAfter {
    /// Its number.
    pub store: u32,
    /// Its root.
    pub root: Root,
    /// Where its change sets stand in the log, in order.
    pub change_sets: Vec<Span>,
}

/// The payload of a block's record.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BlockRecord {
    /// Its log entry, without the length before it.
    pub entry: Span,
    /// Whether that is one of ours.
    pub is_sealed: bool,
    /// The CRC in its seal, which differs from writer to writer, or else that of the entry.
    pub crc: u32,
    /// The app hash after it.
    pub app_hash: Hash,
    /// The stores that it writes to, or [all of them](ALL_ROOTS_EVERY).
    pub stores: Vec<StoreAfter>,
}

impl BlockRecord {
    /// Appends it as a payload.
    pub fn encode(&self, out: &mut Vec<u8>) {
        self.entry.put(out);
        out.push(self.is_sealed.into());
        out.extend(self.crc.to_le_bytes());
        out.extend(self.app_hash.as_bytes());
        for StoreAfter { store, root, change_sets } in &self.stores {
            put_uvarint(out, (*store).into());
            out.extend(root.hash.as_bytes());
            put_uvarint(out, root.size.into());
            out.push(root.height);
            put_uvarint(out, change_sets.len() as u64);
            change_sets.iter().for_each(|span| span.put(out));
        }
    }

    /// Reads a payload.
    pub fn decode(mut payload: &[u8]) -> Result<Self, FormatError> {
        let mut take = || {
            let (mut record, input) = (Self::take_head(&mut payload)?, &mut payload);
            while !input.is_empty() {
                let mut change_sets = Vec::new();
                let (store, root) = take_store(input, |span| change_sets.push(span))?;
                record.stores.push(StoreAfter { store, root, change_sets });
            }
            Some(record)
        };
        take().ok_or_else(invalid_payload)
    }

    /// Puts each root of a payload in the place of its store. It allocates nothing.
    pub fn update_roots(mut payload: &[u8], roots: &mut [Root]) -> Result<(), FormatError> {
        Self::take_head(&mut payload).ok_or_else(invalid_payload)?;
        while !payload.is_empty() {
            let (store, root) = take_store(&mut payload, drop).ok_or_else(invalid_payload)?;
            *roots.get_mut(store as usize).ok_or_else(invalid_payload)? = root;
        }
        Ok(())
    }

    /// All but the stores.
    fn take_head(input: &mut &[u8]) -> Option<Self> {
        let entry = Span::take(input)?;
        let (is_sealed, crc) = (take_array(input)? != [0], u32::from_le_bytes(take_array(input)?));
        Some(Self {
            entry,
            is_sealed,
            crc,
            app_hash: take_array(input)?.into(),
            stores: Vec::new(),
        })
    }
}

fn take_store(input: &mut &[u8], mut change_set: impl FnMut(Span)) -> Option<(u32, Root)> {
    let store = take_uvarint(input)?.try_into().ok()?;
    let (hash, size) = (take_array(input)?.into(), take_uvarint(input)?.try_into().ok()?);
    let [height] = take_array(input)?;
    (0..take_uvarint(input)?).try_for_each(|_| Span::take(input).map(&mut change_set))?;
    Some((store, Root { hash, size, height }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn longest_inline_value_is_in_its_record_and_a_longer_one_is_not() {
        for (len, is_inline) in [(0, true), (16, true), (17, false)] {
            let (value, mut payload) = (vec![7; len], Vec::new());
            let written = Written::of(Some(&value), 1 << 40);
            written.encode(&mut payload);
            assert_eq!(Written::decode(&payload), Ok(written));
            assert_eq!(matches!(written, Written::Inline(_)), is_inline);
        }
    }
}
