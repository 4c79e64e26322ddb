//! The one progress bar. It is drawn only on a terminal, and only for work that takes a while.

use std::{
    io::{self, IsTerminal, Write},
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use memiavl::{Options, Progress, Stage};

use crate::terminal::printable_lines;

const SHOW_AFTER: Duration = Duration::from_millis(300);

struct Work {
    label: &'static str,
    started: Instant,
    bar: Option<ProgressBar>,
    /// Other work that has been reporting instead, and since when.
    next_work: Option<(&'static str, Instant)>,
}

static WORK: Mutex<Option<Work>> = Mutex::new(None);

fn work() -> MutexGuard<'static, Option<Work>> {
    WORK.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Clone, Copy)]
pub enum Unit {
    Bytes,
    Count(&'static str),
}

/// Default options that report to the bar.
pub fn options() -> Options {
    if !io::stderr().is_terminal() {
        return Options::default();
    }
    Options::default().on_progress(report)
}

pub fn report(progress: Progress) {
    let (label, unit) = match progress.stage {
        Stage::Replaying => ("replaying", Unit::Bytes),
        Stage::Verifying => ("verifying", Unit::Count("keys")),
        Stage::Exporting => ("exporting", Unit::Count("keys")),
        Stage::Importing => ("importing", Unit::Bytes),
        Stage::Uploading => ("uploading", Unit::Bytes),
        Stage::Downloading => ("downloading", Unit::Bytes),
        Stage::Unpacking => ("unpacking", Unit::Bytes),
        Stage::Indexing => ("indexing", Unit::Count("keys")),
        Stage::IndexingHistory => ("indexing the history", Unit::Count("blocks")),
        Stage::WarmingUp => ("warming up", Unit::Bytes),
        _ => ("writing", Unit::Bytes),
    };
    // Input from a pipe has no known end.
    show(label, unit, progress.done, Some(progress.total).filter(|&total| total > progress.done));
}

pub fn show(label: &'static str, unit: Unit, done: u64, total: Option<u64>) {
    let mut current = work();
    let begun = |started| Work { label, started, bar: None, next_work: None };
    let work = current.get_or_insert_with(|| begun(Instant::now()));
    let next_work = work.next_work.take().filter(|(next, _)| *next == label);
    if work.label != label {
        // A short wait for a snapshot must not take the bar from the work that waits.
        let since = next_work.map_or_else(Instant::now, |(_, since)| since);
        if since.elapsed() < SHOW_AFTER {
            work.next_work = Some((label, since));
            return;
        }
        if let Some(bar) = std::mem::replace(work, begun(since)).bar {
            bar.finish_and_clear();
        }
    }
    if work.started.elapsed() >= SHOW_AFTER {
        let bar = work.bar.get_or_insert_with(|| new_bar(label, unit, done, total.is_some()));
        bar.set_length(total.unwrap_or(done));
        bar.set_position(done);
    }
}

fn new_bar(label: &str, unit: Unit, done: u64, has_end: bool) -> ProgressBar {
    let (amount, rate) = match unit {
        Unit::Bytes => ("{bytes}".to_owned(), "{bytes_per_sec}"),
        Unit::Count(of) => (format!("{{human_pos}} {of}"), "{per_sec:0}"),
    };
    let template = match has_end {
        true => format!("{label} [{{wide_bar}}] {amount}, {rate}, {{eta}} left"),
        false => format!("{label} {{spinner}} {amount}, {rate}"),
    };
    let style =
        ProgressStyle::with_template(&template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::hidden().with_style(style.progress_chars("=> ")).with_position(done);
    // What was done before the bar appeared must not count as the work of an instant.
    bar.tick();
    bar.reset_eta();
    bar.set_draw_target(ProgressDrawTarget::stderr());
    bar
}

pub fn clear() {
    if let Some(bar) = work().take().and_then(|work| work.bar) {
        bar.finish_and_clear();
    }
}

/// Hides the bar while `print` runs.
pub fn suspend<T>(print: impl FnOnce() -> T) -> T {
    let bar = work().as_ref().and_then(|work| work.bar.clone());
    match bar {
        Some(bar) => bar.suspend(print),
        None => print(),
    }
}

/// Stderr, for log lines.
pub struct StderrAboveBar;

impl Write for StderrAboveBar {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // A closed stderr must not fail the work that is being logged.
        let lines = printable_lines(&String::from_utf8_lossy(bytes));
        let _ = suspend(|| io::stderr().write_all(lines.as_bytes()));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
