//! Writes one store of a snapshot, in bounded steps.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use snapshot_format::{
    Version,
    full::{LeafRecord, NodeRecord},
    incremental::{LayerId, TreeKind, TreeManifest},
    index::IndexRecord,
    settings::BaseRule,
};

use super::{
    SnapshotConfig, SnapshotPlan,
    description::full_tree,
    load::open_base,
    schedule::{StoreFacts, tree_kind},
};
use crate::{
    Result, disk,
    layer::{
        DeltaWriter, Extent, FullCopy, FullWriter, LayerCopy, Nodes, PostOrder, StackLimits,
        SumCheck, Unmoved, Visit, link_into, mean_pair_len, position_above,
    },
    sha::Kernel,
    simulation,
    state::{NamedTree, State},
    tree::Tree,
    workers::Workers,
};

// What counting a node is charged against a budget of bytes.
const COUNT_COST: u64 = 32;

pub(super) struct StoreWriter {
    name: Arc<str>,
    tree: Arc<Tree>,
    dir: PathBuf,
    version: Version,
    plan: SnapshotPlan,
    kernel: Kernel,
    /// How many of the tree's layers a delta would stand on; 0 if it may not be one.
    base_layers: usize,
    max_depth: usize,
    phase: Phase,
    /// The budget that the store is expected to take, and has taken.
    pub estimate: u64,
    pub spent: u64,
}

enum Phase {
    Start,
    Count(PostOrder, Extent),
    /// Then comes the phase within.
    Check(SumCheck, Box<Phase>),
    Delta(LayerCopy, Box<DeltaWriter>, u64),
    Full(Box<FullCopy>),
    Done(TreeManifest),
}

impl StoreWriter {
    pub(super) fn new(
        (name, tree): NamedTree,
        staging: &Path,
        state: &State,
        plan: SnapshotPlan,
        config: &SnapshotConfig,
    ) -> Self {
        let listed = config.incremental_trees.is_empty()
            || config.incremental_trees.iter().any(|listed| **listed == *name);
        let base_layers = match config.base {
            _ if plan.base_version.is_none() || !listed => 0,
            BaseRule::LastFull => tree.mapped_layers().min(1),
            _ => tree.mapped_layers(),
        };
        let estimate =
            if base_layers > 0 { tree.bytes_from(base_layers) } else { full_bytes(&tree) };
        Self {
            dir: staging.join(&*name),
            name,
            tree,
            version: state.version,
            max_depth: StackLimits::current().on_disk_for(state.stores.len()),
            plan,
            kernel: state.chain.engine.kernel,
            base_layers,
            phase: Phase::Start,
            estimate,
            spent: 0,
        }
    }

    pub(super) fn manifest(&self) -> Option<&TreeManifest> {
        match &self.phase {
            Phase::Done(manifest) => Some(manifest),
            _ => None,
        }
    }

    /// Works until the store is done or `budget` is used up.
    pub(super) fn step(&mut self, workers: Workers, budget: &mut u64) -> Result<()> {
        while *budget > 0 && self.manifest().is_none() {
            let before = *budget;
            let phase = std::mem::replace(&mut self.phase, Phase::Start);
            self.phase = self.advance(phase, workers, budget)?;
            self.spent += before - *budget;
        }
        Ok(())
    }

    fn advance(&mut self, phase: Phase, workers: Workers, budget: &mut u64) -> Result<Phase> {
        let tree = self.tree.clone();
        let layers = &tree.layers[..];
        Ok(match phase {
            Phase::Start if self.base_layers > 0 && self.is_on_disk(self.base_layers) => {
                Phase::Count(PostOrder::new(layers, tree.root), Extent::default())
            }
            Phase::Start => self.start_full()?,
            Phase::Count(mut walk, mut modified) => {
                while *budget > 0 {
                    match walk.next(layers, |node| node.layer() >= self.base_layers)? {
                        None => return self.choose(modified),
                        Some(Visit::Skipped(_)) => continue,
                        Some(Visit::Branch(..)) => modified.branches += 1,
                        Some(Visit::Leaf(leaf)) => {
                            let (key, value) = layers.pair(leaf)?;
                            modified = [modified, Extent::of_leaf(key, value)].into_iter().sum();
                        }
                    }
                    *budget = budget.saturating_sub(COUNT_COST);
                }
                Phase::Count(walk, modified)
            }
            Phase::Check(mut check, next) => match check.step(layers, workers, budget)? {
                true => *next,
                false => Phase::Check(check, next),
            },
            Phase::Delta(mut copy, mut files, nodes) => {
                if !copy.step(layers, &mut *files, &mut Unmoved, budget)? {
                    return Ok(Phase::Delta(copy, files, nodes));
                }
                let checksum = files.finish(tree.root_hash)?;
                let mut manifest = TreeManifest {
                    root: copy.root(),
                    modified_nodes: nodes,
                    ..self.on_base(TreeKind::Delta)
                };
                manifest.layers.push(LayerId {
                    version: self.version,
                    store: self.name.to_string(),
                    checksum,
                });
                Phase::Done(manifest)
            }
            Phase::Full(mut copy) => {
                if !copy.step(layers, workers, budget)? {
                    return Ok(Phase::Full(copy));
                }
                let files = copy.files;
                let nodes = (2 * u64::from(files.leaf_count()?)).saturating_sub(1);
                files.finish(self.version, tree.root_hash)?;
                Phase::Done(full_tree(self.version, &self.name, tree.root_hash, nodes))
            }
            done @ Phase::Done(_) => done,
        })
    }

