//! Makes a backup: the log, then the snapshots' files, and last the manifest.

use std::{
    path::Path,
    time::{SystemTime, UNIX_EPOCH},
};

use serde::Serialize;
use snapshot_format::{Hash, Version, log::Dialect};

use super::{
    bucket::{Bucket, Role},
    capture::Capture,
    catalog::{self, manifest_name},
    directory, files,
    head::Head,
    id,
    lease::{Lease, Purpose},
    log,
    manifest::{LogRange, Manifest},
    object,
    uploader::{Tally, Uploader},
};
use crate::{
    Error, Options, Result,
    directory::{marks, read_control, retry_beside_writer},
    error::{IoContext, none_if_damaged},
    limits::narrow,
    snapshot::archive::is_archive,
    wal::SegmentFile,
};

// The oldest of the log is what the node prunes next, so a slow upload may never win that race.
const ATTEMPTS_WITH_HISTORY: usize = 3;

/// Options for a backup.
#[derive(Debug, Clone, Copy, Default)]
#[must_use]
pub struct BackupOptions {
    newest_only: bool,
    verify: bool,
}

impl BackupOptions {
    /// Takes only the newest snapshot, with its bases and the log after it. By default a backup
    /// restores every version that the database has.
    pub fn newest_only(self, newest_only: bool) -> Self {
        Self { newest_only, ..self }
    }

    /// Reads all of the database and every object that is there already, and replaces the objects
    /// that are damaged.
    pub fn verify(self, verify: bool) -> Self {
        Self { verify, ..self }
    }
}

/// A finished backup.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct BackupReport {
    /// Its name at this URL; that of the last backup, if nothing has changed since.
    pub id: String,
    /// The latest version that it restores.
    pub version: Version,
    /// The oldest version that it restores.
    pub earliest_version: Version,
    /// The app hash of the latest version. Go's log entries have none.
    pub app_hash: Option<Hash>,
    /// The compressed bytes that were sent, with the manifest and what names it.
    pub uploaded_bytes: u64,
    /// The objects that were sent, without the manifest.
    pub uploaded_objects: u64,
    /// The objects that were there already.
    pub reused_objects: u64,
    /// Of those sent, the ones that took the place of a damaged one.
    pub repaired_objects: u64,
}

/// A follower writes the head itself.
pub(super) fn back_up(
    bucket: &Bucket,
    db: &Path,
    backup: BackupOptions,
    options: &Options,
    purpose: Purpose,
) -> Result<(BackupReport, Head)> {
    marks::require_database(db)?;
    let db = db.canonicalize().context("resolve", db)?;
    directory::check_outside(bucket, &db)?;
    let lease = Lease::take(bucket, purpose)?;
    let uploader = Uploader::new(bucket, &lease, &options.observer, backup.verify)?;
    let old_head = Head::read_if_sound(bucket)?;
    let (capture, log, app_hash) = send_log(&db, options, !backup.newest_only, &uploader)?;
    capture.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    if let Some(old_head) = &old_head
        && !takes_over(
            &capture,
            old_head,
            purpose == Purpose::Following && options.at_version.is_some(),
        )?
        && let Some(manifest) = with_own_tail(bucket, old_head, &uploader)?
    {
        publish(bucket, &manifest, &lease, &mut uploader.tally.lock())?;
    }
    if purpose == Purpose::Following {
        capture.log.sync_past(capture.snapshots.keys().next_back().copied().unwrap_or(0))?;
    }
    let manifest = Manifest {
        files: files::send(&capture, &uploader, &lease)?,
        created: now(),
        source: db.display().to_string(),
        branch: capture.branch,
        version: capture.version,
        app_hash,
        rules: capture.rules,
        sei: capture.log.dialect == Dialect::Sei,
        snapshots: capture.snapshots.keys().copied().collect(),
        log,
    };
    let mut tally = *uploader.tally.lock();
    let id = publish(bucket, &manifest, &lease, &mut tally)?;
    let head = Head::of(&id, &manifest);
    // A follower's head on the same manifest knows more.
    if purpose == Purpose::Backup && old_head.is_none_or(|old| old.manifest != id) {
        tally.uploaded_bytes += head.write(bucket, Role::UnderLease(&|| lease.check()))?;
    }
    tracing::info!(id, version = manifest.version, bytes = tally.uploaded_bytes, "backed up");
    let report = BackupReport {
        id,
        version: manifest.version,
        earliest_version: *manifest.versions().start(),
        app_hash,
        uploaded_bytes: tally.uploaded_bytes,
        uploaded_objects: tally.uploaded_objects,
        reused_objects: tally.reused_objects,
        repaired_objects: tally.repaired_objects,
    };
    Ok((report, head))
}

/// Whether the new backup has the blocks of the head's tail. With `tail_goes_on`, the head keeps those
/// after the backup's version.
fn takes_over(capture: &Capture, head: &Head, tail_goes_on: bool) -> Result<bool> {
    let Some(first) = head.tail.first() else { return Ok(true) };
    Ok(capture.snapshots.keys().next().is_some_and(|&oldest| oldest < first.first)
        && head.branch == capture.branch
        && (head.version <= capture.version || tail_goes_on)
        && (head.app_hash.is_none() || capture.app_hash_at(head.version)? == head.app_hash))
}

