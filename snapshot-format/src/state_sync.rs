//! The Cosmos SDK's state-sync snapshots.
#![allow(missing_docs)] // The messages are the SDK's, field for field.

use std::ops::RangeInclusive;

use prost::{Message, Oneof};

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
