//! Checks a whole database: each snapshot, the log, and that the two agree.

use std::path::Path;

use snapshot_format::Version;

use super::{
    IndexCheck, SnapshotVerifier, archive::check_archive, initial_version::check_initial_versions,
};
use crate::{
    Error, HybridSnapshotManager, MergedSnapshot, Options, Result, SnapshotConfig, Stage,
    VerifyReport,
    compaction::compact_now,
    directory::{Inventory, marks, read_control, retry_beside_writer},
    limits::narrow,
    load::{Loader, Replayed},
    progress::Observer,
    snapshot::{
        Description,
        archive::{self, describe_loss},
        dir,
    },
    wal::LogReader,
};

/// Recomputes every hash of a database, or of one `snapshot-N` directory, from the stored bytes,
/// and checks structure, checksums and log. It changes nothing, and is safe beside a writer.
///
/// Damage goes into the report; an `Err` means that there was nothing to check. Of the options,
/// `at_version` ends the log early, and `iavl_rules`, `threads` and `on_progress` apply.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true))?;
/// # db.commit(db.fork())?;
/// let report = memiavl::verify(&dir, memiavl::Options::default())?;
/// assert!(report.is_ok());
/// assert_eq!(report.app_hash, Some(db.app_hash()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn verify(path: impl AsRef<Path>, options: Options) -> Result<VerifyReport> {
    let path = path.as_ref();
    let mut verifier = SnapshotVerifier::new(options.engine(), options.observer.clone());
    if MergedSnapshot::is_at(path) {
        check_lone_snapshot(path, &options, &mut verifier)?;
    } else {
        marks::require_database(path)?;
        check_database(path, &options, &mut verifier)?;
    }
    verifier.finish()
}

fn check_lone_snapshot(
    path: &Path,
    options: &Options,
    verifier: &mut SnapshotVerifier,
) -> Result<()> {
    match Description::read(path) {
        Ok(description) => {
            options.check_is_version(description.version)?;
            verifier.check(path, &description);
            verifier.report.version = Some(description.version);
            verifier.report.app_hash = Some(description.app_hash());
        }
        Err(error @ (Error::NewerFormat { .. } | Error::Trimmed { .. })) => return Err(error),
        Err(error) => verifier.note(error),
    }
    Ok(())
}

fn check_database(db: &Path, options: &Options, verifier: &mut SnapshotVerifier) -> Result<()> {
    let manager = HybridSnapshotManager::open(db, SnapshotConfig::default())?;
    for version in dir::versions(db)? {
        check_snapshot(db, version, verifier);
    }
    match retry_beside_writer(db, || {
        dir::current(db).map(|current| Description::read_in(db, current)).transpose()
    }) {
        Ok(Some(_)) => {}
        Ok(None) => verifier.report.warnings.push(format!(
            "{} is not a link; the next writer repairs it",
            db.join(dir::CURRENT).display()
        )),
        Err(error) => verifier.note(error),
    }
    if let Err(error) = retry_beside_writer(db, || check_initial_versions(&manager)) {
        verifier.note(error);
    }
    let archive = || match archive::is_archive(db) {
        true => check_archive(&Inventory::read(db)?),
        false => Ok(()),
    };
    if let Err(error) = retry_beside_writer(db, archive) {
        verifier.note(error);
    }
    let checked = retry_beside_writer(db, || {
        manager.rescan()?;
        let control = read_control(db)?;
        let report = check_log_around_losses(&Loader::new(&manager, &control, options))?;
        if read_control(db)?.rollbacks == control.rollbacks {
            Ok(report)
        } else {
            Err(Error::RolledBack)
        }
    });
    match checked {
        Ok(log) => {
            let VerifyReport { mut problems, mut warnings, .. } =
                std::mem::replace(&mut verifier.report, VerifyReport::blank());
            warnings.extend(log.warnings);
            problems.extend(log.problems);
            verifier.report = VerifyReport { problems, warnings, ..log };
        }
        Err(
            error @ (Error::NewerFormat { .. }
            | Error::InvalidOptions { .. }
            | Error::VersionUnavailable { .. }),
        ) => return Err(error),
        Err(error) => verifier.note(error),
    }
    Ok(())
}

fn check_snapshot(db: &Path, version: Version, verifier: &mut SnapshotVerifier) {
    let snapshot = dir::path(db, version);
    let metadata = || crate::disk::read_small(&snapshot.join(dir::METADATA)).ok();
    let (before, known_problems) = (metadata(), verifier.report.problems.len());
    match Description::read_in(db, version) {
        Ok(description) => verifier.check(&snapshot, &description),
        Err(Error::Trimmed { .. }) => {}
        Err(error) => verifier.note(error),
    }
    // A writer has pruned or replaced it. What later snapshots need of it is checked with them.
    if metadata() != before || !snapshot.exists() {
        verifier.forget_problems_after(known_problems);
    }
}

