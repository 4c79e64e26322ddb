//! Finds snapshots by their version.
//!
//! Most snapshots of an archive are **old**: no recent one stands on them. A database reads their
//! metadata when it is asked for such a version, and once for its first prune.

use std::{collections::BTreeMap, ops::RangeInclusive, sync::Arc};

use snapshot_format::Version;

use super::{
    Description, HybridSnapshotManager, archive,
    catalog::{Catalog, Entry, is_old_below, read_old, scan},
    dir,
};
use crate::{Result, simulation};

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Oldest,
    Newest,
}

impl HybridSnapshotManager {
    pub(crate) fn rescan(&self) -> Result<()> {
        let current = || Description::read_in(self.dir(), dir::current(self.dir())?).ok();
        let skips_old = self.is_lazy() && archive::is_archive(self.dir());
        let mut old_below = skips_old.then(current).flatten().map_or(0, |it| it.oldest_base());
        let mut entries = scan(self.dir(), old_below)?;
        if !is_old_below(&entries, old_below) {
            (entries, old_below) = (scan(self.dir(), 0)?, 0);
        }
        self.catalog().replace_entries(entries, old_below);
        self.note_archive();
        Ok(())
    }

    /// Takes no snapshot for old until the next prune.
    pub(crate) fn read_all(&self) -> Result<()> {
        let standing = |catalog: &Catalog| (catalog.old_below, catalog.is_pruned);
        let before @ (1.., _) = standing(&self.catalog()) else { return Ok(()) };
        let (all, mut catalog) = (scan(self.dir(), 0)?, self.catalog());
        // Else the first prune has read them too, and has removed some that this scan has seen.
        if standing(&catalog) == before {
            catalog.take_in_old(all);
        }
        Ok(())
    }

    /// Reads the old ones anew, and checks them as it does the others.
    pub(super) fn all_entries(&self) -> Result<BTreeMap<Version, Entry>> {
        let mut copy = self.catalog().copy_of_entries();
        if copy.old_below > 0 {
            copy.take_in_old(scan(self.dir(), 0)?);
        }
        Ok(copy.entries)
    }

    fn find(
        &self,
        versions: RangeInclusive<Version>,
        end: End,
    ) -> Result<Option<Arc<Description>>> {
        loop {
            let catalog = self.catalog();
            let mut candidates = (catalog.entries.range(versions.clone()))
                .filter(|(_, entry)| matches!(entry, Entry::Usable(_) | Entry::Unread));
            let found = if end == End::Newest { candidates.next_back() } else { candidates.next() };
            let Some((&version, entry)) = found else { return Ok(None) };
            if let Some(usable) = entry.usable() {
                return Ok(Some(usable.clone()));
            }
            let initial_version = catalog.usable().next_back().map(|it| it.initial_version);
            drop(catalog);

            simulation::note("old snapshot read");
            let entry = read_old(self.dir(), version, initial_version)?;
            let usable = entry.usable().cloned();
            // Else another thread has changed the entry meanwhile, and the next round sees how.
            if self.catalog().remember_old(version, entry) && usable.is_some() {
                return Ok(usable);
            }
        }
    }

    /// The newest snapshot that can be opened and is not newer than `version`.
    pub(crate) fn try_newest_through(&self, version: Version) -> Result<Option<Arc<Description>>> {
        self.find(0..=version, End::Newest)
    }

    /// The oldest snapshot that can be opened and is not older than `version`.
    pub(crate) fn oldest_from(&self, version: Version) -> Result<Option<Arc<Description>>> {
        self.find(version..=Version::MAX, End::Oldest)
    }

    /// For a caller that can do without it.
    pub(crate) fn newest_through(&self, version: Version) -> Option<Arc<Description>> {
        self.try_newest_through(version).ok()?
    }

    /// The snapshot of `version`, if it can be opened.
    pub(crate) fn usable_at(&self, version: Version) -> Option<Arc<Description>> {
        self.find(version..=version, End::Newest).ok()?
    }

    /// Oldest first. A database's own manager leaves out the old ones.
    pub(crate) fn usable(&self) -> Vec<Arc<Description>> {
        self.catalog().usable().cloned().collect()
    }

    pub(crate) fn newest(&self) -> Option<Arc<Description>> {
        self.newest_through(Version::MAX)
    }
}
