//! The steps of one snapshot, from the sync of the log to its publication.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde::Serialize;
use snapshot_format::{Version, checkpoint::Checkpoint};

use super::{
    gate::{Gate, Passage},
    unfinished::{load_source, remove_scaffolding},
};
use crate::{
    Error, Progress, Result, simulation,
    snapshot::{
        Description, HybridSnapshotManager, LayerCache, SnapshotKind, SnapshotPlan, SnapshotWriter,
        dir, load_state,
    },
    state::State,
    telemetry,
};

/// A finished snapshot.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SnapshotReport {
    /// Its version.
    pub version: Version,
    /// Whether it is full or incremental.
    pub kind: SnapshotKind,
    /// The version of the base, if the snapshot is incremental.
    pub base_version: Option<Version>,
    /// How many nodes were written for it. Hard-linked stores are not counted.
    pub modified_nodes: u64,
    /// The size of the files in its directory.
    pub bytes: u64,
    /// Whether it was there already, so that nothing was written now.
    pub existed: bool,
}

/// What a job needs of the rest of the database.
pub(crate) trait JobHooks: Send {
    /// Called before the first file is written. Makes the log durable through the job's version.
    fn prepare(&self) -> Result<()>;
    /// Called once the snapshot is published.
    fn published(&self, version: Version, kind: SnapshotKind);
    fn failed(&self, version: Version, error: &Error, was_aside: bool);
}

/// What a job begins with.
pub(crate) struct JobWork {
    writer: SnapshotWriter,
    /// If `writer` only saves the source of a full snapshot: the plan of that, and the rollback count.
    then: Option<(SnapshotPlan, u64)>,
    /// If it runs beside a full snapshot.
    pub passage: Option<Passage>,
}

impl JobWork {
    pub(crate) fn plain(writer: SnapshotWriter) -> Self {
        Self { writer, then: None, passage: None }
    }

    /// A full snapshot that holds no memory after its first steps, and [can be resumed](Unfinished).
    pub(crate) fn long(
        manager: &HybridSnapshotManager,
        state: Arc<State>,
        [source, full]: [SnapshotPlan; 2],
        rollbacks: u64,
    ) -> Self {
        let writer = SnapshotWriter::of_source(manager.dir(), state, source);
        Self { writer, then: Some((full, rollbacks)), passage: None }
    }
}

pub(super) struct Running {
    work: JobWork,
    /// The budget that the source has taken.
    spent_before: u64,
    /// While it waits for its turn to be published.
    written: Option<Arc<Description>>,
    manager: HybridSnapshotManager,
    pub hooks: Box<dyn JobHooks>,
    started: Option<Instant>,
}

impl Running {
    pub(super) fn new(
        manager: &HybridSnapshotManager,
        work: JobWork,
        hooks: Box<dyn JobHooks>,
    ) -> Self {
        let manager = manager.clone();
        Self { work, spent_before: 0, written: None, manager, hooks, started: None }
    }

    pub(super) fn version(&self) -> Version {
        self.work.writer.state.version
    }

    /// Then it reads only files.
    pub(super) fn can_be_resumed(&self) -> bool {
        self.work.writer.can_be_resumed()
    }

    pub(super) fn progress(&self) -> Progress {
        let Progress { stage, done, total } = self.work.writer.progress();
        Progress { stage, done: self.spent_before + done, total: self.spent_before + total }
    }

    pub(super) fn step(
        &mut self,
        gate: &Gate,
        budget: u64,
        is_awaited: bool,
    ) -> Result<Option<(SnapshotReport, State)>> {
        if self.started.is_none() {
            self.started = Some(Instant::now());
            self.hooks.prepare()?;
        }
        if self.written.is_none() {
            self.written = self.work.writer.step(budget, is_awaited)?.map(Arc::new);
        }
        let Some(description) = self.written.clone() else { return Ok(None) };
        if let Some((plan, rollbacks)) = self.work.then.take() {
            self.copy_from(description, plan, rollbacks)?;
            return Ok(None);
        } else if !gate.ask_to_publish() {
            simulation::note("full snapshot waits for the one beside it");
            return Ok(None);
        }
        self.publish(description, gate.is_aside()).map(Some)
    }

    /// Begins the full snapshot, now that its source is written.
    fn copy_from(
        &mut self,
        source: Arc<Description>,
        plan: SnapshotPlan,
        rollbacks: u64,
    ) -> Result<()> {
        simulation::note("full snapshot copied from a source on disk");
        let (manager, db) = (&self.manager, self.manager.dir());
        let state = Arc::new(load_source(db, &source, &self.work.writer.state)?);
        manager.spare_unfinished(source.version, Some(source));
        (self.spent_before, self.written) = (self.progress().done, None);
        let writer = SnapshotWriter::new(db, state, plan, manager.config());
        self.work.writer = writer.resume_from(Checkpoint { rollbacks, ..Checkpoint::default() });
        Ok(())
    }

    fn publish(
        &mut self,
        description: Arc<Description>,
        is_aside: bool,
    ) -> Result<(SnapshotReport, State)> {
        let SnapshotWriter { state, staging, .. } = &self.work.writer;
        let is_current =
            !is_aside || self.manager.newest().is_none_or(|newest| newest.version < state.version);
        if is_current {
            // A snapshot of this version that is replaced may hold other files under the same names.
            self.manager.check_unpinned_from(state.version)?;
        }
        if self.work.writer.can_be_resumed() {
            remove_scaffolding(staging)?;
        }
        let cache = LayerCache::of(state).before(state.version);
        self.manager.publish(description.clone(), is_current)?;
        self.manager.release_unfinished(state.version);
        let saved = load_state(
            &description,
            &dir::path(self.manager.dir(), state.version),
            state.chain,
            &cache,
        )
        .inspect_err(|error| self.manager.mark_broken(&description, error))?;
        let report = report(&self.manager, &description)?;
        let SnapshotReport { version, kind, base_version, modified_nodes, bytes, .. } = report;
        let took = self.started.map_or(Duration::ZERO, |started| started.elapsed());
        tracing::info!(version, %kind, base_version, modified_nodes, bytes, ?took, "wrote a snapshot");
        telemetry::snapshot_written(kind.to_string(), took, bytes, modified_nodes);
        telemetry::chain_depth(saved.chain_depth());
        self.hooks.published(version, kind);
        Ok((report, saved))
    }

    pub(super) fn abandon(self) {
        let Self { work: JobWork { writer, passage: _held_to_the_end, .. }, manager, .. } = self;
        let (staging, version) = (writer.staging.clone(), writer.state.version);
        drop(writer);
        if let Err(error) = dir::remove_staged(&staging) {
            tracing::warn!(%error, "an unfinished snapshot stays on disk until the next open");
        }
        manager.release_unfinished(version);
    }
}

pub(super) fn report(
    manager: &HybridSnapshotManager,
    description: &Description,
) -> Result<SnapshotReport> {
    let info = manager.info(description)?;
    Ok(SnapshotReport {
        version: info.version,
        kind: info.kind,
        base_version: info.base_version,
        modified_nodes: description.trees.iter().map(|tree| tree.modified_nodes).sum(),
        bytes: info.bytes,
        existed: false,
    })
}
