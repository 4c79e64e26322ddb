//! The library's logs and metrics, queued for the host to fetch.
//!
//! A callback would run on the library's threads, under its locks.

use std::{
    collections::VecDeque,
    io::{self, Write},
    mem::MaybeUninit,
    sync::{Arc, Once},
};

use metrics::{
    Counter, CounterFn, Gauge, GaugeFn, Histogram, HistogramFn, Key, KeyName, Metadata, Recorder,
    SharedString, Unit,
};
use parking_lot::Mutex;
use tracing::Level;
use tracing_subscriber::fmt::MakeWriter;

use crate::bytes::MemiavlBuffer;

const MAX_QUEUED: usize = 4096;

/// What an event is. Later releases may add kinds.
#[repr(C)]
#[derive(Clone, Copy)]
pub enum MemiavlEventKind {
    /// A log line.
    Info = 1,
    /// A log line.
    Warning = 2,
    /// A log line.
    Error = 3,
    /// A metric that has grown by `value`.
    Counter = 4,
    /// A metric that is now `value`.
    Gauge = 5,
    /// One measurement of a metric.
    Sample = 6,
}

/// A log line or a metric.
#[repr(C)]
pub struct MemiavlEvent {
    /// A `MemiavlEventKind`.
    pub kind: u32,
    /// The line; or the metric's name, then ` label=value` for each label. The caller frees it.
    pub text: MemiavlBuffer,
    pub value: f64,
}

static QUEUE: Mutex<VecDeque<(MemiavlEventKind, Vec<u8>, f64)>> = Mutex::new(VecDeque::new());

fn push(kind: MemiavlEventKind, text: &[u8], value: f64) {
    let mut queue = QUEUE.lock();
    if queue.len() == MAX_QUEUED {
        queue.pop_front();
    }
    queue.push_back((kind, text.to_vec(), value));
}

struct Collector;

/// The formatter writes each line in one call.
struct Line(MemiavlEventKind);

impl Write for Line {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        push(self.0, line.trim_ascii(), 0.0);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl MakeWriter<'_> for Collector {
    type Writer = Line;

    fn make_writer(&self) -> Line {
        Line(MemiavlEventKind::Info)
    }

    fn make_writer_for(&self, line: &tracing::Metadata<'_>) -> Line {
        Line(match *line.level() {
            Level::ERROR => MemiavlEventKind::Error,
            Level::WARN => MemiavlEventKind::Warning,
            _ => MemiavlEventKind::Info,
        })
    }
}

/// The library only adds to counters and only sets gauges.
struct Metric(String);

impl Metric {
    fn of(key: &Key) -> Arc<Self> {
        let labels = key.labels().map(|label| format!(" {}={}", label.key(), label.value()));
        Arc::new(Self(labels.fold(key.name().to_owned(), |text, label| text + &label)))
    }
}

impl CounterFn for Metric {
    fn increment(&self, by: u64) {
        push(MemiavlEventKind::Counter, self.0.as_bytes(), by as f64);
    }

    fn absolute(&self, _: u64) {}
}

impl GaugeFn for Metric {
    fn set(&self, value: f64) {
        push(MemiavlEventKind::Gauge, self.0.as_bytes(), value);
    }

    fn increment(&self, _: f64) {}

    fn decrement(&self, _: f64) {}
}

impl HistogramFn for Metric {
    fn record(&self, value: f64) {
        push(MemiavlEventKind::Sample, self.0.as_bytes(), value);
    }
}

impl Recorder for Collector {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(Metric::of(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(Metric::of(key))
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::from_arc(Metric::of(key))
    }
}

/// Takes the oldest event of all databases in the process, or returns false if there is none.
/// Events are collected from the first call on, and the latest 4096 are kept.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_next_event(out: Option<&mut MaybeUninit<MemiavlEvent>>) -> bool {
    static COLLECTING: Once = Once::new();
    COLLECTING.call_once(|| {
        // These fail only where the host is in Rust too, and collects for itself.
        let _ = metrics::set_global_recorder(Collector);
        let lines = tracing_subscriber::fmt().with_max_level(Level::INFO).with_writer(Collector);
        let _ = lines.without_time().with_level(false).with_target(false).try_init();
    });
    let Some(out) = out else { return false };
    let Some((kind, text, value)) = QUEUE.lock().pop_front() else { return false };
    out.write(MemiavlEvent { kind: kind as u32, text: MemiavlBuffer::new(text), value });
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn full_queue_loses_nothing_and_one_more_event_drops_the_oldest() {
        for (count, oldest) in [(4096, 0), (4097, 1)] {
            (0..count).for_each(|number| push(MemiavlEventKind::Gauge, b"", number.into()));
            let kept = Vec::from_iter(QUEUE.lock().drain(..).map(|(_, _, value)| value));
            assert_eq!(kept, Vec::from_iter((oldest..count).map(f64::from)));
        }
    }
}
