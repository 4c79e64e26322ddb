use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
};

use memiavl::{Db, Error, Options, SyncMode};

use crate::support::*;

/// Ends the readers also when the writer fails.
struct Finish<'a>(&'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn readers_see_each_version_whole_while_the_writer_commits_snapshots_rebases_and_prunes() {
    let dir = scratch();
    let options = Options::default().create_if_missing(true).sync(SyncMode::Background);
    let mut db = ring::open(
        &dir,
        options
            .incremental_interval(15)
            .full_interval(120)
            .log_segment_bytes(1000)
            .recent_versions(3),
    );
    ring::grow(&mut db, 1);
    let (reader, finished) = (db.reader(), AtomicBool::new(false));
    let repeat = |check: &mut dyn FnMut(u32)| {
        (0..).take_while(|&round| round == 0 || !finished.load(SeqCst)).for_each(check)
    };

    thread::scope(|scope| {
        scope.spawn(|| {
            let mut held = vec![reader.view()];
            repeat(&mut |round| {
                let view = reader.view();
                assert!(view.version() >= held.last().unwrap().version());
                ring::check(&view, view.version());
                let old = &held[round as usize % held.len()];
                ring::check(old, old.version());
                if view.version() > held.last().unwrap().version() + 50 {
                    held.push(view);
                }
                thread::yield_now();
            });
        });
        scope.spawn(|| {
            repeat(&mut |round| {
                let version = reader.view().version().saturating_sub(round % 40).max(1);
                match reader.view_at(version) {
                    Err(Error::VersionUnavailable { earliest, .. }) => assert!(earliest > version),
                    view => ring::check(&view.unwrap(), version),
                }
            });
        });
        scope.spawn(|| {
            let mut follower = Db::open(&dir, read_only()).unwrap();
            repeat(&mut |round| {
                let committed = reader.view().version();
                let version = follower.catch_up().unwrap();
                assert!(version >= committed);
                ring::check(&follower.view(), version);
                if round % 4 == 0 {
                    assert_eq!(memiavl::verify(&dir, Options::default()).unwrap().problems, []);
                }
            });
        });

        let _finish = Finish(&finished);
        for version in 2..=2500 {
            ring::grow(&mut db, version);
            // Else the writer would outrun the snapshots, and few would be written.
            if version % 25 == 0 {
                db.finish_snapshot().unwrap();
            }
        }
    });
    assert!(db.earliest_version().unwrap() > 2400);
    assert_verifies(&dir, db.app_hash());
}
