use std::{fmt, sync::Arc, time::SystemTime};

use snapshot_format::{Hash, Version};

use super::{
    ChainParams, Fork, Proof, State, Store,
    proof::prove_store,
    published::{Held, Published},
};
use crate::{Result, tree::PastTree};

/// All stores at one committed version.
///
/// Taking or cloning one only increments a reference count, and reading takes no lock. It stays
/// valid whatever happens to the database, and so keeps memory and deleted files alive until it is
/// dropped.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true).stores(["bank"]))?;
/// let mut block = db.fork();
/// block.set("bank", "alice", "100")?;
/// db.commit(block)?;
///
/// let view = db.view();
/// db.close()?;
/// assert_eq!(view.store("bank")?.get("alice")?, Some(&b"100"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct View(Held);

impl View {
    pub(crate) fn new(published: Arc<Published>) -> Self {
        Self(Held::new(published))
    }

    pub(crate) fn chain(&self) -> ChainParams {
        self.0.chain
    }

    /// For an old version, this replays the log.
    pub(crate) fn with_trees(&self) -> Result<Arc<State>> {
        self.0.with_trees(PastTree::tree)
    }

    /// The version; 0 before the first commit.
    pub fn version(&self) -> Version {
        self.0.version
    }

    /// The hash of all stores.
    pub fn app_hash(&self) -> Hash {
        self.0.app_hash
    }

    /// The time of the version's block, if it was [given one](Fork::set_time).
    ///
    /// For an old version this may read a few bytes of the log. It replays nothing.
    pub fn time(&self) -> Result<Option<SystemTime>> {
        self.0.time.get()
    }

    /// The store of this name.
    pub fn store(&self, name: &str) -> Result<Store<'_>> {
        self.0.store(name)
    }

    /// All stores, sorted by name.
    pub fn stores(&self) -> impl ExactSizeIterator<Item = Store<'_>> {
        (0..self.0.store_count()).map(|position| self.0.store_at(position))
    }

    /// A writable copy. It can be committed as long as this view is the latest.
    pub fn fork(&self) -> Fork {
        Fork::new(self.0.clone())
    }

    /// Proves that `key` is present in a store, or absent.
    ///
    /// ICS-23 cannot prove claims about an empty store, key or value, or about a key next to one;
    /// those are [`Error::Unprovable`](crate::Error::Unprovable).
    pub fn prove(&self, store: &str, key: impl AsRef<[u8]>) -> Result<Proof> {
        self.lead_to_app_hash(store, self.store(store)?.prove(key)?)
    }

    /// Like [`prove`](Self::prove), but also returns the proofs that ICS-23 rejects, as the Cosmos
    /// SDK's store does. It is for a node that must give the same answers as that store.
    pub fn prove_unchecked(&self, store: &str, key: impl AsRef<[u8]>) -> Result<Proof> {
        self.lead_to_app_hash(store, self.store(store)?.prove_unchecked(key.as_ref())?)
    }

    fn lead_to_app_hash(&self, store: &str, key_proof: ics23::CommitmentProof) -> Result<Proof> {
        Ok(Proof {
            key_proof,
            store_proof: prove_store(
                self.chain().engine.kernel,
                &Vec::from_iter(self.stores()),
                store,
            )?,
        })
    }
}

// The field does the work, but this implementation is part of the released API.
impl Drop for View {
    fn drop(&mut self) {}
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View")
            .field("version", &self.version())
            .field("app_hash", &self.app_hash())
            .finish()
    }
}
