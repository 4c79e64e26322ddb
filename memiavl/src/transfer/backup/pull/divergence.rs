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
    // Forks are mostly short, so it searches backwards in growing steps, and then between two.
    let (earliest, mut differing, mut step) = (db.earliest_version()?, version, 1_u32);
    let mut below = loop {
        let probe = differing.saturating_sub(step).max(earliest);
        match agree_at(db, mirror, probe)? {
            Some(false) if probe > earliest => (differing, step) = (probe, step.saturating_mul(2)),
            verdict => break (probe, verdict),
        }
    };
    while below.1 != Some(false) && differing - below.0 > 1 {
        let probe = below.0 + (differing - below.0) / 2;
        match agree_at(db, mirror, probe)? {
            Some(false) => differing = probe,
            verdict => below = (probe, verdict),
        }
    }
    let last_common = (below.1 == Some(true)).then_some(below.0);
    let version = if below.1 == Some(false) { below.0 } else { differing };
    Err(Error::Diverged {
        path: dir.to_owned(),
        url: mirror.bucket.url.clone(),
        version,
        last_common,
    })
}

/// `None` unless both have that version, with its app hash.
fn agree_at(db: &Db, mirror: &mut Mirror<'_>, version: Version) -> Result<Option<bool>> {
    if version == 0 || version < db.earliest_version()? {
        return Ok(None);
    }
    let Some(theirs) = mirror.app_hash_at(version)? else { return Ok(None) };
    Ok(Some(db.view_at(version)?.app_hash() == theirs))
}
