//! Checks that an archive has all that its record says.

use snapshot_format::Version;

use crate::{
    Error, HybridSnapshotManager, Result,
    db::read_control,
    snapshot::{
        archive::{missing_checkpoint, read_record, valid_checkpoints},
        dir,
    },
    wal::{ARCHIVE, Log, last_version},
};

/// Returns the first and last version of each stretch of blocks that is known to be lost.
pub(super) fn check_archive(manager: &HybridSnapshotManager) -> Result<Vec<(Version, Version)>> {
    let db = manager.dir();
    let Some(record) = read_record(db)? else { return Ok(Vec::new()) };
    manager.rescan()?;
    let usable = manager.usable();
    let Some(newest) = usable.last() else { return Ok(record.lost) };
    let log = Log::new(db, newest.initial_version);
    // The record follows a rollback only afterwards. Damage to the log is reported elsewhere.
    let latest = read_control(db)?.rollback_to.or(last_version(&log).ok()).unwrap_or(Version::MAX);
    let checkpoints = valid_checkpoints(&record, &usable, latest);
    if let Some(&gone) = checkpoints.iter().find(|&&version| !dir::is_whole(db, version)) {
        return Err(missing_checkpoint(db, gone));
    }
    let needed = checkpoints.first().map(|&oldest| log.after(oldest));
    let oldest = log.segments()?.first().map(|oldest| oldest.first);
    if let Some((needed, oldest)) = needed.zip(oldest).filter(|(needed, oldest)| needed < oldest)
        && !record
            .lost
            .iter()
            .any(|&(first, last)| u64::from(first) <= needed && u64::from(last) + 1 >= oldest)
    {
        let detail = format!(
            "its log starts at version {oldest}, not {needed}; put the missing files back, or run `memiavl repair`"
        );
        return Err(Error::corrupt(db.join(ARCHIVE), detail));
    }
    Ok(record.lost_through(latest))
}
