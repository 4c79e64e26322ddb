pub(super) mod archive;

use std::{path::Path, sync::Arc};

use snapshot_format::{Hash, Version};

use super::new_db::{
    NewDb, Ownership, RestoreReport, check_app_hash, check_loads, check_vacant, fails_the_check,
};
use crate::{
    Db, Error, MergedSnapshot, Options, Result,
    snapshot::{Description, SnapshotPlan, SnapshotWriter, archive::is_archive},
    state::{ChainParams, State},
};

/// Builds a new database in `target` that holds one full snapshot, and checks every node of it.
///
/// `source` is a database (ours, Cronos's or Sei's), which may be in use, or one `snapshot-N`
/// directory with its bases beside it. `target` must be missing or empty, and is left that way on
/// failure.
/// Of the options, `at_version` picks the version, and `iavl_rules`, `writer_limit`, `threads`
/// and `on_progress` apply.
///
/// With [`archive`](Options::archive), the result is an archive with every version of the source
/// through `at_version`: its snapshots and log are copied, and the copy is [verified](crate::verify).
/// It keeps the source's `checkpoint_interval` unless the options give one. From one snapshot or
/// from Sei's database, the archive begins at the restored version.
///
/// ```
/// # let (source, target) = (tempfile::tempdir()?, tempfile::tempdir()?);
/// # let mut db = memiavl::Db::open(&source, memiavl::Options::default().create_if_missing(true))?;
/// # db.commit(db.fork())?;
/// let restored = memiavl::restore(&source, &target, Some(db.app_hash()), memiavl::Options::default())?;
/// assert_eq!(restored.version, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn restore(
    source: impl AsRef<Path>,
    target: impl AsRef<Path>,
    expected_app_hash: Option<Hash>,
    options: Options,
) -> Result<RestoreReport> {
    let (source, target) = (source.as_ref(), target.as_ref());
    check_vacant(target)?;
    if archive::is_taken(source, &options) {
        let new = NewDb::begin(target)?;
        let report =
            archive::stage(&new, source, Ownership::Foreign, source, expected_app_hash, &options)?;
        return new.finish_history().map(|()| report);
    }
    let (state, unverified_from) = read_source(source, &options)?;
    let (version, app_hash) = (state.version, state.app_hash);
    check_app_hash(version, expected_app_hash, app_hash)?;

    let new = NewDb::begin(target)?;
    let description = write_verified(&new, state, Ownership::Foreign, source, &options)?;
    new.finish(&description, &options)?;
    Ok(RestoreReport {
        extensions: None,
        version,
        app_hash,
        unverified_from: unverified_from.filter(|_| expected_app_hash.is_none()),
    })
}

/// Stages the full snapshot of `state`, and checks each node on its way. `source` is blamed for a fault.
pub(super) fn write_verified(
    new: &NewDb,
    mut state: State,
    ownership: Ownership,
    source: &Path,
    options: &Options,
) -> Result<Description> {
    if state.version > 0 {
        state.chain.initial_version = state.version.saturating_add(1);
    }
    let config = options.snapshot_settings(&Default::default());
    let may_adopt = ownership == Ownership::Scratch;
    let plan = SnapshotPlan { checks_nodes: true, may_adopt, ..SnapshotPlan::default() };
    let written = SnapshotWriter::new(&new.dir, Arc::new(state), plan, &config)
        .run(&options.observer)
        .and_then(|description| check_loads(&new.dir, &description).map(|()| description));
    written.map_err(|error| match error {
        Error::Corrupt { .. } => fails_the_check(source, &error),
        other => other,
    })
}

pub(super) fn read_source(source: &Path, options: &Options) -> Result<(State, Option<Version>)> {
    if !MergedSnapshot::is_at(source) {
        if options.archive {
            tracing::warn!(
                "Sei's log cannot be kept, so the archive begins at the restored version"
            );
        } else if is_archive(source) {
            tracing::warn!(
                "the source is an archive, and its history is left out; to keep every version, restore with --archive"
            );
        }
        let db = Db::open(
            source,
            Options {
                create_if_missing: false,
                ..options.clone().read_only(true).defer_replay(false)
            },
        )?;
        let view = db.view();
        let state = State { time: view.time()?, ..State::clone(&*view.with_trees()?) };
        return Ok((state, db.unverified_from()));
    }
    let MergedSnapshot { description, state } = MergedSnapshot::open(source)?;
    options.check_is_version(state.version)?;
    let beside = source.canonicalize().ok().and_then(|path| Some(path.parent()?.to_owned()));
    let rules = options.agree_on_rules(
        description.rules.or(beside.and_then(|db| crate::directory::known_rules(&db))),
    )?;
    Ok((
        State {
            chain: ChainParams { rules, engine: options.engine(), ..state.chain },
            ..State::clone(&state)
        },
        None,
    ))
}
