//! Gives every retained block a run: the new ones from their queue, and the others by a replay.

use std::sync::Arc;

use snapshot_format::Version;

use super::{Chores, backfill::Backfill, run_files::RunFiles};
use crate::{
    Error, Options, Result,
    db::archive::indexed_versions,
    directory::{Inventory, Versions},
    history::BlockSummary,
    progress::Observer,
    simulation::{self, Threshold},
    task::{Stop, unwinding_as_error},
};

/// The blocks that wait go into a run once their entries are so large, or they are so many.
const BATCH_BYTES: Threshold<u64> = Threshold::new("bytes of a new run", 8 << 20, 1500);
const BATCH_BLOCKS: Threshold<usize> = Threshold::new("blocks of a new run", 1024, 5);

pub(super) fn is_batch_full((blocks, bytes): (usize, u64)) -> bool {
    blocks >= BATCH_BLOCKS.get() || bytes >= BATCH_BYTES.get()
}

/// Whether a step indexes the waiting blocks however few they are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pace {
    Batched,
    Prompt,
}

pub(super) struct Coverage {
    pub files: RunFiles,
    chores: Arc<Chores>,
    options: Options,
    /// What the index lacks, oldest first.
    gaps: Vec<Versions>,
    /// With the blocks that it has replayed and that have no run yet.
    backfill: Option<(Backfill, Vec<BlockSummary>)>,
    /// After a failure, nothing is tried until the next survey.
    has_failed: bool,
    /// Blocks that could not be replayed. They are tried again when the database is next opened.
    unreadable: Vec<Versions>,
    /// Whether the last survey has found runs without pages.
    has_older_runs: bool,
}

impl Coverage {
    pub(super) fn new(files: RunFiles, chores: Arc<Chores>, options: &Options) -> Self {
        let (gaps, backfill, has_failed, unreadable, has_older_runs) = Default::default();
        // One core is enough for work that nobody waits for.
        let options = Options {
            observer: Observer::default(),
            ..options.clone().warm_up(false).threads(false)
        };
        Self { files, chores, options, gaps, backfill, has_failed, unreadable, has_older_runs }
    }

    /// Whether nothing has failed that is still to be done.
    pub(super) fn is_well(&self) -> bool {
        !self.has_failed && self.unreadable.is_empty()
    }

    pub(super) fn try_all_again(&mut self) {
        self.unreadable.clear();
        self.chores.ask_for_survey();
    }

    /// How many blocks are yet to be replayed.
    pub(super) fn blocks_left(&self) -> u64 {
        let replaying = self.backfill.as_ref().map(|(backfill, _)| backfill.left);
        self.gaps.iter().chain(&replaying).map(|it| u64::from(it.count())).sum()
    }

    /// A step of all but the replay. Returns whether there may be more to do.
    pub(super) fn keep_up(&mut self, pace: Pace, stop: &Stop) -> Result<bool> {
        if self.chores.take_survey() {
            return self.guarded(|own| own.survey().map(|()| true));
        }
        if self.has_failed {
            self.files.index().forget_waiting_through(Version::MAX);
            return Ok(false);
        }
        self.files.make_pages();
        self.guarded(|own| {
            Ok(own.remove_distrusted()?
                || own.index_waiting(pace)?
                || own.files.merge(own.backfill.is_some(), stop)?)
        })
    }

    /// A step of the replay.
    pub(super) fn catch_up(&mut self) -> Result<bool> {
        if self.has_failed {
            return Ok(false);
        }
        self.guarded(|own| own.remove_older_runs().map(|()| own.fill_gap()))?
    }

    /// Once the gaps are filled, runs without pages stay only up to the blocks that could not be replayed.
    fn remove_older_runs(&mut self) -> Result<()> {
        if self.blocks_left() == 0 && std::mem::take(&mut self.has_older_runs) {
            let lacking = self.unreadable.iter().map(|it| it.last).max();
            self.files.index().remove_older(|run| Some(run.first) > lacking)?;
        }
        Ok(())
    }

