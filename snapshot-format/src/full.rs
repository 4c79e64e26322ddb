//! Go MemIAVL's snapshot files, byte for byte.

use prost::Message;
use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned,
    little_endian::{U32, U64},
};

use crate::{FormatError, Hash, Version};

/// One record of `leaves`. Deltas and memory layers use it too.
#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct LeafRecord {
    /// The version that wrote the value.
    pub version: U32,
    /// The length of the key.
    pub key_len: U32,
    /// Where the pair starts in `kvs`.
    pub offset: U64,
    /// The leaf's hash.
    pub hash: [u8; 32],
}

/// The bytes that a pair takes in `kvs` beyond its key and value: their two lengths.
pub const PAIR_OVERHEAD: usize = 8;

#[inline(always)]
#[expect(
    clippy::cast_possible_truncation,
    reason = "a key or value has passed the library's limits, or was read by a 32-bit length"
)]
fn stored_len(bytes: &[u8]) -> U32 {
    debug_assert!(u32::try_from(bytes.len()).is_ok());
    U32::new(bytes.len() as u32)
}

impl LeafRecord {
    /// The record of a leaf whose pair starts at `offset`.
    #[inline]
    pub fn new(version: Version, key: &[u8], offset: u64, hash: [u8; 32]) -> Self {
        Self { version: version.into(), key_len: stored_len(key), offset: offset.into(), hash }
    }

    /// The key, or `None` if it lies outside `kvs`.
    #[inline]
    pub fn key<'a>(&self, kvs: &'a [u8]) -> Option<&'a [u8]> {
        let pair = kvs.get(usize::try_from(self.offset.get()).ok()?..)?;
        pair.get(4..)?.get(..self.key_len.get() as usize)
    }

    /// The key and value, or `None` if they lie outside `kvs` or its key length differs.
    #[inline]
    pub fn pair<'a>(&self, kvs: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
        let rest = kvs.get(usize::try_from(self.offset.get()).ok()?..)?;
        split_pair(rest.strip_prefix(self.key_len.as_bytes())?, self.key_len.get())
    }

    /// Where the next pair starts in `kvs`.
    pub fn pair_end(&self, kvs: &[u8]) -> Option<u64> {
        let (key, value) = self.pair(kvs)?;
        Some(self.offset.get() + (PAIR_OVERHEAD + key.len() + value.len()) as u64)
    }
}

/// The key and value that start at `offset` of `kvs`, or `None` if they lie outside it.
#[inline]
pub fn read_pair(kvs: &[u8], offset: u64) -> Option<(&[u8], &[u8])> {
    let (key_len, rest) = kvs.get(usize::try_from(offset).ok()?..)?.split_first_chunk()?;
    split_pair(rest, u32::from_le_bytes(*key_len))
}

#[inline(always)]
fn split_pair(from_key: &[u8], key_len: u32) -> Option<(&[u8], &[u8])> {
    let (key, rest) = from_key.split_at_checked(key_len as usize)?;
    let (value_len, rest) = rest.split_first_chunk()?;
    Some((key, rest.get(..u32::from_le_bytes(*value_len) as usize)?))
}

/// Hands `write` the bytes of one pair of `kvs`, in order.
#[inline]
pub fn write_pair<E>(
    key: &[u8],
    value: &[u8],
    mut write: impl FnMut(&[u8]) -> Result<(), E>,
) -> Result<(), E> {
    write(stored_len(key).as_bytes())?;
    write(key)?;
    write(stored_len(value).as_bytes())?;
    write(value)
}

/// One record of `nodes`: a branch, whose children follow from its place in post-order.
#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct NodeRecord {
    /// One more than the height of the taller child.
    pub height: u8,
    /// Leaves minus branches written before this subtree began.
    pub pre_trees: u8,
    /// Zero.
    pub padding: [u8; 2],
    /// The version that last changed the subtree.
    pub version: U32,
    /// The number of leaves below.
    pub size: U32,
    /// The index of the first leaf of the right subtree.
    pub key_leaf: U32,
    /// The branch's hash.
    pub hash: [u8; 32],
}

impl NodeRecord {
    /// The first and last leaf below the branch at `index`. Damaged records wrap around.
    #[inline]
    pub fn leaf_span(&self, index: u32) -> (u32, u32) {
        let last = index.wrapping_add(1 + u32::from(self.pre_trees));
        (last.wrapping_add(1).wrapping_sub(self.size.get()), last)
    }

