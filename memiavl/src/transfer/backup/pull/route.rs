//! Chooses between a mirror's log and its snapshots.

use snapshot_format::Version;

use super::{
    leap::Leap,
    legs::{Leg, len_of},
    mirror::Mirror,
    options::PullOptions,
};
use crate::{
    Db, Error, Result,
    transfer::backup::{catalog::no_backup, manifest::Manifest},
};

/// A shorter log is taken without a look at the snapshots, and is indexed as it is committed.
pub(super) const LONG_LOG_BYTES: u64 = 8 << 20;

pub(super) struct Route {
    /// The snapshot to begin with, if any, and its backup.
    pub leap: Option<(Version, Manifest)>,
    pub log: Vec<Leg>,
}

// Costs are in the time that a byte takes on a link of 100 MB/s. Committing a byte of the log takes
// about three times that, and checking and writing a byte of a snapshot a third.
fn cost_of_log(log: &[Leg]) -> u64 {
    log.iter().map(|leg| leg.range.blob.stored_len).fold(3 * len_of(log), u64::saturating_add)
}

fn cost_of_leap(leap: &Leap) -> u64 {
    let (stored, len) = leap.bytes();
    stored.saturating_add(len / 3)
}

/// The route that goes on from version `own` of `db`.
pub(super) fn choose(
    db: &Db,
    own: Version,
    mirror: &mut Mirror<'_>,
    pull: &PullOptions,
) -> Result<Route> {
    // Only that version is confirmed.
    let keeps_only_target = pull.app_hash.is_some();
    let (target, manager) = (mirror.target, db.snapshot_manager());
    let whole_log = mirror.route_after(own)?;
    let by_log = |log| Ok(Route { leap: None, log });
    let needs_all = manager.is_archive()
        || pull.blocks_only
        || (keeps_only_target && manager.config().keep_versions > 0);
    let whole_log = match whole_log {
        Some(log) if needs_all || len_of(&log) < LONG_LOG_BYTES => return by_log(log),
        other => other,
    };
    let lacking =
        |bucket| no_backup(bucket, format!("backup that leads from version {own} to {target}"));
    let Some(manifest) = mirror.manifest()?.cloned() else {
        return whole_log.map_or_else(|| Err(lacking(mirror.bucket)), by_log);
    };
    if pull.blocks_only {
        let (requested, earliest) = match manifest.lost_blocks().iter().find(|it| it.1 > own) {
            Some(&(first, last)) => (first.max(own + 1), last),
            None => (own + 1, manifest.snapshots.first().copied().unwrap_or(0)),
        };
        return Err(Error::BlocksUnavailable { requested, earliest: earliest.saturating_add(1) });
    }
    if manager.is_archive() {
        return Err(Error::BackupStore {
            action: "pull from",
            url: mirror.bucket.url.clone(),
            cause: format!(
                "it lacks some of the blocks after version {own}, and an archive skips none"
            ),
            advice: "pull from the mirror of an archive",
        });
    }

    // A snapshot saves most if it is late, but the database may have to keep the versions before.
    let kept = if keeps_only_target { 0 } else { manager.config().keep_versions };
    let oldest_kept = target.saturating_sub(kept);
    let last_loss = manifest.lost_blocks().into_iter().rfind(|&(first, _)| first <= target);
    let usable = (own + 1).max(last_loss.map_or(0, |(_, last)| last.min(target)))..=target;
    let snapshots = manifest.snapshots.iter().copied().filter(|it| usable.contains(it));
    let best = snapshots.clone().rfind(|&snapshot| snapshot <= oldest_kept);
    let snapshot = best.or_else(|| snapshots.clone().next().filter(|_| whole_log.is_none()));
    let rest = snapshot.map(|snapshot| mirror.route_after(snapshot)).transpose()?.flatten();
    let Some((snapshot, log)) = snapshot.zip(rest) else {
        return whole_log.map_or_else(|| Err(lacking(mirror.bucket)), by_log);
    };
    if let Some(whole_log) = whole_log {
        let leap = Leap::plan(&*db.view().with_trees()?, mirror, &manifest, snapshot)?;
        if cost_of_log(&whole_log) <= cost_of_leap(&leap).saturating_add(cost_of_log(&log)) {
            return by_log(whole_log);
        }
    }
    Ok(Route { leap: Some((snapshot, manifest)), log })
}
