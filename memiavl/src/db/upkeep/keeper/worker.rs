//! The order and pace of the keeper's work.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Chores,
    coverage::{Coverage, Pace},
    run_files::RunFiles,
};
use crate::{
    Error, HealthProblem, Result, Stage,
    db::{health::HealthMonitor, parts::Parts},
    history::{OFF, RecordList},
    progress::Observer,
    simulation,
    state::{ChainParams, State},
    task::{Stop, lower_priority, unwinding_as_error},
    telemetry,
};

/// The blocks that wait go into a run so long after the last one at the latest. Blocks that come
/// more slowly get a run each, at once.
const BATCH_TIME: Duration = Duration::from_millis(100);

pub(super) struct Worker {
    coverage: Coverage,
    health: Arc<HealthMonitor>,
    chores: Arc<Chores>,
    /// It is tried again after the next prune.
    has_failed_to_pack: bool,
}

impl Worker {
    pub(super) fn new(parts: &Parts, chores: Arc<Chores>, state: &State) -> Self {
        let (sources, options) = (parts.history.past.sources.clone(), &parts.options);
        let was_off = || options.inherit_settings && sources.index.folder.dir.join(OFF).exists();
        let keeps_index = options.history_index.unwrap_or_else(|| !was_off());
        let files = RunFiles::new(sources, state.chain, state.version, keeps_index);
        let coverage = Coverage::new(files, chores.clone(), options);
        Self { coverage, health: parts.health.clone(), chores, has_failed_to_pack: false }
    }

    pub(super) fn keeps_index(&self) -> bool {
        self.coverage.files.keeps_index
    }

    /// The initial version is final only with the first commit.
    pub(super) fn follow(&mut self, chain: ChainParams) {
        self.coverage.files.chain = chain;
    }

    /// Works until nothing is left.
    pub(super) fn run(&mut self, stop: &Stop) -> Result<()> {
        lower_priority();
        let mut last_run: Option<Instant> = None;
        let ended = (|| loop {
            stop.check()?;
            let since = last_run.filter(|_| !simulation::is_running()).map(|at| at.elapsed());
            let wait = since.and_then(|since| BATCH_TIME.checked_sub(since));
            let is_due = wait.is_none() && self.coverage.files.index().waiting().0 > 0;
            last_run = if is_due { Some(Instant::now()) } else { last_run };
            if self.step_and_report(if is_due { Pace::Prompt } else { Pace::Batched }, stop) {
                continue;
            }
            match wait {
                Some(wait) => stop.sleep(Some(wait))?,
                None if self.coverage.files.end_hurry() => {}
                None if self.chores.may_rest() => return Ok(()),
                None => {}
            }
        })();
        self.free_scratch();
        ended.inspect_err(|_| self.chores.give_up_claim())
    }

    /// For when the work pauses. After a genesis block the scratch can be very large.
    pub(super) fn free_scratch(&mut self) {
        self.coverage.files.scratch = RecordList::default();
    }

    /// Goes on after a failure, and returns the first.
    pub(super) fn finish(&mut self, observer: &Observer) -> Result<()> {
        self.coverage.try_all_again();
        let (mut total, mut failure) = (0, None);
        loop {
            match self.step(Pace::Prompt, &Stop::NEVER) {
                Ok(true) => {}
                Ok(false) => {
                    self.free_scratch();
                    return failure.map_or(Ok(()), Err);
                }
                Err(error) => {
                    self.report(&error);
                    failure.get_or_insert(error);
                }
            }
            let left = self.coverage.blocks_left();
            total = left.max(total);
            if total > 0 {
                observer.report(Stage::IndexingHistory, total - left, total);
            }
        }
    }

    pub(super) fn tidy_up(&mut self) -> Result<()> {
        // A failure here is the index's alone, and the next step meets it again.
        let _ = self.coverage.survey();
        while self.pack(&Stop::NEVER).inspect_err(|error| self.report(error))? {}
        Ok(())
    }

    pub(super) fn flush(&mut self) {
        if let Err(error) = self.coverage.flush() {
            self.report(&error);
        }
    }

    /// Returns whether there may be more to do.
    pub(super) fn step_and_report(&mut self, pace: Pace, stop: &Stop) -> bool {
        self.step(pace, stop).inspect_err(|error| self.report(error)).unwrap_or(true)
    }

    fn report(&self, error: &Error) {
        if !matches!(error, Error::Cancelled) {
            telemetry::error("history", error);
            let problem = HealthProblem::HistoryFailed { error: error.to_string() };
            self.health.vitals().failed_history = Some(problem);
        }
    }

    fn step(&mut self, pace: Pace, stop: &Stop) -> Result<bool> {
        if self.coverage.keep_up(pace, stop)? || self.pack(stop)? || self.coverage.catch_up()? {
            return Ok(true);
        }
        if self.coverage.is_well() && !self.has_failed_to_pack {
            self.health.vitals().failed_history = None;
        }
        Ok(false)
    }

    fn pack(&mut self, stop: &Stop) -> Result<bool> {
        let Some(through) = self.chores.pack_through() else { return Ok(false) };
        let files = &self.coverage.files;
        let packed = unwinding_as_error(|| files.log().pack_one_through(through, stop));
        if !matches!(packed, Ok(true) | Err(Error::Cancelled)) {
            self.has_failed_to_pack = packed.is_err();
            self.chores.end_packing(through);
            // They take their space for as long as they are mapped.
            files.sources.close_segments();
        }
        packed
    }
}
