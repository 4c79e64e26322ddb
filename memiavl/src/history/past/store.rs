//! One store of an old version.

use std::{
    borrow::Cow,
    panic::{RefUnwindSafe, UnwindSafe},
    path::Path,
    sync::{Arc, OnceLock, atomic::Ordering::Relaxed},
    time::Instant,
};

use elsa::sync::FrozenMap;
use ics23::CommitmentProof;
use snapshot_format::{
    Version,
    history::{Root, Written, record_key},
};

use super::{
    replay::replay_store,
    room::{Need, files_lost},
    scan::{RunKeys, Scan},
    version::PastVersion,
};
use crate::{
    Error, Pairs, Result,
    error::InFile,
    history::{
        Seeker,
        pages::old_tree::{OldTree, PageSources},
        read_written,
    },
    simulation,
    telemetry::Answer,
    tree::{ChangeScan, PastChange, PastTree, Tree, leads_to, prove_key},
};

pub(super) struct PastStore {
    past: Arc<PastVersion>,
    number: u32,
    root: Root,
    tree: OnceLock<Arc<Tree>>,
    /// What reads have lent out and no mapped file has as it is, by key.
    keys: FrozenMap<Vec<u8>, Vec<u8>>,
    values: FrozenMap<Vec<u8>, Vec<u8>>,
}

// All that changes in it is a cache.
impl UnwindSafe for PastStore {}
impl RefUnwindSafe for PastStore {}

impl PastStore {
    pub(super) fn new(past: Arc<PastVersion>, number: u32, root: Root) -> Self {
        let (tree, keys, values) = Default::default();
        Self { past, number, root, tree, keys, values }
    }

    fn value(&self, key: &[u8], version: Version, payload: &[u8]) -> Result<Option<&[u8]>> {
        if let Some(kept) = self.values.get(key) {
            return Ok(Some(kept));
        }
        let written = Written::decode(payload).in_file(&self.past.sources.index.folder.dir)?;
        let segment = match written {
            Written::Logged(..) => self.past.segment_to_lend(version)?,
            Written::Inline(value) => return Ok(Some(self.keep(key, value.into()))),
            Written::Removed => return Ok(None),
        };
        Ok(match segment {
            Cow::Borrowed(held) => read_written(written, |_| Ok(held))?.map(|value| match value {
                Cow::Borrowed(lent) => lent,
                copy => self.keep(key, copy),
            }),
            Cow::Owned(open) => read_written(written, |_| Ok(&open))?.map(|it| self.keep(key, it)),
        })
    }

    fn keep(&self, key: &[u8], value: Cow<'_, [u8]>) -> &[u8] {
        self.values.insert(key.to_vec(), value.into_owned())
    }

    fn get_by_index(&self, key: &[u8]) -> Result<Option<&[u8]>> {
        let wanted = self.past.wanted();
        for (run, number) in self.past.lineage(self.number)?.runs {
            let mut seeker = Seeker::new(run.clone());
            let write = seeker.last_write(&record_key(number, key), wanted.through)?;
            if let Some(write) = write.filter(|write| write.version > wanted.after) {
                return self.value(key, write.version, write.payload);
            }
        }
        match self.past.base(self.number)? {
            Cow::Borrowed(held) => Pairs::of(held).get(key),
            Cow::Owned(open) => Ok(Pairs::of(&open).get(key)?.map(|it| self.keep(key, it.into()))),
        }
    }

