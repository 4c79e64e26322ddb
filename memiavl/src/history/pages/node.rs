//! What is known of the nodes of an old tree.

use snapshot_format::Version;

use crate::{layer::NodeRef, sha::Digest};

/// A position in the list of a tree's known nodes.
pub(super) type Slot = usize;

#[derive(Default)]
pub(super) struct Node {
    pub height: u8,
    pub size: u32,
    /// For a page that has not been rebuilt: a version that has it.
    pub version: Version,
    pub hash: Digest,
    pub below: Below,
    pub first_key: FirstKey,
}

#[derive(Default, Clone, Copy)]
pub(super) enum Below {
    /// It is a leaf, or the top of a page that has not been rebuilt.
    #[default]
    Nothing,
    /// It is a leaf whose hash is yet to be computed. So many bytes of that field are its value.
    Value(usize),
    Children([Slot; 2]),
    /// It is this node of the snapshot.
    Saved(NodeRef),
}

#[derive(Default)]
pub(super) enum FirstKey {
    /// What is below the node tells.
    #[default]
    Below,
    Known(Vec<u8>),
    /// That of the leaf at this position below a node of the snapshot.
    Saved(NodeRef, u32),
}
