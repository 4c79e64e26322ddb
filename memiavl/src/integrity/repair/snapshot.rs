//! Gets what can be had out of snapshots that may be damaged. It changes no file.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use snapshot_format::{
    Hash, Version,
    checksums::{FileSum, SnapshotExtras},
    envelope::Envelope,
    full::FullMetadata,
    incremental::{Header, LayerId, Manifest},
};

use super::layer::{FileRebuild, assume_id, needed_rebuilds, open_bare};
use crate::{
    Error, Result, Stage, disk,
    error::{InFile, IoContext, none_if_damaged, separate_damage},
    integrity::verify::SoundStacks,
    layer::{Layer, LayerStack},
    progress::Observer,
    snapshot::{Description, LayerCache, dir, full_tree, load_state, logged_time},
    state::{ChainParams, State, app_hash},
    tree::Tree,
};

/// A snapshot that loads.
pub(super) struct Salvaged {
    pub description: Description,
    pub state: State,
    /// What is wrong with its nodes or those of its bases. Later versions may not reach it.
    pub flaw: Option<String>,
    pub rebuilds: Vec<FileRebuild>,
    /// Directories that Go would take for stores.
    pub strays: Vec<PathBuf>,
}

pub(super) struct Salvager<'a> {
    db: &'a Path,
    chain: ChainParams,
    /// The version of log index 1, if anything tells.
    initial_version: Option<Version>,
    observer: &'a Observer,
    layers: HashMap<LayerId, Examined>,
    sound: SoundStacks,
}

#[derive(Clone)]
struct Examined {
    layer: Arc<Layer>,
    flaw: Option<String>,
    rebuilds: Vec<FileRebuild>,
}

impl Salvaged {
    /// Says so if the repair costs the time of its block.
    pub(super) fn lost_time(&self) -> Option<String> {
        self.rebuilds.iter().find_map(|rebuild| match rebuild {
            FileRebuild::Remove(path) => Some(format!(
                "{} is damaged and the log cannot replace it, so version {} loses its block time",
                path.display(),
                self.description.version
            )),
            _ => None,
        })
    }
}

/// Gives `description` the time of its block, and returns what its file then needs.
fn salvage_time(snapshot: &Path, description: &mut Description) -> Result<Option<FileRebuild>> {
    let stored = none_if_damaged(description.read_time(snapshot))?;
    description.time = logged_time(snapshot, description)?.or(stored.flatten());
    let is_gos = description.rules.is_none() && stored == Some(None);
    if is_gos || stored == Some(description.time) {
        return Ok(None);
    }
    let path = snapshot.join(dir::TIME);
    Ok(Some(match description.encode_time(snapshot)? {
        Some(bytes) => FileRebuild::Write(path, bytes),
        None => FileRebuild::Remove(path),
    }))
}

impl<'a> Salvager<'a> {
    pub(super) fn new(
        db: &'a Path,
        chain: ChainParams,
        initial_version: Option<Version>,
        observer: &'a Observer,
    ) -> Self {
        let (layers, sound) = Default::default();
        Self { db, chain, initial_version, observer, layers, sound }
    }

    /// Ask for the oldest first. `sealed` is the app hash that the log has for this version.
    pub(super) fn salvage(&mut self, version: Version, sealed: Option<Hash>) -> Result<Salvaged> {
        let snapshot = dir::path(self.db, version);
        let (mut description, mut rebuilds) = self.describe(&snapshot, version, sealed)?;
        description.check(&snapshot)?;
        rebuilds.extend(salvage_time(&snapshot, &mut description)?);

        let (mut cache, mut flaw) = (LayerCache::default(), None);
        for tree in &description.trees {
            for (position, id) in tree.layers.iter().enumerate() {
                let examined = self.examine(id, position == 0)?;
                cache.insert(examined.layer);
                rebuilds.extend(examined.rebuilds);
                flaw = flaw.or(examined.flaw);
            }
        }
        let state = load_state(&description, &snapshot, self.chain, &cache)?;
        if let Some(sealed) = sealed.filter(|&sealed| sealed != state.app_hash) {
            let detail = format!("its app hash is {}, and the log has {sealed}", state.app_hash);
            return Err(Error::corrupt(snapshot, detail));
        }
        for (manifest, tree) in description.trees.iter().zip(state.trees()) {
            if flaw.is_none() {
                flaw = self.flaw_of(tree, &manifest.layers, version);
            }
        }
        let strays = description.strays(&snapshot)?;
        Ok(Salvaged { description, state, flaw, rebuilds, strays })
    }

    /// The snapshot that every database starts with.
    pub(super) fn empty_snapshot(&self) -> Salvaged {
        let initial_version = self.initial_version.unwrap_or(0);
        let metadata = FullMetadata { version: 0, initial_version, stores: Vec::new() };
        let path = dir::path(self.db, 0).join(dir::METADATA);
        Salvaged {
            description: Description::full(0, initial_version, None, Vec::new()),
            state: State::new(0, ChainParams { initial_version, ..self.chain }, Vec::new()),
            flaw: None,
            rebuilds: vec![FileRebuild::Write(path, metadata.encode())],
            strays: Vec::new(),
        }
    }

    fn flaw_of(&mut self, tree: &Tree, ids: &[LayerId], version: Version) -> Option<String> {
        let advance = self.observer.counter(Stage::Verifying, tree.len());
        let checked = self.sound.check(tree, ids, version, self.chain.engine, &advance);
        checked.err().map(|fault| fault.error.to_string())
    }

