//! Each version keeps the time of its block.

use std::{
    fs,
    sync::atomic::Ordering::SeqCst,
    time::{Duration, UNIX_EPOCH},
};

use memiavl::{BlockReader, Db, MergedSnapshot, StoreImport};
use prost::Message;
use snapshot_format::wire::take_bytes;

use crate::{
    old_reads::counting_replays,
    support::{timed::time_of, trees::Trees, *},
};

#[test]
fn time_changes_no_hash_and_is_not_inherited() {
    let (dir, plain) = (scratch(), scratch());
    let (mut db, mut other) = (ring::open(&dir, manual()), ring::open(&plain, manual()));
    assert_eq!(db.view().time().unwrap(), None);
    timed::grow(&mut db, 6);
    ring::grow(&mut other, 6);
    assert_eq!(db.app_hash(), other.app_hash());
    db.commit(db.fork()).unwrap();
    timed::check(&db, 1..=7);
}

#[test]
fn last_time_counts_and_a_nested_fork_gives_its_own_only_when_merged() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    let mut time_after = |nested_time, merges| {
        let mut block = db.fork();
        block.set_time(time_of(1));
        let mut nested = block.fork().unwrap();
        block.set_time(time_of(2));
        nested.set_time(nested_time);
        if merges {
            block.merge(nested).unwrap();
        }
        db.commit(block).unwrap();
        db.view().time().unwrap()
    };
    assert_eq!(time_after(time_of(3), true), time_of(3));
    assert_eq!(time_after(time_of(3), false), time_of(2));
    assert_eq!(time_after(None, true), time_of(2));
}

#[test]
fn times_survive_a_crash_pruning_and_packing_and_need_no_replay_with_the_index() {
    for (is_archive, has_index) in [(false, false), (false, true), (true, false), (true, true)] {
        let dir = scratch();
        let options = manual().keep_recent(1).log_segment_bytes(1).history_index(has_index);
        let options =
            if is_archive { options.archive(true).checkpoint_interval(20) } else { options };
        let mut db = ring::open(&dir, options.clone());
        timed::grow(&mut db, 65);
        let versions = if is_archive { 1..=65 } else { 50..=65 };
        timed::check(&db, versions.clone());
        assert!(segments(&dir)[0].ends_with(format!("{:020}", 51)));
        timed::check(&ring::open(crash_copy(&dir).path(), options), versions.clone());
        db.close().unwrap();

        let (options, replays) = counting_replays(read_only().defer_replay(true));
        timed::check(&Db::open(&dir, options).unwrap(), versions);
        assert_eq!(replays.load(SeqCst) == 0, has_index);
        let snapshot = MergedSnapshot::open(snapshot_dir(&dir, 60)).unwrap();
        assert_eq!(snapshot.view().time().unwrap(), time_of(60));
    }
}

#[test]
fn rollback_replaces_the_time_for_all_but_the_views_that_are_held() {
    for new_time in [None, Some(UNIX_EPOCH - Duration::from_nanos(1))] {
        let dir = scratch();
        let mut db = ring::open(&dir, manual().recent_versions(0));
        timed::grow(&mut db, 25);
        let mut follower = Db::open(&dir, read_only()).unwrap();
        let held = [19, 20].map(|version| db.view_at(version).unwrap());
        timed::check(&follower, 1..=25);

        db.rollback(18).unwrap();
        timed::check(&db, 1..=18);
        // The same writes give the same app hashes, so only the times tell the two histories apart.
        for version in 19..=25 {
            let mut block = ring::block(&db);
            block.set_time(new_time);
            db.commit(block).unwrap();
            if version == 20 {
                db.snapshot(INCREMENTAL).unwrap();
            }
        }
        db.finish_history().unwrap();
        follower.catch_up().unwrap();
        for db in [&db, &follower, &Db::open(&dir, read_only()).unwrap()] {
            assert_eq!(db.view_at(18).unwrap().time().unwrap(), time_of(18));
            (19..=25).for_each(|at| assert_eq!(db.view_at(at).unwrap().time().unwrap(), new_time));
        }
        assert_eq!(held.map(|view| view.time().unwrap()), [19, 20].map(time_of));
        assert_verifies(&dir, db.app_hash());
    }
}

#[test]
fn followers_get_each_time() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    let mut follower = Db::open(&dir, read_only()).unwrap();
    let mut blocks = BlockReader::open(&dir, None).unwrap();
    for version in 1..=22 {
        timed::grow(&mut db, version);
        for _ in 0..2 {
            follower.catch_up().unwrap();
            assert_eq!(follower.view().time().unwrap(), time_of(version));
        }
        assert_eq!(blocks.next_block().unwrap().unwrap().time(), time_of(version));
    }
}

