//! The metadata of a snapshot of either kind.

use std::{
    path::{Path, PathBuf},
    time::SystemTime,
};

use snapshot_format::{
    Hash, Version,
    checksums::{FileSum, SnapshotExtras},
    envelope::{Envelope, MAX_LEN},
    full::FullMetadata,
    incremental::{Header, LayerId, Manifest, TreeKind, TreeManifest},
    settings::IavlRules,
};

use super::{SnapshotKind, dir};
use crate::{
    Error, Result, disk,
    error::{InFile, none_if_damaged, optional},
    layer::StackLimits,
    limits::within,
    sha::Kernel,
    state::{app_hash, check_store_names},
};

#[derive(Debug, Clone)]
pub(crate) struct Description {
    pub version: Version,
    /// `None` for a full snapshot.
    pub base_version: Option<Version>,
    /// Its own version, if it is full.
    pub last_full_version: Version,
    pub initial_version: Version,
    /// Go records none.
    pub rules: Option<IavlRules>,
    pub trees: Vec<TreeManifest>,
    /// That of its version's block.
    pub time: Option<SystemTime>,
}

/// A store that the snapshot of `version` holds in Go's format.
pub(crate) fn full_tree(
    version: Version,
    name: &str,
    root_hash: Hash,
    modified_nodes: u64,
) -> TreeManifest {
    let layers = vec![LayerId { version, store: name.to_owned(), checksum: root_hash }];
    TreeManifest {
        name: name.to_owned(),
        kind: TreeKind::Full,
        modified_nodes,
        root_hash,
        root: None,
        layers,
    }
}

impl From<Manifest> for Description {
    fn from(manifest: Manifest) -> Self {
        let Manifest { version, base_version, last_full_version, initial_version, rules, trees } =
            manifest;
        let (base_version, rules) = (Some(base_version), Some(rules));
        Self { version, base_version, last_full_version, initial_version, rules, trees, time: None }
    }
}

impl Description {
    pub(crate) fn full(
        version: Version,
        initial_version: Version,
        rules: Option<IavlRules>,
        trees: Vec<TreeManifest>,
    ) -> Self {
        Self {
            version,
            base_version: None,
            last_full_version: version,
            initial_version,
            rules,
            trees,
            time: None,
        }
    }

    pub(crate) fn kind(&self) -> SnapshotKind {
        if self.base_version.is_some() { SnapshotKind::Incremental } else { SnapshotKind::Full }
    }

    /// Whether it came by state sync, so that the log starts after it. Go imports into the
    /// directory of a new database, and leaves the snapshots from before that.
    pub(crate) fn is_imported(&self) -> bool {
        self.version > 0 && self.version.checked_add(1) == Some(self.initial_version)
    }

    pub(crate) fn app_hash(&self) -> Hash {
        self.app_hash_by(Kernel::Portable)
    }

    pub(crate) fn app_hash_by(&self, kernel: Kernel) -> Hash {
        app_hash(kernel, self.trees.iter().map(|tree| (tree.name.as_str(), tree.root_hash)))
    }

    /// The version of the oldest snapshot that it stands on.
    pub(super) fn oldest_base(&self) -> Version {
        self.layers().map(|layer| layer.version).fold(self.last_full_version, Version::min)
    }

    pub(crate) fn layers(&self) -> impl Iterator<Item = &LayerId> {
        self.trees.iter().flat_map(|tree| &tree.layers)
    }

    /// Reads the snapshot of `version` in a database.
    pub(crate) fn read_in(db: &Path, version: Version) -> Result<Self> {
        let snapshot = dir::path(db, version);
        let description = Self::read(&snapshot)?;
        if description.version != version {
            let detail = format!("it is the metadata of version {}", description.version);
            return Err(Error::corrupt(snapshot.join(dir::METADATA), detail));
        }
        Ok(description)
    }

    pub(crate) fn read(snapshot: &Path) -> Result<Self> {
        let path = snapshot.join(dir::METADATA);
        let bytes = match disk::read_small(&path) {
            Err(_) if snapshot.join(dir::TRIMMED).exists() => {
                return Err(Error::Trimmed { path: snapshot.to_owned() });
            }
            bytes => bytes?,
        };
        let description = match bytes.first() {
            Some(0) => Self::read_incremental(snapshot, Manifest::decode(&bytes).in_file(&path)?)?,
            _ => Self::read_full(snapshot, &bytes)?,
        };
        description.check(snapshot)?;
        // The file is optional; `verify` reports its damage.
        let time = none_if_damaged(description.read_time(snapshot))?.flatten();
        Ok(Self { time, ..description })
    }

