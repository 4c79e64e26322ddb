//! Copies a tree into the files of a full store. Each piece is first written as a small store of
//! its own, on any thread, and then appended as a run.

use snapshot_format::Version;

use super::{FullWriter, NodeRef, Nodes, PieceNode, PieceNodes, PieceWalk, Stack};
use crate::{
    Error, Result,
    error::BoxResult,
    sha::{Digest, Kernel, LeafHasher},
    simulation::{self, Threshold},
    workers::Workers,
};

// A subtree of the old full layer with this many keys is copied as runs of bytes.
const SHORTEST_RUN: Threshold<u32> = Threshold::new("keys of the shortest run", 4, 2);

pub(crate) struct FullCopy {
    pub files: FullWriter,
    walk: PieceWalk<Encoded>,
    check: Option<(Kernel, Version)>,
}

#[derive(Default)]
struct Encoded {
    subtree: FullWriter<Vec<u8>>,
    /// In place of a subtree of one leaf, whose value may be too large to hold a copy of.
    lone_leaf: Option<NodeRef>,
    /// The height, version and hash of each branch that follows.
    above: Vec<(u8, Version, Digest)>,
    hasher: LeafHasher,
}

impl FullCopy {
    /// With `check`, the copy fails unless it is a sound tree for a snapshot of that version.
    pub(crate) fn new(
        files: FullWriter,
        layers: &Stack,
        root: Option<NodeRef>,
        check: Option<(Kernel, Version)>,
    ) -> Result<Self> {
        let walk = PieceWalk::new(layers, root)?;
        // Without runs, all that is not checked is derived anew: offsets, routing and the index.
        let walk = if check.is_some() { walk } else { walk.with_runs_from(SHORTEST_RUN.get()) };
        Ok(Self { files, walk, check })
    }

    /// Writes about `budget` bytes, and takes them off it. Returns whether all is written.
    pub(crate) fn step(
        &mut self,
        layers: &Stack,
        workers: Workers,
        budget: &mut u64,
    ) -> BoxResult<bool> {
        let Self { files, walk, check } = self;
        let encode = |piece: &PieceNodes<'_>, encoded: &mut Encoded| {
            if let Some((kernel, version)) = *check {
                piece.check_hashes(kernel, &mut encoded.hasher)?;
                piece.check_shape(version)?;
            }
            encoded.fill(piece)
        };
        walk.step(layers, workers, budget, encode, |encoded| {
            files.use_threads(workers.threads)?;
            encoded.append_to(files, layers)
        })
    }
}

impl Encoded {
    fn fill(&mut self, piece: &PieceNodes<'_>) -> BoxResult<()> {
        let (subtree, above) = piece.split();
        self.subtree.clear();
        self.lone_leaf = if let [PieceNode::Leaf(leaf)] = subtree { Some(leaf.at) } else { None };
        for node in subtree.iter().filter(|_| self.lone_leaf.is_none()) {
            match node {
                PieceNode::Leaf(leaf) => {
                    self.subtree.push_leaf(leaf.version, leaf.key, leaf.value, *leaf.hash)?;
                }
                PieceNode::Branch(node) => {
                    self.subtree.push_branch(
                        node.branch.height,
                        node.branch.version,
                        *node.hash,
                    )?;
                }
                PieceNode::Run(run) => {
                    simulation::note("subtree copied as a run of bytes");
                    self.subtree.push_run(run)?;
                }
            }
        }
        self.above.clear();
        self.above.extend(above.map(|node| (node.branch.height, node.branch.version, *node.hash)));
        Ok(())
    }

    /// Returns how many bytes that took.
    fn append_to(&self, files: &mut FullWriter, layers: &Stack) -> BoxResult<u64> {
        let before = files.bytes();
        if let Some(node) = self.lone_leaf {
            let ((leaf, _), (key, value)) = (layers.leaf(node)?, layers.pair(node)?);
            files.push_leaf(leaf.version.get(), key, value, leaf.hash)?;
        } else {
            let run = self.subtree.as_run();
            files.push_run(&run.ok_or_else(|| Error::bug("a piece is not one subtree"))?)?;
        }
        for &(height, version, hash) in &self.above {
            files.push_branch(height, version, hash)?;
        }
        Ok(files.bytes() - before)
    }
}
