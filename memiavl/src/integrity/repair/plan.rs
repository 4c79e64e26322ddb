//! What a repair will do, and doing it.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    sync::Arc,
};

use snapshot_format::{Version, archive::ArchiveRecord, control::Control};

use super::{
    layer::FileRebuild,
    log::{self, store_assumed_marker},
    new_log::NewLog,
    report::RepairReport,
    route::Route,
    snapshot::Salvaged,
};
use crate::{
    Options, Problem, Result,
    db::{begin_rollback, recover_files},
    directory::{CONTROL, write_control},
    disk,
    error::none_if_damaged,
    history::RunFolder,
    snapshot::{Dropped, SnapshotWriter, archive, dir},
    wal::{ARCHIVE, Log, MARKER},
};

pub(super) struct RepairPlan {
    pub problems: Vec<String>,
    pub control: Control,
    pub control_is_lost: bool,
    pub log: Log,
    pub marker_is_lost: bool,
    /// Those that damage has ended before a later snapshot, oldest first.
    pub earlier_routes: Vec<Route>,
    /// The one to the latest version.
    pub route: Route,
    /// Whether that has come over damaged files, so that its end needs a snapshot of its own.
    pub rewrites: bool,
    /// Oldest first.
    pub kept: Vec<Salvaged>,
    pub dropped: Vec<Version>,
    pub new_log: NewLog,
    /// That of an archive, if it changes.
    pub record: Option<ArchiveRecord>,
}

impl RepairPlan {
    fn cuts_tail(&self) -> bool {
        self.rewrites || self.route.damage.is_some()
    }

    fn strays(&self) -> impl Iterator<Item = &PathBuf> {
        self.kept.iter().flat_map(|snapshot| &snapshot.strays)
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

    fn routes(&self) -> impl Iterator<Item = &Route> {
        self.earlier_routes.iter().chain([&self.route])
    }

    /// Whether versions go because no snapshot is left below them.
    pub(super) fn drops_its_start(&self) -> bool {
        self.dropped
            .first()
            .is_some_and(|&oldest| self.routes().all(|route| oldest < route.snapshot))
    }

    /// The runs of the history index that are wrong, that have a version which cannot be read, or
    /// that point at an entry which moves.
    fn stale_runs(&self, db: &Path) -> Result<Vec<PathBuf>> {
        let between = self.routes().zip(self.routes().skip(1));
        let lost = between.map(|(a, b)| self.log.after(a.version())..self.log.after(b.snapshot));
        let void = Vec::from_iter(lost.filter(|it| !it.is_empty()).chain(self.new_log.moved()));
        let bad = self.routes().flat_map(|route| &route.bad_runs).map(|run| run.path.clone());
        let mut stale = BTreeSet::from_iter(bad);
        for folder in RunFolder::both(db) {
            let (mut runs, hidden) = none_if_damaged(folder.list())?.unwrap_or_default();
            runs.retain(|run| {
                void.iter().any(|it| it.start <= run.last.into() && it.end > run.first.into())
            });
            stale.extend(runs.into_iter().map(|run| folder.path_of(run)));
            if !stale.is_empty() {
                // Nothing has checked these, and they would count in their place.
                stale.extend(hidden.into_iter().map(|run| folder.path_of(run)));
            }
        }
        Ok(stale.into_iter().collect())
    }

    /// The files and directories that go or are replaced.
    fn to_remove(&self, db: &Path) -> Vec<PathBuf> {
        let mut to_remove =
            Vec::from_iter(self.dropped.iter().map(|&version| dir::path(db, version)));
        to_remove.extend(self.strays().chain(self.new_log.spent()).cloned());
        to_remove.extend(self.new_log.empty_end().filter(|_| self.cuts_tail()).cloned());
        if self.cuts_tail() || self.route.is_torn {
            // It alone may show that the log had more.
            to_remove.extend(Some(db.join(MARKER)).filter(|marker| marker.is_file()));
        }
        to_remove
    }

    /// The last block that goes from the start of the log, if any does.
    fn dropped_log_through(&self) -> Result<Option<Version>> {
        let first = self.new_log.pieces.first().map(|piece| piece.versions.start);
        let oldest = self.log.segments()?.first().map(|segment| segment.first);
        let first = first.filter(|_| oldest < first && !archive::is_archive(self.log.db()));
        Ok(first.and_then(|first| Version::try_from(first - 1).ok()))
    }

    pub(super) fn report(&self, db: &Path) -> Result<RepairReport> {
        let (end, newest) = (&self.route.end, self.newest_snapshot());
        // Once, as a writer may move it beside a preview.
        let current = dir::current(db);
        let own = [
            (self.control_is_lost, CONTROL.into()),
            (self.marker_is_lost, MARKER.into()),
            (self.rewrites, dir::name(newest)),
            (current != Some(newest), dir::CURRENT.into()),
            (self.record.is_some(), format!("{ARCHIVE}/{}", archive::RECORD)),
        ];
        let own = own.into_iter().filter_map(|(is_due, name)| is_due.then_some(name.into()));
        let rebuilt_files =
            self.rebuilds().flat_map(FileRebuild::paths).map(|path| relative(&path, db).to_owned());

        let mut last_sign = self.dropped.last().copied().max(current).unwrap_or(0);
        if self.cuts_tail() {
            last_sign = last_sign.max(log::last_sign(&self.log)?);
        }
        let last_sign = self.control.rollback_to.map_or(last_sign, |end| end.min(last_sign));
        let mut rebuilt: Vec<_> = own.chain(rebuilt_files).collect();
        let derived = self.stale_runs(db)?.into_iter().chain(self.new_log.added().cloned());
        rebuilt.extend(derived.map(|path| relative(&path, db).to_owned()));
        let has_work = self.cuts_tail() || self.new_log.differs || !rebuilt.is_empty();
        let drops = self.cuts_tail()
            || !self.dropped.is_empty()
            || self.strays().next().is_some()
            || (has_work && self.new_log.spent().next().is_some());
        let lost_blocks = match &self.record {
            Some(record) => record.lost.clone(),
            None => archive::read_record(db)?
                .map_or(Vec::new(), |it| it.lost_through(end.state.version)),
        };
        let mut problems = self.problems.clone();
        problems.extend(self.strays().map(|stray| format!("{} is not a store", stray.display())));
        let mut seen = BTreeSet::new();
        problems.retain(|problem| seen.insert(problem.clone()));
        Ok(RepairReport {
            version: end.state.version,
            app_hash: end.state.app_hash,
            problems: problems.into_iter().map(Problem::new).collect(),
            rebuilt,
            dropped_blocks: last_sign.saturating_sub(end.state.version),
            dropped_snapshots: self.dropped.clone(),
            dropped_log_through: self.dropped_log_through()?,
            lost_blocks,
            kept_in: drops.then(|| disk::unused_aside(db)),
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
            disk::keep_in(kept_in, db, &self.to_remove(db))?;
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
        if let Some(record) = &self.record {
            archive::write_record(db, record)?;
        }
        self.new_log.carry_out(&Log::new(db, self.log.first_version))?;
        store_assumed_marker(&self.log)?;
        let rules = Options { iavl_rules: self.control.rules, ..options.clone() };
        recover_files(db, &rules).map(drop)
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
