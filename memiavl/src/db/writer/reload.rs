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
    },
    directory::{Inventory, RollbackCount, write_control},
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
        // It would remove files beside the rollback.
        self.upkeep.await_prune();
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
        self.upkeep.cancel()?;
        dir::settle_replacements(manager.dir())?;
        let mut loaded = self.load(version)?;
        loaded.check_rollback()?;
        drop(pin);

        self.upkeep.flush_history();
        let _removal = parts.history.past.protection.begin_rollback(version, loaded.base);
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
        let Parts { manager, options, .. } = &*self.parts;
        let (state, log) = recover(manager, options, &mut self.control, loaded)?;
        let version = state.version;
        self.log = log;
        self.upkeep.go_on_from(state, RollbackCount::of(&self.control), &self.log.durability);
        archive::settle(manager, options, version)?;
        self.upkeep.start_history();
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
        self.upkeep.pause();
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
        self.has_committed = true;
        Ok(Commit { version, app_hash })
    }
}
