//! ICS-23 proofs from a key to the root of its tree.

use ics23::{
    CommitmentProof, ExistenceProof, HashOp, InnerOp, LeafOp, LengthOp, NonExistenceProof,
    commitment_proof::Proof,
};

use snapshot_format::{Hash, Version, wire::put_bytes};

use super::search::{locate, value_of};
use crate::{
    Error, Result,
    layer::{MAX_DEPTH, Nodes},
    sha::{Digest, NodeHeader, digest},
    tree::{Pairs, Tree},
};

// Each child's hash is preceded by its length.
const HASH_LEN: u8 = 32;

/// How both kinds of tree hash a leaf, after `prefix`.
pub(crate) fn leaf_op(prefix: Vec<u8>) -> LeafOp {
    let (sha256, plain) = (HashOp::Sha256.into(), HashOp::NoHash.into());
    LeafOp {
        hash: sha256,
        prehash_key: plain,
        prehash_value: sha256,
        length: LengthOp::VarProto.into(),
        prefix,
    }
}

pub(crate) fn inner_op(prefix: Vec<u8>, suffix: Vec<u8>) -> InnerOp {
    InnerOp { hash: HashOp::Sha256.into(), prefix, suffix }
}

/// The step from a branch's child to the branch. `went_right` is whether that is its right child.
#[inline]
pub(crate) fn branch_step(header: NodeHeader, sibling: &Digest, went_right: bool) -> InnerOp {
    let mut head = [0; 64];
    let len = header.write(&mut head);
    head[len] = HASH_LEN;
    head[len + 1..len + 33].copy_from_slice(sibling);
    head[len + 33] = HASH_LEN;
    match went_right {
        true => inner_op(head[..len + 34].to_vec(), Vec::new()),
        false => inner_op(head[..=len].to_vec(), head[len..len + 33].to_vec()),
    }
}

/// For a leaf of this `version`, with the steps from there up.
pub(crate) fn existence(
    (key, value): (&[u8], &[u8]),
    version: Version,
    path: Vec<InnerOp>,
) -> ExistenceProof {
    let mut head = [0; 24];
    let len = NodeHeader::new(0, 1, version).write(&mut head);
    let leaf = Some(leaf_op(head[..len].to_vec()));
    ExistenceProof { key: key.to_vec(), value: value.to_vec(), leaf, path }
}

pub(crate) fn presence(proof: ExistenceProof) -> CommitmentProof {
    CommitmentProof { proof: Some(Proof::Exist(proof)) }
}

pub(crate) fn absence(
    key: &[u8],
    left: Option<ExistenceProof>,
    right: Option<ExistenceProof>,
) -> CommitmentProof {
    CommitmentProof {
        proof: Some(Proof::Nonexist(NonExistenceProof { key: key.to_vec(), left, right })),
    }
}

/// Whether the path of a leaf ends at `root`. ICS-23 would refuse an empty key or value.
pub(crate) fn ends_at(proof: &ExistenceProof, root: Hash) -> bool {
    let mut leaf = proof.leaf.as_ref().map(|op| op.prefix.clone()).unwrap_or_default();
    put_bytes(&mut leaf, &proof.key);
    put_bytes(&mut leaf, &digest(&[&proof.value]));
    let step = |hash: Digest, op: &InnerOp| digest(&[&op.prefix, &hash, &op.suffix]);
    proof.path.iter().fold(digest(&[&leaf]), step) == *root.as_bytes()
}

/// Whether all paths of a proof do.
pub(crate) fn leads_to(proof: &CommitmentProof, root: Hash) -> bool {
    match &proof.proof {
        Some(Proof::Exist(present)) => ends_at(present, root),
        Some(Proof::Nonexist(NonExistenceProof { left: None, right: None, .. })) => {
            root == Hash::EMPTY
        }
        Some(Proof::Nonexist(NonExistenceProof { key, left, right })) => {
            left.iter().all(|it| it.key < *key && ends_at(it, root))
                && right.iter().all(|it| it.key > *key && ends_at(it, root))
        }
        _ => false,
    }
}

/// The proof that cosmos/iavl gives, also where ICS-23 rejects it; see [`check_provable`].
pub(crate) fn prove_key(tree: &Tree, key: &[u8]) -> Result<CommitmentProof> {
    if let Some(present) = prove_presence(tree, key)? {
        return Ok(presence(present));
    }
    let index = Pairs::of(tree).index_of(key)?;
    let left = prove_neighbour(tree, index.checked_sub(1))?;
    Ok(absence(key, left, prove_neighbour(tree, Some(index))?))
}

/// Says why ICS-23 rejects a proof of [`prove_key`], if it does.
pub(crate) fn check_provable(proof: &CommitmentProof) -> Result<()> {
    let is_blank = |pair: &ExistenceProof| pair.key.is_empty() || pair.value.is_empty();
    let reason = match &proof.proof {
        Some(
            Proof::Exist(ExistenceProof { key, .. })
            | Proof::Nonexist(NonExistenceProof { key, .. }),
        ) if key.is_empty() => "the key is empty",
        Some(Proof::Exist(present)) if present.value.is_empty() => "the key's value is empty",
        Some(Proof::Nonexist(NonExistenceProof { left: None, right: None, .. })) => {
            "the store is empty"
        }
        Some(Proof::Nonexist(gap)) if gap.left.iter().chain(&gap.right).any(is_blank) => {
            "the key is absent, and its neighbour has an empty key or value"
        }
        _ => return Ok(()),
    };
    Err(Error::Unprovable { reason })
}

fn prove_neighbour(tree: &Tree, index: Option<u64>) -> Result<Option<ExistenceProof>> {
    let Some((key, _)) =
        index.map(|index| Pairs::of(tree).get_by_index(index)).transpose()?.flatten()
    else {
        return Ok(None);
    };
    let misrouted =
        || *tree.layers.damaged(tree.root.unwrap_or_default(), "does not route to a key below it");
    prove_presence(tree, key)?.ok_or_else(misrouted).map(Some)
}

fn prove_presence(tree: &Tree, key: &[u8]) -> Result<Option<ExistenceProof>> {
    let (layers, Some(root)) = (&tree.layers[..], tree.root) else {
        return Ok(None);
    };
    // This search is the quicker one, and has the records load side by side for the next.
    if value_of(layers, root, key, |branch| layers.preload(branch))?.is_none() {
        return Ok(None);
    }
    let mut steps = Vec::with_capacity(MAX_DEPTH);
    let end = locate(layers, root, key, &mut steps)?;
    if end.order.is_ne() {
        return Ok(None);
    }
    for step in &steps {
        layers.preload(layers.branch(step.node)?.children[usize::from(!step.went_right)]);
    }
    let mut path = Vec::with_capacity(steps.len());
    for step in steps.iter().rev() {
        let branch = layers.branch(step.node)?;
        let sibling = layers.hash(branch.children[usize::from(!step.went_right)])?;
        let header = NodeHeader::new(branch.height, branch.size, branch.version);
        path.push(branch_step(header, sibling, step.went_right));
    }
    let (version, value) = (layers.leaf(end.leaf)?.0.version.get(), layers.pair(end.leaf)?.1);
    Ok(Some(existence((key, value), version, path)))
}
