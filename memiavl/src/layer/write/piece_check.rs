//! Checks the nodes of a piece that has no verbatim subtree. Each check looks only at a node and its
//! neighbours, so the pieces of a tree can be checked in any order.

use snapshot_format::Version;

use super::piece::PieceNodes;
use crate::{
    error::BoxResult,
    layer::{NodeRef, Nodes},
    sha::{BranchMessage, Kernel, LeafHasher, LeafInput, NodeHeader},
};

impl PieceNodes<'_> {
    pub(crate) fn check_hashes(&self, kernel: Kernel, hasher: &mut LeafHasher) -> BoxResult<()> {
        self.check_hashes_of(|_| true, kernel, hasher)
    }

    pub(super) fn check_hashes_of(
        &self,
        is_checked: impl Fn(NodeRef) -> bool,
        kernel: Kernel,
        hasher: &mut LeafHasher,
    ) -> BoxResult<()> {
        const MISMATCH: &str = "does not match its hash";
        const BRANCH_MISMATCH: &str = "does not match its hash, or a child has a damaged hash";
        let leaves = || self.leaves().filter(|leaf| is_checked(leaf.at));
        let branches = || self.branches().filter(|node| is_checked(node.at));
        let mut inputs = Vec::with_capacity(self.nodes.len() / 2 + 1);
        inputs.extend(leaves().map(|leaf| LeafInput {
            version: leaf.version,
            key: leaf.key,
            value: leaf.value,
        }));
        for (leaf, hash) in leaves().zip(hasher.hash(kernel, &inputs)) {
            self.require(leaf.hash == hash, leaf.at, MISMATCH)?;
        }
        // All messages come first, because hashing one that was just stored waits for the stores.
        let mut messages = Vec::with_capacity(self.nodes.len() / 2 + self.above);
        for node in branches() {
            let header = NodeHeader::new(node.branch.height, node.branch.size, node.branch.version);
            let message = messages.push_mut(BranchMessage::BLANK);
            for (at, child) in message.begin(header).into_iter().zip(node.branch.children) {
                message.put_child(at, self.layers.hash(child)?);
            }
        }
        let mut branches = branches();
        for pair in messages.chunks(2) {
            let hashes = BranchMessage::digest(kernel, [&pair[0], &pair[pair.len() - 1]]);
            for (hash, node) in hashes.iter().zip(branches.by_ref()) {
                self.require(node.hash == hash, node.at, BRANCH_MISMATCH)?;
            }
        }
        Ok(())
    }

    /// What right hashes do not show: key order, balance, and that no node is newer than `version`.
    pub(super) fn check_shape(&self, version: Version) -> BoxResult<()> {
        const NEWER: &str = "is newer than its snapshot";
        let mut last_key = None;
        for leaf in self.leaves() {
            self.require(leaf.version <= version, leaf.at, NEWER)?;
            let is_in_order = last_key.replace(leaf.key) < Some(leaf.key);
            self.require(is_in_order, leaf.at, "is out of order")?;
        }
        for node in self.branches() {
            self.require(node.branch.version <= version, node.at, NEWER)?;
            self.require(node.is_balanced, node.at, "is out of balance")?;
        }
        // One of these stands between each piece and the next.
        for node in self.split().1 {
            let left_last = self.layers.edge_leaf(node.branch.children[0], true)?;
            let is_in_order = self.layers.key(left_last)? < self.layers.key(node.right_first)?;
            self.require(is_in_order, node.at, "has keys out of order below it")?;
        }
        Ok(())
    }

    #[inline(always)]
    fn require(&self, holds: bool, node: NodeRef, what: &str) -> BoxResult<()> {
        if holds { Ok(()) } else { Err(self.layers.damaged(node, what)) }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{
        layer::{CopyCheck, FullCopy, FullWriter, open_full},
        memory::CacheUse,
        workers::Workers,
    };

    /// Copies a tree whose hashes are right. In `post_order`, a letter is a leaf and a digit is a
    /// branch of that version; a capital is a leaf of version 2.
    fn copy(post_order: &str, step: u64) -> BoxResult<()> {
        let (dir, kernel) = (tempfile::tempdir().unwrap(), Kernel::detect());
        let mut files = FullWriter::create(&dir.path().join("from"), None)?;
        let mut open = Vec::new();
        for node in post_order.bytes() {
            if node.is_ascii_digit() {
                let [left, right]: [(u8, u32, _); 2] =
                    open.split_off(open.len() - 2).try_into().unwrap();
                let (height, size) = (left.0.max(right.0) + 1, left.1 + right.1);
                let version = Version::from(node - b'0');
                let message =
                    BranchMessage::new(NodeHeader::new(height, size, version), &left.2, &right.2);
                let [hash] = BranchMessage::digest(kernel, [&message]);
                files.push_branch(height, version, hash)?;
                open.push((height, size, hash));
            } else {
                let version = 1 + Version::from(node.is_ascii_uppercase());
                let leaf = LeafInput { version, key: &[node], value: b"value" };
                let hash = LeafHasher::default().hash(kernel, &[leaf])[0];
                files.push_leaf(version, leaf.key, leaf.value, hash)?;
                open.push((0, 1, hash));
            }
        }
        files.finish(1, open[0].2.into())?;

        let layers = [Arc::new(open_full(dir.path().join("from"), 1, "from")?)];
        let files = FullWriter::create(&dir.path().join("to"), None)?;
        let root = layers[0].full_root();
        let mut copy =
            FullCopy::new(files, &layers, root, CopyCheck::Nodes(kernel, 1), CacheUse::Keep)?;
        while !copy.step(&layers, Workers { threads: true }, &mut { step })? {}
        Ok(())
    }

    #[test]
    fn unsound_tree_with_right_hashes_is_refused_wherever_it_is_cut_into_pieces() {
        for step in [1, 1000, u64::MAX] {
            copy("ab1cd11", step).unwrap();
            for (tree, flaw) in [
                ("ba1cd11", "out of order"),
                ("ac1bd11", "out of order"),
                ("ab1bd11", "out of order"),
                ("ab1c1d1", "out of balance"),
                ("Ab1cd11", "newer"),
                ("ab1cd21", "newer"),
                ("ab1cd12", "newer"),
            ] {
                let error = copy(tree, step).unwrap_err().to_string();
                assert!(error.contains(flaw), "{tree} in steps of {step}: {error}");
            }
        }
    }
}
