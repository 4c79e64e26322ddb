//! An archive that goes on at a later version, because the blocks between cannot be had.

use std::path::{Path, PathBuf};

use snapshot_format::{Hash, Version, archive::ArchiveRecord};

use crate::{
    Error, Options, Result,
    db::{lock_and_prepare, recover_files},
    directory::Inventory,
    disk::{self, WriterLock},
    history::RunFolder,
    layer::{check_sums, link_into},
    snapshot::{Description, archive, dir},
    state::State,
};

pub(super) struct Gap {
    pub dir: PathBuf,
    /// The archive's latest version.
    pub before: State,
    _lock: WriterLock,
}

impl Gap {
    pub(super) fn begin(db: &Path, version: Version, options: &Options) -> Result<Self> {
        let lock = lock_and_prepare(db, &options.clone().create_if_missing(false))?;
        if archive::read_record(db)?.is_none() {
            let detail = format!("{} is no archive, so it cannot have a gap", db.display());
            return Err(Error::invalid_options(detail));
        }
        let before = recover_files(db, options)?;
        if !(1..version).contains(&before.version) {
            return Err(Error::invalid_options(format!(
                "{} is at version {}, so no gap can lead to version {version}",
                db.display(),
                before.version
            )));
        }
        Ok(Self { dir: db.to_owned(), before, _lock: lock })
    }

    /// Makes `target` a store of the snapshot of `version`, if the archive has its files already.
    pub(super) fn link_unchanged(
        &self,
        (name, root_hash): (&str, Hash),
        target: &Path,
        version: Version,
    ) -> Result<bool> {
        let stores = self.before.stores.iter().filter(|(own, _)| **own == *name);
        let lowest = stores.filter_map(|(_, tree)| tree.layers.first()).next();
        let found = lowest.and_then(|layer| Some((layer, layer.origin()?)));
        let Some((layer, origin)) = found.filter(|(layer, origin)| {
            layer.is_full()
                && origin.id.checksum == root_hash
                && check_sums(layer, self.before.cache_use()).is_empty()
        }) else {
            return Ok(false);
        };
        // The file system may have no hard links.
        match link_into(layer, origin, target, version) {
            Ok(()) => Ok(true),
            Err(_) => disk::remove_all(target).map(|()| false),
        }
    }

    /// Publishes the staged snapshot. Until `current` names it, neither it nor the loss counts.
    pub(super) fn finish(self, snapshot: &Description, options: &Options) -> Result<()> {
        let (db, latest, version) = (&self.dir, self.before.version, snapshot.version);
        let inventory = Inventory::read(db)?;
        let (mut lost, mut checkpoints) =
            (inventory.lost_blocks()?, inventory.checkpoints(latest)?);
        let first = lost.pop_if(|(_, last)| *last == latest).map_or(latest + 1, |(first, _)| first);
        lost.push((first, version));
        checkpoints.push(version);
        let interval = inventory.record()?.map(|record| record.checkpoint_interval);
        let record = ArchiveRecord { lost, ..archive::new_record(interval, checkpoints) };
        // A rollback leaves its runs for the next writer, who would keep those before the snapshot.
        RunFolder::both(db).iter().try_for_each(|runs| runs.remove(|run| run.last > latest))?;
        archive::write_record(db, &record)?;
        dir::publish(db, version)?;
        recover_files(db, options).map(drop)
    }
}
