//! A process that lacks descriptors or memory for a moment.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use memiavl::{
    Error, Options, SyncMode,
    faults::{Operation, intercept},
    state_sync::{Source, import},
};

use crate::{assert_err, support::*};

#[test]
fn lack_of_descriptors_at_any_step_of_a_commit_fails_only_that_commit() {
    let mut failures = 0;
    for lacking in 0..12 {
        let dir = scratch();
        let mut db = ring::open(
            &dir,
            manual().sync(SyncMode::EveryCommit).log_segment_bytes(1).threads(false),
        );
        let opened = AtomicUsize::new(0);
        let _limit = intercept(dir.path(), move |_, operation, change| match operation {
            Operation::Create | Operation::SyncDir if opened.fetch_add(1, SeqCst) == lacking => {
                Err(io::Error::from_raw_os_error(libc::EMFILE))
            }
            _ => change(),
        });
        while db.version() < 5 {
            if let Err(error) = db.commit(ring::block(&db)) {
                assert!(matches!(error, Error::Io { .. }), "{error}");
                failures += 1;
            }
        }
        assert!(db.health().is_ok());
        assert_verifies(crash_copy(&dir), db.app_hash());
    }
    assert_eq!(failures, 12);
}

#[test]
fn sync_that_cannot_open_an_earlier_segment_is_made_up_later() {
    for mode in [SyncMode::Manual, SyncMode::Background] {
        let dir = scratch();
        let mut db = ring::open(&dir, manual().sync(mode).log_segment_bytes(1));
        let (first, refusals) =
            (dir.path().join(format!("wal/{:020}", 1)), Arc::new(AtomicUsize::new(0)));
        let seen = refusals.clone();
        let limit = intercept(&first, move |_, operation, change| match operation {
            Operation::Sync => {
                seen.fetch_add(1, SeqCst);
                Err(io::Error::from_raw_os_error(libc::EMFILE))
            }
            _ => change(),
        });
        ring::grow(&mut db, 3);
        assert_err!(db.sync(), Error::Io { .. });
        ring::grow(&mut db, 5);
        assert_eq!(db.durable_version(), Some(0));
        drop(limit);
        if mode == SyncMode::Manual {
            db.sync().unwrap();
        }
        wait_until(|| db.durable_version() == Some(5));
        assert!(refusals.load(SeqCst) > 0);
    }
}

#[test]
fn lack_of_memory_is_not_blamed_on_the_state_sync_snapshot() {
    struct Exhausted;
    impl io::Read for Exhausted {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::ErrorKind::OutOfMemory.into())
        }
    }
    let imported = import(Source::from_stream(Exhausted, 1), scratch(), None, Options::default());
    assert_err!(imported, Error::Io { cause, .. } if cause.kind() == io::ErrorKind::OutOfMemory);
}
