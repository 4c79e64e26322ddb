//! Checks that an archive has all that its record says, and nothing that contradicts it.

use snapshot_format::Version;

use crate::{
    Error, Result,
    directory::Inventory,
    snapshot::{archive::missing_checkpoint, dir},
    wal::ARCHIVE,
};

pub(super) fn check_archive(inventory: &Inventory) -> Result<()> {
    let (Some(_), Some(newest)) = (inventory.record()?, inventory.snapshots()?.pop()) else {
        return Ok(());
    };
    let (db, log, lost) = (inventory.db(), inventory.log(), inventory.lost_blocks()?);
    // Damage to the log is reported elsewhere.
    let checkpoints = inventory.checkpoints(inventory.latest().unwrap_or(Version::MAX))?;
    if let Some(&gone) = checkpoints.iter().find(|&&version| !dir::is_whole(db, version)) {
        return Err(missing_checkpoint(db, gone));
    }
    let oldest = log.segments()?.first().map_or(log.after(newest.version), |oldest| oldest.first);
    if let Some(needed) = checkpoints.first().map(|&it| log.after(it)).filter(|&it| it < oldest)
        && !inventory.is_known_gap(&log, needed, oldest)?
    {
        let detail = format!(
            "its log starts at version {oldest}, not {needed}; put the missing files back, or run `memiavl repair`"
        );
        return Err(Error::corrupt(db.join(ARCHIVE), detail));
    }
    // A rollback moves and cuts segments.
    if inventory.rollback_target().is_some() {
        return Ok(());
    }
    let (packed, live) = (log.packed_segments()?, log.live_segments()?);
    for segment in &packed {
        if lost.iter().any(|&(first, last)| (first.into()..=last.into()).contains(&segment.first)) {
            let detail = "the archive's record has its blocks as lost; run `memiavl repair`";
            return Err(Error::corrupt(&segment.path, detail));
        }
        if live.first().is_some_and(|it| it.first <= segment.first)
            && !log.is_spare_copy(segment)?
        {
            return Err(segment.misfit());
        }
    }
    Ok(())
}
