use std::{collections::BTreeSet, path::Path};

use memiavl::{Db, Error, Version};

use crate::{
    assert_err,
    support::{
        history::{ALL, History},
        *,
    },
};

type Changes = Vec<(Version, Option<Vec<u8>>)>;

fn changes(
    db: &Db,
    store: &str,
    key: &[u8],
    versions: impl std::ops::RangeBounds<Version>,
) -> Changes {
    let found = db.reader().history(store, key, versions).unwrap();
    found.map(|change| change.map(|change| (change.version, change.value)).unwrap()).collect()
}

/// Compares with what `get` gives at each version, and with the sets of each block.
fn check(dir: &Path, history: &History) {
    let db = Db::open(dir, read_only()).unwrap();
    let (earliest, latest) = (db.earliest_version().unwrap(), db.version());
    let views = Vec::from_iter((earliest..=latest).map(|version| db.view_at(version).unwrap()));
    let stores = BTreeSet::from_iter(history.0.iter().flat_map(|block| block.roots.keys()));
    let written = history.0.iter().flat_map(|block| block.changes.values().flatten());
    let keys = Vec::from_iter(BTreeSet::from_iter(written.map(|change| &change.key)));
    for (store, hex) in stores
        .iter()
        .flat_map(|store| keys.iter().step_by(1 + keys.len() / 40).map(move |key| (store, key)))
    {
        let (key, mut before, mut expected) =
            (const_hex::decode(hex).unwrap(), None, Changes::new());
        for view in &views {
            let value = view.store(store).ok().and_then(|pairs| pairs.get(&key).unwrap());
            let block = history.at(view.version());
            let is_written =
                block.changes.get(*store).into_iter().flatten().any(|it| it.key == **hex);
            let is_replaced = block.upgrades.iter().any(|it| it.name == **store);
            if std::mem::replace(&mut before, value) != value
                || (value.is_some() && (is_written || is_replaced))
            {
                expected.push((view.version(), value.map(<[u8]>::to_vec)));
            }
        }
        assert_eq!(changes(&db, store, &key, ..), expected, "{store} {hex}");
        let middle = earliest.midpoint(latest) + 1;
        let (early, late) =
            expected.split_at(expected.partition_point(|(version, _)| *version < middle));
        assert_eq!(changes(&db, store, &key, ..middle), early, "{store} {hex}");
        assert_eq!(changes(&db, store, &key, middle..), late, "{store} {hex}");
    }
}

#[test]
fn history_of_a_key_is_the_same_by_the_index_and_by_the_log() {
    for (name, keep_recent) in ALL.into_iter().flat_map(|name| [(name, 0), (name, 9)]) {
        let (dir, history) = (scratch(), History::named(name));
        let options = history.options().log_segment_bytes(1).keep_recent(keep_recent);
        let mut db = Db::open(&dir, options.incremental_interval(8)).unwrap();
        history.grow(&mut db, history.0[2].version);
        db.snapshot(FULL).unwrap();
        history.grow(&mut db, Version::MAX);
        db.finish_history().unwrap();
        db.close().unwrap();
        check(dir.path(), &history);
        for (position, run) in crate::old_reads::runs(&dir).into_iter().enumerate() {
            match position % 3 {
                0 => std::fs::remove_file(run).unwrap(),
                1 => edit(run, |bytes| bytes[9] ^= 1),
                _ => {}
            }
        }
        check(dir.path(), &history);
    }
}

#[test]
fn key_that_changes_in_every_block_has_every_version_whatever_its_values_weigh() {
    for (blocks, len) in [(1000, 4), (12, 1 << 20)] {
        let dir = scratch();
        let mut db = Db::open(&dir, manual().stores(["s"])).unwrap();
        let value = |version: Version| version.to_le_bytes().repeat(len / 4);
        (1..=blocks)
            .for_each(|at| _ = commit(&mut db, |block| block.set("s", "hot", value(at)).unwrap()));
        db.finish_history().unwrap();
        assert!(
            changes(&db, "s", b"hot", ..)
                == Vec::from_iter((1..=blocks).map(|at| (at, Some(value(at)))))
        );
    }
}

#[test]
fn history_refuses_versions_that_are_not_there_and_ends_at_a_rollback() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().keep_recent(0).log_segment_bytes(1).recent_versions(0));
    assert_eq!(changes(&db, "ring", b"key", ..), []);
    ring::chain(&mut db, &[10]);
    ring::grow(&mut db, 20);
    let history = |db: &Db, versions| db.reader().history("ring", "key-000", versions);
    assert_err!(history(&db, 1..=9), Error::VersionUnavailable { requested: 9, earliest: 10, .. });
    assert_err!(history(&db, 21..=30), Error::VersionUnavailable { requested: 21, latest: 20, .. });

    let mut begun = history(&db, 11..=20).unwrap();
    db.rollback(15).unwrap();
    assert_err!(begun.next().unwrap(), Error::RolledBack);
    assert!(begun.next().is_none());
}

#[test]
fn run_of_a_branch_that_ends_in_the_same_state_is_not_believed() {
    let (dir, stale) = (scratch(), scratch());
    let set = |db: &mut Db, values: &[&str]| {
        values.iter().for_each(|value| _ = commit(db, |block| block.set("s", "k", value).unwrap()));
        db.finish_history().unwrap();
    };
    let mut db = Db::open(&dir, manual().stores(["s"]).threads(false)).unwrap();
    set(&mut db, &["1", "a", "3", "4"]);
    copy_dir(dir.path().join("__history"), &stale);
    db.rollback(1).unwrap();
    set(&mut db, &["b", "3", "4"]);
    db.close().unwrap();
    std::fs::remove_dir_all(dir.path().join("__history")).unwrap();
    copy_dir(&stale, dir.path().join("__history"));
    let db = Db::open(&dir, read_only()).unwrap();
    assert_eq!(changes(&db, "s", b"k", 2..=4)[0], (2, Some(b"b".into())));
}

#[test]
fn history_starts_on_disk_and_a_store_that_gets_its_name_back_has_no_change() {
    for keeps_index in [false, true] {
        let dir = scratch();
        let options = manual().stores(["s"]).keep_recent(0).log_segment_bytes(1);
        let mut db = Db::open(&dir, options.history_index(keeps_index)).unwrap();
        (1..=3).for_each(|at| _ = commit(&mut db, |block| block.set("s", "k", [at]).unwrap()));
        db.snapshot(FULL).unwrap();
        commit(&mut db, |block| {
            block.rename_store("s", "t").and_then(|()| block.rename_store("t", "s")).unwrap()
        });
        db.finish_history().unwrap();
        assert_eq!(changes(&db, "s", b"k", ..), [(3, Some(vec![3]))]);
    }
}

#[test]
fn handle_whose_versions_are_all_pruned_does_not_say_that_nothing_has_changed() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().keep_recent(0).log_segment_bytes(1));
    ring::grow(&mut db, 3);
    let outrun = Db::open(&dir, read_only()).unwrap();
    ring::chain(&mut db, &[20]);
    assert_err!(
        outrun.reader().history("bank", b"key", ..),
        Error::VersionUnavailable { requested: 3, earliest: 20, latest: 20, .. }
    );

    // So it seems to a reader whose listing of the snapshots is outrun too.
    let outrun = Db::open(&dir, read_only()).unwrap();
    drop(db);
    std::fs::remove_dir_all(dir.path().join("current").canonicalize().unwrap()).unwrap();
    assert_err!(outrun.reader().history("bank", b"key", ..), Error::NotFound { .. });
}