/// Checks each part of the log between the blocks that are known to be lost.
fn check_log_around_losses(loader: &Loader<'_>) -> Result<VerifyReport> {
    let inventory = &loader.inventory;
    let until =
        [loader.options.at_version, inventory.rollback_target()].into_iter().flatten().min();
    until.map(|until| inventory.check(until)).transpose()?;
    let log = inventory.log();
    let mut from = log.segments()?.first().map_or(u64::MAX, |oldest| oldest.first);
    let (mut problems, mut warnings, mut lost) = (Vec::new(), Vec::new(), inventory.lost_blocks()?);
    lost.retain(|&(first, _)| until.is_none_or(|until| first <= until));
    for (first, last) in lost {
        let end = first.saturating_sub(1);
        if inventory
            .snapshot_through(end)?
            .is_some_and(|it| from <= log.after(it.version).min(end.into()))
        {
            let report = check_log(loader, from, Some(end))?;
            problems.extend(report.problems);
            warnings.extend(report.warnings);
        } else if from <= end.into() {
            // No snapshot leads to these blocks, but `changes` gives them.
            let mut reader = LogReader::after(&log, narrow("a version", from - 1)?)?;
            while reader.next_version() <= end.into() && reader.next()?.is_some() {}
        }
        warnings.push(describe_loss("the archive", (first, last)));
        from = u64::from(last) + 1;
    }
    let mut report = check_log(loader, from, until)?;
    report.problems.splice(..0, problems);
    report.warnings.splice(..0, warnings);
    Ok(report)
}

/// Reads the blocks from `from` on. It replays them from the first snapshot among them, and hashes
/// every version.
fn check_log(loader: &Loader<'_>, from: u64, until: Option<Version>) -> Result<VerifyReport> {
    let Loader { inventory, options, .. } = loader;
    let (log, mut snapshots) = (inventory.log(), inventory.snapshots()?);
    snapshots.retain(|snapshot| until.is_none_or(|until| snapshot.version <= until));
    let mut index = IndexCheck::new(&log)?;
    let continued = snapshots.iter().map(|it| it.version).filter(|&it| log.after(it) >= from);
    // Snapshots that do not load have been reported.
    let start = continued
        .chain(snapshots.last().map(|newest| newest.version))
        .find_map(|version| loader.load_snapshot(version).ok());
    let mut at = match start {
        Some(start) => Replayed::new(start),
        None => loader.load(until)?.replayed,
    };

    let before = Version::try_from(from - 1).unwrap_or(Version::MAX).min(at.state.version);
    let mut reader = inventory.reader_after(&log, before)?;
    let total = reader.bytes_left()?;
    while reader.next_version() <= at.state.version.into() && reader.next()?.is_some() {}
    while reader.next_version() > at.state.version.into()
        && until.is_none_or(|until| at.state.version < until)
    {
        let (before, next) =
            (at.state.clone(), at.state.chain.version_after(at.state.version).ok());
        at = at.replay(&mut reader, next, &Observer::default())?;
        if at.state.version == before.version {
            break;
        }
        index.add(&before, &at.state, reader.last_place())?;
        drop(before);
        options.observer.report(Stage::Replaying, reader.bytes_read, total);
        let version = at.state.version;
        match snapshots
            .iter()
            .any(|snapshot| snapshot.version == version)
            .then(|| loader.load_snapshot(version))
        {
            Some(Ok(saved)) if saved.app_hash == at.state.app_hash => at = Replayed::new(saved),
            Some(Ok(saved)) => {
                let detail = format!(
                    "its app hash is {}, but replaying the log gives {}",
                    saved.app_hash, at.state.app_hash
                );
                return Err(Error::corrupt(dir::path(inventory.db(), version), detail));
            }
            _ => compact_now(&mut at.state)?,
        }
    }
    // Go's log can end below its newest snapshot.
    if snapshots.last().is_some_and(|newest| newest.version > at.state.version)
        || until.is_some_and(|until| at.state.version != until)
        || log.is_gone(at.state.version)?
    {
        let mut loaded = loader.load(until)?;
        loaded.check_log()?;
        at = loaded.replayed;
    }

    let torn = reader.torn.map(|torn| {
        format!("{torn}: this is a write in progress, or a torn write that the next writer removes")
    });
    let rollback = inventory.rollback_target().map(|version| {
        format!("a rollback to version {version} has begun; the next writer completes it")
    });
    let (misleading, noticed): (Vec<_>, Vec<_>) =
        index.finish()?.into_iter().partition(|run| run.misleads);
    let noticed = noticed.into_iter().map(|run| {
        format!(
            "{}; reads do without this part of the history index, and `memiavl repair` removes it",
            run.error
        )
    });
    Ok(VerifyReport {
        version: Some(at.state.version),
        app_hash: Some(at.state.app_hash),
        problems: misleading.into_iter().map(|run| run.error.into()).collect(),
        warnings: torn.into_iter().chain(rollback).chain(noticed).collect(),
        unverified_from: at.unverified_from,
    })
}
