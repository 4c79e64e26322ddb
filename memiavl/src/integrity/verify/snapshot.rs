//! Checks snapshots against their own bytes.

use std::{collections::HashSet, path::Path};

use snapshot_format::{
    Version,
    checksums::{LayerChecksums, SnapshotExtras},
    incremental::{LayerId, TreeManifest},
};

use super::{
    Problem, VerifyReport,
    tree::{Fault, check_tree},
};
use crate::{
    Error, Stage, disk,
    error::optional,
    layer::{Layer, MISMATCH, branch_file, check_sums, file, sum_of_file},
    memory::CacheUse,
    progress::Observer,
    snapshot::{Description, LayerCache, check_against_log, dir, load_tree, logged_time, siblings},
    tree::{Engine, Tree},
};

/// Checks snapshots, oldest first, and each layer that they share only once.
pub(crate) struct SnapshotVerifier {
    pub report: VerifyReport,
    engine: Engine,
    observer: Observer,
    summed: HashSet<LayerId>,
    sound: SoundStacks,
    /// A lack of memory or descriptors. Then the report is incomplete.
    shortage: Option<Error>,
}

/// Stacks of layers whose every node has been checked.
#[derive(Default)]
pub(crate) struct SoundStacks(HashSet<Vec<LayerId>>);

impl SoundStacks {
    /// Checks the nodes of a tree in the snapshot of `version` that have not been checked before.
    pub(crate) fn check(
        &mut self,
        tree: &Tree,
        ids: &[LayerId],
        version: Version,
        engine: Engine,
        advance: &(dyn Fn(u64) + Sync),
    ) -> Result<(), Box<Fault>> {
        let from = (1..=ids.len()).rev().find(|&depth| self.0.contains(&ids[..depth]));
        check_tree(tree, from.unwrap_or(0), version, engine, advance)?;
        // The root that a layer was written from reaches all of its nodes.
        if ids.last().is_some_and(|top| top.version == version) {
            self.0.insert(ids.to_vec());
        }
        Ok(())
    }
}

impl SnapshotVerifier {
    pub(crate) fn new(engine: Engine, observer: Observer) -> Self {
        Self {
            report: VerifyReport::blank(),
            engine,
            observer,
            summed: HashSet::new(),
            sound: SoundStacks::default(),
            shortage: None,
        }
    }

    pub(crate) fn finish(self) -> crate::Result<VerifyReport> {
        self.shortage.map_or(Ok(self.report), Err)
    }

    pub(crate) fn note(&mut self, error: Error) {
        self.note_at(None, None, error);
    }

    fn note_at(&mut self, store: Option<&str>, key: Option<Vec<u8>>, error: Error) {
        if error.is_shortage() {
            self.shortage = Some(error);
            return;
        }
        let problem = Problem { store: store.map(str::to_owned), key, ..error.into() };
        if !self.report.problems.contains(&problem) {
            self.report.problems.push(problem);
        }
    }

    /// Drops the problems past the first `count`. The layers that they concern are checked anew.
    pub(crate) fn forget_problems_after(&mut self, count: usize) {
        if self.report.problems.len() > count {
            self.report.problems.truncate(count);
            self.summed.clear();
        }
    }

    fn note_in(&mut self, store: &str, error: Error, key: Option<Vec<u8>>) {
        self.note_at(Some(store), key, error);
    }

    pub(crate) fn check(&mut self, snapshot: &Path, description: &Description) {
        if let Err(error) = self.check_directory(snapshot, description) {
            self.note(error);
        }
        if let Err(error) = check_against_log(snapshot, description) {
            self.note(error);
        }
        if let Err(error) = self.check_time(snapshot, description) {
            self.note(error);
        }
        let mut trees = Vec::new();
        for manifest in &description.trees {
            match load_tree(description, snapshot, manifest, &LayerCache::default()) {
                Ok(tree) => trees.push((manifest, tree)),
                Err(error) => {
                    self.note_in(&manifest.name, error, None);
                    self.name_changed_files(snapshot, description.version, manifest);
                }
            }
        }
        let total = trees.iter().map(|(_, tree)| tree.len()).sum();
        let advance = self.observer.counter(Stage::Verifying, total);
        for (manifest, tree) in &trees {
            self.check_store(description.version, manifest, tree, &advance);
        }
    }

    /// Loading tells only that files do not fit together, and not which of them has changed.
    fn name_changed_files(&mut self, snapshot: &Path, version: Version, manifest: &TreeManifest) {
        for (position, id) in manifest.layers.iter().enumerate() {
            let owner = match siblings(snapshot) {
                Ok(db) if id.version != version => dir::path(&db, id.version),
                _ => snapshot.to_owned(),
            };
            if self.summed.insert(id.clone()) {
                for error in changed_files(&owner.join(&id.store), position == 0) {
                    self.note_in(&manifest.name, error, None);
                }
            }
        }
    }