    fn examine(&mut self, id: &LayerId, is_full: bool) -> Result<Examined> {
        if let Some(known) = self.layers.get(id) {
            return Ok(known.clone());
        }
        let path = dir::path(self.db, id.version).join(&id.store);
        if id.checksum != Hash::EMPTY {
            // Names what is missing. Only an empty store can be made from nothing.
            path.metadata().context("open", &path)?;
        }
        let mut layer = open_bare(path.clone(), id.version, &id.store, is_full)?;
        let mut flaw = layer
            .origin()
            .is_none_or(|origin| origin.id != *id)
            .then(|| Error::corrupt(path, "its files are not those that were written").to_string());
        assume_id(&mut layer, id);
        let layer = Arc::new(layer);
        if is_full && flaw.is_none() {
            let alone = Tree::mapped(LayerStack::of(layer.clone()), layer.full_root(), id.checksum);
            flaw = self.flaw_of(&alone, std::slice::from_ref(id), id.version);
        }
        let rebuilds = if flaw.is_none() { needed_rebuilds(&layer)? } else { Vec::new() };
        Ok(self.layers.entry(id.clone()).or_insert(Examined { layer, flaw, rebuilds }).clone())
    }

    fn describe(
        &self,
        snapshot: &Path,
        version: Version,
        sealed: Option<Hash>,
    ) -> Result<(Description, Vec<FileRebuild>)> {
        let path = snapshot.join(dir::METADATA);
        let stored = none_if_damaged(disk::read_small(&path))?.unwrap_or_default();
        let manifest = none_if_damaged(Manifest::decode(&stored).in_file(&path))?;
        let Some(manifest) = manifest.filter(|manifest| manifest.version == version) else {
            return self.describe_full(snapshot, version, &stored, sealed);
        };
        let (header, path) = (manifest.header(), snapshot.join(dir::HEADER));
        let found = none_if_damaged(disk::read_small(&path))?.unwrap_or_default();
        let rebuild = (Header::decode(&found).as_ref() != Ok(&header))
            .then(|| FileRebuild::Write(path, header.encode()));
        Ok((manifest.into(), Vec::from_iter(rebuild)))
    }

    fn describe_full(
        &self,
        snapshot: &Path,
        version: Version,
        stored: &[u8],
        sealed: Option<Hash>,
    ) -> Result<(Description, Vec<FileRebuild>)> {
        let (path, extras_path) = (snapshot.join(dir::METADATA), snapshot.join(dir::EXTRAS));
        let sum = none_if_damaged(disk::read_record::<SnapshotExtras>(&extras_path))?
            .map(|extras| extras.metadata)
            .filter(|_| version > 0);
        let listed = FullMetadata::decode(stored).ok().filter(|listed| listed.version == version);
        let metadata = match listed {
            Some(vouched) if sum == Some(FileSum::of(stored)) => vouched,
            listed => separate_damage(self.derive(snapshot, version, listed, sum, sealed))?
                .ok()
                .flatten()
                .ok_or_else(|| {
                    Error::corrupt(
                        &path,
                        "it cannot be rebuilt, because no other file confirms its content",
                    )
                })?,
        };

        let mut rebuilds = Vec::new();
        let is_right = FullMetadata::decode(stored).as_ref() == Ok(&metadata);
        let bytes = if is_right { stored.to_vec() } else { metadata.encode() };
        let rules = disk::exists(&extras_path)?.then_some(self.chain.rules);
        if let Some(rules) = rules {
            let extras = SnapshotExtras { metadata: FileSum::of(&bytes), rules };
            rebuilds
                .extend(FileRebuild::unless_there(extras_path, extras.encode().in_file(&path)?)?);
        }
        rebuilds.extend((!is_right).then_some(FileRebuild::Write(path, bytes)));
        let trees = metadata.stores.iter().map(|(name, root)| full_tree(version, name, *root, 0));
        Ok((Description::full(version, metadata.initial_version, rules, trees.collect()), rebuilds))
    }

    /// The metadata that the stores' directories give, if something else confirms it: a store
    /// whose directory is gone leaves no other trace.
    fn derive(
        &self,
        snapshot: &Path,
        version: Version,
        listed: Option<FullMetadata>,
        sum: Option<FileSum>,
        sealed: Option<Hash>,
    ) -> Result<Option<FullMetadata>> {
        let mut stores = Vec::new();
        for name in dir::subdirectories(snapshot)?.into_iter().filter(|_| version > 0) {
            let layer = open_bare(snapshot.join(&name), version, &name, true)?;
            stores.extend(layer.origin().map(|origin| (name, origin.id.checksum)));
        }
        let from =
            |initial_version| FullMetadata { version, initial_version, stores: stores.clone() };

        let guesses = self.initial_version.into_iter().chain([0, 1, version.saturating_add(1)]);
        let summed = guesses.map(from).find(|guess| Some(FileSum::of(&guess.encode())) == sum);
        let roots = stores.iter().map(|(name, root)| (name.as_str(), *root));
        let is_confirmed = version == 0
            || listed.as_ref().is_some_and(|listed| listed.stores == stores)
            || sealed == Some(app_hash(self.chain.engine.kernel, roots));
        let confirmed = self.initial_version.filter(|_| is_confirmed).map(|known| {
            // 0 and 1 say the same.
            let stated = listed.map(|listed| listed.initial_version);
            from(stated.filter(|stated| known.max(1) == (*stated).max(1)).unwrap_or(known))
        });
        Ok(summed.or(confirmed))
    }
}
