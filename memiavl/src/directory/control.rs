//! What a database remembers besides its state.

use std::path::Path;

use snapshot_format::{Version, control::Control, log::Dialect, settings::IavlRules};

use crate::{
    Options, Result, disk,
    error::optional,
    snapshot::dir,
    wal::{Log, MARKER},
};

pub(crate) const CONTROL: &str = "__control";

/// Every reader begins here, so this is where one is kept out of a join.
pub(crate) fn read_control(db: &Path) -> Result<Control> {
    super::joining::await_end(db)?;
    Ok(optional(disk::read_record(&db.join(CONTROL)))?.unwrap_or_default())
}

pub(crate) fn write_control(db: &Path, control: &Control) -> Result<()> {
    disk::replace_record(&db.join(CONTROL), control)
}

/// `recorded` are the rules that a snapshot names.
pub(crate) fn rules(
    db: &Path,
    control: &Control,
    recorded: Option<IavlRules>,
    options: &Options,
) -> Result<IavlRules> {
    options.agree_on_rules(control.rules.or(recorded).or(implied_rules(db)))
}

/// The rules of the database in `db`, if there is one and it tells.
pub(crate) fn known_rules(db: &Path) -> Option<IavlRules> {
    read_control(db).ok()?.rules.or(implied_rules(db))
}

fn implied_rules(db: &Path) -> Option<IavlRules> {
    (Log::dialect_in(db) == Dialect::Sei).then_some(IavlRules::V0)
}

/// Changes whenever a writer does something that can pull a file from under a reader.
#[derive(PartialEq, Eq)]
pub(crate) struct Fingerprint {
    current: Option<(Version, Option<std::time::SystemTime>)>,
    snapshots: Vec<String>,
    oldest_segment: Option<String>,
    control: Option<Vec<u8>>,
    marker: Option<Vec<u8>>,
}

impl Fingerprint {
    pub(crate) fn of(db: &Path) -> Self {
        // The link is made anew also when a full snapshot replaces an incremental one.
        let linked = db.join(dir::CURRENT).symlink_metadata().and_then(|link| link.modified()).ok();
        Self {
            current: dir::current(db).map(|version| (version, linked)),
            snapshots: disk::list(db)
                .unwrap_or_default()
                .into_iter()
                .filter(|name| name.starts_with("snapshot-") && !name.ends_with("-tmp"))
                .collect(),
            oldest_segment: disk::list(&Log::new(db, 0).dir).unwrap_or_default().into_iter().next(),
            control: disk::read_small(&db.join(CONTROL)).ok(),
            marker: disk::read_small(&db.join(MARKER)).ok(),
        }
    }
}

/// Runs `read` again while it fails and the directory changes under it.
pub(crate) fn retry_beside_writer<T>(db: &Path, mut read: impl FnMut() -> Result<T>) -> Result<T> {
    const ATTEMPTS: usize = 50;
    for _ in 1..ATTEMPTS {
        super::joining::await_end(db)?;
        let before = Fingerprint::of(db);
        match read() {
            Err(_) if Fingerprint::of(db) != before => {}
            done => return done,
        }
    }
    read()
}

/// How often a database has been rolled back. While it stays the same, a version number always
/// means the same state.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct RollbackCount(pub u64);

impl RollbackCount {
    pub(crate) fn of(control: &Control) -> Self {
        Self(control.rollbacks)
    }

    pub(crate) fn read(db: &Path) -> Result<Self> {
        read_control(db).map(|control| Self::of(&control))
    }
}
