//! Copies a tree into the files of a full store. Each piece is first written as a small store of
//! its own, on any thread, and then appended verbatim.

use std::path::Path;

use snapshot_format::{Version, checkpoint::StoreCheckpoint};

use crate::{
    Error, Result,
    error::BoxResult,
    layer::{
        FullWriter, Layer, NodeRef, Nodes, PieceNode, PieceNodes, PieceWalk, Stack, SumCheck,
        files::checksums::TrailingCheck,
    },
    memory::CacheUse,
    sha::{Digest, Kernel, LeafHasher},
    simulation::{self, Threshold},
    workers::Workers,
};

// A subtree of the old full layer with this many keys is copied verbatim.
const VERBATIM_FROM: Threshold<u32> = Threshold::new("keys of the shortest run", 4, 2);
/// A layer up to this size is summed before the copy. It is still in the cache when it is copied.
const SUMMED_FIRST_BYTES: Threshold<u64> = Threshold::new("bytes summed first", 16 << 20, 3000);
/// The sums catch up with the walk after this much.
const SLICE_BYTES: u64 = 16 << 20;

/// What a copy checks on its way.
#[derive(Clone, Copy)]
pub(crate) enum CopyCheck {
    Nothing,
    /// That what it takes from files is undamaged. A large full layer is summed behind the walk. A
    /// large delta may be mostly garbage, so the hashes of its live nodes are computed instead.
    Sources(Kernel),
    /// That the result is a sound tree for a snapshot of this version.
    Nodes(Kernel, Version),
}

pub(crate) struct FullCopy {
    pub files: FullWriter,
    walk: PieceWalk<Encoded>,
    check: CopyCheck,
    first_sums: SumCheck,
    trailing_sums: TrailingCheck,
    /// Of what an earlier writer has left. They come last, so that another restart does not repeat them.
    last_sums: SumCheck,
}

