use serde::Serialize;
use snapshot_format::{Hash, Version, incremental::TreeKind};

use super::Description;

/// What an incremental snapshot holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct IncrementalSnapshotMetadata {
    /// The version of the snapshot.
    pub version: Version,
    /// The version of its base.
    pub base_version: Version,
    /// Its stores, sorted by name.
    pub trees: Vec<TreeIncrementalMetadata>,
}

/// How an incremental snapshot holds one store.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct TreeIncrementalMetadata {
    /// The store's name.
    pub name: String,
    /// Unchanged, a delta or full.
    pub kind: TreeKind,
    /// Whether the store needs the files of an earlier snapshot.
    pub is_incremental: bool,
    /// The newest of those snapshots.
    pub base_version: Option<Version>,
    /// How many nodes this snapshot wrote for the store.
    pub modified_nodes: u64,
    /// The hash of the store's tree.
    #[serde(rename = "root")]
    pub root_hash: Hash,
    /// How many layers a read may pass through: one full layer, and its deltas.
    pub chain_depth: usize,
}

impl IncrementalSnapshotMetadata {
    /// `None` for a full snapshot.
    pub(crate) fn of(description: &Description) -> Option<Self> {
        let trees = description.trees.iter().map(|tree| {
            let base_version = tree
                .layers
                .iter()
                .map(|layer| layer.version)
                .rfind(|&version| version < description.version);
            TreeIncrementalMetadata {
                name: tree.name.clone(),
                kind: tree.kind,
                is_incremental: base_version.is_some(),
                base_version,
                modified_nodes: tree.modified_nodes,
                root_hash: tree.root_hash,
                chain_depth: tree.layers.len(),
            }
        });
        Some(Self {
            version: description.version,
            base_version: description.base_version?,
            trees: trees.collect(),
        })
    }
}
