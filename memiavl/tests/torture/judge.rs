//! Whether the files that a power cut has left keep the promise.

use std::{fs, path::Path};

use memiavl::{Db, IavlRules, Options, Proof, Version, View};

use crate::{
    Verdict, chains, require,
    run::{NO_STATE, Promise, State, database_in, state_of},
    support,
};

pub fn plain() -> Options {
    Options::default().threads(false)
}

pub fn verified(dir: &Path) -> Verdict<State> {
    let report = memiavl::verify(dir, plain())?;
    require!(report.is_ok(), "verify finds {:?}", report.problems);
    Ok(report.version.zip(report.app_hash).filter(|&(version, _)| version > 0).unwrap_or(NO_STATE))
}

/// Of some keys that are present, and of one that is not.
pub fn proofs_of(view: &View) -> memiavl::Result<Vec<Proof>> {
    let keys = ["key-07", "key-10x", "key-16"];
    view.stores().flat_map(|it| keys.map(|key| view.prove_unchecked(it.name(), key))).collect()
}

/// Compares a few old versions, as the history index gives them, with a replay.
pub fn old_reads_are_true(db: &Db, dir: &Path, rng: &mut fastrand::Rng) -> Verdict {
    let versions = db.earliest_version()?..db.version();
    for version in (0..2).filter_map(|_| rng.choice(versions.clone())) {
        let replayed =
            Db::open(dir, plain().read_only(true).at_version(version).defer_replay(false));
        // An archive may have lost it.
        let Ok(expected) = replayed.map(|db| db.view()) else { continue };
        let found = db.view_at(version)?;
        require!(found.app_hash() == expected.app_hash(), "version {version} has another hash");
        require!(found.time()? == expected.time()?, "version {version} has another time");
        for (found, expected) in found.stores().zip(expected.stores()) {
            let pairs = found.iter().collect::<Result<Vec<_>, _>>()?;
            require!(expected.iter().flatten().eq(pairs), "version {version} has other pairs");
        }
        require!(proofs_of(&found)? == proofs_of(&expected)?, "version {version} has other proofs");
    }
    Ok(())
}

/// Commits, snapshots and prunes on `state`, as a node that restarts would.
pub fn goes_on(dir: &Path, state: State) -> Verdict {
    let mut db = Db::open(dir, plain().create_if_missing(true).keep_recent(0))?;
    require!(state_of(&db) == state, "it opens at {:?}, not at {state:?}", state_of(&db));
    require!(db.health().is_ok(), "it is unwell: {:?}", db.health().problems);
    old_reads_are_true(&db, dir, &mut fastrand::Rng::with_seed(state.0.into()))?;
    let is_ours = state.0 >= chains::FIRST;
    require!(!is_ours || db.iavl_rules() == IavlRules::V0, "it has forgotten its rules");
    db.commit(chains::block(&db, 99))?;
    db.snapshot(None)?;
    db.commit(chains::block(&db, 99))?;
    let later = state_of(&db);
    db.close()?;
    require!(verified(dir)? == later, "it has lost the blocks after the restart");
    Ok(())
}

pub fn database(root: &Path, promise: &Promise) -> Verdict {
    let dir = database_in(root);
    let state = if Db::exists(&dir)? { verified(&dir)? } else { NO_STATE };
    require!(promise.states.contains(&state), "it is at {state:?}");
    let current = fs::read_link(dir.join("current")).unwrap_or_default();
    let current = current.to_string_lossy().trim_start_matches("snapshot-").parse::<Version>();
    require!(current.clone().unwrap_or(0) >= promise.snapshot, "its snapshot is {current:?}");
    if state.0 >= chains::FIRST {
        let time = Db::open(&dir, plain().read_only(true))?.view().time()?;
        require!(time == support::timed::time_of(state.0), "its time is {time:?}");
    }
    goes_on(&dir, state)
}

/// As [`database`], and nothing that was archived is lost.
pub fn archived(root: &Path, promise: &Promise) -> Verdict {
    let dir = database_in(root);
    let report = Db::exists(&dir)?.then(|| memiavl::verify(&dir, plain())).transpose()?;
    let warnings = report.map(|report| report.warnings.concat()).unwrap_or_default();
    require!(!warnings.contains("has lost"), "{warnings}");
    database(root, promise)?;
    let db = Db::open(&dir, plain().read_only(true))?;
    let found = (db.history_info()?.archive.is_some(), db.earliest_version()?);
    require!(!promise.is_archive || found == (true, chains::FIRST), "its archive is {found:?}");
    Ok(())
}

pub fn restored(root: &Path, promise: &Promise) -> Verdict {
    // Go goes by `current`, and knows nothing of a restore that is not finished.
    if ["current", "__restoring"]
        .iter()
        .all(|name| database_in(root).join(name).symlink_metadata().is_ok())
    {
        let copy = support::crash_copy(database_in(root));
        fs::remove_dir_all(copy.path().join("__restoring")).unwrap();
        require!(promise.states.contains(&verified(copy.path())?), "Go would open a part of it");
    }
    if promise.states.contains(&NO_STATE) && !Db::exists(database_in(root))? {
        let options = plain().archive(promise.is_archive);
        memiavl::restore(root.join("source"), database_in(root), None, options)?;
    }
    let has_link = database_in(root).join("current").is_symlink();
    require!(has_link || !promise.is_archive, "Go would take it for a new database");
    let whole = promise.states.iter().copied().filter(|&state| state != NO_STATE);
    let judge = if promise.is_archive { archived } else { database };
    judge(root, &Promise { states: whole.collect(), ..promise.clone() })
}

pub fn repaired(root: &Path, promise: &Promise) -> Verdict {
    let dir = database_in(root);
    if promise.is_damaged {
        memiavl::repair(&dir, plain())?;
    }
    for (path, bytes) in promise.to_keep.iter() {
        require!(is_kept(&dir, path, bytes), "{path:?} is not kept");
    }
    database(root, promise)
}

pub fn is_kept(db: &Path, path: &Path, bytes: &[u8]) -> bool {
    let asides = support::entries(db).into_iter().filter(|entry| {
        entry.file_name().is_some_and(|name| name.to_string_lossy().starts_with("damaged-"))
    });
    asides.into_iter().any(|aside| fs::read(aside.join(path)).is_ok_and(|kept| kept == bytes))
}
