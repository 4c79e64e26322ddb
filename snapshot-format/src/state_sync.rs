//! The Cosmos SDK's state-sync snapshots.
#![allow(missing_docs)] // The messages are the SDK's, field for field.

use std::ops::RangeInclusive;

use prost::{Message, Oneof};

use crate::wire::{field_len, put_field_head, put_uvarint, take_uvarint, uvarint_len};

/// The format of the current SDK.
pub const FORMAT: u32 = 3;
/// Older SDKs and Sei put the same items under the earlier numbers.
pub const FORMATS: RangeInclusive<u32> = 1..=FORMAT;
/// The SDK cuts the compressed stream into pieces of this size.
pub const CHUNK_LEN: usize = 10_000_000;
/// The SDK refuses a larger item.
pub const MAX_ITEM_LEN: usize = 64_000_000;
/// The name of the [`Snapshot`] message in an archive.
pub const SNAPSHOT_FILE: &str = "_snapshot";

#[derive(Clone, PartialEq, Message)]
pub struct SnapshotItem {
    #[prost(oneof = "Item", tags = "1, 2, 3, 4")]
    pub item: Option<Item>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Item {
    #[prost(message, tag = "1")]
    Store(StoreItem),
    #[prost(message, tag = "2")]
    Node(NodeItem),
    #[prost(message, tag = "3")]
    Extension(ExtensionMeta),
    #[prost(message, tag = "4")]
    Payload(ExtensionPayload),
}

#[derive(Clone, PartialEq, Message)]
pub struct StoreItem {
    #[prost(string, tag = "1")]
    pub name: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct NodeItem {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub value: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub version: i64,
    #[prost(int32, tag = "4")]
    pub height: i32,
}

/// A [`NodeItem`] that borrows its bytes. A stream has millions of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NodeView<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub version: i64,
    pub height: i32,
}

impl NodeItem {
    pub fn view(&self) -> NodeView<'_> {
        NodeView { key: &self.key, value: &self.value, version: self.version, height: self.height }
    }
}

const NODE_FIELD: u8 = 2;

impl<'a> NodeView<'a> {
    /// Fields that are empty or zero are left out.
    #[inline]
    fn node_len(self) -> usize {
        let bytes = |bytes: &[u8]| if bytes.is_empty() { 0 } else { field_len(bytes.len()) };
        let number = |n: i64| if n == 0 { 0 } else { 1 + uvarint_len(n.cast_unsigned()) };
        bytes(self.key) + bytes(self.value) + number(self.version) + number(self.height.into())
    }

    /// The size of its [`SnapshotItem`].
    #[inline]
    pub fn item_len(self) -> usize {
        field_len(self.node_len())
    }

    /// Appends its [`SnapshotItem`], with the length before it.
    #[inline]
    pub fn put(self, out: &mut Vec<u8>) {
        let len = self.node_len();
        put_uvarint(out, field_len(len) as u64);
        put_field_head(out, NODE_FIELD, len);
        for (field, bytes) in [(1, self.key), (2, self.value)] {
            if !bytes.is_empty() {
                put_field_head(out, field, bytes.len());
                out.extend_from_slice(bytes);
            }
        }
        for (field, number) in [(3, self.version), (4, self.height.into())] {
            if number != 0 {
                out.push(field << 3);
                put_uvarint(out, number.cast_unsigned());
            }
        }
    }

    /// Takes what [`put`](Self::put) and the SDK write off the front of `stream`, and also returns
    /// the item's size. Anything else, valid or not, is left there for [`SnapshotItem`] to decode.
    #[inline]
    pub fn take(stream: &mut &'a [u8]) -> Option<(Self, usize)> {
        let mut rest = *stream;
        let mut item = take_bytes(&mut rest)?;
        let item_len = item.len();
        item = item.strip_prefix(&[NODE_FIELD << 3 | 2])?;
        let mut node = take_bytes(&mut item)?;
        let key = take_field(&mut node, 1 << 3 | 2, take_bytes)?;
        let value = take_field(&mut node, 2 << 3 | 2, take_bytes)?;
        let version = take_field(&mut node, 3 << 3, take_uvarint)?.try_into().ok()?;
        let height = take_field(&mut node, 4 << 3, take_uvarint)?.try_into().ok()?;
        (node.is_empty() && item.is_empty()).then(|| {
            *stream = rest;
            (Self { key, value, version, height }, item_len)
        })
    }
}

#[inline(always)]
fn take_bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = take_uvarint(input)?.try_into().ok()?;
    input.split_off(..len)
}

/// The default value, unless the next field has this tag.
#[inline(always)]
fn take_field<'a, T: Default>(
    input: &mut &'a [u8],
    tag: u8,
    take: impl FnOnce(&mut &'a [u8]) -> Option<T>,
) -> Option<T> {
    let Some(rest) = input.strip_prefix(&[tag]) else { return Some(T::default()) };
    *input = rest;
    take(input)
}

#[derive(Clone, PartialEq, Message)]
pub struct ExtensionMeta {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(uint32, tag = "2")]
    pub format: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct ExtensionPayload {
    #[prost(bytes = "vec", tag = "1")]
    pub payload: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Snapshot {
    #[prost(uint64, tag = "1")]
    pub height: u64,
    #[prost(uint32, tag = "2")]
    pub format: u32,
    #[prost(uint32, tag = "3")]
    pub chunks: u32,
    /// Of all chunks, end to end.
    #[prost(bytes = "vec", tag = "4")]
    pub hash: Vec<u8>,
    #[prost(message, required, tag = "5")]
    pub metadata: ChunkHashes,
}

#[derive(Clone, PartialEq, Message)]
pub struct ChunkHashes {
    #[prost(bytes = "vec", repeated, tag = "1")]
    pub chunk_hashes: Vec<Vec<u8>>,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes() -> impl Iterator<Item = (NodeItem, Vec<u8>)> {
        let lens = [(0, 0), (0, 1), (1, 0), (3, 118), (127, 128), (2, 20_000)].into_iter();
        let numbers = [(0, 0), (1, 0), (128, 1), (i64::MAX, i32::MAX), (-1, 1), (1, -1)];
        lens.flat_map(move |(key, value)| {
            numbers.map(|(version, height)| {
                let node = NodeItem { key: vec![7; key], value: vec![8; value], version, height };
                let item = SnapshotItem { item: Some(Item::Node(node.clone())) };
                (node, item.encode_length_delimited_to_vec())
            })
        })
    }

    #[test]
    fn borrowed_node_has_the_bytes_of_the_owned_one() {
        for (node, expected) in nodes() {
            let mut bytes = Vec::new();
            node.view().put(&mut bytes);
            assert_eq!(bytes, expected);
            let taken = NodeView::take(&mut &bytes[..]);
            let is_usual = node.version >= 0 && node.height >= 0;
            assert_eq!(taken, is_usual.then_some((node.view(), node.view().item_len())));
        }
    }

    #[test]
    fn changed_node_is_read_as_prost_reads_it_or_left_alone() {
        for (_, sound) in nodes().filter(|(_, bytes)| bytes.len() < 40) {
            for (at, byte) in (0..sound.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte)))
            {
                let mut bytes = [&sound[..], &[0; 3]].concat();
                bytes[at] = byte;
                let (mut ours, mut theirs) = (&bytes[..], &bytes[..]);
                if let Some((node, _)) = NodeView::take(&mut ours) {
                    let item = SnapshotItem::decode_length_delimited(&mut theirs).unwrap().item;
                    assert!(matches!(item, Some(Item::Node(owned)) if owned.view() == node));
                }
                assert_eq!(ours, theirs);
            }
        }
    }
}
