//! Small databases that have every kind of file, and the states that they have been in.

use std::{collections::BTreeMap, path::Path};

use memiavl::{Db, Fork, Hash, IavlRules, Options, SnapshotKind, SyncMode, Version};

use crate::support::{self, FULL, INCREMENTAL, history::History, timed::time_of};

pub const FIRST: Version = 101;

pub type Truth = BTreeMap<Version, Hash>;

/// Whatever a database must remember is not the default here. `churn` is always written in
/// full, so old snapshots are trimmed.
pub fn options() -> Options {
    support::manual()
        .stores(["bank", "churn", "idle"])
        .initial_version(FIRST)
        .iavl_rules(IavlRules::V0)
        .incremental_trees(["bank", "idle", "late"])
        .log_segment_bytes(418)
        .keep_recent(1)
        .threads(false)
}

/// The next block of any database.
pub fn block(db: &Db, salt: u64) -> Fork {
    let mut block = db.fork();
    let version = block.version().unwrap();
    block.set_time(time_of(version));
    let mut rng = fastrand::Rng::with_seed(u64::from(version) << 8 | salt);
    if version == FIRST + 7 {
        block.add_store("late").unwrap();
    }
    let stores = Vec::from_iter(block.store_names().map(str::to_owned));
    for store in stores.iter().filter(|_| !version.is_multiple_of(9)) {
        let changes = match store.as_str() {
            _ if db.version() == 0 => 20,
            "idle" => 0,
            _ => 3,
        };
        for _ in 0..changes {
            let key = format!("key-{:02}", rng.u8(..24));
            match rng.u8(..4) {
                0 => block.remove(store, key),
                // The history index points at this one, and holds the other itself.
                1 => block.set(store, key, rng.u64(..).to_le_bytes().repeat(3)),
                _ => block.set(store, key, rng.u64(..).to_le_bytes()),
            }
            .unwrap();
        }
    }
    block
}

/// Commits `blocks` blocks, with snapshots after the given numbers of them.
pub fn grow(db: &mut Db, blocks: Version, snapshots: &[(Version, Option<SnapshotKind>)]) -> Truth {
    let mut truth = Truth::new();
    for count in 1..=blocks {
        let commit = db.commit(block(db, 0)).unwrap();
        truth.insert(commit.version, commit.app_hash);
        for (_, kind) in snapshots.iter().filter(|(after, _)| *after == count) {
            db.snapshot(*kind).unwrap();
        }
    }
    truth
}

/// Snapshots 110 and 115 on a trimmed 105, 120 in full and 125 on that; the log from 110 to 130.
pub fn two_chains(dir: &Path) -> Truth {
    let snapshots =
        [(5, FULL), (10, INCREMENTAL), (15, INCREMENTAL), (20, FULL), (25, INCREMENTAL)];
    grow(&mut Db::open(dir, options().keep_recent(3)).unwrap(), 30, &snapshots)
}

/// Snapshots 110 and 115 on 105, which is whole; the log, in one segment, to 120.
pub fn one_chain(dir: &Path) -> Truth {
    let options = options().incremental_trees([""; 0]).log_segment_bytes(1 << 20);
    let snapshots = [(5, FULL), (10, INCREMENTAL), (15, INCREMENTAL)];
    grow(&mut Db::open(dir, options).unwrap(), 20, &snapshots)
}

/// Checkpoints 0, 105, 110 and 120, snapshots 125 and 130, and the log to 133, packed up to 125.
pub fn archive(dir: &Path) -> Truth {
    let mut db = Db::open(dir, archive_options()).unwrap();
    let snapshots =
        [5, 10, 15, 20, 25, 30].map(|at| (at, if at % 20 == 0 { FULL } else { INCREMENTAL }));
    let truth = grow(&mut db, 33, &snapshots);
    db.finish_history().unwrap();
    truth
}

pub fn archive_options() -> Options {
    options().archive(true).checkpoint_interval(10).log_segment_bytes(900)
}

/// Only the empty snapshot, and the log to 112.
pub fn young(dir: &Path) -> Truth {
    grow(&mut Db::open(dir, options()).unwrap(), 12, &[])
}

/// Snapshot 105 and the log to 112, of a writer that never closed.
pub fn crashed(dir: &Path) -> Truth {
    let (live, _skip) = crate::unsynced_scratch();
    let mut db = Db::open(&live, options().sync(SyncMode::EveryCommit)).unwrap();
    let truth = grow(&mut db, 12, &[(5, FULL)]);
    support::copy_dir(&live, dir);
    truth
}

/// Cronos's, with a snapshot at 8 and the log to 40.
pub fn go(dir: &Path) -> Truth {
    let (_unpacked, db) = support::go_directory("cronos-upgrades");
    support::copy_dir(db, dir);
    History::named("upgrades").0.iter().map(|block| (block.version, block.app_hash)).collect()
}