fn is_large(layer: &Layer) -> bool {
    layer.mapped_bytes() > SUMMED_FIRST_BYTES.get()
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
    pub(crate) fn new(
        mut files: FullWriter,
        layers: &Stack,
        root: Option<NodeRef>,
        check: CopyCheck,
        cache: CacheUse,
    ) -> Result<Self> {
        files.cache = cache;
        let mut walk = PieceWalk::new(layers, root, cache)?;
        // Without verbatim subtrees, all that is not checked is derived anew: offsets, routing and the index.
        if !matches!(check, CopyCheck::Nodes(..)) {
            walk = walk.with_verbatim_from(VERBATIM_FROM.get());
        }
        let sources = if matches!(check, CopyCheck::Sources(_)) { layers } else { &[] };
        let small = sources.iter().map(|layer| &**layer).filter(|layer| !is_large(layer));
        let trailing_sums = match sources.first().filter(|full| is_large(full)) {
            Some(full) => TrailingCheck::of_recorded(full, cache),
            None => TrailingCheck::default(),
        };
        let first_sums = SumCheck::new(small, CacheUse::Keep);
        Ok(Self { files, walk, check, first_sums, trailing_sums, last_sums: SumCheck::default() })
    }

    /// Goes on with a copy of this tree in `dir`, from where it has made a checkpoint.
    pub(crate) fn resume(
        dir: &Path,
        checkpoint: &StoreCheckpoint,
        (layers, root): (&Stack, Option<NodeRef>),
        check: CopyCheck,
        cache: CacheUse,
    ) -> Result<Self> {
        let (files, written) = FullWriter::resume(dir, checkpoint)?;
        let mut copy = Self::new(files, layers, root, check, cache)?;
        let skipped = copy.walk.skip(layers, copy.files.leaf_count()?)?;
        let hashes = skipped.into_iter().map(|root| layers.hash(root).copied());
        let hashes = hashes.collect::<BoxResult<Vec<_>>>()?;
        if hashes != written {
            return Err(Error::corrupt(dir, "it is not the start of the store that is written"));
        }
        copy.last_sums = SumCheck::of_begun(dir, checkpoint, cache)?;
        copy.trailing_sums.resume(&checkpoint.checked);
        Ok(copy)
    }

    /// The budget that the sums are yet to take.
    pub(crate) fn cost_of_sums(&self) -> u64 {
        self.first_sums.cost() + self.trailing_sums.cost() + self.last_sums.cost()
    }

    /// Syncs what is written.
    pub(crate) fn checkpoint(&mut self) -> Result<StoreCheckpoint> {
        Ok(StoreCheckpoint { checked: self.trailing_sums.progress(), ..self.files.checkpoint()? })
    }

    /// Writes about `budget` bytes, and takes them off it. Returns whether all is written and checked.
    pub(crate) fn step(
        &mut self,
        layers: &Stack,
        workers: Workers,
        budget: &mut u64,
    ) -> BoxResult<bool> {
        while *budget > 0 && !self.first_sums.step(workers, budget)? {}
        loop {
            let walk = (!self.walk.has_ended()).then_some(&self.walk.read_ahead);
            if self.trailing_sums.catch_up(walk, workers, budget)? && walk.is_none() {
                while *budget > 0 && !self.last_sums.step(workers, budget)? {}
                return Ok(self.first_sums.is_done() && self.last_sums.is_done());
            } else if *budget == 0 {
                return Ok(false);
            }
            let slice = SLICE_BYTES.min(*budget);
            let mut left = slice;
            self.copy(layers, workers, &mut left)?;
            *budget -= slice - left;
        }
    }

    fn copy(&mut self, layers: &Stack, workers: Workers, budget: &mut u64) -> BoxResult<()> {
        let Self { files, walk, check, .. } = self;
        let large_deltas = layers.iter().map(|layer| !layer.is_full() && is_large(layer));
        let large_deltas = Vec::from_iter(large_deltas);
        let encode = |piece: &PieceNodes<'_>, encoded: &mut Encoded| {
            match *check {
                CopyCheck::Nodes(kernel, version) => {
                    piece.check_hashes(kernel, &mut encoded.hasher)?;
                    piece.check_shape(version)?;
                }
                CopyCheck::Sources(kernel) if large_deltas.contains(&true) => {
                    simulation::note("nodes of a large delta hashed");
                    let is_checked = |node: NodeRef| large_deltas.get(node.layer()) == Some(&true);
                    piece.check_hashes_of(is_checked, kernel, &mut encoded.hasher)?;
                }
                _ => {}
            }
            encoded.fill(piece)
        };
        walk.step(layers, workers, budget, encode, |encoded| {
            files.use_threads(workers.threads)?;
            encoded.append_to(files, layers)
        })?;
        Ok(())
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
                PieceNode::Verbatim(whole) => {
                    simulation::note("subtree copied as a run of bytes");
                    self.subtree.push_verbatim(whole)?;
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
            let whole = self.subtree.as_verbatim();
            files.push_verbatim(&whole.ok_or_else(|| Error::bug("a piece is not one subtree"))?)?;
        }
        for &(height, version, hash) in &self.above {
            files.push_branch(height, version, hash)?;
        }
        Ok(files.bytes() - before)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{
        Db, Options, SnapshotKind,
        layer::open_full,
        memory::{DiskReads, page_cache},
    };

    const PAGE: usize = 4096;

    fn cached_pages(file: &crate::memory::Region) -> usize {
        let absent = page_cache::absent_parts(file, 0..file.len());
        file.len().div_ceil(PAGE) - absent.iter().map(|part| part.len() / PAGE).sum::<usize>()
    }

    #[test]
    fn copy_that_spares_the_cache_reads_its_source_once_and_leaves_only_the_pages_it_found() {
        // The temporary directory may be in memory.
        let dir = tempfile::tempdir_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap();
        let mut db =
            Db::open(&dir, Options::default().create_if_missing(true).stores(["s"])).unwrap();
        let mut block = db.fork();
        (0..200_000u32).for_each(|key| block.set("s", key.to_be_bytes(), [1; 900]).unwrap());
        db.commit(block).unwrap();
        db.snapshot(Some(SnapshotKind::Full)).unwrap();
        drop(db);
        let store = dir.path().join("current/s");
        for name in ["nodes", "leaves", "kvs", "index"] {
            crate::disk::drop_from_cache(&std::fs::File::open(store.join(name)).unwrap(), 0, 0);
        }
        let layers = [Arc::new(open_full(store, 1, "s").unwrap())];
        let hot = || (0..1000).map(|nth| layers[0].kvs[nth * 40 * PAGE]).fold(0, u8::max);
        std::hint::black_box(hot());

        let (to, root) = (dir.path().join("to"), layers[0].full_root());
        let (files, check) =
            (FullWriter::create(&to, None).unwrap(), CopyCheck::Sources(Kernel::detect()));
        let mut copy = FullCopy::new(files, &layers, root, check, CacheUse::Spare).unwrap();
        let (before, mut most_cached) = (DiskReads::now(), 0);
        while !copy.step(&layers, Workers { threads: false }, &mut (4 << 20)).unwrap() {
            most_cached = most_cached.max(cached_pages(&layers[0].kvs));
        }
        let (pages, size) = (before.pages_since(), layers[0].mapped_bytes() / PAGE as u64);
        assert!((size * 9 / 10..size * 21 / 20).contains(&pages), "{pages} of {size}");
        assert!(most_cached * PAGE < layers[0].kvs.len() * 2 / 3, "{most_cached}");
        copy.files.finish(1, layers[0].origin().unwrap().id.checksum).unwrap();
        drop((copy.walk, copy.trailing_sums));

        assert!(cached_pages(&layers[0].kvs) < 1500);
        assert!(cached_pages(&open_full(to, 1, "s").unwrap().kvs) < 10);
        let before = DiskReads::now();
        std::hint::black_box(hot());
        assert!(before.pages_since() < 10);
    }
}
