//! Checks a whole database: each snapshot, the log, and that the two agree.

use std::path::Path;

use snapshot_format::{Version, control::Control};

use super::{
    IndexCheck, SnapshotVerifier, archive::check_archive, initial_version::check_initial_versions,
};
use crate::{
    Db, Error, HybridSnapshotManager, MergedSnapshot, Options, Result, SnapshotConfig, Stage,
    VerifyReport,
    compaction::compact_now,
    db::{Loader, Replayed, read_control, retry_beside_writer},
    progress::Observer,
    snapshot::{Description, archive::describe_loss, dir},
    wal::{Log, LogReader},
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
    } else if Db::exists(path)? {
        check_database(path, &options, &mut verifier)?;
    } else {
        return Err(Error::NotFound { path: path.to_owned() });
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
    let lost = retry_beside_writer(db, || check_archive(&manager));
    let lost = lost.map_err(|error| verifier.note(error)).unwrap_or_default();
    let checked = retry_beside_writer(db, || {
        manager.rescan()?;
        let control = read_control(db)?;
        let report = check_log_around(&lost, &manager, &control, options)?;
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

/// Checks each stretch of the log between the `lost` ones.
fn check_log_around(
    lost: &[(Version, Version)],
    manager: &HybridSnapshotManager,
    control: &Control,
    options: &Options,
) -> Result<VerifyReport> {
    let loader = Loader::new(manager, control, options);
    let until = [options.at_version, control.rollback_to].into_iter().flatten().min();
    let newest = manager.newest_through(until.unwrap_or(Version::MAX));
    let mut log = Log::new(manager.dir(), newest.map_or(0, |newest| newest.initial_version));
    let (mut problems, mut warnings, mut from) = (Vec::new(), Vec::new(), 0);
    for &(first, last) in lost.iter().filter(|(first, _)| until.is_none_or(|until| *first <= until))
    {
        let end = first.saturating_sub(1);
        let start = manager.newest_through(end).filter(|it| log.after(it.version) >= from);
        if start.is_some() && log.segments()?.first().is_some_and(|it| it.first <= end.into()) {
            let report = check_log(&loader, &log, Some(end))?;
            problems.extend(report.problems);
            warnings.extend(report.warnings);
        }
        warnings.push(describe_loss("the archive", (first, last)));
        from = u64::from(last) + 1;
        log = log.listing_packed_from(from);
    }
    let mut report = check_log(&loader, &log, until)?;
    report.problems.splice(..0, problems);
    report.warnings.splice(..0, warnings);
    Ok(report)
}

/// Replays from the oldest snapshot that the log continues, hashing every version.
fn check_log(loader: &Loader<'_>, log: &Log, until: Option<Version>) -> Result<VerifyReport> {
    let Loader { manager, control, options, .. } = *loader;
    let mut snapshots = manager.usable();
    snapshots.retain(|snapshot| until.is_none_or(|until| snapshot.version <= until));
    let (segments, mut index) = (log.segments()?, IndexCheck::new(log)?);
    let continued = snapshots
        .iter()
        .map(|snapshot| snapshot.version)
        .filter(|&version| log.continues_from(&segments, version));
    // Snapshots that do not load have been reported.
    let start = continued
        .chain(snapshots.last().map(|newest| newest.version))
        .find_map(|version| loader.load_snapshot(version).ok());
    let mut at = match start {
        Some(start) => Replayed::new(start),
        None => loader.load(until)?.replayed,
    };

    let mut reader = LogReader::after(
        log,
        segments.first().map_or(at.state.version, |oldest| {
            Version::try_from(oldest.first - 1).unwrap_or(Version::MAX).min(at.state.version)
        }),
    )?;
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
                return Err(Error::corrupt(dir::path(manager.dir(), version), detail));
            }
            _ => compact_now(&mut at.state)?,
        }
    }
    // Go's log can end below its newest snapshot.
    if snapshots.last().is_some_and(|newest| newest.version > at.state.version)
        || until.is_some_and(|until| at.state.version != until)
    {
        let mut loaded = loader.load(until)?;
        loaded.check_log()?;
        at = loaded.replayed;
    }

    let torn = reader.torn.map(|torn| {
        format!("{torn}: this is a write in progress, or a torn write that the next writer removes")
    });
    let rollback = control.rollback_to.map(|version| {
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