    /// The left and right child of the branch at `index`, each as (is a leaf, index).
    #[inline]
    pub fn children(&self, index: u32) -> [(bool, u32); 2] {
        let (first, last) = self.leaf_span(index);
        let key_leaf = self.key_leaf.get();
        let left_is_leaf = first.wrapping_add(1) == key_leaf;
        let left_branch = key_leaf.wrapping_sub(2 + u32::from(self.pre_trees));
        [
            (left_is_leaf, if left_is_leaf { first } else { left_branch }),
            (key_leaf == last, if key_leaf == last { last } else { index.wrapping_sub(1) }),
        ]
    }
}

const STORE_MAGIC: [u8; 4] = *b"IAVL";

/// The bytes of `<store>/metadata`.
pub fn encode_store_metadata(version: Version) -> Vec<u8> {
    [STORE_MAGIC, [0; 4], version.to_le_bytes()].concat()
}

/// The version in `<store>/metadata`.
pub fn decode_store_metadata(bytes: &[u8]) -> Result<Version, FormatError> {
    match bytes.as_chunks() {
        ([STORE_MAGIC, [0, 0, 0, 0], version], []) => Ok(u32::from_le_bytes(*version)),
        ([STORE_MAGIC, format, _], []) => Err(FormatError::malformed(format!(
            "it has format {}, and only Go MemIAVL's format 0 is known",
            u32::from_le_bytes(*format)
        ))),
        _ => Err(FormatError::malformed("it is not 12 bytes starting with IAVL")),
    }
}

/// `__metadata` of a full snapshot.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FullMetadata {
    /// The version of the snapshot and of each of its stores.
    pub version: Version,
    /// The version of log index 1; 0 stands for 1.
    pub initial_version: Version,
    /// Each store's name and root, sorted by name.
    pub stores: Vec<(String, Hash)>,
}

#[derive(Message)]
struct MetadataMessage {
    #[prost(message, optional, tag = "1")]
    commit_info: Option<CommitInfo>,
    #[prost(int64, tag = "2")]
    initial_version: i64,
}

#[derive(Message)]
struct CommitInfo {
    #[prost(int64, tag = "1")]
    version: i64,
    #[prost(message, repeated, tag = "2")]
    stores: Vec<StoreInfo>,
}

#[derive(Message)]
struct StoreInfo {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(message, required, tag = "2")]
    commit: CommitId,
}

#[derive(Message)]
struct CommitId {
    #[prost(int64, tag = "1")]
    version: i64,
    #[prost(bytes = "vec", tag = "2")]
    hash: Vec<u8>,
}

impl FullMetadata {
    /// The bytes of the file.
    pub fn encode(&self) -> Vec<u8> {
        let version = i64::from(self.version);
        let stores = self.stores.iter().map(|(name, root)| StoreInfo {
            name: name.clone(),
            commit: CommitId { version, hash: root.as_bytes().to_vec() },
        });
        MetadataMessage {
            commit_info: Some(CommitInfo { version, stores: stores.collect() }),
            initial_version: self.initial_version.into(),
        }
        .encode_to_vec()
    }

    /// Reads the bytes of the file.
    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let narrow =
            |version: i64| Version::try_from(version).map_err(|_| FormatError::no_version(version));
        let message = MetadataMessage::decode(bytes).map_err(FormatError::malformed)?;
        let info =
            message.commit_info.ok_or_else(|| FormatError::malformed("it has no commit info"))?;
        let stores = info.stores.into_iter().map(|StoreInfo { name, commit }| {
            if commit.version != info.version {
                return Err(FormatError::malformed(format!(
                    "store {name:?} is at version {} and the snapshot at {}",
                    commit.version, info.version
                )));
            }
            let root = Hash::try_from(commit.hash.as_slice()).map_err(FormatError::malformed)?;
            Ok((name, root))
        });
        Ok(Self {
            version: narrow(info.version)?,
            initial_version: narrow(message.initial_version)?,
            stores: stores.collect::<Result<_, _>>()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn metadata_takes_the_last_version_and_none_outside_32_bits() {
        let decode = |version, initial_version| {
            let commit_info = Some(CommitInfo { version, stores: Vec::new() });
            FullMetadata::decode(&MetadataMessage { commit_info, initial_version }.encode_to_vec())
        };
        let last = i64::from(Version::MAX);
        let read = decode(last, last).unwrap();
        assert_eq!((read.version, read.initial_version), (Version::MAX, Version::MAX));
        for outside in [last + 1, -1] {
            assert_eq!(decode(outside, 1), Err(FormatError::no_version(outside)));
            assert_eq!(decode(1, outside), Err(FormatError::no_version(outside)));
        }
    }
}
