//! Checks snapshots against their own bytes.

use std::{
    collections::HashSet,
    fmt,
    path::{Path, PathBuf},
};

use serde::{Serialize, Serializer};
use snapshot_format::{
    Hash, Version,
    checksums::{LayerChecksums, SnapshotExtras},
    incremental::{LayerId, TreeManifest},
};

use super::{Description, LayerCache, dir, load::siblings};
use crate::{
    Error, Stage, disk,
    error::optional,
    layer::{Layer, changed_files, file},
    lossy,
    progress::Observer,
    tree::{Engine, Fault, Tree, check_tree},
};

/// What [`verify`](crate::verify) found.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
#[must_use = "damage is in the report, not in an error"]
pub struct VerifyReport {
    /// The latest version, if it could be reached.
    pub version: Option<Version>,
    /// Its app hash.
    pub app_hash: Option<Hash>,
    /// All that is wrong.
    pub problems: Vec<Problem>,
    /// What is odd and loses nothing, such as a torn write or a missing index.
    pub warnings: Vec<String>,
    /// The first of the latest versions that rest on Go's log entries, which carry nothing to check.
    pub unverified_from: Option<Version>,
}

impl VerifyReport {
    /// Whether no problem was found.
    pub fn is_ok(&self) -> bool {
        self.problems.is_empty()
    }

    /// Compares the app hash with one that the caller trusts. A match confirms the versions that
    /// were unverified, and a mismatch is a problem.
    pub fn check_app_hash(&mut self, expected: Hash) {
        match self.app_hash {
            Some(actual) if actual == expected => self.unverified_from = None,
            Some(actual) => self
                .problems
                .push(Problem::new(format!("the app hash is {actual}, not {expected}"))),
            None => {}
        }
    }

    pub(crate) fn blank() -> Self {
        let (problems, warnings) = Default::default();
        Self { version: None, app_hash: None, problems, warnings, unverified_from: None }
    }
}

/// One thing that is wrong.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// The file or directory that it concerns.
    #[serde(serialize_with = "lossy::optional")]
    pub file: Option<PathBuf>,
    /// The store that it concerns.
    pub store: Option<String>,
    /// The key at which it is. Serialised as hex.
    #[serde(serialize_with = "as_hex")]
    pub key: Option<Vec<u8>>,
    /// What is wrong, with the file.
    pub message: String,
}

fn as_hex<S: Serializer>(key: &Option<Vec<u8>>, serializer: S) -> Result<S::Ok, S::Error> {
    key.as_ref().map(const_hex::encode).serialize(serializer)
}

impl Problem {
    pub(crate) fn new(message: String) -> Self {
        Self { file: None, store: None, key: None, message }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let file = match &error {
            Error::Io { path, .. }
            | Error::Corrupt { path, .. }
            | Error::NewerFormat { path, .. } => Some(path),
            Error::MissingBase { base, .. } | Error::WrongBase { base, .. } => Some(base),
            _ => None,
        };
        Self { file: file.cloned(), ..Self::new(error.to_string()) }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        match (&self.store, &self.key) {
            (Some(store), Some(key)) => {
                write!(f, " (store {store}, key {})", const_hex::encode(key))
            }
            (Some(store), None) => write!(f, " (store {store})"),
            _ => Ok(()),
        }
    }
}

/// Checks snapshots, oldest first, and each layer that they share only once.
pub(crate) struct SnapshotVerifier {
    pub report: VerifyReport,
    engine: Engine,
    observer: Observer,
    summed: HashSet<LayerId>,
    sound: SoundStacks,
}

/// Stacks of layers whose every node has been checked.
#[derive(Default)]
pub(super) struct SoundStacks(HashSet<Vec<LayerId>>);

impl SoundStacks {
    /// Checks the nodes of a tree in the snapshot of `version` that have not been checked before.
    pub(super) fn check(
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
        }
    }

    pub(crate) fn note(&mut self, problem: impl Into<Problem>) {
        let problem = problem.into();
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
        self.note(Problem { store: Some(store.to_owned()), key, ..error.into() });
    }

    pub(crate) fn check(&mut self, snapshot: &Path, description: &Description) {
        if let Err(error) = self.check_directory(snapshot, description) {
            self.note(error);
        }
        let mut trees = Vec::new();
        for manifest in &description.trees {
            match description.load_tree(snapshot, manifest, &LayerCache::default()) {
                Ok(tree) => trees.push((manifest, tree)),
                Err(error) => {
                    self.note_in(&manifest.name, error, None);
                    self.name_changed_files(snapshot, description.version, manifest);
                }
            }
        }
        let total = trees.iter().map(|(_, tree)| crate::Pairs { tree }.len()).sum();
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
        let sums = || unsummed.iter().flat_map(|layer| layer.check_sums()).collect::<Vec<_>>();
        let nodes = || self.sound.check(tree, ids, version, engine, advance);
        let (mut errors, checked) = engine.workers.join(sums, nodes);
        if let Err(fault) = checked {
            self.note_in(&manifest.name, fault.error, fault.key);
        }
        errors.extend(unsummed.iter().filter_map(|layer| self.check_sidecars(layer).err()));
        errors.into_iter().for_each(|error| self.note_in(&manifest.name, error, None));
    }

    /// Loading does without a damaged `checksums` or `index`, and says nothing.
    fn check_sidecars(&mut self, layer: &Layer) -> crate::Result<()> {
        let Some(origin) = layer.origin().filter(|_| layer.is_full()) else { return Ok(()) };
        let (checksums, index) = (origin.dir.join(file::CHECKSUMS), origin.dir.join(file::INDEX));
        let recorded = optional(disk::read_record::<LayerChecksums>(&checksums))?;
        match (recorded, disk::exists(&index)?) {
            (Some(_), _) if origin.checksums.is_none() => {
                Err(Error::corrupt(checksums, "it belongs to another tree"))
            }
            (Some(sums), true) if !layer.is_indexed() || dir::bytes(&index)? != sums.index.len => {
                Err(Error::corrupt(index, "it has the wrong length"))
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
