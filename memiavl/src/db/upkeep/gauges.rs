//! Reports a writer's levels again and again, because a recorder may forget a metric that is not set.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use snapshot_format::Version;

use crate::{
    Result,
    db::parts::Parts,
    directory::measure_usage,
    history::History,
    simulation,
    state::State,
    task::{Stop, Task},
    telemetry::{self, DiskUsage},
};

const REPORT_EVERY: Duration = Duration::from_secs(1);
const SURVEY_EVERY: Duration = Duration::from_secs(30);
/// An archive can have a million files. The pause after a survey is this many times as long as it.
const PAUSE_PER_SURVEY: u32 = 100;

/// What only the files can tell.
struct Survey {
    /// Either is `None` if it could not be read, as may happen during a prune.
    usage: Option<DiskUsage>,
    earliest_version: Option<Version>,
    took: Duration,
}

#[derive(Default)]
pub(super) struct Gauges {
    next_report: Option<Instant>,
    next_survey: Option<Instant>,
    running: Option<Task<Survey>>,
    usage: Option<DiskUsage>,
    earliest_version: Option<Version>,
}

fn survey(history: &History, stop: &Stop) -> Result<Survey> {
    let started = Instant::now();
    let usage = measure_usage(history.dir(), stop).ok();
    stop.check()?;
    Ok(Survey { usage, earliest_version: history.earliest_version().ok(), took: started.elapsed() })
}

fn pause_after(took: Duration) -> Duration {
    SURVEY_EVERY.max(took.saturating_mul(PAUSE_PER_SURVEY))
}

impl Gauges {
    /// For each commit. It touches no file.
    pub(super) fn report_if_due(&mut self, parts: &Parts, latest: &State, now: Instant) {
        if self.next_report.is_some_and(|next| now < next) {
            return;
        }
        self.next_report = Some(now + REPORT_EVERY);
        self.advance_survey(parts, now);

        let snapshot = parts.manager.newest().map_or(0, |newest| newest.version);
        telemetry::snapshot_age(latest.chain.blocks_between(snapshot, latest.version));
        telemetry::chain_depth(latest.chain_depth());
        self.usage.iter().for_each(telemetry::disk_usage);
        self.earliest_version.into_iter().for_each(telemetry::earliest_version);
        parts.history.past.sources.queries.report();
        telemetry::no_errors();
    }

    fn advance_survey(&mut self, parts: &Parts, now: Instant) {
        if let Some(Ok(found)) = self.running.take_if(|task| task.is_finished()).map(Task::join) {
            self.usage = found.usage.or(self.usage.take());
            self.earliest_version = found.earliest_version.or(self.earliest_version);
            self.next_survey = Some(now + pause_after(found.took));
        }
        // A simulation's schedule must not depend on the clock.
        let may_start = parts.options.threads
            && parts.options.background_snapshots
            && !simulation::is_running();
        if may_start && self.running.is_none() && self.next_survey.is_none_or(|next| next <= now) {
            let history = Arc::clone(&parts.history);
            // Without a thread it is left out, since no commit may wait for it.
            self.running = Task::spawn("memiavl-usage", move |stop| survey(&history, stop)).ok();
            self.next_survey = Some(now + SURVEY_EVERY);
        }
    }

    /// The next report begins another.
    pub(super) fn stop_survey(&mut self) {
        (self.running, self.next_survey) = (None, None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_survey_takes_a_hundredth_of_the_time() {
        let pauses = [0, 300, 310].map(|took| pause_after(Duration::from_millis(took)).as_secs());
        assert_eq!(pauses, [30, 30, 31]);
    }
}
