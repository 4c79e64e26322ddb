//! Every metric. `docs/reference/configuration.md` lists them.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use metrics::{counter, gauge, histogram};
use snapshot_format::Version;

use crate::Error;

pub(crate) fn committed(version: Version, took: Duration, memory_bytes: u64) {
    histogram!("memiavl_commit_seconds").record(took);
    gauge!("memiavl_version").set(version);
    gauge!("memiavl_memory_bytes").set(memory_bytes as f64);
}

pub(crate) fn commit_delayed(by: Duration) {
    histogram!("memiavl_commit_delay_seconds").record(by);
}

pub(crate) fn hashed(took: Duration) {
    histogram!("memiavl_hash_seconds").record(took);
}

pub(crate) fn log_synced(took: Duration) {
    histogram!("memiavl_sync_seconds").record(took);
}

pub(crate) fn loaded(took: Duration) {
    histogram!("memiavl_load_seconds").record(took);
}

pub(crate) fn snapshot_written(kind: String, took: Duration, bytes: u64, modified_nodes: u64) {
    let labels = [("kind", kind)];
    histogram!("memiavl_snapshot_seconds", &labels).record(took);
    histogram!("memiavl_snapshot_bytes", &labels).record(bytes as f64);
    histogram!("memiavl_snapshot_modified_nodes", &labels).record(modified_nodes as f64);
}

pub(crate) fn chain_depth(layers: usize) {
    gauge!("memiavl_chain_depth").set(layers as f64);
}

pub(crate) fn snapshot_age(blocks: Version) {
    gauge!("memiavl_snapshot_age_blocks").set(blocks);
}

pub(crate) fn earliest_version(version: Version) {
    gauge!("memiavl_earliest_version").set(version);
}

/// In bytes.
#[derive(Default)]
pub(crate) struct DiskUsage {
    pub snapshots: u64,
    pub log: u64,
    pub history_index: u64,
    pub archive: u64,
    pub other: u64,
    /// On the file system of the database's directory.
    pub free: u64,
}

pub(crate) fn disk_usage(usage: &DiskUsage) {
    for (part, bytes) in [
        ("snapshots", usage.snapshots),
        ("log", usage.log),
        ("history_index", usage.history_index),
        ("archive", usage.archive),
        ("other", usage.other),
    ] {
        gauge!("memiavl_disk_bytes", "part" => part).set(bytes as f64);
    }
    gauge!("memiavl_disk_free_bytes").set(usage.free as f64);
}

/// How a query of an old version was answered.
#[derive(Clone, Copy)]
pub(crate) enum Answer {
    Memory,
    Index,
    Replay,
    Proof,
    StoreReplay,
    Failed,
}

const ANSWERS: [&str; 6] = ["memory", "index", "replay", "proof", "store_replay", "failed"];

/// The count and the nanoseconds of each answer since the last report. An event for each query
/// would push the log lines out of the C API's queue.
#[derive(Default)]
pub(crate) struct OldQueries([[AtomicU64; 2]; ANSWERS.len()]);

impl OldQueries {
    pub(crate) fn note(&self, answer: Answer, took: Duration) {
        let [count, nanos] = &self.0[answer as usize];
        count.fetch_add(1, Relaxed);
        nanos.fetch_add(took.as_nanos().try_into().unwrap_or(u64::MAX), Relaxed);
    }

    pub(crate) fn report(&self) {
        for (answer, [count, nanos]) in ANSWERS.into_iter().zip(&self.0) {
            let (count, micros) = (count.swap(0, Relaxed), nanos.swap(0, Relaxed).div_ceil(1000));
            counter!("memiavl_old_queries_total", "answer" => answer).increment(count);
            counter!("memiavl_old_query_microseconds_total", "answer" => answer).increment(micros);
        }
    }
}

/// Prometheus sees the first error as an increase only if the counter was there before it.
pub(crate) fn no_errors() {
    for operation in ["log", "fold", "snapshot", "prune", "history"] {
        counter!("memiavl_errors_total", "operation" => operation).increment(0);
    }
}

/// Logs and counts an error that no caller may be there to see.
pub(crate) fn error(operation: &'static str, error: &Error) {
    tracing::error!(operation, %error, "failed");
    counter!("memiavl_errors_total", "operation" => operation).increment(1);
}
