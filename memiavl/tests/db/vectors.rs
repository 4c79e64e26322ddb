//! Our hashes and files are Go's.

use memiavl::{BaseRule, Db, IavlRules, MergedSnapshot, Options};

use crate::support::{
    history::{ALL, History},
    *,
};

fn every_history() -> impl Iterator<Item = (History, Options)> {
    let v0 = (History::read("upgrades-iavl-v0.jsonl"), IavlRules::V0);
    ALL.into_iter().map(|name| (History::named(name), IavlRules::V1)).chain([v0]).map(
        |(history, rules)| {
            let options = history.options().iavl_rules(rules);
            (history, options)
        },
    )
}

#[test]
fn live_hashes_are_gos_on_both_hash_paths() {
    for (history, options) in every_history() {
        for portable in [false, true] {
            let dir = scratch();
            let mut db = Db::open(&dir, options.clone().portable_hash(portable)).unwrap();
            history.grow(&mut db, u32::MAX);
            assert_eq!(db.app_hash(), history.last().app_hash);
        }
    }
}

#[test]
fn hashes_are_gos_after_reopening_at_every_version() {
    for (history, options) in every_history() {
        let dir = scratch();
        let mut db = Db::open(&dir, options).unwrap();
        for block in &history.0 {
            block.commit(&mut db);
            db.close().unwrap();
            // The initial version and the rules are remembered.
            db = Db::open(&dir, manual()).unwrap();
            block.check(&db.view());
        }
    }
}

#[test]
fn hashes_are_gos_after_restoring_from_every_snapshot_of_a_chain() {
    for (base, every) in [(BaseRule::Previous, 1), (BaseRule::LastFull, 3), (BaseRule::Previous, 4)]
    {
        for (history, options) in every_history() {
            let dir = scratch();
            let mut db = Db::open(&dir, options.base(base)).unwrap();
            for block in &history.0 {
                block.commit(&mut db);
                if block.version % every == 0 {
                    db.snapshot(INCREMENTAL).unwrap();
                }
            }
            db.close().unwrap();
            assert_verifies(&dir, history.last().app_hash);
            std::fs::remove_dir_all(dir.path().join("wal")).unwrap();

            for block in history.0.iter().filter(|block| block.version % every == 0) {
                let (snapshot, target) = (snapshot_dir(&dir, block.version), scratch());
                block.check_roots(MergedSnapshot::open(&snapshot).unwrap().stores());
                memiavl::restore(&snapshot, &target, Some(block.app_hash), Options::default())
                    .unwrap();
                let mut restored = Db::open(&target, manual()).unwrap();
                block.check(&restored.view());
                history.grow(&mut restored, block.version + 12);
            }
        }
    }
}

#[test]
fn full_snapshots_are_gos_byte_for_byte() {
    let (_unpacked, go) = go_directory("cronos-chain");
    // Once straight from memory, and once out of a full snapshot and its deltas.
    for deltas in [&[][..], &[5, 15, 30, 45, 50]] {
        let (dir, history) = (scratch(), History::named("chain"));
        let mut db = Db::open(&dir, manual()).unwrap();
        for block in &history.0[..50] {
            block.commit(&mut db);
            if deltas.contains(&block.version) {
                db.snapshot(INCREMENTAL).unwrap();
            }
            if [20, 50].contains(&block.version) {
                db.snapshot(FULL).unwrap();
            }
        }
        for version in [0, 20, 50] {
            let mut ours = files(snapshot_dir(&dir, version));
            ours.retain(|path, _| {
                !["index", "checksums", "__extras"].iter().any(|extra| path.ends_with(extra))
            });
            assert!(ours == files(snapshot_dir(&go, version)), "snapshot {version}");
        }
    }
}

#[test]
fn copying_a_store_gives_the_stock_sdks_rename() {
    let (dir, history) = (scratch(), History::read("rename-stock-sdk.jsonl"));
    let mut db = Db::open(&dir, manual()).unwrap();
    history.grow(&mut db, 6);
    let before = db.view();
    commit(&mut db, |block| {
        block.delete_store("acc").unwrap();
        block.add_store("auth").unwrap();
        contents(*before.store("acc").unwrap())
            .iter()
            .for_each(|(key, value)| block.set("auth", key, value).unwrap());
        history.at(7).write(block);
    });
    history.at(7).check(&db.view());
    history.grow(&mut db, u32::MAX);
}
