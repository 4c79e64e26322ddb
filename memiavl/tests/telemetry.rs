//! Logs and metrics. Their sinks are global, so this test has a process of its own.
#![allow(clippy::unwrap_used, clippy::panic)]

mod support;

use std::{collections::BTreeMap, fs, io};

use memiavl::{Db, SyncMode, faults::intercept};
use metrics_util::debugging::{DebugValue, DebuggingRecorder};
use support::*;

fn add_stores_with_spaces() {
    let (dir, other) = (scratch(), scratch());
    let mut db = Db::open(&dir, manual().stores([" first", "in between"])).unwrap();
    db.commit(db.fork()).unwrap();
    commit(&mut db, |block| {
        block.add_store("added ").unwrap();
        block.rename_store("in between", " renamed").unwrap();
        block.delete_store(" first").unwrap();
    });
    drop(db);
    // A replay does not warn again.
    Db::open(&dir, manual()).unwrap();
    let mut db = Db::open(&other, manual().stores(["genesis "])).unwrap();
    db.genesis().unwrap().commit(1, |_| true).unwrap();
}

#[test]
fn work_is_logged_and_measured() {
    let (dir, log) = (scratch(), tempfile::NamedTempFile::new().unwrap());
    tracing_subscriber::fmt().with_writer(std::sync::Mutex::new(log.reopen().unwrap())).init();
    let recorder = DebuggingRecorder::new();
    let recorded = recorder.snapshotter();
    recorder.install().unwrap();

    let mut db = ring::open(&dir, manual().sync(SyncMode::EveryCommit));
    ring::chain(&mut db, &[2]);
    ring::grow(&mut db, 3);
    let delta = db.snapshot(INCREMENTAL).unwrap();
    ring::grow(&mut db, 4);
    let _fault = intercept(&staging(&dir, 4), |_, _, _| Err(io::Error::other("broken")));
    assert!(db.snapshot(None).is_err());

    let metrics = recorded.snapshot().into_vec().into_iter().map(|(key, _, _, value)| {
        let labels: String =
            key.key().labels().map(|label| format!("/{}", label.value())).collect();
        let values: Vec<f64> = match value {
            DebugValue::Counter(count) => vec![count as f64],
            DebugValue::Gauge(level) => vec![level.0],
            DebugValue::Histogram(samples) => samples.iter().map(|sample| sample.0).collect(),
        };
        (format!("{}{labels}", key.key().name().strip_prefix("memiavl_").unwrap()), values)
    });
    let metrics: BTreeMap<_, _> = metrics.collect();
    let timings = [
        "commit_seconds",
        "hash_seconds",
        "sync_seconds",
        "load_seconds",
        "snapshot_seconds/full",
        "snapshot_seconds/incremental",
    ];
    assert_eq!(timings.map(|name| metrics[name].len()), [4, 4, 4, 1, 1, 1]);
    let levels = [
        "version",
        "chain_depth",
        "memory_bytes",
        "errors_total/snapshot",
        "snapshot_bytes/incremental",
        "snapshot_modified_nodes/incremental",
    ];
    let expected = [4, 2, db.health().memory_bytes, 1, delta.bytes, delta.modified_nodes];
    assert_eq!(levels.map(|name| metrics[name][0] as u64), expected);

    let manual = fs::read_to_string(testdata("../docs/reference/configuration.md")).unwrap();
    assert!(
        metrics
            .keys()
            .all(|name| manual.contains(&format!("`memiavl_{}`", name.split('/').next().unwrap())))
    );

    drop(db);
    fs::remove_dir_all(snapshot_dir(&dir, 3)).unwrap();
    ring::open(&dir, support::manual());
    add_stores_with_spaces();
    let log = fs::read_to_string(log).unwrap();
    let padded = log.lines().filter(|line| line.contains("WARN") && line.contains("with a space"));
    let padded = Vec::from_iter(padded.filter_map(|line| line.split('"').nth(1)));
    assert_eq!(padded, [" first", "added ", " renamed", "genesis "]);
    assert!(
        log.contains(&format!(
            "version=3 kind=incremental base_version=2 modified_nodes={}",
            delta.modified_nodes
        )),
        "{log}"
    );
    assert!(
        log.lines().any(|line| line.contains("WARN") && line.contains("loaded an older snapshot")),
        "{log}"
    );
}
