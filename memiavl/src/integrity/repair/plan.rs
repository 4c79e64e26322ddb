//! What a repair will do, and doing it.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    sync::Arc,
};

use snapshot_format::{Version, control::Control};

use super::{
    archive::ArchiveSurvey,
    layer::FileRebuild,
    log::{self, LogStart, begin_at, empty_start, segments_up_to, store_assumed_marker},
    report::RepairReport,
    route::Route,
    snapshot::Salvaged,
};
use crate::{
    HybridSnapshotManager, Options, Problem, Result,
    db::{CONTROL, Loader, begin_rollback, recover, write_control},
    disk,
    history::{HISTORY, list_runs},
    snapshot::{Dropped, SnapshotWriter, archive::record_path, dir},
    wal::{Log, MARKER},
};

pub(super) struct RepairPlan {
    pub problems: Vec<String>,
    pub control: Control,
    pub control_is_lost: bool,
    pub log: Log,
    pub marker_is_lost: bool,
    pub route: Route,
    /// Whether the route starts on damaged files, so that its end needs a snapshot of its own.
    pub rewrites: bool,
    /// Oldest first.
    pub kept: Vec<Salvaged>,
    pub dropped: Vec<Version>,
    pub archive: Option<ArchiveSurvey>,
}

impl RepairPlan {
    /// Whether the log is made to start at the route's start, or after its end if that is rewritten.
    fn cuts_head(&self) -> bool {
        self.rewrites || !self.route.passed.is_empty()
    }

    fn cuts_tail(&self) -> bool {
        self.rewrites || self.route.damage.is_some()
    }

    fn strays(&self) -> impl Iterator<Item = &PathBuf> {
        self.kept.iter().flat_map(|snapshot| &snapshot.strays)
    }

    fn damaged_segments(&self) -> impl Iterator<Item = &PathBuf> {
        self.archive.iter().flat_map(|archive| &archive.damaged)
    }

    fn newest_snapshot(&self) -> Version {
        let kept = self.kept.last().filter(|_| !self.rewrites);
        kept.map_or(self.route.version(), |newest| newest.state.version)
    }

    fn rebuilds(&self) -> impl Iterator<Item = &FileRebuild> {
        let all = self.kept.iter().flat_map(|snapshot| &snapshot.rebuilds);
        // Snapshots share their bases.
        BTreeMap::from_iter(all.map(|rebuild| (rebuild.paths(), rebuild))).into_values()
    }

    fn new_log_start(&self) -> Option<(Version, LogStart)> {
        let (route, version) = (&self.route, self.route.version());
        self.cuts_head().then(|| match self.rewrites {
            true => (version, empty_start(&self.log, version)),
            false => (route.snapshot, route.start.clone()),
        })
    }

    /// The runs of the history index that are wrong, or point into a segment that loses its start.
    fn stale_runs(&self, db: &Path) -> Result<Vec<PathBuf>> {
        let mut stale = Vec::from_iter(self.route.bad_runs.iter().map(|run| run.path.clone()));
        if let Some((version, _)) = self.new_log_start() {
            let segments = self.log.segments_past(version)?;
            let end = segments.get(1).map_or(u64::MAX, |next| next.first);
            let dir = db.join(HISTORY);
            let moved = list_runs(&dir)?
                .0
                .into_iter()
                .filter(|run| run.last > version && u64::from(run.first) < end);
            stale.extend(moved.map(|run| run.path_in(&dir)));
        }
        stale.sort();
        stale.dedup();
        Ok(stale)
    }

    /// The segment that has the last good entry, and those after it.
    fn tail(&self) -> Result<Vec<PathBuf>> {
        let whole = self.log.clone().listing_packed_from(0);
        let segments = whole.segments_past(self.route.version().saturating_sub(1))?;
        Ok(segments.into_iter().map(|segment| segment.path).collect())
    }

    /// The files and directories that go or are cut.
    fn to_remove(&self, db: &Path) -> Result<Vec<PathBuf>> {
        let mut to_remove =
            Vec::from_iter(self.dropped.iter().map(|&version| dir::path(db, version)));
        to_remove.extend(self.strays().chain(self.damaged_segments()).cloned());
        if let Some((_, start)) = self.new_log_start() {
            to_remove.extend(segments_up_to(&self.log, &start)?);
        }
        if self.cuts_tail() || self.route.is_torn {
            to_remove.extend(self.tail()?);
            // It alone may show that the log had more.
            to_remove.extend(Some(db.join(MARKER)).filter(|marker| marker.is_file()));
        }
        to_remove.sort();
        to_remove.dedup();
        Ok(to_remove)
    }

