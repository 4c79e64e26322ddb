//! Brings a damaged database back to the latest version that can be shown to be right.

mod plan;
mod route;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use plan::Plan;
use serde::Serialize;
use snapshot_format::{Hash, Version};

use super::{
    control::{CONTROL, despite_writer, write_control},
    load::Loader,
    recovery::{begin_rollback, check_writable, lock_and_prepare, recover},
};
use crate::{
    Error, HybridSnapshotManager, Options, Problem, Result, SyncMode, disk,
    layer::Mend,
    lossy,
    snapshot::{Dropped, LayerCache, SnapshotWriter, dir},
    wal::{MARKER, Start},
};

/// What a repair does.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RepairReport {
    /// The latest version afterwards.
    pub version: Version,
    /// Its app hash.
    pub app_hash: Hash,
    /// The damage that was found, besides that in the rebuilt files.
    pub problems: Vec<Problem>,
    /// What is derived anew, relative to the database's directory. That loses nothing.
    #[serde(serialize_with = "lossy::list")]
    pub rebuilt: Vec<PathBuf>,
    /// How many blocks after `version` the database shows signs of. They go.
    pub dropped_blocks: u32,
    /// The snapshots that go.
    pub dropped_snapshots: Vec<Version>,
    /// Set if damage cuts off the log's start: only blocks after this version stay in it.
    pub dropped_log_through: Option<Version>,
    /// The directory, within the database's, that keeps every file that goes or is cut.
    #[serde(serialize_with = "lossy::optional")]
    pub kept_in: Option<PathBuf>,
    /// The first of the latest versions that rest on Go's log entries, which carry nothing to check.
    pub unverified_from: Option<Version>,
}

impl RepairReport {
    /// Whether there was nothing to repair.
    pub fn changes_nothing(&self) -> bool {
        self.rebuilt.is_empty() && self.kept_in.is_none()
    }
}

/// Rebuilds the damaged files of a database that can be derived from the others, and else falls
/// back to the last good version. It keeps what it drops, and never prunes.
///
/// It takes the writer's lock, so it refuses `read_only`; see [`repair_preview`]. If no version can
/// be saved it fails and changes nothing. After a crash, run it again.
/// Of the options, `iavl_rules`, `threads` and `on_progress` apply.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let mut db = memiavl::Db::open(&dir, memiavl::Options::default().create_if_missing(true))?;
/// # db.commit(db.fork())?;
/// # db.close()?;
/// std::fs::write(dir.path().join("__control"), "garbage")?;
/// let report = memiavl::repair(&dir, memiavl::Options::default())?;
/// assert_eq!((report.version, report.dropped_blocks), (1, 0));
/// assert_eq!(report.rebuilt, [std::path::Path::new("__control")]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn repair(dir: impl AsRef<Path>, options: Options) -> Result<RepairReport> {
    if options.read_only {
        return Err(Error::ReadOnly);
    }
    let db = dir.as_ref();
    let options = Options { create_if_missing: false, warm_up: false, ..options };
    let _lock = lock_and_prepare(db, &options)?;
    // What an interrupted repair has mended looks sound, though a power cut could undo it.
    disk::sync_dirs_below(db)?;
    let plan = Plan::draw_up(db, &options)?;
    let report = plan.report(db)?;
    if !report.changes_nothing() {
        plan.carry_out(db, &options.sync(SyncMode::Manual), &report)?;
        tracing::info!(report.version, report.dropped_blocks, "repaired");
    }
    Ok(report)
}

/// What [`repair`] would do. It changes nothing, and takes no lock.
pub fn repair_preview(dir: impl AsRef<Path>, options: Options) -> Result<RepairReport> {
    let db = dir.as_ref();
    check_writable(db, false)?;
    let mut report = None;
    let clean = despite_writer(db, || {
        report = None;
        let found = report.insert(Plan::draw_up(db, &options)?.report(db)?);
        // What a running writer has removed meanwhile looks like damage.
        if found.changes_nothing() { Ok(found.clone()) } else { Err(Error::Cancelled) }
    });
    report.map_or(clean, Ok)
}

impl Plan {
    fn mends(&self) -> impl Iterator<Item = &Mend> {
        let all = self.kept.iter().flat_map(|snapshot| &snapshot.mends);
        // Snapshots share their bases.
        BTreeMap::from_iter(all.map(|mend| (mend.paths(), mend))).into_values()
    }

    fn new_log_start(&self) -> Option<(Version, Start)> {
        let (route, version) = (&self.route, self.route.version());
        self.cuts_head().then(|| match self.rewrites {
            true => (version, self.log.empty_start(version)),
            false => (route.snapshot, route.start.clone()),
        })
    }

    /// The segment that has the last good entry, and those after it.
    fn tail(&self) -> Result<Vec<PathBuf>> {
        self.log.segments_past(self.route.version().saturating_sub(1))
    }