    fn read_full(snapshot: &Path, bytes: &[u8]) -> Result<Self> {
        let path = snapshot.join(dir::METADATA);
        let extras = match disk::read_record::<SnapshotExtras>(&snapshot.join(dir::EXTRAS)) {
            // The file is optional; `verify` reports its damage.
            Err(Error::Corrupt { .. }) => None,
            other => optional(other)?,
        };
        // Go rewrites the metadata of version 0 when it is told the initial version.
        let FullMetadata { version, initial_version, stores } =
            FullMetadata::decode(bytes).in_file(&path)?;
        if version > 0
            && extras.as_ref().is_some_and(|extras| extras.metadata != FileSum::of(bytes))
        {
            return Err(Error::corrupt(
                path,
                format!("it does not match its checksum in {}", dir::EXTRAS),
            ));
        }
        let trees = stores.iter().map(|(name, root)| full_tree(version, name, *root, 0)).collect();
        let description =
            Self::full(version, initial_version, extras.map(|extras| extras.rules), trees);
        // Go's metadata has no checksum, and damage can take a whole store off its list.
        if description.rules.is_none()
            && let Some(stray) = description.strays(snapshot)?.pop()
        {
            return Err(Error::corrupt(path, format!("it does not list {}", stray.display())));
        }
        Ok(description)
    }

    fn read_incremental(snapshot: &Path, manifest: Manifest) -> Result<Self> {
        let path = snapshot.join(dir::HEADER);
        if Header::decode(&disk::read_small(&path)?).in_file(&path)? != manifest.header() {
            return Err(Error::corrupt(path, format!("it disagrees with {}", dir::METADATA)));
        }
        Ok(manifest.into())
    }

    /// The directories in the snapshot that are none of its stores.
    pub(crate) fn strays(&self, snapshot: &Path) -> Result<Vec<PathBuf>> {
        let is_stray = |name: &String| !self.trees.iter().any(|tree| tree.name == *name);
        let names = dir::subdirectories(snapshot)?.into_iter().filter(is_stray);
        Ok(names.map(|name| snapshot.join(name)).collect())
    }

    /// The names become paths, and the versions steer the log, so nothing is taken on trust.
    pub(crate) fn check(&self, snapshot: &Path) -> Result<()> {
        self.contradiction().map_err(|detail| Error::corrupt(snapshot.join(dir::METADATA), detail))
    }

    fn contradiction(&self) -> Result<(), String> {
        let names = self.trees.iter().map(|tree| tree.name.as_str());
        check_store_names(names).map_err(|error| error.to_string())?;
        if self.version == 0 && !self.trees.is_empty() {
            return Err("it has stores before the first version".into());
        }
        if self.version > 0 && self.initial_version.saturating_sub(1) > self.version {
            return Err("its initial version is later than its next one".into());
        }
        if self
            .base_version
            .is_some_and(|base| base >= self.version || self.last_full_version > base)
        {
            return Err("its base is not older than itself".into());
        }
        for tree in &self.trees {
            for layer in &tree.layers {
                check_store_names([layer.store.as_str()]).map_err(|error| error.to_string())?;
            }
            let versions = || tree.layers.iter().map(|layer| layer.version);
            let in_order = versions().is_sorted_by(|a, b| a < b)
                && versions().all(|version| version <= self.version);
            if !in_order || !(1..=StackLimits::DEFAULT.on_disk).contains(&tree.layers.len()) {
                return Err(format!("store {:?} has an impossible chain of layers", tree.name));
            }
        }
        Ok(())
    }

    /// Writes the metadata files, and syncs them and the directory.
    pub(crate) fn write(&self, snapshot: &Path) -> Result<()> {
        let path = snapshot.join(dir::METADATA);
        let Self { version, last_full_version, initial_version, .. } = *self;
        let rules = self.rules.unwrap_or_default();
        // An earlier attempt in this directory may have left one.
        let time_path = snapshot.join(dir::TIME);
        if disk::exists(&time_path)? {
            disk::remove_all(&time_path)?;
        }
        if let Some(bytes) = self.encode_time(snapshot)? {
            disk::write_new(&time_path, &bytes)?;
        }
        if let Some(base_version) = self.base_version {
            let manifest = Manifest {
                version,
                base_version,
                last_full_version,
                initial_version,
                rules,
                trees: self.trees.clone(),
            };
            disk::write_new(&snapshot.join(dir::HEADER), &manifest.header().encode())?;
            disk::write_new(&path, &manifest.encode().in_file(&path)?)?;
        } else {
            let stores =
                self.trees.iter().map(|tree| (tree.name.clone(), tree.root_hash)).collect();
            let bytes = FullMetadata { version, initial_version, stores }.encode();
            within("the size of a snapshot's metadata", bytes.len() as u64, MAX_LEN as u64)?;
            disk::write_new(&path, &bytes)?;
            if self.rules.is_some() {
                let extras = SnapshotExtras { metadata: FileSum::of(&bytes), rules };
                disk::write_new(&snapshot.join(dir::EXTRAS), &extras.encode().in_file(&path)?)?;
            }
        }
        disk::sync_dir(snapshot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn metadata_that_could_not_be_read_is_not_written() {
        let write = |name_len| {
            let tree = full_tree(1, &"a".repeat(name_len), Hash::EMPTY, 0);
            let dir = tempfile::tempdir().unwrap();
            Description::full(1, 0, None, vec![tree]).write(dir.path())?;
            disk::read_small(&dir.path().join(dir::METADATA)).map(|bytes| bytes.len())
        };
        let longest = MAX_LEN - (write(MAX_LEN / 2).unwrap() - MAX_LEN / 2);
        assert_eq!(write(longest).unwrap(), MAX_LEN);
        assert!(matches!(write(longest + 1), Err(Error::Limit { .. })));
    }
}
