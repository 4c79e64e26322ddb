//! The version of the first log entry, which several files state and only some protect.

use std::path::Path;

use snapshot_format::Version;

use crate::{
    Error, HybridSnapshotManager, Result,
    snapshot::{Description, dir},
    wal::{Log, read_from, take_entry},
};

/// The version of log index 1, if anything tells. What has a checksum is believed first.
/// `described` is newest first.
pub(crate) fn true_initial_version(
    db: &Path,
    described: &[Description],
) -> Result<Option<Version>> {
    let log = Log::new(db, 0);
    let is_vouched = |snapshot: &&Description| snapshot.rules.is_some() && snapshot.version > 0;
    if let Some(vouched) = described.iter().find(is_vouched) {
        return Ok(Some(vouched.initial_version));
    }
    let stated = described.first().map(|newest| newest.initial_version);
    let is_new = log.segments()?.is_empty() && dir::versions(db)? == [0];
    Ok(sealed_initial_version(&log)?.or(stated).or(is_new.then_some(0)))
}

/// No checksum covers it in Go's snapshots, or in the empty one.
pub(super) fn check_initial_versions(manager: &HybridSnapshotManager) -> Result<()> {
    manager.rescan()?;
    let described =
        Vec::from_iter(manager.usable().iter().rev().map(|found| Description::clone(found)));
    let Some(first) = true_initial_version(manager.dir(), &described)? else { return Ok(()) };
    let other = described.iter().find(|snapshot| snapshot.initial_version.max(1) != first.max(1));
    other.map_or(Ok(()), |other| {
        let detail = format!("it has the initial version {}, not {first}", other.initial_version);
        Err(Error::corrupt(dir::path(manager.dir(), other.version).join(dir::METADATA), detail))
    })
}

/// The version of index 1, if the first seals of all segments agree on it.
fn sealed_initial_version(log: &Log) -> Result<Option<Version>> {
    let mut told = Vec::new();
    // An archive's would take long to read.
    for segment in log.live_segments()? {
        let bytes = read_from(&segment.path, 0)?;
        let first = take_entry(&mut bytes.as_slice());
        let index = segment.first - u64::from(log.first_version);
        told.extend(first.map(|seal| u64::from(seal.version).checked_sub(index)));
    }
    told.dedup();
    Ok(match told[..] {
        [Some(0 | 1)] => Some(0),
        [Some(initial)] => Version::try_from(initial).ok(),
        _ => None,
    })
}
