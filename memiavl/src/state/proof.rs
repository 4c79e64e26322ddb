//! ICS-23 proofs from a key, through its store's root, to the app hash.

use ics23::{
    CommitmentProof, ExistenceProof, HostFunctionsManager, commitment_proof::Proof as Kind,
};
use prost::Message;
use snapshot_format::Hash;

use super::{
    Store,
    app_hash::{INNER, LEAF, level_above, store_leaves},
    find_store,
};
use crate::{
    Error, Result,
    sha::Kernel,
    tree::{inner_op, leaf_op},
};

/// Proves that a key has a value, or has none, under an app hash.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true).stores(["bank"]))?;
/// let mut block = db.fork();
/// block.set("bank", "alice", "100")?;
/// let app_hash = db.commit(block)?.app_hash;
///
/// db.view().prove("bank", "alice")?.verify(app_hash, "bank", "alice", Some(b"100"))?;
/// db.view().prove("bank", "bob")?.verify(app_hash, "bank", "bob", None)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Proof {
    /// From the key to its store's root, under `ics23::iavl_spec`.
    pub key_proof: CommitmentProof,
    /// From that root to the app hash, under `ics23::tendermint_spec`.
    pub store_proof: CommitmentProof,
}

impl Proof {
    /// The types of the two ABCI proof operations, whose keys are the key and the store's name.
    pub const OP_TYPES: [&str; 2] = ["ics23:iavl", "ics23:simple"];

    /// The data of the two ABCI proof operations.
    pub fn encode(&self) -> [Vec<u8>; 2] {
        [&self.key_proof, &self.store_proof].map(Message::encode_to_vec)
    }

    /// Reads what [`encode`](Self::encode) gives.
    pub fn decode(ops: [&[u8]; 2]) -> Result<Self> {
        let [key_proof, store_proof] = ops.map(|data| {
            CommitmentProof::decode(data).map_err(|_| invalid("it is not an ICS-23 proof"))
        });
        Ok(Self { key_proof: key_proof?, store_proof: store_proof? })
    }

    /// Checks, with the `ics23` crate's verifier, that `key` has `value`, or for `None` is absent.
    pub fn verify(
        &self,
        app_hash: Hash,
        store: &str,
        key: impl AsRef<[u8]>,
        value: Option<&[u8]>,
    ) -> Result<()> {
        type Host = HostFunctionsManager;
        // Batches are of no use here, and the verifier trusts the indexes in compressed ones.
        let root = match (&self.key_proof.proof, &self.store_proof.proof, value) {
            (Some(Kind::Exist(_)), Some(Kind::Exist(store)), Some(_))
            | (Some(Kind::Nonexist(_)), Some(Kind::Exist(store)), None) => &store.value,
            _ => return Err(invalid("it is not the kind of proof that the claim needs")),
        };
        let (spec, key) = (ics23::iavl_spec(), key.as_ref());
        let key_holds = match value {
            Some(value) => {
                ics23::verify_membership::<Host>(&self.key_proof, &spec, root, key, value)
            }
            None => ics23::verify_non_membership::<Host>(&self.key_proof, &spec, root, key),
        };
        if !key_holds {
            return Err(invalid("it does not show this claim to be true for this key"));
        }
        let app_hash = app_hash.as_bytes().to_vec();
        match ics23::verify_membership::<Host>(
            &self.store_proof,
            &ics23::tendermint_spec(),
            &app_hash,
            store.as_bytes(),
            root,
        ) {
            true => Ok(()),
            false => Err(invalid("it does not connect this store to this app hash")),
        }
    }
}

fn invalid(reason: &'static str) -> Error {
    Error::InvalidProof { reason }
}

pub(super) fn prove_store(
    kernel: Kernel,
    stores: &[Store<'_>],
    store: &str,
) -> Result<CommitmentProof> {
    let mut position = find_store(stores, |store| store.name(), store)?;
    let value = stores[position].root_hash().as_bytes().to_vec();
    let mut level = store_leaves(kernel, stores.iter().map(|it| (it.name(), it.root_hash())));
    let mut path = Vec::new();
    while level.len() > 1 {
        path.extend(level.get(position ^ 1).map(|sibling| match position % 2 {
            0 => inner_op(vec![INNER], sibling.to_vec()),
            _ => inner_op([&[INNER][..], sibling].concat(), Vec::new()),
        }));
        (level, position) = (level_above(kernel, &level), position / 2);
    }
    let present =
        ExistenceProof { key: store.into(), value, leaf: Some(leaf_op(vec![LEAF])), path };
    Ok(CommitmentProof { proof: Some(Kind::Exist(present)) })
}
