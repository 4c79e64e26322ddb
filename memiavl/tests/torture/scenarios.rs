//! Work that between them makes every kind of change to a database's files.

use std::{fs, path::Path};

use memiavl::{Db, Options, Result, SyncMode, Version};

use crate::{
    Verdict, chains,
    judge::{self, plain},
    require,
    run::{NO_STATE, Promise, Run, database_in, state_of},
    support::{self, FULL, INCREMENTAL, snapshot_dir, trees::Trees},
    wrecks::{
        before_gap, damaged_archive, damaged_base, damaged_live_log, damaged_log,
        damaged_snapshots, doubtful_index, go_truncating, go_with_short_log, lost_snapshots,
    },
};

#[derive(Clone, Copy)]
pub struct Scenario {
    pub name: &'static str,
    pub options: fn() -> Options,
    /// Makes the files that it starts from.
    pub prepare: fn(&Path) -> Promise,
    pub is_unsynced: fn(&Path) -> bool,
    pub act: fn(&mut Run) -> Result<()>,
    /// What the operator does after a failure, before the node starts again.
    pub retry: fn(&mut Run) -> Result<()>,
    pub judge: fn(&Path, &Promise) -> Verdict,
}

pub const LIFE: Scenario = Scenario {
    name: "synced at every commit",
    options: || chains::options().sync(SyncMode::EveryCommit),
    prepare: |_| Promise { states: vec![NO_STATE], ..Promise::default() },
    is_unsynced: |_| false,
    act: life,
    retry: |_| Ok(()),
    judge: judge::database,
};

const GO: Scenario = Scenario {
    name: "a directory of Go's",
    options: || plain().log_segment_bytes(400).keep_recent(0),
    prepare: |root| {
        // As a copy that has dereferenced the link.
        let db = database_in(root);
        chains::go(&db);
        fs::remove_file(db.join("current")).unwrap();
        fs::rename(snapshot_dir(&db, 8), db.join("current")).unwrap();
        Promise::default()
    },
    is_unsynced: |path| path.starts_with("home/db/wal"),
    act: restart,
    ..LIFE
};

const REPAIR: Scenario = Scenario { act: repair, retry: repair, judge: judge::repaired, ..LIFE };

/// For a start from what a power cut has left.
pub const RECOVERY: Scenario = Scenario { name: "recovery", act: restart, ..LIFE };

/// Not among [`ALL`]: each of its syncs is needed only after some failure, or on two disks.
pub const JOIN: Scenario = Scenario {
    name: "a join of an older archive",
    options: chains::archive_options,
    prepare: |root| {
        let (source, _skip) = crate::unsynced_scratch();
        let (older, db) = (root.join("older"), database_in(root));
        chains::archive(source.path());
        memiavl::restore(&source, &older, None, plain().archive(true).at_version(112)).unwrap();
        Db::open(older, plain()).and_then(|mut older| older.finish_history()).unwrap();
        memiavl::restore(&source, &db, None, plain().at_version(112)).unwrap();
        let mut db = Db::open(db, plain().log_segment_bytes(400).keep_recent(9)).unwrap();
        let latest = chains::grow(&mut db, 6, &[(3, INCREMENTAL)]).pop_last().unwrap();
        Promise { states: vec![latest], ..Promise::default() }
    },
    act: join,
    retry: join,
    judge: |root, promise| {
        let (dir, mut promise) = (database_in(root), promise.clone());
        let earliest = Db::open(&dir, plain().keep_recent(9))?.earliest_version()?;
        if earliest != chains::FIRST {
            require!(earliest == 112 && !promise.is_archive, "it begins at {earliest}");
            judge::verified(&dir)?;
            Db::join_history(&dir, root.join("older"), plain())?;
        }
        promise.is_archive = true;
        judge::archived(root, &promise)
    },
    ..LIFE
};

/// Not among [`ALL`]: it shares most of its syncs with a restore, and needs fewer of them.
pub const CLONE: Scenario = Scenario {
    name: "a clone",
    prepare: |root| {
        let truth = chains::two_chains(&root.join("source"));
        Promise { states: vec![NO_STATE, (CLONED, truth[&CLONED])], ..Promise::default() }
    },
    act: clone,
    retry: |run| if Db::exists(database_in(&run.root))? { Ok(()) } else { clone(run) },
    judge: |root, promise| {
        if promise.states.contains(&NO_STATE) && !Db::exists(database_in(root))? {
            memiavl::clone(root.join("source"), database_in(root), plain().at_version(CLONED))?;
        }
        judge::restored(root, promise)
    },
    ..LIFE
};
/// Its snapshot stands on two bases.
const CLONED: Version = 118;

