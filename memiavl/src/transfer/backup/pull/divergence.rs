//! Finds where a database and a mirror have parted.

use std::path::Path;

use snapshot_format::Version;

use super::mirror::Mirror;
use crate::{Db, Error, Result};

/// Fails if the two are known to differ at `version`.
pub(super) fn check(db: &Db, dir: &Path, mirror: &mut Mirror<'_>, version: Version) -> Result<()> {
    if agree_at(db, mirror, version)? != Some(false) {
        return Ok(());
    }
    let mut differing = version;
    let last_common = loop {
        let below;
        (differing, below) = first_of_those_that_differ(db, mirror, differing)?;
        if below.is_some() {
            break below;
        }
        // The mirror of an archive may have lost the versions just below.
        let Some(before) = mirror.last_before(differing) else { break None };
        match agree_at(db, mirror, before)? {
            Some(false) => differing = before,
            verdict => break verdict.map(|_| before),
        }
    };
    let (path, url) = (dir.to_owned(), mirror.bucket.url.clone());
    Err(Error::Diverged { path, url, version: differing, last_common })
}

/// Goes back from a version that differs. Also gives the one before the result, if they agree there.
fn first_of_those_that_differ(
    db: &Db,
    mirror: &mut Mirror<'_>,
    mut differing: Version,
) -> Result<(Version, Option<Version>)> {
    // Forks are mostly short, so it searches backwards in growing steps, and then between two.
    let (earliest, mut step) = (db.earliest_version()?, 1_u32);
    let (mut below, mut verdict) = loop {
        let probe = differing.saturating_sub(step).max(earliest);
        match agree_at(db, mirror, probe)? {
            Some(false) if probe > earliest => (differing, step) = (probe, step.saturating_mul(2)),
            Some(false) => return Ok((probe, None)),
            verdict => break (probe, verdict),
        }
    };
    while differing - below > 1 {
        let probe = below + (differing - below) / 2;
        match agree_at(db, mirror, probe)? {
            Some(false) => differing = probe,
            other => (below, verdict) = (probe, other),
        }
    }
    Ok((differing, verdict.map(|_| below)))
}

/// `None` unless both have that version, with its app hash.
fn agree_at(db: &Db, mirror: &mut Mirror<'_>, version: Version) -> Result<Option<bool>> {
    if version == 0 || version < db.earliest_version()? {
        return Ok(None);
    }
    let Some(theirs) = mirror.app_hash_at(version)? else { return Ok(None) };
    Ok(Some(db.view_at(version)?.app_hash() == theirs))
}
