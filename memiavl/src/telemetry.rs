//! Every metric. `docs/reference/configuration.md` lists them.

use std::time::Duration;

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

/// Logs and counts an error that no caller may be there to see.
pub(crate) fn error(operation: &'static str, error: &Error) {
    tracing::error!(operation, %error, "failed");
    counter!("memiavl_errors_total", "operation" => operation).increment(1);
}
