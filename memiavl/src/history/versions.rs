//! Gives any version: from memory, through the history index, or else by a replay.

use std::{path::Path, sync::Arc, time::Instant};

use parking_lot::Mutex;
use snapshot_format::Version;

use super::{
    past::{Past, version::Unopened, whole::Request},
    timeline::{Latest, Timeline},
};
use crate::{
    Error, HybridSnapshotManager, Options, Result, View,
    directory::{Inventory, RollbackCount, retry_beside_writer},
    progress::Observer,
    simulation,
    state::{Committed, Published, State},
    telemetry::Answer,
};

pub(crate) struct History {
    pub timeline: Timeline,
    pub past: Past,
    is_read_only: bool,
    observer: Observer,
    /// The snapshots that there were when the sources last closed their files.
    known_snapshots: Mutex<Vec<Version>>,
}

impl History {
    pub(crate) fn new(
        options: &Options,
        past: Past,
        latest: Committed,
        rollbacks: RollbackCount,
    ) -> Self {
        past.sources.share_layers(&latest);
        Self {
            timeline: Timeline::new(latest, rollbacks, options.recent_versions),
            is_read_only: options.read_only,
            observer: options.observer.clone(),
            known_snapshots: Mutex::new(snapshot_versions(&past.sources.manager)),
            past,
        }
    }

    pub(crate) fn manager(&self) -> &HybridSnapshotManager {
        &self.past.sources.manager
    }

    pub(crate) fn dir(&self) -> &Path {
        self.manager().dir()
    }

    /// Makes `state` the latest, and returns the versions that no longer stay, oldest first.
    pub(crate) fn publish(
        &self,
        state: Arc<State>,
        rollbacks: RollbackCount,
    ) -> Vec<Arc<Published>> {
        let is_rolled_back = self.timeline.rollbacks() != rollbacks;
        let replaced = self.timeline.publish(state, rollbacks);
        if is_rolled_back {
            self.evict_removed();
        }
        replaced
    }

    pub(crate) fn earliest_version(&self) -> Result<Version> {
        Ok(self.earliest_on_disk()?.min(self.timeline.oldest().version))
    }

    pub(crate) fn earliest_on_disk(&self) -> Result<Version> {
        if self.is_read_only {
            self.manager().rescan()?;
            let is_same = *self.known_snapshots.lock() == snapshot_versions(self.manager());
            if is_same { self.evict_cached() } else { self.evict_removed() }
        }
        Inventory::of(self.manager())?.earliest()
    }

    /// Lets go of the versions that have been rolled back, or whose files have been pruned or
    /// replaced. A deleted file takes its disk space for as long as it is mapped.
    pub(crate) fn evict_removed(&self) {
        *self.known_snapshots.lock() = snapshot_versions(self.manager());
        self.past.sources.close_files();
        self.past.sources.share_layers(&self.timeline.latest());
        self.evict_cached();
    }

    fn evict_cached(&self) {
        let now = self.timeline.rollbacks();
        self.past.sources.evict_versions(|rollbacks| rollbacks != now);
    }

    pub(crate) fn view_at(&self, version: Version) -> Result<View> {
        let started = Instant::now();
        let (found, answer) = match self.timeline.find(version) {
            Ok(found) => (Ok(found), Answer::Memory),
            Err(latest) => match self.open(version, &latest) {
                Ok(found) if found.loaded().is_some() => (Ok(found), Answer::Replay),
                Ok(found) => (Ok(found), Answer::Index),
                failed => (failed, Answer::Failed),
            },
        };
        if version != self.timeline.latest().version {
            self.past.sources.queries.note(answer, started.elapsed());
        }
        Ok(View::new(self.timeline.views.register(found?)))
    }

    /// `latest` is from when the caller asked.
    fn open(&self, version: Version, latest: &Latest) -> Result<Arc<Published>> {
        let (Past { sources, protection }, head) = (&self.past, &latest.published);
        let removals = protection.removals();
        let opened = match (1..head.version).contains(&version) {
            true => self.past.open(version, |_| Ok(head.chain)),
            false => Err(Unopened::NotIndexed),
        };
        let is_same_history = || {
            protection.removals().since(removals).is_none()
                || RollbackCount::read(self.dir()).is_ok_and(|it| it == latest.rollbacks)
        };
        match opened {
            Ok((committed, _)) if is_same_history() => {
                simulation::note("old version read by the index");
                Ok(Published::new(committed))
            }
            // If the replay succeeds, the log and the snapshot are sound.
            Err(Unopened::Contradicted(runs)) => {
                self.replay(version, latest).inspect(|_| sources.index.distrust(&runs))
            }
            _ => self.replay(version, latest),
        }
    }

    fn replay(&self, version: Version, latest: &Latest) -> Result<Arc<Published>> {
        let (head, rollbacks) = (&latest.published, latest.rollbacks);
        let mapped = head.loaded().map(|state| &**state);
        let request =
            Request { version, chain: head.chain, rollbacks, mapped, observer: &self.observer };
        let loaded = retry_beside_writer(self.dir(), || {
            let (earliest, latest) = (self.earliest_version()?, head.version);
            match (earliest..=latest).contains(&version) {
                true => self.past.sources.load_whole(&request),
                false => Err(Error::VersionUnavailable { requested: version, earliest, latest }),
            }
        });
        // A rollback that ended during the load has not seen this version.
        if self.timeline.rollbacks() != rollbacks {
            self.evict_cached();
        }
        loaded
    }
}

/// A view may keep the sources, and has no use for whole versions.
impl Drop for History {
    fn drop(&mut self) {
        self.past.sources.evict_versions(|_| true);
    }
}

fn snapshot_versions(manager: &HybridSnapshotManager) -> Vec<Version> {
    manager.usable().iter().map(|snapshot| snapshot.version).collect()
}
