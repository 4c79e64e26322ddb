//! Power cuts and failing disks during a pull.

use std::path::Path;

use memiavl::{Db, Result};

use crate::{
    chains,
    judge::{self, plain},
    power::cut_and_fail,
    require,
    run::{Promise, Run, database_in},
    scenarios::{LIFE, Scenario},
    support::{self, FULL, INCREMENTAL},
};

/// It keeps a store and a layer, and then takes five blocks.
const PULL: Scenario = Scenario {
    name: "a pull that leaps to a snapshot",
    prepare: |root| {
        let (source, _skip) = crate::unsynced_scratch();
        let mut db = Db::open(&source, chains::options()).unwrap();
        let own = chains::grow(&mut db, 8, &[(3, FULL), (6, INCREMENTAL)]).pop_last().unwrap();
        db.close().unwrap();
        support::copy_dir(&source, database_in(root));
        let mut db = Db::open(&source, chains::options()).unwrap();
        let mut later = chains::grow(&mut db, 12, &[(4, INCREMENTAL), (7, INCREMENTAL)]);
        let newest_only = memiavl::BackupOptions::default().newest_only(true);
        mirror_in(root).backup(&source, newest_only, plain()).unwrap();
        let states = [own].into_iter().chain(later.split_off(&115)).collect();
        Promise { states, ..Promise::default() }
    },
    act: pull,
    retry: pull,
    judge: |root, promise| {
        // Only a writer completes the replacement of the log.
        let earliest = Db::open(database_in(root), plain().keep_recent(9))?.earliest_version()?;
        require!([103, 115].contains(&earliest), "it begins at {earliest}");
        judge::database(root, promise)
    },
    ..LIFE
};

/// It gives all blocks or none, whatever it saves and prunes on the way.
const CONFIRMED_PULL: Scenario = Scenario {
    name: "a pull with an app hash",
    prepare: |root| {
        let (source, _skip) = crate::unsynced_scratch();
        let mut db = Db::open(&source, chains::options()).unwrap();
        let own = chains::grow(&mut db, 5, &[(3, FULL)]).pop_last().unwrap();
        db.close().unwrap();
        support::copy_dir(&source, database_in(root));
        let mut db = Db::open(&source, chains::options()).unwrap();
        let latest = chains::grow(&mut db, 7, &[]).pop_last().unwrap();
        mirror_in(root).backup(&source, Default::default(), plain()).unwrap();
        Promise { states: vec![own, latest], ..Promise::default() }
    },
    act: confirmed_pull,
    retry: confirmed_pull,
    ..LIFE
};

fn confirmed_pull(run: &mut Run) -> Result<()> {
    let mirror = mirror_in(&run.root);
    let pull = memiavl::PullOptions::default().app_hash(mirror.list()?[0].app_hash);
    let options = plain().incremental_interval(3).keep_recent(0).log_segment_bytes(400);
    let pulled = mirror.pull(database_in(&run.root), pull, options)?;
    run.promise(|promise| promise.states = vec![(pulled.version, pulled.app_hash)]);
    Ok(())
}

fn mirror_in(root: &Path) -> memiavl::BackupStore {
    memiavl::BackupStore::open(&format!("file://{}/mirror", root.display())).unwrap()
}

fn pull(run: &mut Run) -> Result<()> {
    let pulled = mirror_in(&run.root).pull(database_in(&run.root), Default::default(), plain())?;
    run.promise(|promise| promise.states = vec![(pulled.version, pulled.app_hash)]);
    Ok(())
}

#[test]
fn pull_survives_a_power_cut_or_a_failure_after_any_change() {
    cut_and_fail(PULL);
    cut_and_fail(CONFIRMED_PULL);
}