    fn choose(&mut self, modified: Extent) -> Result<Phase> {
        let (tree, base) = (&self.tree, &self.tree.layers[..self.base_layers]);
        let base_hash = match base {
            // Under `last-full`, the base is not the snapshot that the tree was saved in.
            [full] if tree.mapped_layers() > 1 => full.origin().map(|origin| origin.id.checksum),
            _ => Some(tree.saved_hash),
        };
        let facts = StoreFacts {
            changed: modified.nodes() > 0 || base_hash != Some(tree.root_hash),
            depth: base.len(),
            max_depth: self.max_depth,
            chain_bytes: base[1..].iter().map(|delta| delta.bytes()).sum::<u64>()
                + modified.bytes(),
            full_bytes: full_bytes(tree),
        };
        match tree_kind(facts, self.plan.insist_on_deltas) {
            TreeKind::Full => {
                simulation::note(match facts.depth >= self.max_depth {
                    true => "store rewritten at the longest chain",
                    false => "store rewritten for its weight",
                });
                self.start_full()
            }
            // Removals alone can leave an old node as the root.
            kind if modified.nodes() == 0 => Ok(Phase::Done(self.on_base(kind))),
            _ => {
                self.estimate = self.spent + modified.bytes();
                let copy =
                    LayerCopy::new(&tree.layers, tree.root, base.len(), position_above(base)?);
                let files = Box::new(DeltaWriter::create(&self.dir)?);
                Ok(self.after_check(self.base_layers, Phase::Delta(copy, files, modified.nodes())))
            }
        }
    }

    fn on_base(&self, kind: TreeKind) -> TreeManifest {
        let base = self.tree.layers[..self.base_layers].iter().filter_map(|layer| layer.origin());
        TreeManifest {
            name: self.name.to_string(),
            kind,
            modified_nodes: 0,
            root_hash: self.tree.root_hash,
            root: self.tree.root,
            layers: base.map(|origin| origin.id.clone()).collect(),
        }
    }

    fn start_full(&mut self) -> Result<Phase> {
        let tree = &self.tree;
        let unchanged = tree.layers.first().and_then(|layer| Some((layer, layer.origin()?)));
        let unchanged = unchanged.filter(|(_, origin)| origin.id.checksum == tree.root_hash);
        if let Some((layer, origin)) = unchanged
            && self.plan.may_link
            && self.is_on_disk(1)
        {
            match link_into(layer, origin, &self.dir, self.version) {
                Ok(()) => {
                    simulation::note("store hard-linked");
                    return Ok(Phase::Done(full_tree(self.version, &self.name, tree.root_hash, 0)));
                }
                Err(error) => {
                    tracing::debug!(%error, "copying a store that cannot be hard-linked");
                    disk::remove_all(&self.dir)?;
                }
            }
        }
        self.estimate = self.spent + full_bytes(tree);
        let check = self.plan.checks_nodes.then_some((self.kernel, self.version));
        let original = unchanged.filter(|_| self.plan.may_adopt).map(|(_, origin)| &*origin.dir);
        let files = FullWriter::create(&self.dir, original)?;
        let copy = FullCopy::new(files, &tree.layers, tree.root, check)?;
        Ok(self.after_check(0, Phase::Full(Box::new(copy))))
    }

    /// Damage in the layers from `from` up would be copied under new checksums, and pruning would
    /// then remove what can repair it.
    fn after_check(&mut self, from: usize, copy: Phase) -> Phase {
        if !self.plan.checks_sources {
            return copy;
        }
        let check = SumCheck::new(from);
        self.estimate += check.cost(&self.tree.layers);
        Phase::Check(check, Box::new(copy))
    }

    /// Whether the lowest `count` layers still have their files. A map outlives a deleted file.
    fn is_on_disk(&self, count: usize) -> bool {
        let db = self.dir.ancestors().nth(2).unwrap_or(&self.dir);
        self.tree.layers[..count].iter().all(|layer| {
            layer.origin().is_some_and(|origin| {
                let opened = open_base(&self.dir, db, &origin.id, layer.is_full());
                opened
                    .inspect_err(|error| tracing::warn!(%error, "writing a store in full"))
                    .is_ok()
            })
        })
    }
}

/// About the size of the tree in Go's format, taking its pairs to be as long as all stored ones.
fn full_bytes(tree: &Tree) -> u64 {
    let keys = tree.height_and_size().map_or(0, |(_, size)| u64::from(size));
    let records = size_of::<LeafRecord>() + size_of::<NodeRecord>() + size_of::<IndexRecord>();
    keys.saturating_mul((records + mean_pair_len(&tree.layers)) as u64)
}