    /// `None` unless all runs have pages that can be trusted.
    fn with_pages<T>(&self, read: impl FnOnce(&mut OldTree<'_>) -> Result<T>) -> Result<Option<T>> {
        let (past, runs) = (&*self.past, self.past.lineage(self.number)?.runs);
        if !runs.iter().all(|(run, _)| run.head.has_pages && !run.is_distrusted()) {
            return Ok(None);
        }
        let (base, base_version) = (past.base(self.number)?, past.snapshot.version);
        let from = PageSources { runs: &runs, base: &base, base_version, version: past.version };
        read(&mut OldTree::new(from, self.root, past.chain.engine.kernel)?).map(Some)
    }

    fn prove_by_replay(&self, key: &[u8]) -> Result<CommitmentProof> {
        let proof = prove_key(&*self.tree()?, key)?;
        leads_to(&proof, self.root.hash).then_some(proof).ok_or_else(|| {
            let detail = format!(
                "a proof at version {} does not lead to its root; `memiavl verify` shows which \
                 file is damaged",
                self.past.version
            );
            Error::corrupt(self.past.db(), detail)
        })
    }

    /// For a failure of the pages. Returns the file that it names, if it tells of damage.
    fn note_failure<'e>(&self, error: &'e Error) -> Option<&'e Path> {
        // A view without its files may have seen a rollback.
        let is_protected = !self.past.is_unprotected.load(Relaxed);
        let (Error::Corrupt { path, .. }, true) = (error, is_protected) else { return None };
        simulation::note("proof not borne out by its root");
        let PastVersion { sources, runs, version, .. } = &*self.past;
        sources.note_wrong_proof(*version, error);
        if runs.iter().any(|run| run.is_distrusted()) {
            sources.index.distrust(runs);
        }
        Some(path)
    }

    /// For a proof that the pages should have given.
    fn prove_after(&self, error: &Error, key: &[u8]) -> Result<CommitmentProof> {
        let PastVersion { sources, runs, .. } = &*self.past;
        let named = self.note_failure(error);
        let is_unexplained = !runs.iter().any(|run| run.is_distrusted())
            && runs.iter().any(|run| Some(&*run.path) == named);
        // Only its success shows that the fault is not the snapshot's.
        let proof = self.prove_by_replay(key)?;
        if is_unexplained && sources.may_rebuild_pages() {
            sources.index.distrust(runs);
        }
        Ok(proof)
    }

    /// Replays all stores from the log, as if there were no index.
    fn load_without_index(&self, error: Error) -> Result<Arc<Tree>> {
        let PastVersion { sources, version, chain, runs, .. } = &*self.past;
        if error.is_shortage() {
            return Err(error);
        }
        simulation::note("old store loaded without the index");
        let is_damaged = runs.iter().any(|run| run.is_distrusted());
        if is_damaged {
            sources.index.distrust(runs);
        }
        sources.close_segments();
        let is_unprotected = self.past.is_unprotected.load(Relaxed);
        let state = match sources.load_afresh(*version, *chain) {
            Err(shortage) if shortage.is_shortage() => return Err(shortage),
            // That tells of a loss, or names the damaged file.
            Err(damage @ Error::Corrupt { .. }) if !is_unprotected => return Err(damage),
            loaded => loaded.ok(),
        };
        let mut trees = state.iter().flat_map(|it| it.trees());
        let Some(tree) = trees.find(|it| it.root_hash == self.root.hash) else {
            return Err(if is_unprotected { files_lost(self.past.db()) } else { error });
        };
        if !is_damaged && self.past.is_about_log(&error) {
            // The log is sound, so the runs point at the wrong places.
            sources.index.distrust(runs);
        }
        Ok(tree.clone())
    }
}

impl PastTree for PastStore {
    fn root(&self) -> Root {
        self.root
    }

    fn get(&self, key: &[u8]) -> Result<Option<&[u8]>> {
        match self.tree.get() {
            Some(tree) => Pairs::of(tree).get(key),
            None => {
                self.get_by_index(key).or_else(|error| Pairs::of(self.recover(error)?).get(key))
            }
        }
    }

    fn base(&self) -> Result<&Tree> {
        self.past.held_base(self.number).map(|base| &**base)
    }

    fn changes(
        &self,
        start: &[u8],
        end: Option<&[u8]>,
        reverse: bool,
    ) -> Result<Box<dyn ChangeScan>> {
        let runs = self.past.lineage(self.number)?.runs;
        let runs =
            runs.into_iter().map(|(run, store)| RunKeys::new(Seeker::new(run.clone()), store));
        Ok(Box::new(Scan {
            runs: runs.collect(),
            wanted: self.past.wanted(),
            start: start.to_vec(),
            end: end.map(<[u8]>::to_vec),
            reverse,
            has_begun: false,
        }))
    }

    fn pair(&self, PastChange { key, version, payload }: &PastChange) -> Result<(&[u8], &[u8])> {
        let value = self.value(key, *version, payload)?.unwrap_or_default();
        Ok((
            self.keys.get(key).unwrap_or_else(|| self.keys.insert(key.clone(), key.clone())),
            value,
        ))
    }

    fn nearest_key(&self, bound: Option<&[u8]>, reverse: bool) -> Option<Option<Vec<u8>>> {
        self.with_pages(|tree| tree.nearest_key((bound, reverse), |key| self.get_by_index(key)))
            .inspect_err(|error| _ = self.note_failure(error))
            .unwrap_or_default()
    }

    fn prove(&self, key: &[u8]) -> Result<CommitmentProof> {
        if self.tree.get().is_some() {
            return self.prove_by_replay(key);
        }
        let started = Instant::now();
        match self.with_pages(|tree| tree.prove(key, |key| self.get_by_index(key))) {
            Ok(Some(proof)) => {
                simulation::note("proof read from the pages");
                self.past.sources.queries.note(Answer::Proof, started.elapsed());
                Ok(proof)
            }
            Ok(None) => self.prove_by_replay(key),
            Err(error) => self.prove_after(&error, key),
        }
    }

    fn tree(&self) -> Result<Arc<Tree>> {
        if let Some(tree) = self.tree.get() {
            return Ok(tree.clone());
        }
        replay_store(&self.past, self.number, self.root.hash).or_else(|error| {
            let tree = self.load_without_index(error)?;
            Ok(self.tree.get_or_init(|| tree).clone())
        })
    }

    fn held_tree(&self) -> Result<&Tree> {
        if self.tree.get().is_none() {
            Need::Held.check_room(0, self.past.db())?;
        }
        let tree = self.tree()?;
        Ok(self.tree.get_or_init(|| tree))
    }

    fn recover(&self, error: Error) -> Result<&Tree> {
        let tree = self.tree.get().cloned().map_or_else(|| self.load_without_index(error), Ok)?;
        Ok(self.tree.get_or_init(|| tree))
    }
}
