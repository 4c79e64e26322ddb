//! Builds a new database from a backup: by default from one snapshot and the log after it.

use std::{collections::HashSet, path::Path};

use snapshot_format::{Hash, Version, control::Control};

use super::{
    bucket::Bucket,
    catalog::{self, manifest_name, no_backup, no_such_backup},
    directory,
    head::Head,
    manifest::Manifest,
    staging::Staging,
};
use crate::{
    BackupInfo, Error, Options, RestoreReport, Result,
    directory::{marks::DOWNLOAD, write_control},
    disk,
    snapshot::dir,
    transfer::{
        new_db::{NewDb, Ownership, check_app_hash, check_vacant},
        restore::{archive, read_source, write_verified},
    },
    wal::Log,
};

pub(super) fn restore(
    bucket: &Bucket,
    id: Option<&str>,
    target: &Path,
    expected_app_hash: Option<Hash>,
    options: &Options,
) -> Result<RestoreReport> {
    check_vacant(target)?;
    let staging = Staging::within(target);
    let restored = restore_through(&staging, bucket, id, target, expected_app_hash, options);
    restored.map_err(|error| tell_what_is_kept(error, &staging))
}

fn tell_what_is_kept(mut error: Error, staging: &Staging) -> Error {
    let kept = staging.kept_bytes();
    let note = format!(
        "{kept} downloaded bytes are kept in {}, and the next restore into the same directory reuses them",
        staging.dir.display()
    );
    match &mut error {
        _ if kept == 0 => {}
        Error::BackupStore { cause: text, .. } | Error::Corrupt { detail: text, .. } => {
            *text = format!("{text}; {note}");
        }
        // The others have no field for it.
        _ => tracing::warn!("{note}"),
    }
    error
}

fn restore_through(
    staging: &Staging,
    bucket: &Bucket,
    id: Option<&str>,
    target: &Path,
    expected_app_hash: Option<Hash>,
    options: &Options,
) -> Result<RestoreReport> {
    directory::check_may_have_backups(bucket)?;
    let (id, manifest) = choose(bucket, id, options)?;
    let url = bucket.url_of(&manifest_name(&id));
    let version = options.at_version.unwrap_or(manifest.version);
    options.agree_on_rules(manifest.rules)?;
    let recorded = manifest.app_hash.filter(|_| version == manifest.version);
    recorded.map_or(Ok(()), |recorded| check_app_hash(version, expected_app_hash, recorded))?;
    tracing::info!(id, version, source = ?manifest.source, "restoring a backup");

    let new = NewDb::begin_sparing(target, &[DOWNLOAD])?;
    let copy = &staging.db;
    // The files that such an error names are gone by the time that it is read.
    let blame = |error: Error| match staging.is_to_blame(&error) {
        true => Error::corrupt(&url, format!("its files do not load ({error})")),
        false => error,
    };
    let check_recorded = |reached: Version, app_hash: Hash| {
        if reached != version || recorded.is_some_and(|recorded| recorded != app_hash) {
            let found = format!("its files give app hash {app_hash} at version {reached}");
            return Err(Error::corrupt(&url, format!("{found}, which is not what it records")));
        }
        Ok(())
    };
    let build_history = || {
        super::history::fetch(bucket, &manifest, version, staging, options).map_err(blame)?;
        let reading = Options { at_version: (version > 0).then_some(version), ..options.clone() };
        let report = archive::stage(
            &new,
            copy,
            Ownership::Scratch,
            url.as_ref(),
            expected_app_hash,
            &reading,
        )
        .map_err(blame)?;
        check_recorded(report.version, report.app_hash)?;
        Ok((None, report.app_hash, report.unverified_from))
    };
    let build_snapshot = || {
        let (base, ownership) =
            fetch(bucket, &manifest, version, staging, options).map_err(blame)?;
        let reading =
            Options { at_version: (version > base).then_some(version), ..options.clone() };
        let (state, unverified_from) = read_source(copy, &reading).map_err(blame)?;
        let app_hash = state.app_hash;
        check_recorded(state.version, app_hash)?;
        check_app_hash(version, expected_app_hash, app_hash)?;
        let description =
            write_verified(&new, state, ownership, url.as_ref(), options).map_err(blame)?;
        Ok((Some(description), app_hash, unverified_from))
    };
    let built: Result<_> =
        if options.archive && !manifest.sei { build_history() } else { build_snapshot() };
    let built = built.and_then(|built| disk::remove_all(&staging.dir).map(|()| built));
    let (description, app_hash, unverified_from) = built.inspect_err(|error| {
        // The files of a backup that is refused for what it holds would serve nobody.
        let is_refused = match error {
            Error::Corrupt { path, .. } => path == Path::new(&url),
            other => matches!(other, Error::AppHashMismatch { .. } | Error::Limit { .. }),
        };
        if let Err(error) = staging.clean_up(!is_refused) {
            tracing::warn!(%error, "cannot clean up after a restore");
        }
    })?;
    match description {
        Some(description) => new.finish(&description, options)?,
        None => new.finish_history()?,
    }
    Ok(RestoreReport {
        extensions: None,
        version,
        app_hash,
        unverified_from: unverified_from.filter(|_| expected_app_hash.is_none()),
    })
}