    pub(super) fn report(&self, db: &Path) -> Result<RepairReport> {
        let (end, newest) = (&self.route.end, self.newest_snapshot());
        let own = [
            (self.control_is_lost, CONTROL.into()),
            (self.marker_is_lost, MARKER.into()),
            (self.rewrites, dir::name(newest)),
            (dir::current(db) != Some(newest), dir::CURRENT.into()),
        ];
        let own = own.into_iter().filter_map(|(is_due, name)| is_due.then_some(name.into()));
        let rebuilt_files =
            self.rebuilds().flat_map(FileRebuild::paths).map(|path| relative(&path, db).to_owned());

        let mut last_sign = self.dropped.last().copied().unwrap_or(0);
        if self.cuts_tail() {
            last_sign = last_sign.max(log::last_sign(&self.log)?);
        }
        let last_sign = self.control.rollback_to.map_or(last_sign, |end| end.min(last_sign));
        let unused = (1u64..)
            .map(|number| db.join(format!("damaged-{number}")))
            .find(|path| path.symlink_metadata().is_err());
        let mut rebuilt: Vec<_> = own.chain(rebuilt_files).collect();
        let mut problems = self.problems.clone();
        let mut lost_blocks = Vec::new();
        if let Some(archive) = &self.archive {
            let cut_to = self.new_log_start().map(|(version, _)| self.log.after(version));
            let keeps_empty = self.kept.first().is_some_and(|oldest| oldest.state.version == 0);
            let record = archive.record(&self.dropped, keeps_empty, cut_to, end.state.version)?;
            if archive.is_outdated_by(&record, end.state.version)? {
                rebuilt.push(relative(&record_path(db), db).to_owned());
            }
            problems.extend(archive.problems.iter().cloned());
            lost_blocks = record.lost;
        }
        let drops = self.cuts_head()
            || self.cuts_tail()
            || !self.dropped.is_empty()
            || self.strays().chain(self.damaged_segments()).next().is_some()
            || (self.route.is_torn && !rebuilt.is_empty());
        rebuilt.extend(self.stale_runs(db)?.iter().map(|run| relative(run, db).to_owned()));
        problems.extend(self.strays().map(|stray| format!("{} is not a store", stray.display())));
        Ok(RepairReport {
            version: end.state.version,
            app_hash: end.state.app_hash,
            problems: problems.into_iter().map(Problem::new).collect(),
            rebuilt,
            dropped_blocks: last_sign.saturating_sub(end.state.version),
            dropped_snapshots: self.dropped.clone(),
            dropped_log_through: self.new_log_start().map(|(version, _)| version),
            lost_blocks,
            kept_in: unused.filter(|_| drops),
            unverified_from: end.unverified_from,
        })
    }

    /// In an order such that, wherever it stops, another repair reaches the same version.
    pub(super) fn carry_out(
        mut self,
        db: &Path,
        options: &Options,
        report: &RepairReport,
    ) -> Result<()> {
        if let Some(kept_in) = &report.kept_in {
            self.keep_copies(db, kept_in)?;
        }
        if self.control_is_lost {
            write_control(db, &self.control)?;
        }
        // A base that is gone comes back with only the stores that are rebuilt.
        let bases = self.kept.iter().flat_map(|it| it.description.layers()).map(|it| it.version);
        let gone = BTreeSet::from_iter(bases).into_iter().filter(|&it| !dir::path(db, it).exists());
        self.dropped.extend(gone);
        self.dropped.sort_unstable();
        self.rebuilds().try_for_each(FileRebuild::carry_out)?;
        self.stale_runs(db)?.iter().try_for_each(|run| disk::remove_all(run))?;
        self.archive.iter().try_for_each(ArchiveSurvey::remove_damaged)?;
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
        if let Some((version, start)) = self.new_log_start() {
            self.archive.iter().try_for_each(|it| it.save_live_before(self.log.after(version)))?;
            begin_at(&self.log, &start)?;
        }
        store_assumed_marker(&self.log)?;

        let manager = HybridSnapshotManager::open(db, options.snapshot_settings(&self.control))?;
        let loader = Loader { may_write: true, ..Loader::new(&manager, &self.control, options) };
        let loaded = loader.load(self.control.rollback_to)?;
        recover(&manager, options, &mut self.control, loaded)?;
        self.archive.iter().try_for_each(|archive| archive.finish(db, report.version))
    }

    fn keep_copies(&self, db: &Path, kept_in: &Path) -> Result<()> {
        // Cutting a segment would cut a link to it too. The cut is at the end of the last good
        // entry, which may be the start of the next segment.
        let mut cut = self.tail()?;
        cut.truncate(2);
        self.to_remove(db)?.iter().try_for_each(|path| {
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
