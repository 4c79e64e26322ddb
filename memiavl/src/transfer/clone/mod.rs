//! A second database that shares the files of one snapshot with the first.
//!
//! Only the files of published stores are linked, which every writer replaces by a rename and never
//! changes in place. The log is cut and appended to, and Go rewrites the metadata of the empty
//! snapshot, so those are written anew.

mod log;

use std::{path::Path, sync::Arc};

use serde::Serialize;
use snapshot_format::{Hash, Version, control::Control};

use super::{
    new_db::{NewDb, Ownership},
    restore::archive::{Copier, Layers, retry_copy, write_snapshots},
};
use crate::{
    Db, Error, Options, Result,
    db::check_writable,
    directory::{Inventory, read_control, write_control},
    disk,
    snapshot::{Description, check_against_log, complete_time, dir},
};

/// A new clone.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct CloneReport {
    /// Its version.
    pub version: Version,
    /// Its app hash.
    pub app_hash: Hash,
    /// The oldest version that it has, which is that of its snapshot.
    pub earliest_version: Version,
    /// The first of the versions that came from Go's log entries, which have no hash or checksum.
    pub unverified_from: Option<Version>,
    /// The size of the snapshot's files that it shares with the source by hard links.
    pub linked_bytes: u64,
    /// The size of those that could not be linked.
    pub copied_bytes: u64,
    /// The size of its log, which is always a copy.
    pub log_bytes: u64,
}

/// Makes a writable database in `target` from one version of `source`, without copying the state.
///
/// `source` is a database of ours or of Cronos's, which may be in use. The clone gets hard links to
/// the last snapshot at or below the version, and a copy of the log from there. Files are copied if
/// they cannot be linked, or if the clone has another owner. It is never an archive. Nothing that
/// either database does later affects the other.
///
/// It replays that log, but unlike [`restore`](crate::restore) it does not check the snapshot's
/// nodes. `target` must be missing or empty, and is left that way on failure.
/// Of the options, `at_version` picks the version, and `iavl_rules`, `log_segment_bytes`,
/// `memory_budget`, `threads` and `on_progress` apply.
///
/// ```
/// # let (source, target) = (tempfile::tempdir()?, tempfile::tempdir()?);
/// # let mut db = memiavl::Db::open(&source, memiavl::Options::default().create_if_missing(true))?;
/// # db.commit(db.fork())?;
/// let cloned = memiavl::clone(&source, &target, memiavl::Options::default())?;
/// assert_eq!(cloned.app_hash, db.app_hash());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn clone(
    source: impl AsRef<Path>,
    target: impl AsRef<Path>,
    options: Options,
) -> Result<CloneReport> {
    let (source, target) = (source.as_ref(), target.as_ref());
    check_writable(source, false)?;
    refuse_nesting(source, target)?;
    let new = NewDb::begin(target)?;
    // A `..` after a missing directory could not be resolved before.
    refuse_nesting(source, target)?;
    let staged = new.staged_history();
    disk::create_dir(&staged)?;

    let mut copier = Copier::new(Ownership::Shared, options.observer.clone());
    let (mut layers, mut branch) = (Layers::default(), None);
    let (origin, log_bytes) = retry_copy(source, &staged, || {
        let inventory = Inventory::read(source)?;
        let (origin, rollbacks) = (Origin::of(&inventory, &options)?, inventory.control.rollbacks);
        if branch.replace(rollbacks) != Some(rollbacks) {
            layers = Layers::default();
        }
        // First the log: it would be pruned while large stores are copied, and those last longer.
        let log_bytes = log::copy(&inventory, &origin, &staged, &options)?;
        layers.copy(source, &staged, std::slice::from_ref(&origin.snapshot), &mut copier)?;
        match read_control(source)?.rollbacks == rollbacks {
            true => Ok((origin, log_bytes)),
            false => Err(Error::RolledBack),
        }
    })?;
    write_snapshots(&staged, std::slice::from_ref(&origin.snapshot))?;
    write_control(&staged, &origin.control)?;
    dir::set_current(&staged, origin.snapshot.version)?;
    disk::sync_dirs_below(&staged)?;

    let opened = open(&staged, source, options)?;
    let report = CloneReport {
        version: opened.version(),
        app_hash: opened.app_hash(),
        earliest_version: opened.earliest_version()?,
        unverified_from: opened.unverified_from(),
        linked_bytes: layers.bytes().linked,
        copied_bytes: layers.bytes().copied,
        log_bytes,
    };
    drop(opened);
    new.finish_history().map(|()| report)
}

/// What the clone is made from.
struct Origin {
    version: Version,
    snapshot: Arc<Description>,
    /// The rules and settings, without the source's rollbacks.
    control: Control,
}

impl Origin {
    fn of(inventory: &Inventory, options: &Options) -> Result<Self> {
        // Damage in the log after an older version does not matter.
        let version = match options.at_version {
            Some(version) => inventory.check(version).map(|()| version)?,
            None => inventory.latest()?,
        };
        let snapshot = inventory.snapshot_through(version)?.ok_or_else(|| {
            let detail = format!("no snapshot through version {version} can be opened");
            Error::corrupt(inventory.db(), detail)
        })?;
        // The clone lacks the entry that tells these.
        let path = dir::path(inventory.db(), snapshot.version);
        let mut snapshot = Description::clone(&snapshot);
        check_against_log(&path, &snapshot)?;
        complete_time(&path, &mut snapshot)?;

        let recorded = inventory.manager.usable().iter().find_map(|it| it.rules);
        let known = inventory.control.rules.or(recorded);
        options.agree_on_rules(known)?;
        let (rules, snapshots) =
            (known.or(options.iavl_rules), inventory.control.snapshots.clone());
        let control = Control { rules, snapshots, ..Control::default() };
        Ok(Self { version, snapshot: Arc::new(snapshot), control })
    }
}

/// The source would take the clone for a part of itself, such as a store or its archive.
fn refuse_nesting(source: &Path, target: &Path) -> Result<()> {
    let existing = target.ancestors().chain([Path::new(".")]).find_map(|it| it.canonicalize().ok());
    match existing.zip(source.canonicalize().ok()) {
        Some((existing, source)) if existing.starts_with(&source) => {
            Err(Error::invalid_options(format!(
                "{} is within the database {}; name a directory outside it",
                target.display(),
                source.display()
            )))
        }
        _ => Ok(()),
    }
}

/// Replays the staged clone, which shows that its files fit together and end in the sealed app hash.
fn open(staged: &Path, source: &Path, options: Options) -> Result<Db> {
    let options = options.read_only(true).create_if_missing(false).defer_replay(false);
    Db::open(staged, options).map_err(|error| match error {
        Error::Corrupt { .. } => {
            let problem = error.to_string().replace(&format!("{}/", staged.display()), "");
            let advice = "run `memiavl verify` on this database for details";
            Error::corrupt(source, format!("its clone does not open ({problem}); {advice}"))
        }
        other => other,
    })
}