    fn check_directory(&mut self, snapshot: &Path, description: &Description) -> crate::Result<()> {
        // Go would take one for a store.
        for stray in description.strays(snapshot)? {
            self.note(Error::corrupt(stray, format!("{} lists no such store", dir::METADATA)));
        }
        optional(disk::read_record::<SnapshotExtras>(&snapshot.join(dir::EXTRAS))).map(drop)
    }

    fn check_time(&mut self, snapshot: &Path, description: &Description) -> crate::Result<()> {
        let path = snapshot.join(dir::TIME);
        match (description.read_time(snapshot)?, logged_time(snapshot, description)?) {
            (Some(own), Some(logged)) if own != logged => {
                return Err(Error::corrupt(path, "the log has another time for its block"));
            }
            // Go writes none, and a prune may just have taken the snapshot.
            (None, Some(_))
                if description.rules.is_some() && snapshot.join(dir::METADATA).exists() =>
            {
                let path = path.display();
                self.report
                    .warnings
                    .push(format!("{path} is missing; `memiavl repair` rebuilds it"));
            }
            _ => {}
        }
        Ok(())
    }

    fn check_store(
        &mut self,
        version: Version,
        manifest: &TreeManifest,
        tree: &Tree,
        advance: &(dyn Fn(u64) + Sync),
    ) {
        let ids = &manifest.layers;
        let unsummed: Vec<&Layer> = (tree.layers.iter().zip(ids))
            .filter(|(_, id)| self.summed.insert((*id).clone()))
            .map(|(layer, _)| &**layer)
            .collect();
        let engine = self.engine;
        let cache = CacheUse::for_state_of(tree.mapped_bytes());
        let sums = || Vec::from_iter(unsummed.iter().flat_map(|layer| check_sums(layer, cache)));
        let nodes = || self.sound.check(tree, ids, version, engine, advance);
        let (mut errors, checked) = engine.workers.join(sums, nodes);
        if let Err(fault) = checked {
            self.note_in(&manifest.name, fault.error, fault.key);
        }
        errors.extend(
            unsummed.iter().filter_map(|layer| self.check_index_and_checksums(layer).err()),
        );
        errors.into_iter().for_each(|error| self.note_in(&manifest.name, error, None));
    }

    /// Loading does without a damaged `checksums`, `index` or `top`, and says nothing.
    fn check_index_and_checksums(&mut self, layer: &Layer) -> crate::Result<()> {
        let Some(origin) = layer.origin().filter(|_| layer.is_full()) else { return Ok(()) };
        let (checksums, index) = (origin.dir.join(file::CHECKSUMS), origin.dir.join(file::INDEX));
        let recorded = optional(disk::read_record::<LayerChecksums>(&checksums))?;
        let top = origin.dir.join(file::TOP);
        match (recorded, disk::exists(&index)?) {
            (Some(_), _) if origin.checksums.is_none() => {
                Err(Error::corrupt(checksums, "it belongs to another tree"))
            }
            (Some(sums), true) if !layer.is_indexed() || dir::bytes(&index)? != sums.index.len => {
                Err(Error::corrupt(index, "it has the wrong length"))
            }
            (Some(_), true) if !layer.has_top() && disk::exists(&top)? => {
                Err(Error::corrupt(top, "it is cut short, or does not end with the store's root"))
            }
            (Some(_), true) | (None, false) => Ok(()),
            (recorded, _) => {
                let missing = if recorded.is_some() { index } else { checksums };
                self.report.warnings.push(format!(
                    "{} is missing; a writer rebuilds it when it needs it",
                    missing.display()
                ));
                Ok(())
            }
        }
    }
}

/// An error for each file in `dir` that fails its checksum, where the layer does not even open.
fn changed_files(dir: &Path, is_full: bool) -> Vec<Error> {
    let Ok(sums) = disk::read_record::<LayerChecksums>(&dir.join(file::CHECKSUMS)) else {
        return Vec::new();
    };
    let files =
        [(branch_file(is_full), sums.branches), (file::LEAVES, sums.leaves), (file::KVS, sums.kvs)];
    let changed = files
        .map(|(name, sum)| (dir.join(name), sum))
        .into_iter()
        .filter(|(path, sum)| sum_of_file(path).is_ok_and(|found| found != *sum));
    changed.map(|(path, _)| Error::corrupt(path, MISMATCH)).collect()
}
