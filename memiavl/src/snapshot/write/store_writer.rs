//! Writes one store of a snapshot, in bounded steps.

use std::{path::PathBuf, sync::Arc};

use snapshot_format::{
    Version,
    checkpoint::Checkpoint,
    incremental::{LayerId, TreeKind, TreeManifest},
    settings::BaseRule,
};

use crate::{
    Result, disk,
    error::{BoxResult, none_if_damaged},
    layer::{
        CopiedNodes, CopyCheck, DeltaWriter, Extent, FullCopy, FullWriter, Layer, LayerCopy,
        NodeRef, Nodes, PostOrder, Relocation, Stack, SumCheck, Unmoved, Visit, file, link_into,
        open_full, position_above,
    },
    memory::CacheUse,
    sha::Kernel,
    simulation,
    snapshot::{
        SnapshotConfig, SnapshotPlan,
        description::full_tree,
        dir,
        load::open_base,
        schedule::{StoreFacts, tree_kind},
        size::{full_bytes, is_long},
    },
    state::{NamedTree, State},
    tree::{Graft, Scout, Tree},
    workers::Workers,
};

// What counting a node is charged against a budget of bytes.
const COUNT_COST: u64 = 32;
/// At most this many deltas are merged to free a layer.
const MAX_MERGED: usize = 8;

/// What the stores of one snapshot have in common.
pub(super) struct Site {
    pub db: PathBuf,
    pub target: PathBuf,
    pub version: Version,
    pub plan: SnapshotPlan,
    pub kernel: Kernel,
    pub max_depth: usize,
    pub cache: CacheUse,
}

impl Site {
    fn is_foreign(&self, layer: &Layer) -> bool {
        let owner = layer.origin().and_then(|origin| origin.dir.ancestors().nth(2));
        self.plan.has_foreign_layers && owner != Some(&self.db)
    }
}

pub(super) struct StoreWriter {
    name: Arc<str>,
    tree: Arc<Tree>,
    dir: PathBuf,
    site: Arc<Site>,
    /// How many of the tree's layers a delta would stand on; 0 if it may not be one.
    base_layers: usize,
    /// The store in a newer full snapshot, on which the delta stands instead.
    grafted_onto: Option<Arc<Tree>>,
    /// Whether the delta takes in the newest ones on disk.
    merges: bool,
    phase: Phase,
    /// The budget that the store is expected to take, and has taken.
    pub estimate: u64,
    pub spent: u64,
}

enum Phase {
    Start,
    Count(PostOrder, Extent),
    Delta(Box<Delta>),
    Full(Box<FullCopy>),
    /// An earlier writer has finished it, and anything may have happened to its files since.
    Recheck(SumCheck, TreeManifest),
    Done(TreeManifest),
}

struct Delta {
    /// It comes first. Damage would be copied under new checksums, and pruning would then remove
    /// what can repair it.
    check: SumCheck,
    copy: LayerCopy,
    files: DeltaWriter,
    nodes: u64,
    graft: Option<(Graft, Scout)>,
}

impl StoreWriter {
    pub(super) fn new((name, tree): NamedTree, site: Arc<Site>, config: &SnapshotConfig) -> Self {
        let listed = config.incremental_trees.is_empty()
            || config.incremental_trees.iter().any(|listed| **listed == *name);
        let mapped = &tree.layers[..tree.mapped_layers()];
        let on_disk = &mapped[..mapped.partition_point(|layer| !site.is_foreign(layer))];
        let base_layers = match site.plan.base_version.filter(|_| listed) {
            None => 0,
            Some(_) if config.base == BaseRule::LastFull => on_disk.len().min(1),
            Some(base) if site.plan.merges => {
                let stays = |it: &Arc<Layer>| {
                    it.is_full() || it.origin().is_some_and(|at| at.id.version <= base)
                };
                on_disk.partition_point(stays)
            }
            Some(_) => on_disk.len(),
        };
        let merges = site.plan.merges && (1..on_disk.len()).contains(&base_layers);
        if merges {
            simulation::note("deltas merged for a checkpoint");
        }
        let merges = merges || on_disk.len() < mapped.len();
        let estimate =
            if base_layers > 0 { tree.bytes_from(base_layers) } else { full_bytes(&tree) };
        Self {
            dir: site.target.join(&*name),
            name,
            tree,
            site,
            base_layers,
            grafted_onto: None,
            merges,
            phase: Phase::Start,
            estimate,
            spent: 0,
        }
    }

