use std::{fmt, ops::Deref};

use snapshot_format::{Hash, Version};

use crate::{
    Diff, Export, ExportNode, Pairs, Range, Result,
    tree::{Tree, check_provable, outline, prove_key},
};

/// One store at a committed version. It dereferences to its [`Pairs`].
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true).stores(["bank"]))?;
/// let mut block = db.fork();
/// for name in ["alice", "anna", "bob"] {
///     block.set("bank", name, "100")?;
/// }
/// db.commit(block)?;
///
/// let view = db.view();
/// let bank = view.store("bank")?;
/// assert_eq!(bank.get("bob")?, Some(&b"100"[..]));
/// assert_eq!(bank.prefix("a")?.count(), 2);
/// let (last, _) = bank.range(.."bob")?.next_back().unwrap()?;
/// assert_eq!(last, b"anna");
/// for pair in &bank {
///     assert_eq!(pair?.1, b"100");
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy)]
pub struct Store<'a> {
    name: &'a str,
    version: Version,
    pairs: Pairs<'a>,
}

impl<'a> Store<'a> {
    pub(super) fn new(name: &'a str, pairs: Pairs<'a>, version: Version) -> Self {
        Self { name, version, pairs }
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
        self.pairs.hash()
    }

    /// The height of the root: 0 for one pair or none.
    pub fn height(&self) -> u8 {
        self.root().height
    }

    /// Every node, children before their parent.
    pub fn export(&self) -> Export<'a> {
        Export::new(self.pairs.tree())
    }

    /// The nodes of the top `levels` levels with their depths, parents before their children.
    pub fn outline(&self, levels: usize) -> Result<Vec<(usize, ExportNode<'a>)>> {
        outline(self.pairs.tree()?, levels)
    }

    /// Proves presence or absence up to this store's root.
    /// [`View::prove`](crate::View::prove) goes on to the app hash.
    pub fn prove(&self, key: impl AsRef<[u8]>) -> Result<ics23::CommitmentProof> {
        let proof = self.prove_unchecked(key.as_ref())?;
        check_provable(&proof).map(|()| proof)
    }

    pub(super) fn prove_unchecked(&self, key: &[u8]) -> Result<ics23::CommitmentProof> {
        match self.past() {
            None => prove_key(self.tree()?, key),
            Some(past) => past.prove(key),
        }
    }

    /// The differences that make this store's root differ from that of `other`.
    pub fn diff(&self, other: &Store<'a>) -> Diff<'a> {
        Diff::new(match self.root_hash() == other.root_hash() {
            // An old version would be replayed in vain.
            true => Ok([Tree::none(); 2]),
            false => self.pairs.tree().and_then(|own| Ok([own, other.pairs.tree()?])),
        })
    }
}

impl<'a> Deref for Store<'a> {
    type Target = Pairs<'a>;

    fn deref(&self) -> &Pairs<'a> {
        &self.pairs
    }
}

impl<'a> IntoIterator for &Store<'a> {
    type Item = <Range<'a> as Iterator>::Item;
    type IntoIter = Range<'a>;

    fn into_iter(self) -> Range<'a> {
        self.iter()
    }
}

impl fmt::Debug for Store<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Store");
        fields.field("name", &self.name).field("version", &self.version).finish_non_exhaustive()
    }
}
