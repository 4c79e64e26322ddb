//! What is known of each snapshot directory of a database.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use snapshot_format::Version;

use super::{Description, LogOrigin, dir, schedule::OnDisk};
use crate::{Error, Result, disk, error::separate_damage};

/// Why a snapshot cannot be used.
#[derive(Debug, Clone)]
pub(crate) enum Flaw {
    InvalidMetadata(String),
    /// Its own files, or those of a base, are missing, do not load, or do not belong to the log.
    BrokenChain(String),
}

#[derive(Clone)]
pub(super) enum Entry {
    Usable(Arc<Description>),
    /// No version of its own: at most the stores that later snapshots stand on are of use.
    Trimmed,
    Unusable(Option<Arc<Description>>, Flaw),
}

impl Entry {
    pub(super) fn usable(&self) -> Option<&Arc<Description>> {
        match self {
            Self::Usable(description) => Some(description),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(super) struct Catalog {
    pub entries: BTreeMap<Version, Entry>,
    pub is_archive: bool,
    /// One for each pin.
    pub pins: Vec<(Version, PinKind)>,
    /// Set while a rollback is removing the snapshots after this version.
    pub last_pinnable: Option<Version>,
    /// The full snapshot that is being written, or may be resumed, and what it is copied from.
    pub unfinished: Option<(Version, Option<Arc<Description>>)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PinKind {
    /// The embedder's. Nothing may remove or replace the snapshot.
    Strict,
    /// Ours, while an old version is loaded. It only holds back pruning.
    WhileLoading,
}

impl Catalog {
    pub(super) fn usable(&self) -> impl DoubleEndedIterator<Item = &Arc<Description>> {
        self.entries.values().filter_map(Entry::usable)
    }

    pub(super) fn check_unpinned_from(&self, version: Version) -> Result<()> {
        let strict = self.pins.iter().filter(|(_, kind)| *kind == PinKind::Strict);
        let pinned = strict.map(|&(pinned, _)| pinned).filter(|&pinned| pinned >= version).min();
        pinned.map_or(Ok(()), |version| Err(Error::Pinned { version }))
    }

    /// The full snapshot that has ended after the newest snapshot began. The next one will stand on it.
    pub(super) fn unused_full(&self) -> Option<&Arc<Description>> {
        let last_used = self.usable().next_back()?.last_full_version;
        let mut later = self.usable().rev().take_while(|found| found.version > last_used);
        later.find(|found| found.base_version.is_none())
    }

    pub(super) fn on_disk(&self) -> OnDisk {
        let unused = self.unused_full();
        self.usable().next_back().map_or(OnDisk::default(), |newest| OnDisk {
            newest: newest.version,
            last_full: unused.unwrap_or(newest).last_full_version,
            has_unused_full: unused.is_some(),
            first_version: newest.initial_version,
        })
    }
}

pub(super) fn scan(db: &Path) -> Result<BTreeMap<Version, Entry>> {
    let mut present = std::collections::HashMap::new();
    let (mut entries, origin) = (BTreeMap::new(), LogOrigin::of(db));
    for version in dir::versions(db)? {
        let entry = match Description::read_in(db, version) {
            Err(error @ Error::NewerFormat { .. }) => return Err(error),
            Err(error) if error.is_shortage() => return Err(error),
            Err(Error::Trimmed { .. }) => Entry::Trimmed,
            Err(error) => Entry::Unusable(None, Flaw::InvalidMetadata(error.to_string())),
            Ok(description) => {
                let mut flaw =
                    separate_damage(origin.check(&dir::path(db, version), &description))?.err();
                for tree in &description.trees {
                    for layer in &tree.layers {
                        let base = || dir::path(db, layer.version).join(&layer.store);
                        // Snapshots of one chain name the same layers over and over.
                        if !*present
                            .entry((layer.version, layer.store.clone()))
                            .or_insert_with(|| disk::exists(&base()).unwrap_or(false))
                        {
                            flaw = Some(Error::MissingBase {
                                path: dir::path(db, version).join(&tree.name),
                                base: base(),
                            });
                        }
                    }
                }
                match flaw {
                    None => Entry::Usable(Arc::new(description)),
                    Some(error) => Entry::Unusable(
                        Some(Arc::new(description)),
                        Flaw::BrokenChain(error.to_string()),
                    ),
                }
            }
        };
        if matches!(&entry, Entry::Usable(found) if found.is_imported()) {
            entries.values_mut().for_each(|obsolete| *obsolete = Entry::Trimmed);
        }
        entries.insert(version, entry);
    }
    Ok(entries)
}
