//! Finds the roots of blocks that no writer has summarised, by replaying them one by one.

use std::sync::Arc;

use snapshot_format::Version;

use crate::{
    Error, HybridSnapshotManager, Options, Result,
    compaction::compact_now,
    directory::{Versions, read_control},
    history::{BlockSummary, Roots},
    load::{Loader, Replayed},
    progress::Observer,
    simulation::Threshold,
    snapshot::dir,
    wal::{Log, LogReader},
};

/// So many blocks before the wanted ones are replayed in one step, which closing waits for.
const SKIPPED_PER_STEP: Threshold<Version> = Threshold::new("blocks skipped in a step", 64, 3);

pub(super) struct Backfill {
    /// The blocks that are still to be summarised.
    pub left: Versions,
    replayed: Replayed,
    reader: LogReader,
    roots: Option<Arc<Roots>>,
}

impl Backfill {
    /// `snapshot` is before the blocks that are `left`.
    pub(super) fn begin(
        manager: &HybridSnapshotManager,
        options: &Options,
        snapshot: Version,
        left: Versions,
    ) -> Result<Self> {
        let db = manager.dir();
        let state = Loader::new(manager, &read_control(db)?, options).load_snapshot(snapshot)?;
        let reader = LogReader::after(&Log::new(db, state.chain.initial_version), snapshot)?;
        let replayed = Replayed::new(state).within(options.memory_budget);
        Ok(Self { left, replayed, reader, roots: None })
    }

    /// Gives the next block, unless the step has only come nearer to it. The last one has the
    /// version `left.last`.
    pub(super) fn step(&mut self, manager: &HybridSnapshotManager) -> Result<Option<BlockSummary>> {
        let state = &self.replayed.state;
        let next = state.chain.version_after(state.version)?;
        if next < self.left.first {
            let until = next.saturating_add(SKIPPED_PER_STEP.get() - 1).min(self.left.first - 1);
            return self.replay_to(until).map(|()| None);
        }
        let before = state.clone();
        self.replay_to(next)?;
        let state = &self.replayed.state;
        // Go's entries have no hash, so this may be the only check of them.
        if let Some(saved) = manager.usable_at(next).filter(|it| it.app_hash() != state.app_hash) {
            let detail = "replaying the log does not give its app hash; run `memiavl verify`";
            return Err(Error::corrupt(dir::path(manager.dir(), saved.version), detail));
        }
        let roots = self.roots.get_or_insert_with(|| Arc::new(Roots::of(&before)));
        let block = BlockSummary::new([&before, state], self.reader.last_place(), roots);
        block.pages.records()?;
        Ok(Some(block))
    }

    fn replay_to(&mut self, version: Version) -> Result<()> {
        let from = self.replayed.clone();
        self.replayed = from.replay(&mut self.reader, Some(version), &Observer::default())?;
        if self.replayed.state.version != version {
            let detail = format!("it ends before version {version}");
            return Err(Error::corrupt(self.reader.dir(), detail));
        }
        compact_now(&mut self.replayed.state)
    }
}