fn choose(bucket: &Bucket, id: Option<&str>, options: &Options) -> Result<(String, Manifest)> {
    let version = options.at_version;
    let head = match Head::read(bucket) {
        // Where there is a listing, a backup can still be named.
        Err(Error::Corrupt { .. }) if id.is_some() && !bucket.is_web() => None,
        read => read?,
    };
    let head = head.as_ref();
    if let Some(head) = head.filter(|_| bucket.is_web() && id.is_none()) {
        let manifest = catalog::extended(bucket, &head.manifest, Some(head))??;
        if version.is_none_or(|version| BackupInfo::of("", &manifest).has(version)) {
            return Ok((head.manifest.clone(), manifest));
        }
    }
    let mut backups = catalog::describe(bucket, &catalog::ids(bucket, head)?, head)?;
    if let Some(id) = id {
        backups.retain(|backup| backup.id == id);
    }
    let Some(last) = backups.last() else {
        let none = || no_backup(bucket, "backup".into());
        return Err(id.map_or_else(none, |id| no_such_backup(bucket, id)));
    };
    // Passing over an unreadable one could restore old state, or another branch, unnoticed.
    let chosen = backups.iter().rfind(|backup| {
        backup.problem.is_some() || version.is_none_or(|version| backup.has(version))
    });
    let Some(chosen) = chosen else {
        let (wanted, from, to) = (version.unwrap_or(0), last.earliest_version, last.version);
        let lost =
            last.lost_versions.iter().find(|&&(first, last)| (first..=last).contains(&wanted));
        let lost = lost.map(|(first, last)| format!(", without {first} to {last}"));
        let hint = format!("backup {} has {from} to {to}{}", last.id, lost.unwrap_or_default());
        return Err(no_backup(bucket, format!("backup of version {wanted} ({hint})")));
    };
    let manifest = catalog::extended(bucket, &chosen.id, head)?.map_err(|error| match error {
        Error::Corrupt { path, detail } => {
            Error::corrupt(path, format!("{detail}; name another backup with --backup"))
        }
        other => other,
    })?;
    let (id, source) = (&chosen.id, &chosen.source);
    if backups.iter().any(|other| other.problem.is_none() && other.source != *source) {
        tracing::warn!(
            id,
            ?source,
            "this URL has backups of several databases; taking the most recent"
        );
    } else if chosen.branch != last.branch {
        tracing::warn!(id, "this version is only in a backup from before a rollback");
    }
    let is_longer = |other: &&BackupInfo| {
        other.problem.is_none()
            && other.source == *source
            && other.earliest_version < chosen.earliest_version
    };
    if let Some(longer) = backups.iter().rfind(is_longer).filter(|_| options.archive) {
        tracing::warn!(
            "backup {id} begins at version {}, and so will the archive; backup {} begins at version {}",
            chosen.earliest_version,
            longer.id,
            longer.earliest_version
        );
    }
    Ok((chosen.id.clone(), manifest))
}

/// Makes `staging.db` a database that has `version`. Returns the version of its snapshot, and
/// whether the new database may keep its files.
fn fetch(
    bucket: &Bucket,
    manifest: &Manifest,
    version: Version,
    staging: &Staging,
    options: &Options,
) -> Result<(Version, Ownership)> {
    let db = &staging.db;
    let base = manifest.base_of(version);
    staging.prepare()?;
    staging.fetch_tail(bucket, manifest, version, options)?;
    let (description, mut metadata) = staging.describe(bucket, manifest, base, options)?;

    let layers: HashSet<_> =
        description.layers().map(|layer| (layer.version, Some(layer.store.as_str()))).collect();
    let mut wanted = staging.files(manifest, |place| layers.contains(&place));
    let is_the_result = version == base && description.base_version.is_none();
    wanted.iter_mut().for_each(|file| file.will_stay = is_the_result);
    disk::create_dir(&db.join(if manifest.sei { "changelog" } else { "wal" }))?;
    let log = Log::new(db, description.initial_version);
    let needed = manifest.log.iter().filter(|range| range.last > base && range.first <= version);
    let (tail, older) = needed.filter(|_| version > base).partition(|range| range.is_tail);
    let tail = staging.segments(&log, tail)?;
    wanted.extend(staging.segments(&log, older)?);
    // This also removes `db`, so a kill during the download leaves nothing like a database.
    staging.keep_only(wanted.iter().chain(&tail).chain(&metadata))?;
    let is_all_new = staging.fetch(bucket, &wanted, options)?;
    wanted.extend(tail);

    disk::ensure_dir(&log.dir)?;
    write_control(db, &Control { rules: manifest.rules, ..Control::default() })?;
    // Until its last link is made, the copy does not open.
    metadata.sort_by_key(|file| file.path.ends_with(dir::METADATA));
    staging.link(wanted.iter().chain(&metadata))?;
    // A kept file is copied, since a failed sync may have left it in the page cache alone.
    Ok((base, if is_all_new { Ownership::Scratch } else { Ownership::Foreign }))
}