fn clone(run: &mut Run) -> Result<()> {
    let options = plain().at_version(CLONED).log_segment_bytes(400);
    let report = memiavl::clone(run.root.join("source"), database_in(&run.root), options)?;
    run.settle((report.version, report.app_hash));
    Ok(())
}

const LEAVE: Scenario = Scenario {
    name: "leaving an archive",
    prepare: |root| {
        let latest = chains::archive(&database_in(root)).pop_last().unwrap();
        Promise { states: vec![latest], ..Promise::default() }
    },
    act: |run| {
        let mut db = run.open()?;
        db.leave_archive()?;
        db.prune()?;
        run.close(db)
    },
    ..LIFE
};

/// The settings keep versions whose log is packed.
pub const LEAVE_AND_KEEP: Scenario = Scenario {
    name: "leaving an archive with its last 20 versions",
    options: || plain().keep_versions(20),
    judge: |root, promise| {
        Db::open(database_in(root), plain().read_only(true).at_version(113).defer_replay(false))?;
        judge::database(root, promise)
    },
    ..LEAVE
};

fn join(run: &mut Run) -> Result<()> {
    let dir = database_in(&run.root);
    if Db::open(&dir, plain().keep_recent(9))?.earliest_version()? > chains::FIRST {
        Db::join_history(dir, run.root.join("older"), plain())?;
    }
    run.promise(|promise| promise.is_archive = true);
    Ok(())
}

