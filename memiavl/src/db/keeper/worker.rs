//! The keeper's work, in steps. Runs are never synced: one that a power cut has damaged fails its
//! checksums, and is built again.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use snapshot_format::Version;

use super::{Chores, backfill::Backfill};
use crate::{
    Error, HealthProblem, Options, Result, Stage,
    db::{archive::indexed_versions, health::HealthMonitor, load::earliest_snapshot, parts::Parts},
    disk::{self, Appender},
    error::none_if_damaged,
    history::{
        BlockSummary, Index, OFF, Run, Seeker, Sources, Versions, build_run, choose_merge,
        list_runs, merge_runs,
    },
    progress::Observer,
    simulation::{self, Threshold},
    snapshot::archive,
    state::{ChainParams, State},
    task::{Stop, unwinding_as_error},
    telemetry,
    wal::{Log, SegmentFile},
};

/// The blocks that wait go into a run once their entries are so large, or they are so many,
const BATCH_BYTES: Threshold<u64> = Threshold::new("bytes of a new run", 8 << 20, 1500);
const BATCH_BLOCKS: Threshold<usize> = Threshold::new("blocks of a new run", 1024, 5);
/// or so long after the last run. Blocks that come more slowly get a run each, at once.
const BATCH_TIME: Duration = Duration::from_millis(100);

const STAGED: &str = "run-tmp";

pub(super) fn is_batch_full((blocks, bytes): (usize, u64)) -> bool {
    blocks >= BATCH_BLOCKS.get() || bytes >= BATCH_BYTES.get()
}

/// Whether a step indexes the waiting blocks however few they are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pace {
    Batched,
    Prompt,
}

pub(super) struct Worker {
    sources: Arc<Sources>,
    health: Arc<HealthMonitor>,
    chores: Arc<Chores>,
    options: Options,
    chain: ChainParams,
    keeps_index: bool,
    /// The version that the writer began at, until the runs on disk have been looked at.
    unchecked_from: Option<Version>,
    /// No run spans a multiple of this, so that a read passes few writes of other snapshots.
    stretch: Version,
    /// The stretches whose runs may be due for a merge.
    unsettled: BTreeSet<Version>,
    /// What the index lacks, oldest first.
    gaps: Vec<Versions>,
    backfill: Option<(Backfill, Vec<BlockSummary>)>,
    /// After a failure, nothing is tried until the next survey.
    has_failed: bool,
    /// Blocks that could not be replayed. They are tried again when the database is next opened.
    unreadable: Vec<Versions>,
}

impl Worker {
    pub(super) fn new(parts: &Parts, chores: Arc<Chores>, state: &State) -> Self {
        let (sources, options) = (parts.history.sources.clone(), &parts.options);
        let was_off = || options.inherit_settings && sources.index.dir.join(OFF).exists();
        Self {
            keeps_index: options.history_index.unwrap_or_else(|| !was_off()),
            sources,
            health: parts.health.clone(),
            chores,
            // One core is enough for work that nobody waits for.
            options: Options {
                warm_up: false,
                threads: false,
                observer: Observer::default(),
                ..options.clone()
            },
            chain: state.chain,
            unchecked_from: Some(state.version),
            stretch: 1,
            unsettled: BTreeSet::new(),
            gaps: Vec::new(),
            backfill: None,
            has_failed: false,
            unreadable: Vec::new(),
        }
    }

    pub(super) fn keeps_index(&self) -> bool {
        self.keeps_index
    }

    /// The initial version is final only with the first commit.
    pub(super) fn follow(&mut self, state: &State) {
        self.chain = state.chain;
    }

    fn index(&self) -> &Index {
        &self.sources.index
    }

    fn log(&self) -> Log {
        Log::new(self.sources.manager.dir(), self.chain.initial_version)
    }

    /// Works until nothing is left.
    pub(super) fn run(&mut self, stop: &Stop) -> Result<()> {
        if !simulation::is_running() {
            lower_priority();
        }
        let mut last_run: Option<Instant> = None;
        let ended = (|| loop {
            stop.check()?;
            let since = last_run.filter(|_| !simulation::is_running()).map(|at| at.elapsed());
            let wait = since.and_then(|since| BATCH_TIME.checked_sub(since));
            let is_due = wait.is_none() && self.index().waiting().0 > 0;
            last_run = if is_due { Some(Instant::now()) } else { last_run };
            if self.step_and_report(if is_due { Pace::Prompt } else { Pace::Batched }, stop) {
                continue;
            }
            match wait {
                Some(wait) => stop.sleep(Some(wait))?,
                None if self.chores.may_rest() => return Ok(()),
                None => {}
            }
        })();
        ended.inspect_err(|_| self.chores.give_up_claim())
    }

