//! Fetches one snapshot and the log after it, and builds a new database from them.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use snapshot_format::{Hash, Version, control::Control};

use super::{
    BackupStore, Bucket,
    catalog::manifest_name,
    manifest::{Manifest, Place},
    object::{self, Blob, piece_name},
    workers,
};
use crate::{
    Error, Options, RestoreReport, Result, Stage,
    db::write_control,
    disk::{self, Appender},
    progress::Observer,
    snapshot::Description,
    transfer::{
        new_db::{DOWNLOAD, NewDb, check_app_hash, check_vacant},
        restore::{read_source, write_verified},
        state_sync::check_ratio,
    },
    wal::Log,
};

impl BackupStore {
    /// Builds a new database in `target` that holds one full snapshot, and verifies it.
    ///
    /// It comes from the backup of this `id`, or else from the most recent one that has the
    /// version. The other arguments are those of [`restore`](crate::restore), and the option
    /// `max_decompression_ratio` applies too.
    pub fn restore(
        &self,
        id: Option<&str>,
        target: impl AsRef<Path>,
        expected_app_hash: Option<Hash>,
        options: Options,
    ) -> Result<RestoreReport> {
        check_vacant(target.as_ref())?;
        let (id, manifest) = self.choose(id, options.at_version)?;
        let url = self.bucket.url_of(&manifest_name(&id));
        let version = options.at_version.unwrap_or(manifest.version);
        options.agree_on_rules(manifest.rules)?;
        let recorded = manifest.app_hash.filter(|_| version == manifest.version);
        recorded.map_or(Ok(()), |recorded| check_app_hash(version, expected_app_hash, recorded))?;
        tracing::info!(id, version, source = ?manifest.source, "restoring a backup");

        let new = NewDb::begin(target.as_ref())?;
        let copy = std::path::absolute(&new.dir).unwrap_or_else(|_| new.dir.clone()).join(DOWNLOAD);
        // The files that such an error names are gone by the time that it is read.
        let blame = |error: Error| {
            let is_the_backups = match &error {
                Error::Corrupt { path, .. } => path.starts_with(&copy),
                Error::Io { path, .. } => path.starts_with(&copy) && error.is_missing_file(),
                other => matches!(other, Error::MissingBase { .. } | Error::WrongBase { .. }),
            };
            match is_the_backups {
                true => Error::corrupt(&url, format!("its files do not load ({error})")),
                false => error,
            }
        };
        let base = fetch(&self.bucket, &manifest, version, &copy, &options).map_err(blame)?;
        let reading =
            Options { at_version: (version > base).then_some(version), ..options.clone() };
        let (state, unverified_from) = read_source(&copy, &reading).map_err(blame)?;
        let app_hash = state.app_hash;
        if state.version != version || recorded.is_some_and(|recorded| recorded != app_hash) {
            let found = format!("its files give app hash {app_hash} at version {}", state.version);
            return Err(Error::corrupt(url, format!("{found}, which is not what it records")));
        }
        check_app_hash(version, expected_app_hash, app_hash)?;
        let description = write_verified(&new, state, url.as_ref(), &options).map_err(blame)?;
        disk::remove_all(&copy)?;
        new.finish(&description)?;
        Ok(RestoreReport {
            extensions: None,
            version,
            app_hash,
            unverified_from: unverified_from.filter(|_| expected_app_hash.is_none()),
        })
    }

    fn choose(&self, id: Option<&str>, version: Option<Version>) -> Result<(String, Manifest)> {
        let mut backups = self.list()?;
        if let Some(id) = id {
            backups.retain(|backup| backup.id == id);
        }
        let Some(last) = backups.last() else {
            let none = || self.bucket.no_backup("backup".into());
            return Err(id.map_or_else(none, |id| self.bucket.no_such_backup(id)));
        };
        // Passing over an unreadable one could restore old state, or another branch, unnoticed.
        let chosen = backups.iter().rfind(|backup| {
            let versions = backup.earliest_version..=backup.version;
            backup.problem.is_some() || version.is_none_or(|version| versions.contains(&version))
        });
        let Some(chosen) = chosen else {
            let (wanted, from, to) = (version.unwrap_or(0), last.earliest_version, last.version);
            let hint = format!("backup {} has {from} to {to}", last.id);
            return Err(self.bucket.no_backup(format!("backup of version {wanted} ({hint})")));
        };
        let manifest = self.bucket.manifest(&chosen.id)?.map_err(|error| match error {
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
        Ok((chosen.id.clone(), manifest))
    }
}

/// Makes `db` a database that has `version`. Returns the version of its snapshot.
fn fetch(
    bucket: &Bucket,
    manifest: &Manifest,
    version: Version,
    db: &Path,
    options: &Options,
) -> Result<Version> {
    let base = manifest.snapshots.iter().copied().rfind(|&base| base <= version).unwrap_or(0);
    let files = |wanted: &dyn Fn(Place<'_>) -> bool| {
        let files = manifest.files.iter().filter(|file| file.place().is_some_and(wanted));
        let named = |blob: &Blob| (piece_name(blob.hash), *blob);
        files.map(|file| (db.join(&file.path), file.pieces.iter().map(named).collect())).collect()
    };
    disk::create_dir(db)?;
    let unobserved = Options { observer: Observer::default(), ..options.clone() };
    download(bucket, files(&|place| place == (base, None)), &unobserved)?;
    let description = Description::read_in(db, base)?;

    let layers: HashSet<_> =
        description.layers().map(|layer| (layer.version, Some(layer.store.as_str()))).collect();
    let mut wanted: Vec<_> = files(&|place| layers.contains(&place));
    disk::create_dir(&db.join(if manifest.sei { "changelog" } else { "wal" }))?;
    let log = Log::new(db, description.initial_version);
    let needed = manifest.log.iter().filter(|range| range.last > base && range.first <= version);
    for range in needed.filter(|_| version > base) {
        if range.first < description.initial_version {
            return Err(Error::corrupt(db, "its log starts before the chain does"));
        }
        wanted.push((log.segment_for(range.first.into()).path, vec![(range.name(), range.blob)]));
    }
    download(bucket, wanted, options)?;
    write_control(db, &Control { rules: manifest.rules, ..Control::default() })?;
    Ok(base)
}

/// A file, and the names and descriptions of the objects that make it up.
type Wanted = (PathBuf, Vec<(String, Blob)>);

fn download(bucket: &Bucket, files: Vec<Wanted>, options: &Options) -> Result<()> {
    for parent in files.iter().filter_map(|(path, _)| path.parent()) {
        disk::ensure_dir(parent)?;
    }
    let total = files.iter().flat_map(|(_, objects)| objects).map(|(_, blob)| blob.len).sum();
    let tally = Mutex::new((0, 0));
    let fetched = workers::map(&files, |(path, objects)| {
        let file = Appender::create(path)?;
        for (name, blob) in objects {
            object::read(bucket, name, (blob.hash, blob.len), |bytes, compressed| {
                let mut tally = tally.lock();
                *tally = (tally.0 + bytes.len() as u64, tally.1 + compressed);
                check_ratio(tally.0, tally.1, options.max_decompression_ratio)?;
                options.observer.report(Stage::Downloading, tally.0, total);
                drop(tally);
                file.append(bytes)
            })?;
        }
        // Nothing is synced: the new snapshot is written afresh, and these files then go.
        Ok(())
    });
    fetched.map(drop)
}