    /// The files and directories that go or are cut.
    fn doomed(&self, db: &Path) -> Result<Vec<PathBuf>> {
        let mut doomed = Vec::from_iter(self.dropped.iter().map(|&version| dir::path(db, version)));
        doomed.extend(self.strays().cloned());
        if let Some((_, start)) = self.new_log_start() {
            doomed.extend(self.log.segments_up_to(&start)?);
        }
        if self.cuts_tail() || self.route.is_torn {
            doomed.extend(self.tail()?);
            // It alone may show that the log had more.
            doomed.extend(Some(db.join(MARKER)).filter(|marker| marker.is_file()));
        }
        doomed.sort();
        doomed.dedup();
        Ok(doomed)
    }

    fn report(&self, db: &Path) -> Result<RepairReport> {
        let (end, newest) = (&self.route.end, self.newest_snapshot());
        let own = [
            (self.control_is_lost, CONTROL.into()),
            (self.marker_is_lost, MARKER.into()),
            (self.rewrites, dir::name(newest)),
            (dir::current(db) != Some(newest), dir::CURRENT.into()),
        ];
        let own = own.into_iter().filter_map(|(is_due, name)| is_due.then_some(name.into()));
        let mended = self.mends().flat_map(Mend::paths).map(|path| relative(&path, db).to_owned());

        let mut last_sign = self.dropped.last().copied().unwrap_or(0);
        if self.cuts_tail() {
            last_sign = last_sign.max(self.log.last_sign()?);
        }
        let last_sign = self.control.rollback_to.map_or(last_sign, |end| end.min(last_sign));
        let unused = (1u64..)
            .map(|number| db.join(format!("damaged-{number}")))
            .find(|path| path.symlink_metadata().is_err());
        let rebuilt: Vec<_> = own.chain(mended).collect();
        let drops = self.cuts_head()
            || self.cuts_tail()
            || !self.dropped.is_empty()
            || self.strays().next().is_some()
            || (self.route.is_torn && !rebuilt.is_empty());
        let mut problems = self.problems.clone();
        problems.extend(self.strays().map(|stray| format!("{} is no store", stray.display())));
        Ok(RepairReport {
            version: end.state.version,
            app_hash: end.state.app_hash,
            problems: problems.into_iter().map(Problem::new).collect(),
            rebuilt,
            dropped_blocks: last_sign.saturating_sub(end.state.version),
            dropped_snapshots: self.dropped.clone(),
            dropped_log_through: self.new_log_start().map(|(version, _)| version),
            kept_in: unused.filter(|_| drops),
            unverified_from: end.unverified_from,
        })
    }

    /// In an order such that, wherever it stops, another repair reaches the same version.
    fn carry_out(mut self, db: &Path, options: &Options, report: &RepairReport) -> Result<()> {
        if let Some(kept_in) = &report.kept_in {
            self.keep_doomed(db, kept_in)?;
        }
        if self.control_is_lost {
            write_control(db, &self.control)?;
        }
        self.mends().try_for_each(Mend::carry_out)?;
        self.strays().try_for_each(|stray| disk::remove_all(stray))?;
        self.strays().try_for_each(|stray| disk::sync_parent(stray))?;
        if self.rewrites {
            let state = Arc::new(self.route.end.state.clone());
            let config = options.snapshot_settings(&self.control);
            SnapshotWriter::new(db, state, Default::default(), &config).run(&options.observer)?;
            dir::publish(db, report.version)?;
            self.dropped.retain(|&version| version != report.version);
        }
        self.drop_snapshots(db)?;
        dir::set_current(db, self.newest_snapshot())?;
        if self.cuts_tail() {
            begin_rollback(db, &mut self.control, report.version)?;
        }
        if let Some((_, start)) = self.new_log_start() {
            self.log.begin_at(&start)?;
        }
        self.log.store_assumed_marker()?;

        let manager = HybridSnapshotManager::open(db, options.snapshot_settings(&self.control))?;
        let (control, cache) = (&self.control, LayerCache::default());
        let loader = Loader { manager: &manager, control, options, cache, may_write: true };
        let loaded = loader.load(control.rollback_to)?;
        recover(&manager, options, &mut self.control, loaded).map(drop)
    }

    fn keep_doomed(&self, db: &Path, kept_in: &Path) -> Result<()> {
        // Cutting a segment would cut a link to it too. The cut is at the end of the last good
        // entry, which may be the start of the next segment.
        let mut cut = self.tail()?;
        cut.truncate(2);
        self.doomed(db)?.iter().try_for_each(|path| {
            disk::duplicate(path, &kept_in.join(relative(path, db)), !cut.contains(path))
        })
    }

    fn drop_snapshots(&self, db: &Path) -> Result<()> {
        self.dropped.iter().rev().try_for_each(|&version| {
            let layers = self.kept.iter().flat_map(|snapshot| snapshot.description.layers());
            let needed = layers.filter(|layer| layer.version == version);
            Dropped { version, needed_stores: needed.map(|layer| layer.store.clone()).collect() }
                .carry_out(db)
        })
    }
}

fn relative<'a>(path: &'a Path, db: &Path) -> &'a Path {
    path.strip_prefix(db).unwrap_or(path)
}