/// The head's backup, with copies of its tail that no publisher removes. `None` if it is damaged.
fn with_own_tail(
    bucket: &Bucket,
    head: &Head,
    uploader: &Uploader<'_>,
) -> Result<Option<Manifest>> {
    let Ok(mut manifest) = catalog::extended(bucket, &head.manifest, Some(head))? else {
        return Ok(None);
    };
    for range in manifest.log.iter_mut().filter(|range| range.is_tail) {
        let mut content = Vec::new();
        let read =
            object::read(bucket, &range.name(), (range.blob.hash, range.blob.len), |bytes, _| {
                content.extend_from_slice(bytes);
                Ok(())
            });
        if none_if_damaged(read)?.is_none() {
            return Ok(None);
        }
        range.is_tail = false;
        range.blob = uploader.store(&[&content], |_| range.name())?;
    }
    Ok(Some(Manifest { created: now(), ..manifest }))
}

fn publish(
    bucket: &Bucket,
    manifest: &Manifest,
    lease: &Lease<'_>,
    tally: &mut Tally,
) -> Result<String> {
    let source = Path::new(&manifest.source);
    manifest.check().map_err(|why| Error::corrupt(source, format!("as a backup, {why}")))?;
    let listed = catalog::manifests(bucket)?;
    let (last, mut ids) = (listed.last(), Vec::from_iter(listed.iter().map(|it| it.id.clone())));
    let role = Role::UnderLease(&|| lease.check());
    // Repeats would push the backups that differ out of those that an expiry keeps.
    if let Some(last) = last.filter(|_| tally.uploaded_objects == 0)
        && let Ok(same) = catalog::manifest(bucket, &last.id)?
        && (Manifest { created: manifest.created, ..same }) == *manifest
    {
        // An earlier release may have made it, or a backup that was killed just then.
        if !catalog::ends_with(bucket, &last.id)? {
            tally.uploaded_bytes += catalog::write(bucket, &ids, role)?;
        }
        return Ok(last.id.clone());
    }
    let bytes = manifest.to_bytes()?;
    let len = bytes.len() as u64;
    // A number that is used twice would let an older backup pass for the most recent.
    let number =
        narrow("the number of a backup", last.map_or(0, |last| u64::from(last.number)) + 1)?;
    let id = id::id(number, fastrand::u32(..));
    bucket.put(&manifest_name(&id), bytes, role)?;
    ids.push(id.clone());
    tally.uploaded_bytes += catalog::write(bucket, &ids, role)?;
    // Had the write stalled for minutes, an expiry might have come before it.
    lease.check()?;
    tally.uploaded_bytes += len;
    Ok(id)
}

pub(super) fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// Holds the snapshots and sends their log. After that, nothing that the node does matters.
fn send_log(
    db: &Path,
    options: &Options,
    history: bool,
    uploader: &Uploader<'_>,
) -> Result<(Capture, Vec<LogRange>, Option<Hash>)> {
    let attempt = |history| {
        let capture = Capture::take(db, options, history)?;
        let oldest = capture.snapshots.keys().next().copied().unwrap_or(0);
        // Only for the progress. The blocks right after that snapshot may be lost.
        let sizes = capture
            .log
            .segments_past(oldest)?
            .into_iter()
            .filter_map(|it| SegmentFile::open(&it.path).ok());
        uploader.expect(sizes.map(|file| file.len()).sum());
        let (log, app_hash) = match log::send(&capture, &db.display().to_string(), uploader) {
            // Starting over cannot help with that.
            Err(error @ (Error::BackupStore { .. } | Error::Cancelled)) => return Ok(Err(error)),
            sent => sent?,
        };
        match read_control(db)?.rollbacks == capture.branch {
            true => Ok(Ok((capture, log, app_hash))),
            false => Err(Error::RolledBack),
        }
    };
    // No prune takes an archive's history, and a short backup would let the last whole one expire.
    if history && is_archive(db) {
        return retry_beside_writer(db, || attempt(true)).map_err(|error| match error {
            Error::Corrupt { path, detail } => Error::corrupt(
                path,
                format!("{detail}; so the archive's history cannot be backed up, but --newest-only may work"),
            ),
            other => other,
        })?;
    }
    let mut attempts = 0;
    let mut failure = None;
    let sent = retry_beside_writer(db, || {
        attempts += 1;
        let whole = history && attempts <= ATTEMPTS_WITH_HISTORY;
        attempt(whole).inspect_err(|error| failure = Some(error.to_string()))
    });
    let (sent, is_short) = match sent {
        // A node does not miss the log below its snapshot, which may be damaged or, if Go's, short.
        Err(Error::Corrupt { .. }) if history => {
            (retry_beside_writer(db, || attempt(false))??, true)
        }
        sent => (sent??, history && attempts > ATTEMPTS_WITH_HISTORY),
    };
    if is_short {
        tracing::warn!(cause = failure, "backing up only from the newest snapshot on");
    }
    Ok(sent)
}
