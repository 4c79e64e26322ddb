//! Commits beside one kind of work that stands still.

use memiavl::{Db, HealthProblem, Options, SyncMode, simulation::Simulation};

use crate::{disk::Disk, support::*};

fn count(simulation: &Simulation, task: &str) -> usize {
    simulation.tasks().iter().filter(|found| found.name() == task).count()
}

fn fill(db: &mut Db) {
    let version = db.version();
    commit(db, |block| {
        for key in 0..40u32 {
            block.set("a", (key * 7919 + version * 40).to_be_bytes(), [1; 200]).unwrap();
        }
    });
}

#[test]
fn first_commit_leaves_its_prune_to_a_thread_and_closing_completes_it() {
    let (simulation, dir) = (Simulation::start(None), scratch());
    let _disk = Disk::at(dir.path());
    ring::chain(&mut ring::open(&dir, manual()), &[10]);

    let mut db = ring::open(&dir, manual().keep_recent(0).background_snapshots(true));
    ring::grow(&mut db, 200);
    assert_eq!(count(&simulation, "memiavl-prune"), 1);
    assert!(snapshot_dir(&dir, 0).exists());
    db.close().unwrap();
    assert!(!snapshot_dir(&dir, 0).exists());
}

#[test]
fn commits_do_not_wait_for_old_files_to_be_unmapped_until_sixteen_sets_are_waiting() {
    let (simulation, dir) = (Simulation::start(None), scratch());
    let _disk = Disk::at(dir.path());
    let mut db = ring::open(&dir, manual().keep_recent(0).recent_versions(0));
    for replaced in 0..20 {
        ring::grow(&mut db, replaced + 1);
        db.snapshot(FULL).unwrap();
        assert_eq!(count(&simulation, "memiavl-release"), replaced.min(16) as usize);
    }
    assert_eq!(simulation.paths()["waited for a release"], 3);
}

#[test]
fn sync_that_stands_still_shows_in_the_health() {
    let shows = |seed| {
        let (simulation, dir) = (Simulation::start(Some(seed)), scratch());
        let mut db = ring::open(&dir, manual().sync(SyncMode::Background));
        ring::grow(&mut db, 3);
        assert_eq!(db.durable_version(), Some(0));
        let shows = matches!(db.health().problems[..], [HealthProblem::LogStalled { .. }]);
        simulation.tasks()[0].advance();
        assert!(db.health().is_ok() && db.durable_version() == Some(3));
        shows
    };
    // Most seeds shrink the ten seconds to none.
    assert!((0..10).any(shows));
}

#[test]
fn memory_budget_spreads_a_stalled_snapshot_over_many_commits() {
    // Large enough for the snapshot to fill its write buffer several times.
    const BUDGET: u64 = 32 << 20;
    let (_simulation, dir) = (Simulation::start(None), scratch());
    let _disk = Disk::at(dir.path());
    let options = Options::default().create_if_missing(true).stores(["a"]);
    let mut db = Db::open(&dir, options.incremental_interval(0).memory_budget(BUDGET)).unwrap();
    let written = |version| -> u64 {
        let store = std::fs::read_dir(staging(&dir, version).join("a"));
        store.into_iter().flatten().map(|file| file.unwrap().metadata().unwrap().len()).sum()
    };
    while db.health().running_snapshot.is_none() {
        fill(&mut db);
    }
    let (version, mut sizes, mut was_slowed) = (db.version(), vec![0], false);
    while db.health().snapshot_version < version {
        fill(&mut db);
        let health = db.health();
        assert!(health.memory_bytes < BUDGET * 3 / 2, "{health:?}");
        was_slowed |=
            matches!(health.problems[..], [HealthProblem::CommitsSlowed { budget: BUDGET, .. }]);
        sizes.push(written(version));
    }
    sizes.dedup();
    assert!(was_slowed && sizes.len() > 4, "{sizes:?}");

    db.finish_snapshot().unwrap();
    fill(&mut db);
    assert!(db.health().is_ok() && db.health().memory_bytes < BUDGET / 2);
}