pub const ALL: [Scenario; 27] = [
    LIFE,
    Scenario { name: "synced by hand", options: chains::options, ..LIFE },
    Scenario {
        name: "synced and saved in the background",
        options: || {
            let threaded = chains::options().threads(true).background_snapshots(true);
            // Late snapshots may be those of the last two blocks, which the rollback goes behind.
            let threaded = threaded.keep_versions(2);
            threaded.sync(SyncMode::Background).incremental_interval(4).full_interval(12)
        },
        act: |run| {
            let mut db = run.open()?;
            for _ in 0..5 {
                run.commit(&mut db, 5)?;
                db.finish_snapshot()?;
            }
            run.rollback(&mut db, 2)?;
            run.commit(&mut db, 3)?;
            run.close(db)
        },
        ..LIFE
    },
    GO,
    Scenario {
        name: "Go's, truncating its log",
        prepare: go_truncating,
        is_unsynced: |path| path.extension().is_some(),
        ..GO
    },
    Scenario {
        name: "restore",
        prepare: |root| {
            let latest = chains::one_chain(&root.join("source")).pop_last().unwrap();
            Promise { states: vec![NO_STATE, latest], ..Promise::default() }
        },
        act: restore,
        retry: |run| if Db::exists(database_in(&run.root))? { Ok(()) } else { restore(run) },
        judge: judge::restored,
        ..LIFE
    },
    Scenario { name: "repair of snapshots", prepare: damaged_snapshots, ..REPAIR },
    Scenario { name: "repair of the log", prepare: damaged_log, ..REPAIR },
    Scenario { name: "repair of a base", prepare: damaged_base, ..REPAIR },
    Scenario { name: "an index that nothing vouches for", prepare: doubtful_index, ..RECOVERY },
    Scenario {
        name: "a file system that cannot swap directories",
        options: || chains::options().sync(SyncMode::EveryCommit).keep_recent(0),
        act: replace_without_exchange,
        ..LIFE
    },
    Scenario { name: "repair without a snapshot", prepare: lost_snapshots, ..REPAIR },
    Scenario { name: "large blocks, synced at every commit", act: large_blocks, ..LIFE },
    Scenario {
        name: "large blocks in one segment, synced by hand",
        options: || chains::options().log_segment_bytes(1 << 20),
        act: large_blocks,
        ..LIFE
    },
    Scenario {
        name: "a prune beside segments that are not synced",
        options: || chains::options().log_segment_bytes(1).keep_recent(0),
        act: prune_beside_commits,
        ..LIFE
    },
    Scenario {
        name: "a rollback within a segment that is mapped",
        options: || chains::options().log_segment_bytes(20 << 20),
        act: |run| {
            let mut db = run.open()?;
            run.commit(&mut db, 3)?;
            run.commit_with_value(&mut db, 1 << 20)?;
            run.rollback(&mut db, 1)?;
            run.commit(&mut db, 1)?;
            run.close(db)
        },
        ..LIFE
    },
    Scenario { name: "a genesis in a snapshot", options: chains::options, act: genesis, ..LIFE },
    Scenario {
        name: "a genesis that is too large for the log",
        options: || chains::options().memory_budget(200_000),
        act: genesis,
        ..LIFE
    },
    Scenario {
        name: "an archive",
        options: chains::archive_options,
        act: archive,
        judge: judge::archived,
        ..LIFE
    },
    Scenario {
        name: "an archive that packs beside segments that are not synced",
        options: || chains::archive_options().log_segment_bytes(1).keep_recent(0),
        act: prune_beside_commits,
        judge: judge::archived,
        ..LIFE
    },
    LEAVE,
    Scenario { name: "repair of an archive", prepare: damaged_archive, ..REPAIR },
    Scenario {
        name: "restore of an archive",
        prepare: |root| {
            let latest = chains::archive(&root.join("source")).pop_last().unwrap();
            Promise { states: vec![NO_STATE, latest], is_archive: true, ..Promise::default() }
        },
        act: restore_archive,
        retry: |run| {
            if Db::exists(database_in(&run.root))? { Ok(()) } else { restore_archive(run) }
        },
        judge: judge::restored,
        ..LIFE
    },
    Scenario {
        name: "an import of stores, and of versions as nodes",
        options: || plain().log_segment_bytes(400),
        act: |run| {
            let (dir, first) = (database_in(&run.root), &Trees::all()[0]);
            run.promise(|promise| promise.states.push(first.state()));
            first.import(&dir, plain())?;
            run.settle(first.state());
            let mut db = run.open()?;
            for pair in Trees::all().windows(2).take(4) {
                let block = pair[1].block_after(&pair[0], &db);
                run.commit_fork(&mut db, block)?;
            }
            run.close(db)
        },
        retry: |run| import_if_missing(&run.root),
        judge: |root, promise| {
            let has_lost_it =
                !promise.states.contains(&NO_STATE) && !Db::exists(database_in(root))?;
            require!(!has_lost_it, "a finished import is gone");
            import_if_missing(root)?;
            let states = promise.states.iter().map(|&state| match state {
                NO_STATE => Trees::all()[0].state(),
                state => state,
            });
            judge::database(root, &Promise { states: states.collect(), ..promise.clone() })
        },
        ..LIFE
    },
    Scenario {
        name: "an import after a gap",
        options: || plain().log_segment_bytes(400),
        prepare: before_gap,
        act: |run| {
            let after = &Trees::all()[9];
            run.promise(|promise| promise.states.push(after.state()));
            after.import_after_gap(&database_in(&run.root))?;
            run.settle(after.state());
            Ok(())
        },
        judge: |root, promise| {
            judge::database(root, promise)?;
            let db = Db::open(database_in(root), plain().read_only(true))?;
            Trees::all()[..4]
                .iter()
                .for_each(|trees| trees.check(&db.view_at(trees.version).unwrap()));
            Ok(())
        },
        ..LIFE
    },
    Scenario { name: "repair of an archive's live log", prepare: damaged_live_log, ..REPAIR },
    Scenario {
        name: "Go's, with a log that ends early",
        prepare: go_with_short_log,
        judge: |root, promise| {
            let dir = database_in(root);
            let has_restarted = dir.join(format!("wal/{:020}", 9)).exists();
            let is_kept =
                promise.to_keep.iter().all(|(path, bytes)| judge::is_kept(&dir, path, bytes));
            require!(is_kept || !has_restarted, "the old log is gone");
            // Go has never synced its entry, so a cut before our writer has come to it may zero it.
            // Zeros are empty blocks in Go's log, and nothing can be promised for them.
            let is_zeroed = |(path, bytes): &(_, Vec<u8>)| {
                fs::read(dir.join(path)).is_ok_and(|left| !bytes.starts_with(&left))
            };
            if !has_restarted && promise.to_keep.iter().any(is_zeroed) {
                return Ok(());
            }
            judge::database(root, promise)
        },
        ..GO
    },
];