    pub(super) fn graft_onto(&mut self, full: &State) {
        let is_older = self.tree.full_layer().is_some_and(|(_, at)| at.id.version < full.version);
        let namesake = full.stores.iter().find(|(name, _)| *name == self.name);
        if let Some((_, tree)) = namesake.filter(|_| is_older && self.base_layers > 0) {
            self.grafted_onto = Some(tree.clone());
            self.estimate = self.tree.bytes_from(self.copied().from);
        }
    }

    pub(super) fn manifest(&self) -> Option<&TreeManifest> {
        match &self.phase {
            Phase::Done(manifest) => Some(manifest),
            _ => None,
        }
    }

    /// Before the first step of a full store. What cannot be used is removed.
    pub(super) fn resume(&mut self, checkpoint: &Checkpoint) -> Result<()> {
        let (Self { name, tree, dir, site, .. }, check) = (&*self, self.copy_check());
        if let Some(&(_, nodes)) = checkpoint.finished.iter().find(|(it, _)| *it == **name) {
            let is_whole = |layer: &Layer| {
                // A link has only the files of its original.
                let has_sums = nodes == 0 || (layer.is_indexed() && layer.has_sums());
                layer.origin().is_some_and(|at| at.id.checksum == tree.root_hash)
                    && has_sums
                    && layer.has_top() == dir.join(file::TOP).exists()
            };
            let layer = none_if_damaged(open_full(dir.clone(), site.version, name))?;
            if let Some(layer) = layer.filter(is_whole) {
                let check = SumCheck::new([&layer].into_iter(), site.cache);
                let manifest = full_tree(site.version, name, tree.root_hash, nodes);
                (self.estimate, self.phase) = (check.cost(), Phase::Recheck(check, manifest));
                return Ok(());
            }
        } else if let Some((_, from)) = checkpoint.begun.iter().find(|(it, _)| *it == **name) {
            let copy = FullCopy::resume(dir, from, (&tree.layers, tree.root), check, site.cache);
            if let Some(copy) = none_if_damaged(copy)? {
                simulation::note("store resumed");
                let left = full_bytes(tree).saturating_sub(copy.files.bytes());
                (self.estimate, self.phase) =
                    (left + copy.cost_of_sums(), Phase::Full(copy.into()));
                return Ok(());
            }
        }
        disk::remove_all(dir)
    }

