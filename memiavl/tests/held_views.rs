//! Held views of old versions never use up the maps or the descriptors of the process. Those are
//! counted for the whole process, so these tests have one of their own, and take turns.
#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, clippy::panic)]

mod support;

use std::{fs, path::Path};

use memiavl::{Db, Error, Options, Version, View};
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use support::*;

static ALONE: Mutex<()> = Mutex::new(());

const STORES: usize = 30;
const CHECKPOINTS: Version = 25;
/// For the files of all checkpoints. The last one is mapped anyway.
const MAPS_OF_ALL: usize = 4 * STORES * (CHECKPOINTS as usize - 1);

fn map_limit() -> usize {
    let limit = fs::read_to_string("/proc/sys/vm/max_map_count").unwrap();
    limit.trim().parse::<usize>().unwrap().min(1 << 20)
}

fn options() -> Options {
    let stores = (0..STORES).map(|store| format!("s{store}"));
    manual().stores(stores).archive(true).checkpoint_interval(2).keep_recent(0).recent_versions(0)
}

/// Each even version is a checkpoint. Each block sets the key that is its version's last bit.
fn grow(dir: &Path, options: Options) -> Db {
    let mut db = Db::open(dir, options).unwrap();
    for version in 1..=2 * CHECKPOINTS + 4 {
        commit(&mut db, |block| {
            for store in 0..STORES {
                block.set(&format!("s{store}"), [version as u8 % 2], [version as u8]).unwrap();
            }
        });
        if version % 2 == 0 && version <= 2 * CHECKPOINTS {
            db.snapshot(FULL).unwrap();
        }
    }
    db.finish_history().unwrap();
    db
}

fn view_of_each_checkpoint(db: &Db) -> impl Iterator<Item = Result<View, Error>> {
    (1..=CHECKPOINTS).map(|checkpoint| db.view_at(2 * checkpoint + 1))
}

/// Reads from the snapshot below the version, in every store.
fn get_all(view: &View) -> Result<(), Error> {
    for store in view.stores() {
        assert_eq!(store.get([0])?, Some(&[view.version() as u8 - 1][..]));
    }
    Ok(())
}

fn scan_all(view: &View) -> Result<(), Error> {
    for store in view.stores() {
        assert_eq!(store.iter().collect::<Result<Vec<_>, _>>()?.len(), 2);
    }
    Ok(())
}

/// Handles share no maps. So many handles need as many as one with hundreds of checkpoints does.
fn views_of_closed_handles(dir: &Path) -> Vec<View> {
    let views = (0..=map_limit() / MAPS_OF_ALL).flat_map(|_| {
        let db = Db::open(dir, options()).unwrap();
        let views = Vec::from_iter(view_of_each_checkpoint(&db).map(Result::unwrap));
        db.close().unwrap();
        views
    });
    views.collect()
}

fn assert_says(error: &Error, advice: &str) {
    assert!(matches!(error, Error::Io { .. }) && error.to_string().contains(advice), "{error}");
}

#[test]
fn rollback_maps_only_the_files_of_the_views_that_it_drops() {
    let (_alone, dir) = (ALONE.lock(), scratch());
    let _skip = skip_syncs(dir.path());
    let mut db = grow(dir.path(), options());
    let views = Vec::from_iter(view_of_each_checkpoint(&db).map(Result::unwrap));
    db.rollback(2 * CHECKPOINTS - 1).unwrap();
    // The index replays the blocks of a run that the rollback has cut, from their checkpoints.
    db.finish_history().unwrap();
    let is_mapped = |checkpoint| maps_of(snapshot_dir(&dir, 2 * checkpoint)) > 0;
    assert!(!(1..CHECKPOINTS - 1).any(is_mapped));
    views.iter().for_each(|view| get_all(view).and(scan_all(view)).unwrap());
}