#[test]
fn large_block_keeps_its_time_and_the_values_that_are_read_from_the_log() {
    let (dir, value) = (scratch(), Vec::from_iter((0..1 << 20).map(|at| (at % 251) as u8)));
    let mut db = ring::open(&dir, manual());
    commit(&mut db, |block| {
        block.set_time(time_of(1));
        block.set("ring", "large", &value).unwrap();
    });
    timed::grow(&mut db, 3);
    let indexed = Db::open(&dir, read_only()).unwrap();
    for view in [db.view_at(1).unwrap(), indexed.view_at(1).unwrap()] {
        assert_eq!(view.time().unwrap(), time_of(1));
        assert!(view.store("ring").unwrap().get("large").unwrap() == Some(&value));
    }
}

#[test]
fn genesis_keeps_its_time_with_and_without_a_log_entry() {
    for (budget, first_entry) in [(1 << 30, 1), (1000, 2)] {
        let dir = scratch();
        let mut db = ring::open(&dir, manual().memory_budget(budget));
        let mut genesis = db.genesis().unwrap();
        genesis.set_time(time_of(1));
        genesis.set("ring", "key", [0; 2000]).unwrap();
        genesis.commit(1, |view| view.time().unwrap() == time_of(1)).unwrap().unwrap();
        assert_eq!(db.initial_version(), first_entry);
        timed::check(&db, 1..=1);
        timed::check(&Db::open(&dir, read_only()).unwrap(), 1..=1);
        let block = BlockReader::open(&dir, None).unwrap().next_block().unwrap().unwrap();
        assert_eq!(block.time(), time_of(1));
    }
}

#[test]
fn imported_versions_keep_their_times_on_both_sides_of_a_gap() {
    let (dir, all) = (scratch(), Trees::all());
    let finish = |import: memiavl::Result<StoreImport>, trees: &Trees| {
        let import = import.unwrap();
        import.set_time(time_of(trees.version));
        trees.stores.keys().for_each(|name| trees.add_to(&import, name).unwrap());
        import.finish(trees.state().1).unwrap();
    };
    finish(StoreImport::begin(&dir, all[0].version, manual().archive(true)), &all[0]);
    let mut db = Db::open(&dir, manual()).unwrap();
    for [before, trees] in all[..10].array_windows() {
        let mut block = trees.block_after(before, &db);
        block.set_time(time_of(trees.version));
        db.commit(block).unwrap();
    }
    db.close().unwrap();
    finish(StoreImport::begin_after_gap(&dir, all[15].version, manual()), &all[15]);

    let db = Db::open(&dir, read_only()).unwrap();
    for trees in all[..10].iter().chain([&all[15]]) {
        let view = db.view_at(trees.version).unwrap();
        trees.check(&view);
        assert_eq!(view.time().unwrap(), time_of(trees.version));
    }
    let mut blocks = BlockReader::open(&dir, None).unwrap();
    let mut blocks = std::iter::from_fn(|| blocks.next_block().ok()?);
    assert!(blocks.any(|block| block.has_shape() && block.time().is_some()));
    assert_verifies(&dir, all[15].state().1);
}

/// The fields that Go MemIAVL's `WALEntry` has.
#[derive(PartialEq, Message)]
struct GosEntry {
    #[prost(bytes, repeated, tag = "1")]
    change_sets: Vec<Vec<u8>>,
    #[prost(bytes, repeated, tag = "2")]
    upgrades: Vec<Vec<u8>>,
}

#[test]
fn go_finds_the_same_entries_and_stores_as_without_times() {
    let (dir, plain) = (scratch(), scratch());
    timed::grow(&mut ring::open(&dir, manual()), 40);
    ring::grow_with_snapshots(&mut ring::open(&plain, manual()), 40);
    let [(formats, entries), (plain_formats, plain_entries)] = [&dir, &plain].map(|dir| {
        let log = fs::read(&segments(dir)[0]).unwrap();
        let mut rest = &log[..];
        let entries = std::iter::from_fn(|| take_bytes(&mut rest));
        entries.map(|it| (it[6], GosEntry::decode(it).unwrap())).collect::<(Vec<_>, Vec<_>)>()
    });
    assert_eq!(entries, plain_entries);
    assert_eq!(plain_formats, [1; 40]);
    assert_eq!(formats, Vec::from_iter((1..=40).map(|at| time_of(at).map_or(1, |_| 3))));

    // Go looks only at the directories of a snapshot, and at `__metadata`.
    let mut snapshot = files(snapshot_dir(&dir, 40));
    snapshot.remove(std::path::Path::new("__time")).unwrap();
    assert!(snapshot == files(snapshot_dir(&plain, 40)));
}

#[test]
fn snapshot_that_go_has_written_takes_its_time_from_the_log() {
    let dir = scratch();
    timed::grow(&mut ring::open(&dir, manual()), 40);
    for name in ["__time", "__extras"] {
        fs::remove_file(snapshot_dir(&dir, 40).join(name)).unwrap();
    }
    for defers in [false, true] {
        timed::check(&Db::open(&dir, read_only().defer_replay(defers)).unwrap(), 1..=40);
    }
    let report = memiavl::verify(&dir, read_only()).unwrap();
    assert!(report.is_ok() && report.warnings.is_empty(), "{report:?}");
    assert!(memiavl::repair_preview(&dir, manual()).unwrap().changes_nothing());
}
