//! ICS-23 proofs from a key to the root of its tree.

use ics23::{
    CommitmentProof, ExistenceProof, HashOp, InnerOp, LeafOp, LengthOp, NonExistenceProof,
    commitment_proof::Proof,
};

use super::search::{locate, value_of};
use crate::{
    Error, Result,
    layer::{MAX_DEPTH, Nodes},
    sha::NodeHeader,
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

/// The proof that cosmos/iavl gives, also where ICS-23 rejects it; see [`check_provable`].
pub(crate) fn prove_key(tree: &Tree, key: &[u8]) -> Result<CommitmentProof> {
    let proof = match prove_presence(tree, key)? {
        Some(present) => Proof::Exist(present),
        None => {
            let index = Pairs::of(tree).index_of(key)?;
            let (left, right) =
                (prove_neighbour(tree, index.checked_sub(1))?, prove_neighbour(tree, Some(index))?);
            Proof::Nonexist(NonExistenceProof { key: key.to_vec(), left, right })
        }
    };
    Ok(CommitmentProof { proof: Some(proof) })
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
    let end = locate(layers, root, key, &mut steps, |_, _| None)?;
    if end.order.is_ne() {
        return Ok(None);
    }
    for step in &steps {
        layers.preload(layers.branch(step.node)?.children[usize::from(!step.went_right)]);
    }
    let mut path = Vec::with_capacity(steps.len());
    let mut head = [0; 64];
    for step in steps.iter().rev() {
        let branch = layers.branch(step.node)?;
        let sibling = layers.hash(branch.children[usize::from(!step.went_right)])?;
        let len = NodeHeader::new(branch.height, branch.size, branch.version).write(&mut head);
        head[len] = HASH_LEN;
        head[len + 1..len + 33].copy_from_slice(sibling);
        head[len + 33] = HASH_LEN;
        path.push(match step.went_right {
            true => inner_op(head[..len + 34].to_vec(), Vec::new()),
            false => inner_op(head[..=len].to_vec(), head[len..len + 33].to_vec()),
        });
    }
    let len = NodeHeader::new(0, 1, layers.leaf(end.leaf)?.0.version.get()).write(&mut head);
    let value = layers.pair(end.leaf)?.1.to_vec();
    Ok(Some(ExistenceProof {
        key: key.to_vec(),
        value,
        leaf: Some(leaf_op(head[..len].to_vec())),
        path,
    }))
}