    pub(super) fn finish(&mut self, state: &State, observer: &Observer) -> Result<()> {
        self.follow(state);
        self.unreadable.clear();
        self.chores.ask_for_survey();
        let (mut total, mut failure) = (0, None);
        loop {
            match self.step(Pace::Prompt, &Stop::NEVER) {
                Ok(true) => {}
                Ok(false) => return failure.map_or(Ok(()), Err),
                Err(error) => {
                    self.report(&error);
                    failure.get_or_insert(error);
                }
            }
            let replaying = self.backfill.as_ref().map(|(backfill, _)| backfill.left);
            let left: u64 =
                self.gaps.iter().chain(&replaying).map(|it| u64::from(it.count())).sum();
            total = left.max(total);
            if total > 0 {
                observer.report(Stage::IndexingHistory, total - left, total);
            }
        }
    }

    pub(super) fn tidy_up(&mut self, state: &State) -> Result<()> {
        self.follow(state);
        // A failure here is the index's alone, and the next step meets it again.
        let _ = self.survey();
        while self.pack(&Stop::NEVER)? {}
        Ok(())
    }

    pub(super) fn flush(&mut self, state: &State) {
        self.follow(state);
        let replayed = self.backfill.take().map(|(_, blocks)| blocks).unwrap_or_default();
        self.chores.ask_for_survey();
        let mut flush = || {
            if self.index().waiting().0 > 0 && self.unchecked_from.is_some() {
                self.survey()?;
            }
            self.write_runs(&replayed)?;
            while self.index_waiting(Pace::Prompt)? {}
            Ok(())
        };
        if let Err(error) = flush() {
            self.report(&error);
        }
    }

    /// Returns whether there may be more to do.
    pub(super) fn step_and_report(&mut self, pace: Pace, stop: &Stop) -> bool {
        unwinding_as_error(|| self.step(pace, stop)).unwrap_or_else(|error| {
            self.report(&error);
            true
        })
    }

    fn report(&self, error: &Error) {
        if !matches!(error, Error::Cancelled) {
            telemetry::error("history", error);
            let problem = HealthProblem::HistoryFailed { error: error.to_string() };
            self.health.vitals().failed_history = Some(problem);
        }
    }

    fn step(&mut self, pace: Pace, stop: &Stop) -> Result<bool> {
        let needs_survey = self.chores.take_survey();
        if self.has_failed && !needs_survey {
            self.index().forget_waiting_through(Version::MAX);
            return Ok(false);
        }
        let was_failing = std::mem::replace(&mut self.has_failed, true);
        let stepped = (|| {
            if needs_survey {
                return self.survey().map(|()| true);
            }
            Ok(self.remove_distrusted()?
                || self.index_waiting(pace)?
                || self.merge(stop)?
                || self.pack(stop)?)
        })();
        match stepped {
            Err(Error::Cancelled) => self.has_failed = was_failing && !needs_survey,
            Err(_) => self.backfill = None,
            Ok(_) => self.has_failed = false,
        }
        if stepped? || self.fill_gap()? {
            return Ok(true);
        }
        if self.unreadable.is_empty() {
            self.health.vitals().failed_history = None;
        }
        Ok(false)
    }

    /// Removes what a crash, a rollback or another program has left.
    fn check_runs(&mut self) -> Result<()> {
        let Some(latest) = self.unchecked_from else { return Ok(()) };
        let (index, log) = (&self.sources.index, self.log());
        let (mut runs, mut obsolete) = list_runs(&index.dir)?;
        let open = |first: Version, _| {
            let first = u64::from(first.max(log.first_version));
            SegmentFile::open(&log.segment_for(first).path).map(Arc::new)
        };
        let fits_log = |versions: Versions| {
            let run = Arc::new(Run::open(&index.dir, versions)?);
            let record = Seeker::new(run.clone()).block(versions.last)?;
            run.check_entry(versions.last, &record, &open).map(|()| run.head.rules)
        };
        // A rollback changes only the end of the log.
        while let Some(&last) = runs.last()
            && !(self.keeps_index
                && last.last <= latest
                && none_if_damaged(fits_log(last))? == Some(self.chain.rules))
        {
            obsolete.extend(runs.pop());
        }
        obsolete.iter().try_for_each(|&run| index.remove(run))?;
        disk::remove_all(&index.dir.join(STAGED))?;
        let marker = index.dir.join(OFF);
        if self.keeps_index {
            disk::remove_all(&marker)?;
        } else if !marker.exists() {
            self.make_dir()?;
            Appender::create(&marker)?;
        }
        index.keep(&runs);
        self.unchecked_from = None;
        Ok(())
    }

