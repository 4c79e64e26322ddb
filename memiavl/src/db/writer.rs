//! The one handle that changes a database: commits, snapshots and rollback.

use std::{
    path::Path,
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use snapshot_format::{Version, control::Control};

use super::{
    control::{read_control, write_control},
    create,
    folder::{Folder, make_room_for_snapshot},
    load::Loader,
    reader::{Branch, Timeline},
    recovery::{begin_rollback, lock_and_prepare, recover},
    snapshotter::Snapshotter,
};
use crate::{
    Commit, Error, Fork, HybridSnapshotManager, Options, Reader, Result, SnapshotKind,
    disk::WriterLock,
    snapshot::{JobHandle, LayerCache},
    state::{Chain, Rebase, State},
    task::Task,
    telemetry,
    tree::Tree,
    wal::{Log, LogWriter},
};

pub(super) struct Writer {
    reader: Reader,
    pub snapshotter: Snapshotter,
    folder: Folder,
    pub log: LogWriter,
    control: Control,
    has_committed: bool,
    /// Lets go of replaced layers. Unmapping takes long, most of all for a deleted file.
    unmapping: Option<Task<()>>,
    /// Last, so that it is released only once every thread above has ended.
    _lock: WriterLock,
}

impl Writer {
    pub(super) fn open(db: &Path, options: Options) -> Result<(Reader, Self)> {
        let lock = lock_and_prepare(db, &options)?;
        let mut control = read_control(db)?;
        let manager = HybridSnapshotManager::open(db, options.snapshot_settings(&control))?;
        let load = |until| {
            Loader {
                manager: &manager,
                control: &control,
                options: &options,
                cache: LayerCache::default(),
                may_write: true,
            }
            .load(until)
        };
        if let (Some(requested), Some(latest)) = (options.rollback_to, control.rollback_to)
            && requested > latest
        {
            return Err(Error::VersionUnavailable {
                requested,
                earliest: super::load::earliest_version(&manager)?,
                latest,
            });
        }
        let loaded = load(options.rollback_to.or(control.rollback_to))?;
        if let Some(version) = options.rollback_to {
            begin_rollback(db, &mut control, version)?;
        }
        let fallback = loaded.fallback_problem();
        let (mut state, log) = recover(&manager, &options, &mut control, loaded)?;
        if state.version == 0 {
            let stores =
                options.stores.iter().map(|name| (name.as_str().into(), Arc::new(Tree::empty())));
            state = State::new(0, state.chain, stores.collect());
        }

        let initial_version = options.initial_version.filter(|_| state.version == 0);
        let may_prune = options.says_what_to_keep(&control);
        let reader = Reader::new(options, manager, state, Branch::of(&control));
        reader.0.vitals.lock().fallback = fallback;
        reader.0.vitals.lock().durability = Some(log.durability.clone());
        let mut writer = Self {
            snapshotter: Snapshotter::new(reader.clone(), may_prune),
            reader: reader.clone(),
            folder: Folder::default(),
            log,
            control,
            has_committed: false,
            unmapping: None,
            _lock: lock,
        };
        initial_version.into_iter().try_for_each(|version| writer.set_initial_version(version))?;
        Ok((reader, writer))
    }

    fn db(&self) -> &Path {
        self.reader.0.manager.dir()
    }

    pub(super) fn set_initial_version(&mut self, version: Version) -> Result<()> {
        let state = self.reader.state();
        if state.version > 0 {
            return Err(Error::invalid_options(
                "the initial version can be set only before the first commit",
            ));
        }
        if version.max(1) == state.chain.first_version() {
            return Ok(());
        }
        self.poisoned_by_failure(|writer| {
            let initial_version = if version > 1 { version } else { 0 };
            create::set_initial_version(writer.db(), initial_version)?;
            writer.reader.0.manager.rescan()?;
            writer.log.restart_at(Log::new(writer.db(), initial_version));
            writer.publish(State::new(
                0,
                Chain { initial_version, ..state.chain },
                state.stores.clone(),
            ));
            Ok(())
        })
    }

    /// After a failed change to the files, only reopening tells what they hold.
    fn poisoned_by_failure<T>(&mut self, change: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.log.durability.check()?;
        change(self).inspect_err(|error| self.log.durability.fail(error))
    }

    pub(super) fn commit(&mut self, fork: Fork) -> Result<Commit> {
        let started = Instant::now();
        self.log.durability.check()?;
        let current = self.reader.state();
        let is_first = !self.has_committed;
        let mut state = fork.land(&current, |base, mut state, entry| {
            // A fork that was held across a graft must not bring the old layers back.
            Rebase::between(base, &current).graft(&mut state)?;
            if is_first {
                self.poisoned_by_failure(|writer| writer.remember_settings(state.chain))?;
            }
            self.log.append(state.version, state.app_hash, entry)?;
            Ok(state)
        })?;
        drop(current);

        // The block is committed. What follows is upkeep, and its failure does not undo that.
        let commit = Commit { version: state.version, app_hash: state.app_hash };
        if let Err(error) = self.tend(&mut state) {
            telemetry::error("fold", &error);
            self.log.durability.fail(&error);
        }
        let memory_bytes = state.memory_bytes();
        self.publish(state);
        if is_first {
            self.has_committed = true;
            self.snapshotter.may_prune.store(true, Ordering::Release);
            if self.snapshotter.saving().is_none() {
                // The last writer may have stopped between publishing and pruning.
                let _ = self.reader.prune();
            }
        }
        if let Err(error) = self.start_due_snapshot() {
            telemetry::error("snapshot", &error);
        }
        telemetry::committed(commit.version, started.elapsed(), memory_bytes);
        Ok(commit)
    }

    fn remember_settings(&mut self, chain: Chain) -> Result<()> {
        let snapshots = Some(self.reader.0.manager.config().to_stored());
        let control = Control { rules: Some(chain.rules), snapshots, ..self.control.clone() };
        if control != self.control {
            write_control(self.db(), &control)?;
            self.control = control;
        }
        Ok(())
    }

    fn tend(&mut self, state: &mut State) -> Result<()> {
        if let Some(snapshot) = self.snapshotter.collect(state.version, false) {
            self.folder.adopt(snapshot, state)?;
        }
        self.folder.tend(state, self.snapshotter.saving())
    }

    fn publish(&mut self, state: State) {
        let threads = state.chain.engine.threads;
        let old = self.reader.publish(state, Branch::of(&self.control));
        if threads && frees_much(&old, &self.reader.0.timeline.load()) {
            self.unmapping = Task::spawn("memiavl-unmap", move |_| {
                drop(old);
                Ok(())
            })
            .ok();
        }
    }

    pub(super) fn snapshot_due(&self) -> Option<SnapshotKind> {
        self.snapshotter
            .due(&self.reader.state())
            .filter(|_| !self.folder.is_moving_onto_snapshot())
    }

    fn start_due_snapshot(&mut self) -> Result<()> {
        let options = &self.reader.0.options;
        if options.background_snapshots && options.threads && self.snapshot_due().is_some() {
            self.start_snapshot(None)?;
            self.snapshotter.run_in_background()?;
        }
        Ok(())
    }

    pub(super) fn start_snapshot(&mut self, kind: Option<SnapshotKind>) -> Result<JobHandle> {
        self.log.durability.check()?;
        self.graft_finished_snapshot()?;
        if self.snapshotter.saving().is_none() {
            // The job's layers must stay as they are, and an earlier fold would replace them.
            self.folder.cancel();
            let mut state = State::clone(&self.reader.state());
            if make_room_for_snapshot(&mut state)? {
                self.publish(state);
            }
        }
        self.snapshotter.start(self.reader.state(), kind, &self.log.durability)
    }

    /// Moves the latest version onto a snapshot that has finished, without waiting for a commit.
    pub(super) fn graft_finished_snapshot(&mut self) -> Result<()> {
        let current = self.reader.state();
        let snapshot = self.snapshotter.collect(current.version, true);
        if snapshot.is_none() && !self.folder.is_moving_onto_snapshot() {
            return Ok(());
        }
        let mut state = State::clone(&current);
        drop(current);
        snapshot.into_iter().try_for_each(|snapshot| self.folder.adopt(snapshot, &mut state))?;
        self.folder.settle(&mut state)?;
        self.publish(state);
        Ok(())
    }

    pub(super) fn rollback(&mut self, version: Version) -> Result<()> {
        self.log.durability.check()?;
        let (reader, latest) = (self.reader.clone(), self.reader.state().version);
        let (manager, options) = (&reader.0.manager, &reader.0.options);
        if version == latest {
            return Ok(());
        }
        let earliest = super::load::earliest_version(manager)?;
        if !(earliest..latest).contains(&version) {
            return Err(Error::VersionUnavailable {
                requested: version,
                earliest: earliest.min(latest),
                latest,
            });
        }
        manager.check_unpinned_from(version + 1)?;
        // A job that finishes now would prune, so it must not until the target is loaded.
        let pin = manager.pin(version);
        self.snapshotter.job().iter().for_each(JobHandle::cancel);
        self.graft_finished_snapshot()?;
        let options = Options { warm_up: false, ..options.clone() };
        let cache = LayerCache::default();
        let loaded =
            Loader { manager, control: &self.control, options: &options, cache, may_write: true }
                .load(Some(version))?;
        drop(pin);

        self.folder.cancel();
        self.poisoned_by_failure(|writer| {
            writer.log.close()?;
            begin_rollback(manager.dir(), &mut writer.control, version)?;
            let (state, log) = recover(manager, &options, &mut writer.control, loaded)?;
            reader.0.vitals.lock().durability = Some(log.durability.clone());
            writer.log = log;
            writer.snapshotter.forget_failures();
            writer.publish(state);
            Ok(())
        })
    }

    pub(super) fn close(&mut self) -> Result<()> {
        self.snapshotter.cancel();
        self.folder.cancel();
        self.log.close()
    }
}

fn frees_much(old: &Timeline, new: &Timeline) -> bool {
    const MUCH: u64 = 16 << 20;
    old.oldest().trees().zip(new.oldest().trees()).any(|(old, new)| {
        let has_new_base = old.layers.first().is_some_and(|full| {
            full.origin().is_some()
                && new.layers.first().is_none_or(|kept| !Arc::ptr_eq(full, kept))
        });
        let is_folded = new.layers.len() < old.layers.len();
        has_new_base || (is_folded && old.bytes_from(0) > new.bytes_from(0) + MUCH)
    })
}
