//! The changes after which the writer loads its state from the files again.

use std::sync::Arc;

use snapshot_format::{
    Version,
    log::{ChangeSet, NewEntry},
};

use super::{Commit, Writer};
use crate::{
    Error, Options, Result,
    db::{
        archive,
        open::startup::{begin_rollback, recover},
        parts::Parts,
        upkeep::search_indexer::Indexer,
    },
    directory::{Inventory, write_control},
    disk,
    load::{Loaded, Loader},
    snapshot::{Description, dir},
};

impl Writer {
    pub(in crate::db) fn rollback(&mut self, version: Version) -> Result<()> {
        self.log.durability.check()?;
        let (parts, latest) = (self.parts.clone(), self.state().version);
        let manager = &parts.manager;
        if version == latest {
            return Ok(());
        }
        // It would remove files beside the rollback. Dropping the task waits for it.
        self.first_prune = None;
        let earliest = Inventory::new(manager, &self.control).earliest()?;
        if !(earliest..latest).contains(&version) {
            return Err(Error::VersionUnavailable {
                requested: version,
                earliest: earliest.min(latest),
                latest,
            });
        }
        let _no_new_pins = manager.refuse_pins_after(version)?;
        // A job that finishes now would prune, so it must not until the target is loaded.
        let pin = manager.pin(version);
        // The one aside goes first, because it would take its turn once the other has ended.
        let jobs = [self.snapshotter.job_aside(), self.snapshotter.job()];
        jobs.into_iter().flatten().for_each(|job| job.cancel());
        self.snapshotter.collect_aside(latest, true);
        self.snapshotter.discard_unfinished();
        self.rebase_onto_finished_snapshot()?;
        self.indexer = Indexer::default();
        self.keeper.stop();
        dir::settle_replacements(manager.dir())?;
        let mut loaded = self.load(version)?;
        loaded.check_rollback()?;
        drop(pin);

        self.compactor.cancel();
        self.keeper.flush();
        let _removal = parts.history.sources.begin_rollback(version, loaded.base);
        self.poisoned_by_failure(|writer| {
            writer.log.close()?;
            begin_rollback(manager.dir(), &mut writer.control, version)?;
            writer.go_on_from(loaded)
        })
    }

    fn load(&self, version: Version) -> Result<Loaded> {
        let options = Options { warm_up: false, ..self.parts.options.clone() };
        let loader = Loader::new(&self.parts.manager, &self.control, &options);
        Loader { may_write: true, ..loader }.load(Some(version))
    }

    /// The log must be closed.
    fn go_on_from(&mut self, loaded: Loaded) -> Result<()> {
        let Parts { manager, options, health, .. } = &*self.parts.clone();
        let (state, log) = recover(manager, options, &mut self.control, loaded)?;
        health.vitals().durability = Some(log.durability.clone());
        self.log = log;
        self.snapshotter.forget_failures();
        let version = state.version;
        self.publish(state);
        self.keeper.restart();
        archive::settle(manager, options, version)?;
        self.keeper.start();
        Ok(())
    }

    /// Makes a staged snapshot the first version. `entry` is its block, if that is to be logged.
    pub(in crate::db) fn commit_staged(
        &mut self,
        description: Description,
        entry: Option<&NewEntry<'_, impl ChangeSet + Sync>>,
    ) -> Result<Commit> {
        let (version, app_hash) = (description.version, description.app_hash());
        let chain = self.state().chain;
        self.keeper.stop();
        self.poisoned_by_failure(|writer| {
            writer.control = writer.settings_to_remember(chain);
            write_control(writer.db(), &writer.control)?;
            if let Some(entry) = entry {
                writer.log.append(version, entry, chain.engine.workers, || Ok((app_hash, ())))?;
            } else {
                // No entry confirms the snapshot, so it would not count while this names an older one.
                disk::remove_all(&writer.db().join(dir::CURRENT))?;
                disk::sync_dir(writer.db())?;
            }
            writer.log.close()?;
            writer.parts.manager.publish(Arc::new(description), true)?;
            writer.parts.manager.rescan()?;
            writer.go_on_from(writer.load(version)?)
        })?;
        Ok(Commit { version, app_hash })
    }
}