    /// Syncs what is written, and records it.
    pub(super) fn add_to(&mut self, checkpoint: &mut Checkpoint) -> Result<()> {
        match &mut self.phase {
            Phase::Done(done) | Phase::Recheck(_, done) => {
                checkpoint.finished.push((done.name.clone(), done.modified_nodes))
            }
            Phase::Full(copy) => checkpoint.begun.push((self.name.to_string(), copy.checkpoint()?)),
            _ => {}
        }
        Ok(())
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

    /// The layers that a delta stands on.
    fn base(&self) -> &Stack {
        self.grafted_onto
            .as_ref()
            .map_or(&self.tree.layers[..self.base_layers], |full| &full.layers)
    }

    /// The nodes that a delta holds.
    fn copied(&self) -> CopiedNodes {
        let Some((_, full)) = self.grafted_onto.as_ref().and_then(|tree| tree.full_layer()) else {
            return CopiedNodes::from_layer(self.base_layers);
        };
        let newer_than = full.id.version;
        let from = (self.tree.layers)
            .partition_point(|layer| layer.origin().is_some_and(|at| at.id.version <= newer_than));
        CopiedNodes { from, newer_than }
    }

    fn advance(&mut self, phase: Phase, workers: Workers, budget: &mut u64) -> Result<Phase> {
        let tree = self.tree.clone();
        let layers = &tree.layers[..];
        Ok(match phase {
            Phase::Start if self.base_layers > 0 && self.is_on_disk(self.base()) => {
                Phase::Count(PostOrder::new(layers, tree.root), Extent::default())
            }
            Phase::Start => self.start_full()?,
            Phase::Count(mut walk, mut modified) => {
                let copied = self.copied();
                while *budget > 0 {
                    match walk.next(layers, |node| copied.contains(layers, node))? {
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
            Phase::Delta(mut delta) => match self.copy_delta(&mut delta, workers, budget) {
                Err(_) if delta.graft.as_ref().is_some_and(|(graft, _)| graft.has_missed) => {
                    drop(delta);
                    self.give_up_graft()?
                }
                Err(error) => return Err(*error),
                Ok(false) => Phase::Delta(delta),
                Ok(true) => {
                    let mut manifest = self.on_base(TreeKind::Delta, delta.copy.root());
                    let checksum = delta.files.finish(tree.root_hash)?;
                    let (version, store) = (self.site.version, self.name.to_string());
                    manifest.layers.push(LayerId { version, store, checksum });
                    Phase::Done(TreeManifest { modified_nodes: delta.nodes, ..manifest })
                }
            },
            Phase::Full(mut copy) => {
                if !copy.step(layers, workers, budget)? {
                    return Ok(Phase::Full(copy));
                }
                let (files, version) = (copy.files, self.site.version);
                let nodes = (2 * u64::from(files.leaf_count()?)).saturating_sub(1);
                files.finish(version, tree.root_hash)?;
                Phase::Done(full_tree(version, &self.name, tree.root_hash, nodes))
            }
            Phase::Recheck(mut check, manifest) => match check.step(workers, budget)? {
                true => Phase::Done(manifest),
                false => Phase::Recheck(check, manifest),
            },
            done @ Phase::Done(_) => done,
        })
    }

    fn copy_delta(&self, delta: &mut Delta, workers: Workers, budget: &mut u64) -> BoxResult<bool> {
        let (Delta { check, copy, files, graft, .. }, tree) = (delta, &*self.tree);
        if !check.step(workers, budget)? {
            return Ok(false);
        }
        let Some(((graft, scout), full)) = graft.as_mut().zip(self.grafted_onto.as_deref()) else {
            return copy.step(&tree.layers, files, &mut Unmoved, budget);
        };
        let fetched = scout.go_ahead(tree, &[tree, full], *budget)?;
        let mut left = fetched;
        let has_ended =
            copy.step(&tree.layers, files, &mut graft.between(tree, full), &mut left)?;
        *budget = budget.saturating_sub(fetched - left);
        Ok(has_ended)
    }

    /// The store of this name was another one in the full snapshot.
    fn give_up_graft(&mut self) -> Result<Phase> {
        self.grafted_onto = None;
        disk::remove_all(&self.dir).map(|()| Phase::Start)
    }

    fn choose(&mut self, modified: Extent) -> Result<Phase> {
        let (tree, base, Site { plan, max_depth, .. }) = (&self.tree, self.base(), &*self.site);
        let base_hash = match base {
            // Under `last-full`, the base is not the snapshot that the tree was saved in.
            [full] if tree.mapped_layers() > 1 || self.grafted_onto.is_some() => {
                full.origin().map(|origin| origin.id.checksum)
            }
            _ => Some(tree.saved_hash).filter(|_| !self.merges),
        };
        let facts = StoreFacts {
            changed: modified.nodes() > 0 || base_hash != Some(tree.root_hash),
            depth: base.len(),
            max_depth: *max_depth,
            chain_bytes: base[1..].iter().map(|delta| delta.bytes()).sum::<u64>()
                + modified.bytes(),
            full_bytes: full_bytes(tree),
        };
        let defers = plan.defers_rewrites && is_long(facts.full_bytes);
        match tree_kind(facts, plan.insist_on_deltas || defers) {
            TreeKind::Full if defers && *max_depth > 1 => {
                simulation::note("newest deltas merged");
                let floor = facts.depth.saturating_sub(MAX_MERGED).max(1);
                let lightest = tree.layers.lowest(facts.depth).forced_compaction(floor);
                (self.base_layers, self.merges) = (lightest.unwrap_or(1).min(max_depth - 1), true);
                Ok(Phase::Start)
            }
            TreeKind::Full => {
                simulation::note(match facts.depth >= *max_depth {
                    true => "store rewritten at the longest chain",
                    false => "store rewritten for its weight",
                });
                self.start_full()
            }
            // Removals alone can leave an old node as the root.
            kind if modified.nodes() == 0 => match self.old_root_on_base()? {
                Some(root) => Ok(Phase::Done(self.on_base(kind, root))),
                None => self.give_up_graft(),
            },
            _ => self.start_delta(modified),
        }
    }

    /// `None` if the full snapshot lacks it.
    fn old_root_on_base(&self) -> Result<Option<Option<NodeRef>>> {
        let Some((root, full)) = self.tree.root.zip(self.grafted_onto.as_deref()) else {
            return Ok(Some(self.tree.root));
        };
        let mut graft = Graft::onto(full)?;
        let found = graft.between(&self.tree, full).subtree(root);
        if graft.has_missed { Ok(None) } else { Ok(Some(Some(found?.0))) }
    }

    fn start_delta(&mut self, modified: Extent) -> Result<Phase> {
        let (tree, copied) = (&*self.tree, self.copied());
        let sources = tree.layers[copied.from..].iter().filter(|_| self.site.plan.checks_sources);
        let check = SumCheck::new(sources.map(|layer| &**layer), CacheUse::Keep);
        let graft = self.grafted_onto.as_deref().map(|full| {
            simulation::note("delta grafted onto a later full snapshot");
            BoxResult::Ok((Graft::onto(full)?, Scout::new(tree, copied, &[tree, full])))
        });
        let delta = Delta {
            copy: LayerCopy::new(&tree.layers, tree.root, copied, position_above(self.base())?),
            graft: graft.transpose()?,
            files: DeltaWriter::create(&self.dir)?,
            nodes: modified.nodes(),
            check,
        };
        self.estimate = self.spent + modified.bytes() + delta.check.cost();
        Ok(Phase::Delta(Box::new(delta)))
    }

    fn on_base(&self, kind: TreeKind, root: Option<NodeRef>) -> TreeManifest {
        let base = self.base().iter().filter_map(|layer| layer.origin());
        TreeManifest {
            name: self.name.to_string(),
            kind,
            modified_nodes: 0,
            root_hash: self.tree.root_hash,
            root,
            layers: base.map(|origin| origin.id.clone()).collect(),
        }
    }

    fn copy_check(&self) -> CopyCheck {
        match &*self.site {
            Site { plan, kernel, version, .. } if plan.checks_nodes => {
                CopyCheck::Nodes(*kernel, *version)
            }
            Site { plan, kernel, .. } if plan.checks_sources => CopyCheck::Sources(*kernel),
            _ => CopyCheck::Nothing,
        }
    }

    fn start_full(&mut self) -> Result<Phase> {
        let (tree, Site { plan, version, cache, .. }) = (&self.tree, &*self.site);
        let unchanged = tree.full_layer().filter(|(_, at)| at.id.checksum == tree.root_hash);
        if let Some((layer, origin)) = unchanged
            && plan.may_link
            && !self.site.is_foreign(layer)
            && self.is_on_disk(&tree.layers[..1])
        {
            match link_into(layer, origin, &self.dir, *version) {
                Ok(()) => {
                    simulation::note("store hard-linked");
                    return Ok(Phase::Done(full_tree(*version, &self.name, tree.root_hash, 0)));
                }
                Err(error) => {
                    tracing::debug!(%error, "copying a store that cannot be hard-linked");
                    disk::remove_all(&self.dir)?;
                }
            }
        }
        let is_scratch = |layer| !plan.has_foreign_layers || self.site.is_foreign(layer);
        let adopted = unchanged.filter(|(layer, _)| plan.may_adopt && is_scratch(layer));
        let original = adopted.map(|(_, origin)| &*origin.dir);
        let files = FullWriter::create(&self.dir, original)?;
        let copy = FullCopy::new(files, &tree.layers, tree.root, self.copy_check(), *cache)?;
        self.estimate = self.spent + full_bytes(tree) + copy.cost_of_sums();
        Ok(Phase::Full(Box::new(copy)))
    }

    /// Whether these layers still have their files. A map outlives a deleted file.
    fn is_on_disk(&self, layers: &Stack) -> bool {
        let Site { db, version, .. } = &*self.site;
        layers.iter().all(|layer| {
            layer.origin().is_some_and(|origin| {
                origin.dir.starts_with(dir::staging(db, *version))
                    || open_base(&self.dir, db, &origin.id, layer.is_full())
                        .inspect_err(|error| tracing::warn!(%error, "writing a store in full"))
                        .is_ok()
            })
        })
    }
}
