use std::{fmt, ops::Deref};

use snapshot_format::{Hash, Version};

use crate::{Diff, Export, ExportNode, Pairs, Result, tree::Tree};

/// One store at a committed version. It dereferences to its [`Pairs`].
#[derive(Clone, Copy)]
pub struct Store<'a> {
    name: &'a str,
    version: Version,
    pairs: Pairs<'a>,
}

impl<'a> Store<'a> {
    pub(super) fn new(name: &'a str, tree: &'a Tree, version: Version) -> Self {
        Self { name, version, pairs: Pairs { tree } }
    }

    /// The store's name.
    pub fn name(&self) -> &'a str {
        self.name
    }

    /// The version, which all stores share.
    pub fn version(&self) -> Version {
        self.version
    }

    /// The hash of the tree; [`Hash::EMPTY`] if it has no pairs.
    pub fn root_hash(&self) -> Hash {
        self.tree.root_hash
    }

    /// The height of the root: 0 for one pair or none.
    pub fn height(&self) -> u8 {
        self.tree.height_and_size().map_or(0, |(height, _)| height)
    }

    /// Every node, children before their parent.
    pub fn export(&self) -> Export<'a> {
        Export::new(self.pairs.tree)
    }

    /// The nodes of the top `levels` levels with their depths, parents before their children.
    pub fn outline(&self, levels: usize) -> Result<Vec<(usize, ExportNode<'a>)>> {
        self.pairs.tree.outline(levels)
    }

    /// Proves presence or absence up to this store's root.
    /// [`View::prove`](crate::View::prove) goes on to the app hash.
    pub fn prove(&self, key: impl AsRef<[u8]>) -> Result<ics23::CommitmentProof> {
        self.pairs.prove(key.as_ref())
    }

    /// Why this store's root is not `other`'s.
    pub fn diff(&self, other: &Store<'a>) -> Diff<'a> {
        Diff::new(self.pairs.tree, other.pairs.tree)
    }
}

impl<'a> Deref for Store<'a> {
    type Target = Pairs<'a>;

    fn deref(&self) -> &Pairs<'a> {
        &self.pairs
    }
}

impl fmt::Debug for Store<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("Store");
        shown.field("name", &self.name).field("version", &self.version).finish_non_exhaustive()
    }
}
