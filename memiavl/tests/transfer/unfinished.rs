//! The directory of a restore or an import that was killed.

use std::{
    io,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use memiavl::{
    Archive, Db, Error, Options, Result,
    faults::{Operation, intercept},
    state_sync::{self, Source},
};

use crate::{
    assert_err,
    support::{trees::Trees, *},
};

type Work<'a> = &'a dyn Fn(&Path) -> Result<()>;

/// Kills the work at some of its changes, and hands on each directory that is no database then.
fn killed(work: Work<'_>, mut judge: impl FnMut(&Path)) {
    // The first two make the lock and the mark.
    for changes in (2..).step_by(7) {
        let (dir, calls) = (scratch(), Arc::new(AtomicUsize::new(0)));
        let death = intercept(dir.path(), move |_, operation, change| match operation {
            Operation::Sync | Operation::SyncDir => Ok(()),
            _ if calls.fetch_add(1, SeqCst) >= changes => Err(io::Error::other("it is dead")),
            _ => change(),
        });
        let _ = work(dir.path());
        drop(death);
        if Db::exists(&dir).unwrap() {
            return assert!(changes > 2);
        }
        let _skip = skip_syncs(dir.path());
        judge(dir.path());
    }
}

#[test]
fn writer_refuses_every_kind_of_unfinished_work_which_then_runs_again() {
    let source = scratch();
    ring::chain(&mut ring::open(&source, manual()), &[3, 6]);
    let (exported, trees) = (testdata("chain-80-3.tar.gz"), &Trees::all()[0]);
    let options = Options::default;
    let works: [Work<'_>; 4] = [
        &|dir| memiavl::restore(&source, dir, None, options()).map(drop),
        &|dir| memiavl::restore(&source, dir, None, options().archive(true)).map(drop),
        &|dir| Archive::open(&exported)?.restore(dir, None, options()).map(drop),
        &|dir| trees.import(dir, options()),
    ];
    for work in works {
        killed(work, |dir| {
            let (before, says_why) =
                (files(dir), |it: &Error| it.to_string().contains("has not finished"));
            assert_err!(Db::open(dir, manual()), error if says_why(error));
            assert_err!(memiavl::verify(dir, options()), error if says_why(error));
            assert_err!(memiavl::repair(dir, options()), error if says_why(error));
            assert!(files(dir) == before);
            work(dir).unwrap();
            assert!(Db::open(dir, manual()).unwrap().version() > 0);
        });
    }
}

#[test]
fn node_whose_own_state_sync_was_killed_starts_empty() {
    let exported = testdata("chain-80-3.tar.gz");
    let work =
        |dir: &Path| state_sync::import(Source::open(&exported)?, dir, None, manual()).map(drop);
    let mut starts = Vec::new();
    killed(&work, |dir| starts.push(Db::open(dir, manual()).map(|db| db.version()).ok()));
    assert!(starts.len() > 2 && starts.iter().all(|&version| version == Some(0)), "{starts:?}");
}

#[test]
fn mark_of_an_import_stays_with_a_copy_of_its_history() {
    let (dir, copy) = (scratch(), scratch());
    Db::set_importing(&dir, true).unwrap();
    assert_err!(Db::open(&dir, manual()), Error::InvalidOptions { .. });
    Trees::all()[0].import(dir.path(), manual()).unwrap();
    memiavl::restore(&dir, &copy, None, manual().archive(true)).unwrap();
    assert!(Db::is_importing(&dir) && Db::is_importing(&copy));
    Db::set_importing(&copy, false).unwrap();
    assert!(!Db::is_importing(&copy));
}
