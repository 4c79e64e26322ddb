//! The ring's chain with block times.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use memiavl::{Db, Version};

use super::{FULL, INCREMENTAL, ring};

/// The first two are before 1970, and every seventh block has none.
pub fn time_of(version: Version) -> Option<SystemTime> {
    let step = Duration::new(1_000_000, 7);
    (!version.is_multiple_of(7)).then(|| UNIX_EPOCH + step * version - step * 3)
}

/// Takes a snapshot every 10 versions, of which every fourth is full.
pub fn grow(db: &mut Db, to: Version) {
    for version in db.version() + 1..=to {
        let mut block = ring::block(db);
        block.set_time(time_of(version));
        db.commit(block).unwrap();
        if version.is_multiple_of(10) {
            db.snapshot(if version.is_multiple_of(40) { FULL } else { INCREMENTAL }).unwrap();
        }
    }
    db.finish_history().unwrap();
}

/// The database must have exactly these versions, each with its time.
#[track_caller]
pub fn check(db: &Db, versions: std::ops::RangeInclusive<Version>) {
    assert_eq!(db.earliest_version().unwrap()..=db.version(), versions);
    assert_eq!(db.view().time().unwrap(), time_of(db.version()));
    for version in versions {
        let time = db.view_at(version).unwrap().time().unwrap();
        assert_eq!(time, time_of(version), "at version {version}");
    }
}
