//! The two metadata files of an incremental snapshot.

use serde::{Deserialize, Serialize};

use crate::{FormatError, Hash, Version, delta::NodeRef, envelope::Envelope, settings::IavlRules};

const MAGIC: u32 = u32::from_le_bytes(*b"INCR");
// The published description of the header gives this number, which does not spell INCR.
const PUBLISHED_MAGIC: u32 = 0x5252_4349;
const FORMAT: u32 = 0;

/// The `incremental_metadata` file: which stores a snapshot has, and how much of each changed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Header {
    /// The version of the snapshot.
    pub version: Version,
    /// The version of its base.
    pub base_version: Version,
    /// Each store's name, root and modified node count, sorted by name.
    pub trees: Vec<(String, Hash, u32)>,
}

impl Header {
    /// The bytes of the file.
    #[expect(
        clippy::cast_possible_truncation,
        reason = "it counts only beside a manifest, which holds the same names within 64 MiB"
    )]
    pub fn encode(&self) -> Vec<u8> {
        let fixed = [MAGIC, FORMAT, self.version, self.base_version, self.trees.len() as u32];
        let mut out = fixed.map(u32::to_le_bytes).concat();
        for (name, _, _) in &self.trees {
            out.extend((name.len() as u32).to_le_bytes());
            out.extend(name.as_bytes());
        }
        for (_, root, modified_nodes) in &self.trees {
            out.extend(32u32.to_le_bytes());
            out.extend(root.as_bytes());
            out.extend(modified_nodes.to_le_bytes());
        }
        out
    }

    /// Reads the bytes of the file.
    pub fn decode(mut bytes: &[u8]) -> Result<Self, FormatError> {
        let input = &mut bytes;
        if ![MAGIC, PUBLISHED_MAGIC].contains(&take_u32(input)?) {
            return Err(FormatError::malformed("the file does not start with INCR"));
        }
        // No checksum tells a later format from damage here; `__metadata` does that.
        if let format @ 1.. = take_u32(input)? {
            return Err(FormatError::malformed(format!("it has format {format}, not {FORMAT}")));
        }
        let (version, base_version, count) = (take_u32(input)?, take_u32(input)?, take_u32(input)?);
        let mut names = Vec::new();
        for _ in 0..count {
            names.push(str::from_utf8(take_sized(input)?).map_err(FormatError::malformed)?);
        }
        let mut trees = Vec::new();
        for name in names {
            let root = Hash::try_from(take_sized(input)?).map_err(FormatError::malformed)?;
            trees.push((name.to_owned(), root, take_u32(input)?));
        }
        if !input.is_empty() {
            return Err(FormatError::malformed("bytes follow the last store"));
        }
        Ok(Self { version, base_version, trees })
    }
}

fn cut_short() -> FormatError {
    FormatError::malformed("the file is cut short")
}

fn take_u32(input: &mut &[u8]) -> Result<u32, FormatError> {
    let (bytes, rest) = input.split_first_chunk().ok_or_else(cut_short)?;
    *input = rest;
    Ok(u32::from_le_bytes(*bytes))
}

fn take_sized<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], FormatError> {
    let len = take_u32(input)? as usize;
    input.split_off(..len).ok_or_else(cut_short)
}

/// How an incremental snapshot holds one store.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum TreeKind {
    /// No files: the tree is its base's.
    Unchanged,
    /// Only the nodes that its base lacks.
    Delta,
    /// The whole tree, in Go's format.
    Full,
}

impl std::fmt::Display for TreeKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

/// Names a layer on disk, and what it must contain.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LayerId {
    /// The snapshot whose directory holds the files.
    pub version: Version,
    /// The directory within it: the name that the store had then.
    pub store: String,
    /// A full layer's root hash, which fixes its layout; the SHA-256 of a delta's `checksums`.
    pub checksum: Hash,
}

/// One store in a [`Manifest`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TreeManifest {
    /// The store's name.
    pub name: String,
    /// How the snapshot holds it.
    pub kind: TreeKind,
    /// How many nodes the snapshot wrote for it.
    pub modified_nodes: u64,
    /// The hash of the root.
    pub root_hash: Hash,
    /// The root, in any of the layers; `None` for an empty tree.
    pub root: Option<NodeRef>,
    /// A full layer, then the deltas above it, oldest first.
    pub layers: Vec<LayerId>,
}

/// `__metadata` of an incremental snapshot.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    /// The version of the snapshot.
    pub version: Version,
    /// The version of its base.
    pub base_version: Version,
    /// The newest full snapshot before it, which the schedule needs after that one is pruned.
    pub last_full_version: Version,
    /// The version of log index 1; 0 stands for 1.
    pub initial_version: Version,
    /// The rules of the chain.
    pub rules: IavlRules,
    /// The stores, sorted by name.
    pub trees: Vec<TreeManifest>,
}

impl Envelope for Manifest {
    // Go refuses to parse a leading zero byte, and so leaves the database alone.
    const MAGIC: [u8; 4] = *b"\0INC";
}

impl Manifest {
    /// The header that must stand beside this manifest.
    pub fn header(&self) -> Header {
        let trees = self.trees.iter().map(|tree| {
            let count = u32::try_from(tree.modified_nodes).unwrap_or(u32::MAX);
            (tree.name.clone(), tree.root_hash, count)
        });
        Header { version: self.version, base_version: self.base_version, trees: trees.collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header() -> Header {
        Header { version: 20, base_version: 10, trees: vec![("ab".into(), [9; 32].into(), 5)] }
    }

    #[test]
    fn header_has_the_published_layout() {
        let start = b"INCR\0\0\0\0\x14\0\0\0\x0a\0\0\0\x01\0\0\0\x02\0\0\0ab\x20\0\0\0";
        let expected = [&start[..], &[9; 32], &[5, 0, 0, 0]].concat();
        assert_eq!(header().encode(), expected);
        assert_eq!(Header::decode(&expected), Ok(header()));
    }

    #[test]
    fn published_magic_is_accepted() {
        let mut bytes = header().encode();
        bytes[..4].copy_from_slice(&[0x49, 0x43, 0x52, 0x52]);
        assert_eq!(Header::decode(&bytes), Ok(header()));
    }

    #[test]
    fn cut_header_and_huge_count_are_refused() {
        let mut bytes = header().encode();
        for len in 0..bytes.len() {
            assert!(Header::decode(&bytes[..len]).is_err());
        }
        bytes[16..20].fill(0xff);
        assert!(Header::decode(&bytes).is_err());
    }

    #[test]
    fn count_of_modified_nodes_stops_at_32_bits_in_the_header() {
        let tree = |modified_nodes| TreeManifest {
            name: "ab".into(),
            kind: TreeKind::Full,
            modified_nodes,
            root_hash: Hash::EMPTY,
            root: None,
            layers: Vec::new(),
        };
        let manifest = Manifest {
            version: 2,
            base_version: 1,
            last_full_version: 1,
            initial_version: 0,
            rules: IavlRules::V1,
            trees: [(1 << 32) - 2, (1 << 32) - 1, 1 << 32].map(tree).into(),
        };
        let counts = Vec::from_iter(manifest.header().trees.iter().map(|tree| tree.2));
        assert_eq!(counts, [u32::MAX - 1, u32::MAX, u32::MAX]);
    }
}
