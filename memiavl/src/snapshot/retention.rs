//! Which snapshots, and which of their stores, are still needed.

use std::{collections::BTreeSet, path::Path};

use snapshot_format::{Version, archive::ArchiveRecord, incremental::LayerId};

use super::{
    SnapshotConfig,
    catalog::{Catalog, Entry},
    dir,
};
use crate::{Result, disk};

#[derive(Default)]
pub(crate) struct Retention {
    /// The log is needed from the version after this one.
    pub oldest_kept: Version,
    /// The same without the pins.
    pub oldest_by_settings: Version,
    /// Below this version, the drops leave an archive only its checkpoints and their bases.
    pub old_below: Version,
    /// Newest first, so that a base never goes before what stands on it.
    pub drops: Vec<Dropped>,
}

pub(crate) struct Dropped {
    pub version: Version,
    /// The stores that kept snapshots stand on. Without any, the directory goes.
    pub needed_stores: Vec<String>,
}

/// The oldest snapshot that the settings keep.
fn oldest_to_keep(catalog: &Catalog, config: &SnapshotConfig) -> Option<Version> {
    let versions = || catalog.usable().map(|snapshot| snapshot.version);
    let by_count = versions().rev().take((config.keep_recent as usize).saturating_add(1)).min()?;
    let oldest_wanted = versions().next_back()?.saturating_sub(config.keep_versions);
    let by_age = versions().rfind(|&version| version <= oldest_wanted).or(versions().next())?;
    Some(by_count.min(by_age))
}

impl Retention {
    pub(super) fn of(
        catalog: &Catalog,
        config: &SnapshotConfig,
        archive: Option<&ArchiveRecord>,
    ) -> Self {
        let Some(window) = oldest_to_keep(catalog, config) else { return Self::default() };
        let is_checkpoint =
            |version| archive.is_some_and(|it| it.checkpoints.binary_search(&version).is_ok());
        let is_kept_for_now = |version: &Version| {
            *version >= window || catalog.pins.iter().any(|(pinned, _)| pinned == version)
        };
        let is_kept = |version: &Version| is_kept_for_now(version) || is_checkpoint(*version);

        let source = catalog.unfinished.as_ref().and_then(|(_, source)| source.as_ref());
        let awaited = || source.into_iter().chain(catalog.unused_full());
        let mut needed = BTreeSet::from_iter(
            awaited().flat_map(|it| it.layers()).map(|layer| (layer.version, layer.store.as_str())),
        );
        // The next checkpoint is chosen by its distance from the last one, which so stays in view.
        let last_checkpoint = archive.and_then(|it| it.checkpoints.last()).copied().unwrap_or(0);
        let mut old_below =
            awaited().map(|it| it.oldest_base()).fold(last_checkpoint, Version::min);
        old_below =
            catalog.unfinished.iter().map(|&(version, _)| version).fold(old_below, Version::min);
        for (version, entry) in catalog.recent().filter(|(version, _)| is_kept(version)) {
            match entry {
                // An operator may yet mend an unusable one.
                Entry::Usable(kept) | Entry::Unusable(Some(kept), _) => {
                    needed.extend(kept.layers().map(|layer| (layer.version, layer.store.as_str())));
                    if is_kept_for_now(version) {
                        old_below = old_below.min(kept.oldest_base());
                    }
                }
                Entry::Unusable(None, _) | Entry::Unread => return Self::default(),
                Entry::Trimmed => {}
            }
        }

        let unkept = catalog.recent().rev().filter(|(version, _)| !is_kept(version));
        let drops = unkept.filter_map(|(&version, entry)| {
            let needed_stores: Vec<String> = (needed.range((version, "")..))
                .take_while(|(owner, _)| *owner == version)
                .map(|(_, store)| store.to_string())
                .collect();
            // A base that is needed with all its own bases stays a snapshot, at no cost.
            let is_needed = |layer: &LayerId| needed.contains(&(layer.version, &layer.store));
            let stays_whole = !needed_stores.is_empty()
                && matches!(entry, Entry::Usable(base) if base.layers().all(is_needed));
            (!stays_whole).then_some(Dropped { version, needed_stores })
        });
        Self {
            oldest_kept: catalog.pins.iter().map(|&(pinned, _)| pinned).fold(window, Version::min),
            oldest_by_settings: window,
            old_below,
            drops: drops.collect(),
        }
    }
}

impl Dropped {
    /// The store directories that go, if the snapshot's own stays.
    fn unneeded(&self, snapshot: &Path) -> Result<Vec<std::path::PathBuf>> {
        let names =
            disk::list(snapshot)?.into_iter().filter(|name| !self.needed_stores.contains(name));
        Ok(names.map(|name| snapshot.join(name)).filter(|path| path.is_dir()).collect())
    }

    /// The bytes that would go; `None` if all that may go is gone.
    pub(crate) fn bytes(&self, db: &Path) -> Result<Option<u64>> {
        let snapshot = dir::path(db, self.version);
        if self.needed_stores.is_empty() {
            return dir::bytes(&snapshot).map(Some);
        }
        let unneeded = self.unneeded(&snapshot)?;
        if unneeded.is_empty() && !disk::exists(&snapshot.join(dir::METADATA))? {
            return Ok(None);
        }
        unneeded.iter().map(|store| dir::bytes(store)).sum::<Result<_>>().map(Some)
    }

    pub(crate) fn carry_out(&self, db: &Path) -> Result<()> {
        let snapshot = dir::path(db, self.version);
        if !disk::exists(&snapshot)? {
            return dir::leave_if_forbidden(dir::remove_staged(&disk::temporary(&snapshot)));
        }
        if self.needed_stores.is_empty() {
            return dir::discard(&snapshot);
        }
        let (metadata, marker) = (snapshot.join(dir::METADATA), snapshot.join(dir::TRIMMED));
        if disk::exists(&metadata)? {
            disk::rename(&metadata, &marker)?;
        } else if !disk::exists(&marker)? {
            disk::Appender::create(&marker)?;
        }
        disk::sync_dir(&snapshot)?;
        self.unneeded(&snapshot)?.iter().try_for_each(|store| disk::remove_all(store))
    }
}
