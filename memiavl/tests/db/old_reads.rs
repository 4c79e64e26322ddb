//! Old versions through the history index: the same answers as a replay, without one.

use std::{
    fs,
    ops::Bound,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use fastrand::Rng;
use memiavl::{Db, Error, HealthProblem, IavlRules, Options, Pairs, Stage, Version, View};

use crate::{
    assert_err,
    support::{
        history::{ALL, History},
        *,
    },
};

pub fn runs(db: impl AsRef<Path>) -> Vec<PathBuf> {
    entries(db.as_ref().join("__history"))
}

/// Counts the steps of each replay of a whole version.
pub fn counting_replays(options: Options) -> (Options, Arc<AtomicUsize>) {
    let count = Arc::<AtomicUsize>::default();
    let seen = count.clone();
    let options = options.recent_versions(0).on_progress(move |progress| {
        seen.fetch_add((progress.stage == Stage::Replaying).into(), SeqCst);
    });
    (options, count)
}

fn replayed(dir: &Path, version: Version) -> View {
    Db::open(dir, read_only().at_version(version).defer_replay(false)).unwrap().view()
}

fn some_bound(keys: &[Vec<u8>], rng: &mut Rng) -> Bound<Vec<u8>> {
    let mut key = rng.choice(keys).cloned().unwrap_or_default();
    match rng.u8(..4) {
        0 => key.push(rng.u8(..2)),
        1 => key.truncate(rng.usize(..=key.len())),
        _ => {}
    }
    [Bound::Included(key.clone()), Bound::Excluded(key), Bound::Unbounded][rng.usize(..3)].clone()
}

/// Makes the same calls on both. `keys` include some that are absent.
fn assert_same_reads(found: Pairs<'_>, expected: Pairs<'_>, keys: &[Vec<u8>], rng: &mut Rng) {
    assert_eq!((found.len(), contents(found)), (expected.len(), contents(expected)));
    keys.iter().for_each(|key| assert_eq!(found.get(key).unwrap(), expected.get(key).unwrap()));
    for _ in 0..6 {
        let bounds = (some_bound(keys, rng), some_bound(keys, rng));
        let mut ranges = [found, expected].map(|pairs| pairs.range(bounds.clone()).unwrap());
        for _ in 0..rng.usize(..12) {
            let (call, prefix) =
                (rng.u8(..9), rng.choice(keys).map_or(&[][..], |key| &key[..key.len().min(1)]));
            let [a, b] = ranges.each_mut().map(|range| match call {
                0..3 => range.next().map(Result::unwrap),
                3..6 => range.next_back().map(Result::unwrap),
                6 => range.nth(2).map(Result::unwrap),
                7 => range.clone().last().map(Result::unwrap),
                _ => range.clone().with_prefix(prefix).unwrap().next_back().map(Result::unwrap),
            });
            assert_eq!(a, b, "call {call} within {bounds:?}");
        }
        let mut cursors = ranges.map(|range| range.cursor());
        for _ in 0..20 {
            let (call, key) = (rng.u8(..12), rng.choice(keys).cloned().unwrap_or_default());
            let [a, b] = cursors.each_mut().map(|cursor| {
                match call {
                    0..4 => return cursor.next().unwrap(),
                    4..8 => return cursor.prev().unwrap(),
                    8 => cursor.seek(&key).unwrap(),
                    9 => cursor.seek_start(),
                    10 => cursor.seek_end(),
                    _ => return cursor.peek().unwrap(),
                }
                cursor.peek_prev().unwrap()
            });
            assert_eq!(a, b, "call {call} of a cursor within {bounds:?}");
        }
    }
}

fn keys_of(history: &History, store: &str) -> Vec<Vec<u8>> {
    let changes = history.0.iter().flat_map(|block| block.changes.get(store)).flatten();
    let mut keys = Vec::from_iter(changes.map(|change| const_hex::decode(&change.key).unwrap()));
    Rng::with_seed(1).shuffle(&mut keys);
    keys.truncate(60);
    keys
}

fn assert_same_view(found: &View, expected: &View, history: &History, rng: &mut Rng) {
    history.at(found.version()).check(found);
    for (store, expected) in found.stores().zip(expected.stores()) {
        let keys = keys_of(history, store.name());
        assert_eq!((store.height(), store.is_empty()), (expected.height(), expected.is_empty()));
        assert_same_reads(*store, *expected, &keys, rng);
        for key in keys.iter().take(3) {
            assert_eq!(store.prove(key).ok(), expected.prove(key).ok());
            assert_eq!(store.index_of(key).unwrap(), expected.index_of(key).unwrap());
        }
        assert_eq!(store.get_by_index(1).unwrap(), expected.get_by_index(1).unwrap());
        assert!(store.export().map(Result::unwrap).eq(expected.export().map(Result::unwrap)));
    }
    assert_eq!(found.fork().app_hash().unwrap(), expected.app_hash());
}

fn check_every_version(dir: &Path, history: &History, options: Options) {
    let (options, replays) = counting_replays(options);
    let (db, mut rng) = (Db::open(dir, options).unwrap(), Rng::with_seed(7));
    assert_eq!(db.history_info().unwrap().unindexed_blocks, 0);
    replays.store(0, SeqCst);
    for version in db.earliest_version().unwrap()..db.version() {
        assert_same_view(&db.view_at(version).unwrap(), &replayed(dir, version), history, &mut rng);
    }
    assert_eq!(replays.load(SeqCst), 0);
}

#[test]
fn every_read_of_every_version_is_that_of_a_replay_and_needs_none() {
    let histories = ALL.map(|name| (History::named(name), IavlRules::V1));
    for (history, rules) in
        histories.into_iter().chain([(History::read("upgrades-iavl-v0.jsonl"), IavlRules::V0)])
    {
        let dir = scratch();
        let options =
            history.options().iavl_rules(rules).log_segment_bytes(3000).incremental_interval(16);
        let mut db = Db::open(&dir, options.clone()).unwrap();
        for (count, block) in history.0.iter().enumerate() {
            block.commit(&mut db);
            match count % 23 {
                5 => drop(db.snapshot(INCREMENTAL).unwrap()),
                step if step % 3 == 0 => db.finish_history().unwrap(),
                _ => {}
            }
        }
        db.close().unwrap();
        check_every_version(dir.path(), &history, options);
        check_every_version(dir.path(), &history, read_only());
        let report = memiavl::verify(&dir, read_only()).unwrap();
        assert_eq!((report.problems, report.warnings), (vec![], vec![]));
    }
}

#[test]
fn databases_of_gos_and_of_a_release_gain_the_index_by_themselves() {
    let chain = || History::named("chain");
    for ((_scratch, dir), history) in [
        (go_directory("cronos-chain"), chain()),
        (go_directory("cronos-upgrades"), History::named("upgrades")),
        (go_directory("cronos-late-genesis"), History::named("late-genesis")),
        (unpacked("frozen/0.1.0/database.tar.gz"), chain()),
    ] {
        let db = Db::open(&dir, Options::default()).unwrap();
        wait_until(|| db.history_info().unwrap().unindexed_blocks == 0);
        db.close().unwrap();
        check_every_version(&dir, &history, read_only());
    }
}

/// Two stores with values that are too long to be in the index.
fn long_values(db: &mut Db, to: Version, salt: &str) {
    while db.version() < to {
        let version = db.version() + 1;
        commit(db, |block| {
            for store in ["a", "b"] {
                block.set(store, [version as u8 % 10], long_value(store, version, salt)).unwrap();
            }
        });
    }
}

fn long_value(store: &str, version: Version, salt: &str) -> String {
    format!("value of store {store} at version {version:04}{salt}")
}

fn open_with_long_values(dir: &Path, options: Options) -> Db {
    let mut db = Db::open(dir, options.stores(["a", "b"]).recent_versions(0)).unwrap();
    long_values(&mut db, 10, "");
    db.snapshot(FULL).unwrap();
    long_values(&mut db, 40, "");
    db.finish_history().unwrap();
    db
}

fn check_long_values(view: &View, salt: &str) {
    let version = view.version();
    for store in ["a", "b"] {
        let expected = long_value(store, version, salt);
        assert_eq!(
            view.store(store).unwrap().get([version as u8 % 10]).unwrap(),
            Some(expected.as_bytes())
        );
        assert_eq!(contents(*view.store(store).unwrap()).len(), 10);
        let proof = view.prove(store, [version as u8 % 10]).unwrap();
        proof
            .verify(view.app_hash(), store, [version as u8 % 10], Some(expected.as_bytes()))
            .unwrap();
    }
}

fn damage_in_log(dir: &Path, text: &str) {
    let found = segments(dir).into_iter().find_map(|path| {
        Some((memchr::memmem::find(&fs::read(&path).unwrap(), text.as_bytes())?, path))
    });
    let (at, path) = found.unwrap();
    edit(path, |bytes| bytes[at] ^= 1);
}

#[test]
fn read_needs_only_its_own_value_of_the_log_and_a_replay_only_its_own_store() {
    let dir = scratch();
    let mut db = open_with_long_values(dir.path(), manual());
    db.snapshot(FULL).unwrap();
    db.close().unwrap();
    damage_in_log(dir.path(), &long_value("b", 25, ""));
    assert!(Db::open(&dir, read_only().at_version(30).defer_replay(false)).is_err());

    let db = Db::open(&dir, read_only()).unwrap();
    let view = db.view_at(30).unwrap();
    assert_eq!(view.store("b").unwrap().range([6]..).unwrap().map(Result::unwrap).count(), 4);
    view.store("a").unwrap().index_of([0]).unwrap();
    view.prove("b", [0])
        .unwrap()
        .verify(view.app_hash(), "b", [0], Some(long_value("b", 30, "").as_bytes()))
        .unwrap();
    assert_err!(view.prove("b", [5]), Error::Corrupt { .. });
    assert_err!(view.store("b").unwrap().export().next().unwrap(), Error::Corrupt { .. });
    assert_err!(
        view.store("b").unwrap().diff(&view.store("a").unwrap()).next().unwrap(),
        Error::Corrupt { .. }
    );
    assert_err!(view.fork().app_hash(), Error::Poisoned { .. });

    let view = db.view_at(26).unwrap();
    let damaged = view.store("b").unwrap();
    assert_err!(damaged.get([5]), Error::Corrupt { path, .. } if *path == segments(&dir)[0]);
    let scanned = Vec::from_iter(damaged.iter().map(|pair| pair.is_ok()));
    assert_eq!(scanned, [true, true, true, true, true, false]);
}

#[test]
fn damaged_index_gives_right_answers_and_is_built_again() {
    let dir = scratch();
    open_with_long_values(dir.path(), manual()).close().unwrap();
    let (run, mut rng) = (runs(&dir).pop().unwrap(), Rng::with_seed(1));
    let len = run.metadata().unwrap().len() as usize;
    for at in [0, len / 2, len - 20, len - 1].into_iter().chain((0..10).map(|_| rng.usize(..len))) {
        let copy = crash_copy(&dir);
        edit(runs(&copy).pop().unwrap(), |bytes| bytes[at] ^= 8);
        let report = memiavl::verify(&copy, read_only()).unwrap();
        assert!(report.is_ok() && report.warnings.concat().contains("history index"), "{report:?}");
        for options in [read_only(), manual()] {
            let db = Db::open(&copy, options).unwrap();
            (10..40).for_each(|version| check_long_values(&db.view_at(version).unwrap(), ""));
        }
        let mut db = Db::open(&copy, manual()).unwrap();
        (10..40).for_each(|version| check_long_values(&db.view_at(version).unwrap(), ""));
        db.finish_history().unwrap();
        assert_eq!(db.history_info().unwrap().unindexed_blocks, 0);
        assert_eq!(memiavl::verify(&copy, read_only()).unwrap().warnings, [""; 0]);
    }
}

#[test]
fn index_of_another_history_is_never_believed() {
    for salt in ["!", ""] {
        let (dir, stale) = (scratch(), scratch());
        let mut db = open_with_long_values(dir.path(), manual());
        copy_dir(dir.path().join("__history"), &stale);
        db.rollback(20).unwrap();
        db.close().unwrap();
        // The same blocks in other segments have the same hashes, and other places.
        let mut db = Db::open(&dir, manual().log_segment_bytes(700)).unwrap();
        long_values(&mut db, 50, salt);
        db.close().unwrap();
        fs::remove_dir_all(dir.path().join("__history")).unwrap();
        copy_dir(&stale, dir.path().join("__history"));

        let db = Db::open(&dir, read_only()).unwrap();
        (21..50).for_each(|version| check_long_values(&db.view_at(version).unwrap(), salt));
        let changes = db.reader().history("a", [5], 21..).unwrap().map(Result::unwrap);
        assert!(
            changes
                .map(|it| it.value.unwrap())
                .eq([25, 35, 45].map(|at| long_value("a", at, salt).into_bytes()))
        );
        assert!(memiavl::verify(&dir, read_only()).unwrap().is_ok());

        let (options, replays) = counting_replays(manual());
        let mut db = Db::open(&dir, options).unwrap();
        db.finish_history().unwrap();
        replays.store(0, SeqCst);
        (21..50).for_each(|version| check_long_values(&db.view_at(version).unwrap(), salt));
        assert_eq!(replays.load(SeqCst), 0);
    }
}

#[test]
fn entry_of_gos_that_has_changed_below_the_version_is_noticed() {
    let (_scratch, dir) = go_directory("cronos-chain");
    let mut db = Db::open(&dir, manual()).unwrap();
    db.finish_history().unwrap();
    db.close().unwrap();
    // As if Go had rolled back and committed another value, with the same blocks after it.
    let history = History::named("chain");
    let gov = contents(*replayed(&dir, 61).store("gov").unwrap());
    let set = history.at(60).changes["gov"].iter().flat_map(|change| &change.value);
    let mut values = set.map(|value| const_hex::decode(value).unwrap());
    let value = values.rfind(|value| gov.values().any(|kept| kept == value)).unwrap();
    for path in segments(&dir) {
        edit(path, |bytes| {
            memchr::memmem::find(bytes, &value).into_iter().for_each(|at| bytes[at] ^= 1)
        });
    }
    assert_ne!(replayed(&dir, 61).app_hash(), history.at(61).app_hash);
    let view = Db::open(&dir, read_only().at_version(61)).unwrap().view();
    assert_eq!(view.app_hash(), replayed(&dir, 61).app_hash());
}

#[test]
fn unread_view_outlives_a_prune_a_rollback_and_its_database() {
    // An event returns the database if it stays open.
    let events: [fn(Db, &Path) -> Option<Db>; 4] = [
        |mut db, _| {
            long_values(&mut db, 50, "");
            db.snapshot(FULL).unwrap();
            assert_eq!(db.earliest_version().unwrap(), 50);
            Some(db)
        },
        |mut db, _| {
            db.rollback(12).unwrap();
            long_values(&mut db, 50, "!");
            Some(db)
        },
        |db, dir| {
            db.close().unwrap();
            fs::remove_dir_all(dir).unwrap();
            None
        },
        |db, dir| {
            db.close().unwrap();
            long_values(&mut Db::open(dir, manual().rollback_to(12)).unwrap(), 50, "!");
            None
        },
    ];
    for (event, segment_bytes) in
        events.into_iter().flat_map(|event| [(event, 500), (event, 1 << 20)])
    {
        let dir = scratch();
        let db = open_with_long_values(
            dir.path(),
            manual().keep_recent(0).log_segment_bytes(segment_bytes).threads(false),
        );
        let views =
            [db.view_at(30).unwrap(), Db::open(&dir, read_only()).unwrap().view_at(31).unwrap()];
        let _open = event(db, dir.path());
        views.iter().for_each(|view| check_long_values(view, ""));
    }
}

#[test]
fn view_holds_1024_segments_and_a_version_that_needs_more_is_replayed() {
    let dir = scratch();
    let _skip = skip_syncs(dir.path());
    let (options, replays) = counting_replays(manual().log_segment_bytes(1).stores(["a", "b"]));
    let mut db = Db::open(&dir, options).unwrap();
    long_values(&mut db, 1030, "");
    db.finish_history().unwrap();
    check_long_values(&db.view_at(1024).unwrap(), "");
    assert_eq!(replays.load(SeqCst), 0);
    check_long_values(&db.view_at(1025).unwrap(), "");
    assert!(replays.load(SeqCst) > 0);
}

#[test]
fn handle_that_defers_the_replay_opens_at_the_latest_version_and_catches_up() {
    let dir = scratch();
    let mut db = open_with_long_values(dir.path(), manual().threads(false));
    let (options, replays) = counting_replays(read_only().defer_replay(true));
    let mut deferred = Db::open(&dir, options.clone()).unwrap();
    assert_eq!((deferred.version(), deferred.app_hash()), (40, db.app_hash()));
    check_long_values(&deferred.view(), "");
    assert_eq!(replays.load(SeqCst), 0);

    // The index lacks this block.
    long_values(&mut db, 41, "");
    assert_eq!(Db::open(&dir, options).unwrap().app_hash(), db.app_hash());
    assert_eq!(deferred.catch_up().unwrap(), 41);
    check_long_values(&deferred.view(), "");
}

#[test]
fn index_follows_the_prune_and_stays_off_until_it_is_asked_for() {
    let dir = scratch();
    let options = manual().keep_recent(0).incremental_interval(10).log_segment_bytes(1);
    let mut db = open_with_long_values(dir.path(), options.clone());
    db.snapshot(FULL).unwrap();
    long_values(&mut db, 50, "");
    db.finish_history().unwrap();
    let names = || Vec::from_iter(runs(&dir).iter().map(|run| run.file_name().unwrap().to_owned()));
    assert_eq!(names(), ["0000000031-0000000040.2", "0000000041-0000000050.2"]);
    db.close().unwrap();

    for options in [options.clone().history_index(false), options.clone().inherit_settings(true)] {
        let mut db = Db::open(&dir, options.recent_versions(0)).unwrap();
        let next = db.version() + 5;
        long_values(&mut db, next, "");
        db.finish_history().unwrap();
        assert_eq!(names(), ["off"]);
        check_long_values(&db.view_at(45).unwrap(), "");
    }
    Db::open(&dir, options).unwrap().finish_history().unwrap();
    assert_eq!(names(), ["0000000041-0000000050.2", "0000000051-0000000060.2"]);
}

#[test]
fn failure_to_index_shows_in_the_health_and_stops_no_commit() {
    let dir = scratch();
    let mut db = open_with_long_values(dir.path(), manual());
    let full = memiavl::faults::intercept(&dir.path().join("__history"), |_, _, _| {
        Err(std::io::ErrorKind::StorageFull.into())
    });
    long_values(&mut db, 60, "");
    assert_err!(db.finish_history(), Error::Io { .. });
    assert!(matches!(db.health().problems[..], [HealthProblem::HistoryFailed { .. }]));
    check_long_values(&db.view_at(55).unwrap(), "");

    drop(full);
    db.snapshot(None).unwrap();
    long_values(&mut db, 61, "");
    wait_until(|| db.health().is_ok() && db.history_info().unwrap().unindexed_blocks == 0);
}

#[test]
fn index_reaches_the_last_possible_version() {
    let (dir, first) = (scratch(), Version::MAX - 9);
    let (options, replays) = counting_replays(manual().stores(["a", "b"]).initial_version(first));
    let mut db = Db::open(&dir, options.clone()).unwrap();
    for version in first..=Version::MAX {
        commit(&mut db, |block| block.set("a", "key", long_value("a", version, "")).unwrap());
    }
    db.snapshot(FULL).unwrap();
    for loses_index in [false, true] {
        db.close().unwrap();
        if loses_index {
            fs::remove_dir_all(dir.path().join("__history")).unwrap();
        }
        db = Db::open(&dir, options.clone()).unwrap();
        db.finish_history().unwrap();
        assert_eq!(db.history_info().unwrap().unindexed_blocks, 0);
        replays.store(0, SeqCst);
        let changes = db.reader().history("a", "key", ..).unwrap().map(|it| it.unwrap().version);
        assert!(changes.eq(first..=Version::MAX) && replays.load(SeqCst) == 0);
    }
}

#[test]
fn run_that_the_packed_log_bears_out_in_part_is_not_believed_beyond_that() {
    let (dir, stale) = (scratch(), scratch());
    let options = manual().archive(true).keep_recent(0).log_segment_bytes(700);
    let mut db = open_with_long_values(dir.path(), options);
    copy_dir(dir.path().join("__history"), &stale);
    db.rollback(20).unwrap();
    long_values(&mut db, 50, "!");
    db.snapshot(FULL).unwrap();
    db.prune().unwrap();
    db.close().unwrap();
    fs::remove_dir_all(dir.path().join("__history")).unwrap();
    copy_dir(&stale, dir.path().join("__history"));

    let db = Db::open(&dir, read_only()).unwrap();
    for version in (11..50).chain((11..50).rev()) {
        check_long_values(&db.view_at(version).unwrap(), if version > 20 { "!" } else { "" });
    }
}

#[test]
fn view_of_a_snapshots_version_outlives_the_segment_of_its_block_and_then_the_snapshot() {
    let dir = scratch();
    let options = manual().keep_recent(1).log_segment_bytes(1).recent_versions(0).threads(false);
    let mut db = ring::open(&dir, options);
    let grow_to = |db: &mut Db, version| {
        ring::grow(db, version);
        db.finish_history().and_then(|()| db.snapshot(FULL)).unwrap();
    };
    [5, 10].into_iter().for_each(|version| grow_to(&mut db, version));
    ring::grow(&mut db, 12);
    db.finish_history().unwrap();
    let view = db.view_at(10).unwrap();
    [15, 20, 25].into_iter().for_each(|version| grow_to(&mut db, version));
    assert_eq!(db.earliest_version().unwrap(), 20);
    ring::check(&view, 10);
}
