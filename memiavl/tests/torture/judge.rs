//! Whether the files that a power cut has left keep the promise.

use std::{fs, path::Path};

use memiavl::{Db, IavlRules, Options, Version};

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

/// Commits, snapshots and prunes on `state`, as a node that restarts would.
pub fn goes_on(dir: &Path, state: State) -> Verdict {
    let mut db = Db::open(dir, plain().create_if_missing(true).keep_recent(0))?;
    require!(state_of(&db) == state, "it opens at {:?}, not at {state:?}", state_of(&db));
    require!(db.health().is_ok(), "it is unwell: {:?}", db.health().problems);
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
    goes_on(&dir, state)
}

pub fn restored(root: &Path, promise: &Promise) -> Verdict {
    if promise.states.contains(&NO_STATE) && !Db::exists(database_in(root))? {
        memiavl::restore(root.join("source"), database_in(root), None, plain())?;
    }
    let whole = promise.states.iter().copied().filter(|&state| state != NO_STATE);
    database(root, &Promise { states: whole.collect(), ..promise.clone() })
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
