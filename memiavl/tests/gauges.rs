//! The metrics that are reported again and again. The recorder is global, so this test has a
//! process of its own.
#![allow(clippy::unwrap_used, clippy::panic)]

mod support;

use std::{collections::BTreeMap, fs};

use memiavl::Db;
use metrics_util::debugging::{DebugValue, DebuggingRecorder, Snapshotter};
use support::*;

/// By name and label. Reading the recorder resets it, so this adds up the counters.
struct Metrics(Snapshotter, BTreeMap<String, u64>);

impl Metrics {
    fn read(&mut self) -> &BTreeMap<String, u64> {
        for (key, _, _, value) in self.0.snapshot().into_vec() {
            let labels = key.key().labels().map(|label| format!("/{}", label.value()));
            let name = labels.fold(key.key().name().to_owned(), |name, label| name + &label);
            let entry = self.1.entry(name.replace("memiavl_", "")).or_default();
            match value {
                DebugValue::Counter(count) => *entry += count,
                DebugValue::Gauge(level) => *entry = level.0 as u64,
                DebugValue::Histogram(_) => {}
            }
        }
        &self.1
    }

    fn commit_until(&mut self, db: &mut Db, name: &str) {
        wait_until(|| {
            db.commit(db.fork()).unwrap();
            self.read().get(name).is_some_and(|&value| value > 0)
        });
    }

    fn queries(&mut self) -> [u64; 6] {
        let found = self.read();
        ["memory", "index", "replay", "proof", "store_replay", "failed"].map(|answer| {
            let count = found[&format!("old_queries_total/{answer}")];
            assert_eq!(found[&format!("old_query_microseconds_total/{answer}")] > 0, count > 0);
            count
        })
    }
}

#[test]
fn disk_versions_and_old_queries_are_reported_beside_the_commits() {
    let (dir, recorder) = (scratch(), DebuggingRecorder::new());
    let options = manual().keep_recent(1).log_segment_bytes(500).recent_versions(2);
    ring::grow_with_snapshots(&mut ring::open(&dir, options.clone()), 35);
    let mut metrics = Metrics(recorder.snapshotter(), BTreeMap::new());
    recorder.install().unwrap();

    let never = u32::MAX;
    let options = options.full_interval(never).incremental_interval(never);
    let mut db = ring::open(&dir, options.background_snapshots(true));
    // The second round shows that they are set again, though nothing has changed.
    for _ in 0..2 {
        metrics.commit_until(&mut db, "earliest_version");
        let levels = ["earliest_version", "snapshot_age_blocks", "chain_depth"];
        let expected = [20, u64::from(db.version()) - 30, db.health().chain_depth as u64];
        assert_eq!(levels.map(|name| metrics.1[name]), expected);
        // Not the whole directory: the history index merges its files meanwhile.
        let paths = fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().path());
        let snapshots =
            paths.filter(|it| it.file_name().unwrap().to_str().unwrap().starts_with("snapshot-"));
        let bytes: u64 =
            snapshots.flat_map(|it| files(it).into_values()).map(|file| file.len() as u64).sum();
        assert_eq!(metrics.1["disk_bytes/snapshots"], bytes);
        assert!(metrics.1["disk_bytes/log"] > 0 && metrics.1["disk_free_bytes"] > 0);
    }
    assert_eq!((metrics.queries(), metrics.1["errors_total/snapshot"]), ([0; 6], 0));

    db.finish_history().unwrap();
    db.view_at(db.version()).and(db.view_at(db.version() - 1)).unwrap();
    db.view_at(24).unwrap().store("ring").unwrap().index_of("key").unwrap();
    db.view_at(25).unwrap().prove("ring", "key").unwrap();
    db.view_at(3).unwrap_err();
    metrics.commit_until(&mut db, "old_queries_total/failed");
    assert_eq!(metrics.queries(), [1, 2, 0, 1, 1, 1]);
    db.close().unwrap();

    fs::remove_dir_all(dir.path().join("__history")).unwrap();
    let mut follower = Db::open(&dir, read_only()).unwrap();
    follower.view_at(25).and_then(|_| follower.catch_up()).unwrap();
    assert_eq!(metrics.queries(), [1, 2, 1, 1, 1, 1]);

    let manual = fs::read_to_string(testdata("../docs/reference/configuration.md")).unwrap();
    for name in metrics.1.keys().map(|name| name.split('/').next().unwrap()) {
        assert!(manual.contains(&format!("`memiavl_{name}`")), "the manual lacks {name}");
    }
}
