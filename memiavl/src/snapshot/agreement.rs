//! Whether a snapshot and the log beside it are of the same chain. They are not when one node's
//! files have been unpacked over another's.

use std::{path::Path, time::SystemTime};

use snapshot_format::{Version, control::WriterMarker};

use super::{Description, archive::is_archive, dir, siblings};
use crate::{
    Error, Result,
    error::none_if_damaged,
    wal::{Log, LogReader, peek_seal, peek_time, sealed_app_hash},
};

const ADVICE: &str = "it may be left from another node's data; run `memiavl repair`";

/// The version that `current` names, also where a copy has turned the link into a directory.
pub(crate) fn published_version(db: &Path) -> Option<Version> {
    let copied = || Description::read(&db.join(dir::CURRENT)).ok().map(|copy| copy.version);
    dir::current(db).or_else(|| copied().filter(|&version| dir::path(db, version).exists()))
}

/// The version of log index 1, as the current snapshot states it. Two nodes of one chain differ in
/// it when either began by state sync, and the same index then means another block.
pub(crate) struct LogOrigin(Option<(Log, Version)>);

impl LogOrigin {
    pub(crate) fn of(db: &Path) -> Self {
        let current = published_version(db).and_then(|at| Description::read_in(db, at).ok());
        Self(current.map(|current| (Log::new(db, current.initial_version), current.version)))
    }

    pub(super) fn first_version(&self) -> Option<Version> {
        self.0.as_ref().map(|(log, _)| log.first_version)
    }

    /// Refuses a snapshot that states another origin, if a seal shows that the current one is
    /// right. The empty snapshot is of every chain.
    pub(crate) fn check(&self, snapshot: &Path, description: &Description) -> Result<()> {
        let stated = description.initial_version.max(1);
        let Some((log, current)) = &self.0 else { return Ok(()) };
        if stated == log.first_version || description.version == 0 {
            return Ok(());
        }
        let synced = none_if_damaged(log.marker())?.flatten().map(|marker| marker.synced);
        let next = Version::try_from(log.after(*current)).ok();
        for version in [Some(*current), next, synced].into_iter().flatten() {
            if none_if_damaged(peek_seal(log, version))?.flatten().is_some() {
                let first = log.first_version;
                let detail = format!("it has the initial version {stated}, not {first}; {ADVICE}");
                return Err(Error::corrupt(snapshot.join(dir::METADATA), detail));
            }
        }
        Ok(())
    }
}

/// Refuses the snapshot in this directory if the log has another origin, or another app hash for
/// its version. A log that is missing or cannot be read contradicts nothing.
pub(crate) fn check_against_log(snapshot: &Path, description: &Description) -> Result<()> {
    let db = match siblings(snapshot) {
        Ok(db) => db,
        Err(error) => return if error.is_shortage() { Err(error) } else { Ok(()) },
    };
    LogOrigin::of(&db).check(snapshot, description)?;
    let (version, own) = (description.version, description.app_hash());
    let contradiction = || {
        let log = Log::new(&db, description.initial_version);
        if peek_seal(&log, version)?.is_none_or(|peeked| peeked.app_hash == own) {
            return Ok(None);
        }
        // The entry may be damaged instead.
        sealed_app_hash(&log, version)
    };
    match contradiction() {
        Ok(Some(sealed)) if sealed != own => Err(Error::corrupt(
            snapshot,
            format!(
                "its app hash is {own}, and the log has {sealed} for version {version}; {ADVICE}"
            ),
        )),
        Err(error) if error.is_shortage() => Err(error),
        _ => Ok(()),
    }
}

/// The time that the log beside a snapshot has for its block. One that cannot be read has none.
pub(crate) fn logged_time(
    snapshot: &Path,
    description: &Description,
) -> Result<Option<SystemTime>> {
    let peeked = siblings(snapshot).and_then(|db| {
        let log = Log::new(&db, description.initial_version);
        peek_time(&log, description.version, description.app_hash())
    });
    peeked.or_else(|error| if error.is_shortage() { Err(error) } else { Ok(None) })
}

/// Takes the time from the log where the snapshot has none: Go writes none, and damage can cost it.
pub(crate) fn complete_time(snapshot: &Path, description: &mut Description) -> Result<()> {
    if description.time.is_none() {
        description.time = logged_time(snapshot, description)?;
    }
    Ok(())
}

/// Refuses a log that ends before the snapshot that `reader` follows. We sync the log before we
/// publish a snapshot. Go does not, so its log may end early after any crash.
pub(crate) fn check_log_reaches(reader: &mut LogReader, snapshot: &Description) -> Result<()> {
    reader.skip_unwanted()?;
    let is_excused =
        || snapshot.rules.is_none() && reader.may_be_left_by_go() && !is_archive(reader.log.db());
    let version = snapshot.version;
    let end = if reader.log.is_gone(version)? { 0 } else { reader.position.version };
    if end >= reader.log.after(version) || is_excused() {
        return Ok(());
    }
    let end = end.checked_sub(1).map_or("is gone".into(), |it| format!("ends at version {it}"));
    let detail = format!(
        "it {end}, so blocks before the snapshot of version {version} are missing; put the missing files back, or run `memiavl repair`"
    );
    Err(Error::corrupt(reader.dir(), detail))
}

/// The newest snapshot that counts: `current`, or one of `newest_first` that a seal confirms. The
/// others may be left from a rollback or from another node. So may seals that the marker does not
/// account for.
pub(crate) fn trusted_through<'a>(
    log: &Log,
    current: Version,
    newest_first: impl IntoIterator<Item = &'a Description>,
) -> Version {
    let marker = log.marker().ok().flatten();
    let marker = marker.filter(|it| it.open_writer.is_some() || it.synced >= current);
    let is_confirmed = |snapshot: &&Description| {
        peek_seal(log, snapshot.version).ok().flatten().is_some_and(|seal| {
            let is_known =
                |it: WriterMarker| seal.version <= it.synced || it.open_writer == Some(seal.writer);
            seal.app_hash == snapshot.app_hash() && marker.is_none_or(is_known)
        })
    };
    let mut newer = newest_first.into_iter().take_while(|it| it.version > current);
    newer.find(is_confirmed).map_or(current, |it| it.version)
}