fn import_if_missing(root: &Path) -> Result<()> {
    let dir = database_in(root);
    if Db::exists(&dir)? { Ok(()) } else { Trees::all()[0].import(&dir, plain()) }
}

fn archive(run: &mut Run) -> Result<()> {
    let mut db = run.open()?;
    run.promise(|promise| promise.is_archive = true);
    for kind in [FULL, INCREMENTAL, FULL, INCREMENTAL] {
        run.commit(&mut db, 6)?;
        run.snapshot(&mut db, kind)?;
        db.finish_history()?;
    }
    // Into the packed log, past a checkpoint.
    run.rollback(&mut db, 16)?;
    run.commit(&mut db, 5)?;
    run.snapshot(&mut db, INCREMENTAL)?;
    run.close(db)
}

fn genesis(run: &mut Run) -> Result<()> {
    let mut db = run.open()?;
    let mut genesis = db.genesis()?;
    genesis.set_time(support::timed::time_of(chains::FIRST));
    (0..25u8).try_for_each(|key| genesis.set("idle", [key], [key; 10_000]))?;
    genesis.commit(chains::FIRST, |view| {
        run.promise(|promise| promise.states.push((view.version(), view.app_hash())));
        true
    })?;
    run.settle(state_of(&db));
    run.commit(&mut db, 2)?;
    run.close(db)
}

fn prune_beside_commits(run: &mut Run) -> Result<()> {
    let mut db = run.open()?;
    // With more spent segments, the sync after the first removal would make up for the one before.
    run.commit(&mut db, 1)?;
    let mut job = db.start_snapshot(FULL)?;
    while db.durable_version() < Some(db.version()) {
        job.step(1)?;
    }
    run.commit(&mut db, 3)?;
    db.finish_snapshot()?;
    run.close(db)
}

fn large_blocks(run: &mut Run) -> Result<()> {
    const SEALED_LAST: usize = 128 << 10;
    let mut db = run.open()?;
    for small in [0, 1, 0] {
        run.commit_with_value(&mut db, SEALED_LAST)?;
        run.commit(&mut db, small)?;
        run.sync(&mut db)?;
        run.commit_with_value(&mut db, SEALED_LAST)?;
    }
    run.close(db)
}

fn life(run: &mut Run) -> Result<()> {
    let mut db = run.open()?;
    for kind in [FULL, INCREMENTAL, INCREMENTAL] {
        run.commit(&mut db, 4)?;
        run.snapshot(&mut db, kind)?;
    }
    run.snapshot(&mut db, FULL)?;
    run.commit(&mut db, 5)?;
    run.sync(&mut db)?;
    run.commit(&mut db, 4)?;
    run.close(db)?;

    let mut db = run.open()?;
    run.commit(&mut db, 1)?;
    run.snapshot(&mut db, INCREMENTAL)?;
    run.commit(&mut db, 2)?;
    run.rollback(&mut db, 8)?;
    run.commit(&mut db, 7)?;
    run.rollback(&mut db, 1)?;
    run.close(db)
}

fn replace_without_exchange(run: &mut Run) -> Result<()> {
    run.refuse_exchange();
    let mut db = run.open()?;
    for kind in [FULL, INCREMENTAL] {
        run.commit(&mut db, 4)?;
        run.snapshot(&mut db, kind)?;
    }
    run.snapshot(&mut db, FULL)?;
    run.close(db)
}

pub fn restart(run: &mut Run) -> Result<()> {
    let mut db = run.open()?;
    run.commit(&mut db, 3)?;
    run.snapshot(&mut db, INCREMENTAL)?;
    run.commit(&mut db, 1)?;
    run.close(db)
}

fn restore(run: &mut Run) -> Result<()> {
    restore_with(run, plain())
}

fn restore_archive(run: &mut Run) -> Result<()> {
    restore_with(run, plain().archive(true))
}

fn restore_with(run: &mut Run, options: Options) -> Result<()> {
    let report = memiavl::restore(run.root.join("source"), database_in(&run.root), None, options)?;
    run.settle((report.version, report.app_hash));
    Ok(())
}

fn repair(run: &mut Run) -> Result<()> {
    memiavl::repair(database_in(&run.root), plain())?;
    run.promise(|promise| promise.is_damaged = false);
    Ok(())
}
