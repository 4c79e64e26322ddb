//! What is known of each snapshot directory of a database.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    ops::RangeInclusive,
    path::Path,
    sync::Arc,
};

use snapshot_format::{Version, incremental::LayerId};

use super::{
    Description, LogOrigin, dir,
    schedule::{LastCheckpoint, OnDisk},
};
use crate::{Error, Result, disk, error::separate_damage, simulation::Threshold};

/// The metadata of so many old snapshots stays in memory.
const MAX_READ_OLD: Threshold<usize> = Threshold::new("old snapshots in memory", 128, 2);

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
    /// Only an old one can be so.
    Unread,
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
    /// The entries below this version are [old](super::lookup).
    pub old_below: Version,
    /// Whether a prune has seen those, and left only what stays for good.
    pub is_pruned: bool,
    /// Those of them that have been read, the first one first.
    read_old: VecDeque<Version>,
    /// What the last prune of an archive has found.
    pub last_checkpoint: Option<LastCheckpoint>,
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
    pub(super) fn recent(&self) -> impl DoubleEndedIterator<Item = (&Version, &Entry)> {
        self.entries.range(self.old_below..)
    }

    /// Without the old ones.
    pub(super) fn usable(&self) -> impl DoubleEndedIterator<Item = &Arc<Description>> {
        self.recent().filter_map(|(_, entry)| entry.usable())
    }

    pub(super) fn replace_entries(
        &mut self,
        entries: BTreeMap<Version, Entry>,
        old_below: Version,
    ) {
        (self.entries, self.old_below, self.is_pruned) = (entries, old_below, false);
        self.read_old.clear();
    }

    pub(super) fn copy_of_entries(&self) -> Self {
        Self { entries: self.entries.clone(), old_below: self.old_below, ..Self::default() }
    }

    /// Replaces the old entries by those of `scanned`. The others may have changed since the scan.
    pub(super) fn take_in_old(&mut self, mut scanned: BTreeMap<Version, Entry>) {
        scanned.split_off(&self.old_below);
        scanned.append(&mut self.entries.split_off(&self.old_below));
        self.replace_entries(scanned, 0);
    }

    /// Returns whether the entry was still unread.
    pub(super) fn remember_old(&mut self, version: Version, entry: Entry) -> bool {
        let Some(slot @ Entry::Unread) = self.entries.get_mut(&version) else { return false };
        if entry.usable().is_some() {
            self.read_old.push_back(version);
        }
        *slot = entry;
        let is_full = self.read_old.len() > MAX_READ_OLD.get();
        if let Some(oldest) = self.read_old.pop_front_if(|_| is_full) {
            self.forget(oldest..=oldest);
        }
        true
    }

    pub(super) fn note_prune(&mut self, old_below: Version) {
        if old_below > self.old_below {
            self.forget(self.old_below..=old_below - 1);
            (self.old_below, self.is_pruned) = (old_below, true);
        }
    }

    fn forget(&mut self, versions: RangeInclusive<Version>) {
        let usable = self.entries.range_mut(versions).filter(|(_, entry)| entry.usable().is_some());
        usable.for_each(|(_, entry)| *entry = Entry::Unread);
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

/// Reads the snapshots from the version `old_below` on, and lists the others.
pub(super) fn scan(db: &Path, old_below: Version) -> Result<BTreeMap<Version, Entry>> {
    let mut present = HashMap::new();
    let (mut entries, origin) = (BTreeMap::new(), LogOrigin::of(db));
    for version in dir::versions(db)? {
        // An import makes all before it obsolete.
        if version < old_below && version.checked_add(1) != origin.first_version() {
            entries.insert(version, Entry::Unread);
            continue;
        }
        let entry = read_entry(db, version, |description| {
            let contradiction =
                separate_damage(origin.check(&dir::path(db, version), description))?;
            Ok(missing_base(db, description, &mut present).or(contradiction.err()))
        })?;
        if matches!(&entry, Entry::Usable(found) if found.is_imported()) {
            entries.values_mut().for_each(|obsolete| *obsolete = Entry::Trimmed);
        }
        entries.insert(version, entry);
    }
    Ok(entries)
}

/// A missing base shows only when a store is loaded. `initial_version` is the newest snapshot's.
pub(super) fn read_old(
    db: &Path,
    version: Version,
    initial_version: Option<Version>,
) -> Result<Entry> {
    read_entry(db, version, |description| {
        if Some(description.initial_version) == initial_version {
            return Ok(None);
        }
        Ok(separate_damage(LogOrigin::of(db).check(&dir::path(db, version), description))?.err())
    })
}

fn read_entry(
    db: &Path,
    version: Version,
    find_flaw: impl FnOnce(&Description) -> Result<Option<Error>>,
) -> Result<Entry> {
    let entry = match Description::read_in(db, version) {
        Err(error @ Error::NewerFormat { .. }) => return Err(error),
        Err(error) if error.is_shortage() => return Err(error),
        Err(Error::Trimmed { .. }) => Entry::Trimmed,
        Err(error) => Entry::Unusable(None, Flaw::InvalidMetadata(error.to_string())),
        Ok(description) => match find_flaw(&description)? {
            None => Entry::Usable(Arc::new(description)),
            Some(flaw) => {
                Entry::Unusable(Some(Arc::new(description)), Flaw::BrokenChain(flaw.to_string()))
            }
        },
    };
    // A prune takes a snapshot before its bases, so it may explain the flaw.
    let is_pruned = matches!(entry, Entry::Unusable(..))
        && (dir::path(db, version)
            .symlink_metadata()
            .is_err_and(|it| it.kind() == std::io::ErrorKind::NotFound)
            || dir::is_trimmed(db, version));
    Ok(if is_pruned { Entry::Trimmed } else { entry })
}

/// `present` has the answers so far, because snapshots of one chain name the same layers.
fn missing_base(
    db: &Path,
    description: &Description,
    present: &mut HashMap<(Version, String), bool>,
) -> Option<Error> {
    let mut layers =
        description.trees.iter().flat_map(|tree| tree.layers.iter().map(move |it| (tree, it)));
    let base = |layer: &LayerId| dir::path(db, layer.version).join(&layer.store);
    let (tree, layer) = layers.rfind(|(_, layer)| {
        let known = present.entry((layer.version, layer.store.clone()));
        !*known.or_insert_with(|| disk::exists(&base(layer)).unwrap_or(false))
    })?;
    let path = dir::path(db, description.version).join(&tree.name);
    Some(Error::MissingBase { path, base: base(layer) })
}

/// Whether the newest snapshot needs nothing below `old_below`. After a rollback it may.
pub(super) fn is_old_below(entries: &BTreeMap<Version, Entry>, old_below: Version) -> bool {
    let newest = entries.range(old_below..).rev().find_map(|(_, entry)| entry.usable());
    old_below == 0 || newest.is_some_and(|newest| newest.oldest_base() >= old_below)
}