    fn make_dir(&self) -> Result<()> {
        if self.index().dir.is_dir() { Ok(()) } else { disk::create_dir(&self.index().dir) }
    }

    /// Removes the runs of pruned blocks, and finds the blocks that have none.
    fn survey(&mut self) -> Result<()> {
        self.check_runs()?;
        let (sources, latest) = (self.sources.clone(), self.chores.latest());
        let (manager, index) = (&sources.manager, &sources.index);
        let record = none_if_damaged(archive::read_record(manager.dir()))?.flatten();
        let config = manager.config();
        let intervals =
            [record.map_or(0, |it| it.checkpoint_interval), config.incremental_interval];
        self.stretch = intervals.into_iter().find(|&it| it > 0).unwrap_or(config.full_interval);

        let oldest = earliest_snapshot(manager)?.map_or(0, |it| it.version);
        let wanted = indexed_versions(manager, Version::MAX)?;
        // The run that ends at the oldest snapshot tells that snapshot's roots.
        let first = wanted.map_or(0, |wanted| if oldest == 0 { wanted.first } else { oldest });
        let (spent, mut runs): (Vec<_>, Vec<_>) =
            index.runs()?.into_iter().partition(|run| run.last < first);
        spent.into_iter().try_for_each(|run| index.remove(run))?;
        let crowded = runs.array_windows().map(|[a, b]| [a, b].map(|it| self.stretch_of(it.first)));
        self.unsettled = crowded.filter(|[a, b]| a == b).map(|[stretch, _]| stretch).collect();

        self.backfill.take_if(|(backfill, _)| backfill.left.last <= oldest);
        self.unreadable.retain(|blocks| blocks.last > oldest);
        let replaying = self.backfill.as_ref().map(|(backfill, blocks)| Versions {
            first: blocks.first().map_or(backfill.left.first, |block| block.version),
            ..backfill.left
        });
        runs.extend(
            self.unreadable.iter().copied().chain(replaying).chain(index.waiting_versions()),
        );
        runs.sort();
        let wanted = wanted.filter(|wanted| self.keeps_index && wanted.first <= latest);
        self.gaps =
            wanted.map(|all| Versions { last: latest, ..all }.without(&runs)).unwrap_or_default();
        Ok(())
    }

    fn stretch_of(&self, version: Version) -> Version {
        version.saturating_sub(1) / self.stretch
    }

    fn remove_distrusted(&mut self) -> Result<bool> {
        let Some(run) = self.index().first_distrusted() else { return Ok(false) };
        simulation::note("distrusted run removed");
        tracing::warn!(
            run.first,
            run.last,
            "building a damaged or outdated part of the history index again"
        );
        self.chores.ask_for_survey();
        self.index().remove(run).map(|()| true)
    }

    fn index_waiting(&mut self, pace: Pace) -> Result<bool> {
        if pace == Pace::Batched && !is_batch_full(self.index().waiting()) {
            return Ok(false);
        }
        let mut batch = (0, 0);
        let blocks = self.index().first_waiting(|block| {
            let had_room = !is_batch_full(batch);
            batch = (batch.0 + 1, batch.1 + block.place.span.len);
            had_room
        });
        let Some(last) = blocks.last() else { return Ok(false) };
        let written = self.write_runs(&blocks);
        self.index().forget_waiting_through(last.version);
        self.unless_pruned(written, blocks[0].version).map(|()| true)
    }

