//! Finds where a database and a mirror have parted.

use std::path::Path;

use snapshot_format::Version;

use super::mirror::Mirror;
use crate::{Db, Error, Result, directory::Inventory};

enum Verdict {
    AgreeAt(Version),
    DifferAt(Version),
    Unknown,
}

/// Fails if the two are known to differ by `version`. Returns whether they are known to agree there.
pub(super) fn check(
    db: &Db,
    dir: &Path,
    mirror: &mut Mirror<'_>,
    version: Version,
) -> Result<bool> {
    let mut differing = match compare_by(db, mirror, version)? {
        Verdict::AgreeAt(common) => return Ok(common == version),
        Verdict::DifferAt(differing) => differing,
        Verdict::Unknown => return Ok(false),
    };
    // Forks are mostly short, so it searches backwards in growing steps, and then between two.
    let (mut below, mut last_common, mut step) = (0, None, 1_u32);
    while differing.saturating_sub(below) > 1 {
        let probe = differing - step.min((differing - below) / 2);
        match compare_by(db, mirror, probe)? {
            Verdict::AgreeAt(common) => (below, last_common) = (probe, Some(common)),
            Verdict::DifferAt(earlier) => differing = earlier,
            Verdict::Unknown => below = probe,
        }
        step = step.saturating_mul(2);
    }
    let last_common = last_common.filter(|&common| common < differing);
    let (path, url) = (dir.to_owned(), mirror.bucket.url.clone());
    Err(Error::Diverged { path, url, version: differing, last_common })
}

/// Compares the last version up to `version` that both have, since either may have gaps.
fn compare_by(db: &Db, mirror: &mut Mirror<'_>, mut version: Version) -> Result<Verdict> {
    let (earliest, lost) =
        (db.earliest_version()?.max(1), Inventory::of(db.snapshot_manager())?.lost_versions()?);
    while version >= earliest {
        if let Some(gap) = lost.iter().find(|gap| (gap.0..=gap.1).contains(&version)) {
            version = gap.0.saturating_sub(1);
        } else if let Some(theirs) = mirror.app_hash_at(version)? {
            return Ok(match db.view_at(version)?.app_hash() == theirs {
                true => Verdict::AgreeAt(version),
                false => Verdict::DifferAt(version),
            });
        } else {
            version = mirror.last_before(version).unwrap_or(0);
        }
    }
    Ok(Verdict::Unknown)
}