#[test]
fn views_past_the_limit_on_maps_answer_gets_and_refuse_what_must_stay_mapped() {
    let (_alone, dir) = (ALONE.lock(), scratch());
    let _skip = skip_syncs(dir.path());
    drop(grow(dir.path(), options()));
    let mut views = views_of_closed_handles(dir.path());
    let mut db = Db::open(&dir, options()).unwrap();
    let own = Vec::from_iter(view_of_each_checkpoint(&db).map(Result::unwrap));

    let refused = views.iter().position(|view| scan_all(view).is_err()).unwrap();
    assert_says(&scan_all(&views[refused]).unwrap_err(), "vm.max_map_count");
    // Each handle has a cache of its own, so this reads through two only.
    [&own[..], &views[views.len() - 20..]].concat().iter().for_each(|it| get_all(it).unwrap());
    assert!(maps_of(dir.path()) < map_limit() / 4 * 3);

    db.rollback(21).unwrap();
    for _ in 0..10 {
        commit(&mut db, |block| block.set("s0", [0], "another history").unwrap());
        db.snapshot(FULL).unwrap();
    }
    views.clear();
    for view in &own {
        match get_all(view).and_then(|()| scan_all(view)) {
            Ok(()) => assert!(view.version() <= 21),
            Err(error) => assert_says(&error, "take a new view"),
        }
    }
    own[..10].iter().for_each(|view| scan_all(view).unwrap());
}

#[test]
fn replayed_views_are_refused_at_the_limit_on_maps_until_some_are_dropped() {
    let (_alone, dir) = (ALONE.lock(), scratch());
    let _skip = skip_syncs(dir.path());
    let mut db = grow(dir.path(), options().history_index(false));
    // The cache has forgotten each version when its turn comes again, so it is mapped anew.
    let versions = (1..=CHECKPOINTS).cycle().take(map_limit() / (3 * STORES));
    let mut views = Vec::new();
    let refusal = versions
        .map(|checkpoint| db.view_at(2 * checkpoint + 1).map(|view| views.push(view)))
        .find_map(Result::err);
    assert_says(&refusal.unwrap(), "vm.max_map_count");
    assert!((map_limit() / 8 * 5..map_limit() / 4 * 3).contains(&maps_of(dir.path())));
    db.commit(db.fork()).unwrap();
    db.snapshot(FULL).unwrap();
    views.truncate(views.len() / 2);
    view_of_each_checkpoint(&db).for_each(|view| get_all(&view.unwrap()).unwrap());
}

struct Lowered(Resource, Rlimit);

fn lower(resource: Resource, to: u64) -> Lowered {
    let before = getrlimit(resource);
    setrlimit(resource, Rlimit { current: Some(to), ..before }).unwrap();
    Lowered(resource, before)
}

impl Drop for Lowered {
    fn drop(&mut self) {
        setrlimit(self.0, self.1).unwrap();
    }
}

#[test]
fn views_of_more_segments_than_there_are_descriptors_leave_most_of_those_free() {
    let _alone = ALONE.lock();
    // Under a limit on address space no segment is mapped.
    for is_mapped in [true, false] {
        let dir = scratch();
        let _skip = skip_syncs(dir.path());
        let _descriptors = lower(Resource::Nofile, 128);
        let _address_space = (!is_mapped).then(|| lower(Resource::As, 1 << 40));
        let mut db = Db::open(&dir, manual().stores(["a"]).log_segment_bytes(1)).unwrap();
        for key in 0..200 {
            commit(&mut db, |block| block.set("a", [key], [key; 100]).unwrap());
        }
        db.finish_history().unwrap();
        let count = |view: &View| view.store("a")?.iter().try_fold(0, |n, it| it.map(|_| n + 1));
        let [read, unread] = [150, 160].map(|version| db.view_at(version).unwrap());
        assert_eq!(count(&read).unwrap(), 150);
        db.rollback(1).unwrap();
        assert!(entries("/proc/self/fd").len() < 64);
        db.commit(db.fork()).unwrap();
        match is_mapped {
            true => assert_eq!(count(&unread).unwrap(), 160),
            false => assert_says(&count(&unread).unwrap_err(), "take a new view"),
        }
    }
}