    /// A prune does not wait for the index.
    fn unless_pruned(&self, result: Result<()>, first: Version) -> Result<()> {
        let is_pruned = || {
            let wanted = indexed_versions(&self.sources.manager, Version::MAX);
            wanted.is_ok_and(|wanted| wanted.is_some_and(|wanted| wanted.first > first))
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

    fn write_runs(&mut self, mut blocks: &[BlockSummary]) -> Result<()> {
        while let Some(first) = blocks.first() {
            let stretch = self.stretch_of(first.version);
            let own =
                &blocks[..blocks.partition_point(|it| self.stretch_of(it.version) == stretch)];
            let run = self
                .publish(&Stop::NEVER, |out| build_run(&self.log(), self.chain.rules, own, out))?;
            self.unsettled.insert(stretch);
            blocks = &blocks[run.count() as usize..];
        }
        Ok(())
    }

    fn publish(
        &self,
        stop: &Stop,
        write: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<Versions>,
    ) -> Result<Versions> {
        let staged = self.index().dir.join(STAGED);
        self.make_dir()?;
        disk::remove_all(&staged)?;
        let file = Appender::create(&staged)?;
        let written = write(&mut |piece| stop.check().and_then(|()| file.append(piece)));
        // The disk may be full.
        let run = written.inspect_err(|_| drop(disk::remove_all(&staged)))?;
        disk::rename(&staged, &run.path_in(&self.index().dir))?;
        self.index().add(run);
        Ok(run)
    }

    /// The runs of a stretch that are to be merged next.
    fn due_merge(&self, stretch: Version) -> Result<Option<Vec<Arc<Run>>>> {
        let first = stretch * self.stretch + 1;
        let last = first.saturating_add(self.stretch - 1);
        let mut runs = Vec::new();
        for versions in self.index().runs_within(Versions { first, last }) {
            runs.extend(self.index().open_run(versions)?);
        }
        runs.retain(|run| run.head.first >= first);
        let is_complete = runs.last().is_some_and(|run| run.head.last >= last);
        let follows =
            |a: &Arc<Run>, b: &Arc<Run>| a.head.last + 1 == b.head.first && !b.head.has_upgrades;
        Ok(runs.chunk_by(follows).find_map(|chain| {
            let sizes = Vec::from_iter(chain.iter().map(|run| run.len()));
            choose_merge(&sizes, is_complete && self.backfill.is_none())
                .map(|chosen| chain[chosen].to_vec())
        }))
    }

    fn merge(&mut self, stop: &Stop) -> Result<bool> {
        let Some(&stretch) = self.unsettled.last() else { return Ok(false) };
        let Some(runs) = self.due_merge(stretch)? else {
            return Ok(self.unsettled.remove(&stretch));
        };
        simulation::note("runs merged");
        match self.publish(stop, |out| merge_runs(&runs, out)) {
            Ok(_) => runs.iter().try_for_each(|run| self.index().remove(run.versions()))?,
            Err(_) if runs.iter().any(|run| run.is_distrusted()) => self.index().distrust(&runs),
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    fn pack(&mut self, stop: &Stop) -> Result<bool> {
        let Some(through) = self.chores.pack_through() else { return Ok(false) };
        let has_packed = self.log().pack_one_through(through, stop)?;
        if !has_packed {
            self.chores.end_packing(through);
            // They take their space for as long as they are mapped.
            self.sources.close_segments();
        }
        Ok(has_packed)
    }

    /// Takes the newest blocks first: they are asked for most, and pruned last.
    fn fill_gap(&mut self) -> Result<bool> {
        let sources = self.sources.clone();
        let (piece, stepped) = match self.backfill.take() {
            Some((backfill, blocks)) => (backfill.left, self.replay_block(backfill, blocks)),
            None => {
                let Some(gap) = self.gaps.pop() else { return Ok(false) };
                let piece = Backfill::piece_of(&sources.manager, gap);
                self.gaps.extend(gap.without(&[piece]));
                simulation::note("blocks indexed by a replay");
                tracing::debug!(piece.first, piece.last, "indexing the history");
                let begun = Backfill::begin(&sources.manager, &self.options, piece);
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
        let record = archive::read_record(sources.manager.dir()).ok().flatten().unwrap_or_default();
        let is_known =
            record.lost.iter().any(|&(first, last)| first <= piece.last && last >= piece.first);
        self.unreadable.push(piece);
        if is_known { Ok(true) } else { Err(error) }
    }

    fn replay_block(
        &mut self,
        mut backfill: Backfill,
        mut blocks: Vec<BlockSummary>,
    ) -> Result<()> {
        let stepped = backfill.step(&self.sources.manager);
        let mut has_ended = stepped.is_err();
        if let Ok(Some(block)) = &stepped {
            has_ended = block.version == backfill.left.last;
            backfill.left.first = block.version.saturating_add(1).min(backfill.left.last);
            blocks.push(block.clone());
        }
        if has_ended
            || is_batch_full((blocks.len(), blocks.iter().map(|it| it.place.span.len).sum()))
        {
            self.write_runs(&std::mem::take(&mut blocks))?;
        }
        self.backfill = (!has_ended).then_some((backfill, blocks));
        stepped.map(drop)
    }
}

/// Lets commits and queries go first where the cores are few.
fn lower_priority() {
    // Only Linux applies this to the thread alone.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
}