    /// A panic counts as a failure too.
    fn guarded<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.has_failed = false;
        let stepped = unwinding_as_error(|| step(self));
        if stepped.as_ref().is_err_and(|error| !matches!(error, Error::Cancelled)) {
            (self.has_failed, self.backfill) = (true, None);
        }
        stepped
    }

    /// Writes the runs of all blocks whose roots are known.
    pub(super) fn flush(&mut self) -> Result<()> {
        let replayed = self.backfill.take().map(|(_, blocks)| blocks).unwrap_or_default();
        self.chores.ask_for_survey();
        // A writer that has neither committed nor begun to look changes no file.
        if self.files.index().waiting().0 > 0 || self.files.has_looked() {
            self.survey()?;
        }
        let written = self.files.write_runs(&replayed);
        self.unless_pruned(written, replayed.first().map_or(0, |block| block.version))?;
        while self.index_waiting(Pace::Prompt)? {}
        Ok(())
    }

    /// Removes the runs of pruned blocks, and finds the blocks that have none.
    pub(super) fn survey(&mut self) -> Result<()> {
        let (manager, latest) = (&self.files.sources.manager, self.chores.latest());
        let stretches = Inventory::of(manager)?.stretches()?;
        let oldest = stretches.first().map_or(0, |it| it.snapshot.version);
        let first_wanted =
            indexed_versions(manager, &stretches, Version::MAX).first().map(|it| it.first);
        let wanted = indexed_versions(manager, &stretches, latest);
        // The run that ends at the oldest snapshot tells that snapshot's roots.
        let first = first_wanted.map_or(0, |wanted| if oldest == 0 { wanted } else { oldest });
        let mut runs = self.files.keep_from(first)?;
        self.has_older_runs = !self.files.index().older_runs()?.is_empty();

        self.backfill.take_if(|(backfill, _)| backfill.left.last <= oldest);
        self.unreadable.retain(|blocks| blocks.last > oldest);
        let replaying = self.backfill.as_ref().map(|(backfill, blocks)| Versions {
            first: blocks.first().map_or(backfill.left.first, |block| block.version),
            ..backfill.left
        });
        runs.extend(
            self.unreadable
                .iter()
                .copied()
                .chain(replaying)
                .chain(self.files.index().waiting_versions()),
        );
        runs.sort();
        let wanted = wanted.iter().filter(|_| self.files.keeps_index);
        self.gaps = wanted.flat_map(|all| all.without(&runs)).collect();
        Ok(())
    }

    fn remove_distrusted(&mut self) -> Result<bool> {
        let Some(run) = self.files.index().first_distrusted() else { return Ok(false) };
        simulation::note("distrusted run removed");
        tracing::warn!(
            run.first,
            run.last,
            "building a damaged or outdated part of the history index again"
        );
        self.chores.ask_for_survey();
        self.files.index().remove(run).map(|()| true)
    }

    fn index_waiting(&mut self, pace: Pace) -> Result<bool> {
        if pace == Pace::Batched && !is_batch_full(self.files.index().waiting()) {
            return Ok(false);
        }
        let mut batch = (0, 0);
        let blocks = self.files.index().first_waiting(|block| {
            let had_room = !is_batch_full(batch);
            batch = (batch.0 + 1, batch.1 + block.bytes());
            had_room
        });
        let Some(last) = blocks.last() else { return Ok(false) };
        let written = self.files.write_runs(&blocks);
        self.files.index().forget_waiting_through(last.version);
        self.unless_pruned(written, blocks[0].version).map(|()| true)
    }

    /// A prune does not wait for the index.
    fn unless_pruned(&self, result: Result<()>, first: Version) -> Result<()> {
        let is_pruned = || {
            let manager = &self.files.sources.manager;
            Inventory::of(manager).and_then(|it| it.stretches()).is_ok_and(|stretches| {
                let wanted = indexed_versions(manager, &stretches, Version::MAX);
                wanted.first().is_none_or(|wanted| wanted.first > first)
            })
        };
        match result {
            Err(_) if is_pruned() => {
                simulation::note("blocks pruned before they were indexed");
                self.chores.ask_for_survey();
                Ok(())
            }
            result => result,
        }
    }

    /// Takes the newest blocks first: they are asked for most, and pruned last.
    fn fill_gap(&mut self) -> Result<bool> {
        let sources = self.files.sources.clone();
        let (piece, stepped) = match self.backfill.take() {
            Some((backfill, blocks)) => (backfill.left, self.replay_block(backfill, blocks)),
            None => {
                let Some(gap) = self.gaps.pop() else { return Ok(false) };
                let below = || sources.manager.newest_through(gap.last - 1);
                let snapshot = below();
                let start = snapshot.as_ref().map_or(0, |snapshot| snapshot.version);
                let piece = Versions { first: gap.first.max(start + 1), ..gap };
                self.gaps.extend(gap.without(&[piece]));
                simulation::note("blocks indexed by a replay");
                tracing::debug!(piece.first, piece.last, "indexing the history");
                let begun = Backfill::begin(&sources.manager, &self.options, start, piece);
                if begun.is_err()
                    && below().as_ref().map(Arc::as_ptr) != snapshot.as_ref().map(Arc::as_ptr)
                {
                    // A prune has taken the snapshot meanwhile.
                    self.chores.ask_for_survey();
                    return Ok(true);
                }
                (piece, begun.map(|backfill| self.backfill = Some((backfill, Vec::new()))))
            }
        };
        let Err(error) = self.unless_pruned(stepped, piece.first) else { return Ok(true) };
        if !matches!(
            error,
            Error::Corrupt { .. } | Error::MissingBase { .. } | Error::WrongBase { .. }
        ) {
            self.has_failed = true;
            return Err(error);
        }
        self.unreadable.push(piece);
        Err(error)
    }

    fn replay_block(
        &mut self,
        mut backfill: Backfill,
        mut blocks: Vec<BlockSummary>,
    ) -> Result<()> {
        let stepped = backfill.step(&self.files.sources.manager);
        let mut has_ended = stepped.is_err();
        if let Ok(Some(block)) = &stepped {
            has_ended = block.version == backfill.left.last;
            backfill.left.first = block.version.saturating_add(1).min(backfill.left.last);
            blocks.push(block.clone());
        }
        if has_ended || is_batch_full((blocks.len(), blocks.iter().map(BlockSummary::bytes).sum()))
        {
            self.files.write_runs(&std::mem::take(&mut blocks))?;
        }
        self.backfill = (!has_ended).then_some((backfill, blocks));
        stepped.map(drop)
    }
}
