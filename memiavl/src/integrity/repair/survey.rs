//! Decides what a repair does. It changes no file.

use std::path::Path;

use snapshot_format::{Version, control::Control, settings::IavlRules};

use super::{
    archive::ArchiveSurvey,
    log::distrust_marker,
    new_log::NewLog,
    pieces::SegmentFiles,
    plan::RepairPlan,
    route::{Route, Router},
    snapshot::{Salvaged, Salvager},
};
use crate::{
    Error, Options, Result,
    directory::read_control,
    error::{none_if_damaged, separate_damage},
    integrity::verify::{check_tree, true_initial_version},
    snapshot::{Description, LogOrigin, dir, published_version, trusted_through},
    state::ChainParams,
    wal::{Log, sealed_app_hash},
};

pub(super) fn plan_repair(db: &Path, options: &Options) -> Result<RepairPlan> {
    let mut problems = Vec::new();
    let control = separate_damage(read_control(db))?;
    problems.extend(control.as_ref().err().map(Error::to_string));
    let control_is_lost = control.is_err();
    // A rollback may have happened, so read-only handles must see another count.
    let control = control.unwrap_or(Control { rollbacks: fastrand::u64(..), ..Control::default() });

    let (mut described, origin) = (Vec::<Description>::new(), LogOrigin::of(db));
    let mut foreign = Vec::new();
    for version in dir::versions(db)?.into_iter().rev() {
        let Some(found) = none_if_damaged(Description::read_in(db, version))? else { continue };
        match none_if_damaged(origin.check(&dir::path(db, version), &found))? {
            Some(()) => described.push(found),
            None => foreign.push(version),
        }
    }
    let recorded = control.rules.or(described.iter().find_map(|snapshot| snapshot.rules));
    let imported = described.iter().find(|snapshot| snapshot.is_imported());
    let mut versions = dir::versions(db)?;
    versions.retain(|version| {
        foreign.contains(version) || imported.is_none_or(|imported| *version >= imported.version)
    });
    let initial_version = true_initial_version(db, &described)?;
    let mut log = Log::new(db, initial_version.unwrap_or(0));
    let lost_marker = distrust_marker(&mut log)?;
    let marker_is_lost = lost_marker.is_some();
    problems.extend(lost_marker);
    let files = SegmentFiles::examine(log, &options.observer)?;
    let archive = ArchiveSurvey::of(db, imported.map_or(0, |it| it.version), options)?;

    // A log that begins with the chain's first block needs no snapshot but the empty one.
    let is_missing = initial_version.is_some() && imported.is_none() && !versions.contains(&0);
    let is_logged = is_missing && files.log.continues_from(&files.log.segments()?, 0);
    let from_nothing = match archive.as_ref().map(ArchiveSurvey::begins_empty) {
        Some(Some(true)) if is_missing => FromNothing::Wanted,
        Some(None) if is_logged => FromNothing::Wanted,
        _ if is_logged => FromNothing::IfItSavesMore,
        _ => FromNothing::Impossible,
    };
    let survey_from = |rules, from_nothing| {
        let survey = Survey {
            db,
            options,
            versions: &versions,
            described: &described,
            control: Control { rules: Some(rules), ..control.clone() },
            control_is_lost,
            marker_is_lost,
            from_nothing,
            files: &files,
            archive: archive.as_ref(),
            problems: problems.clone(),
        };
        survey.plan(initial_version)
    };
    best_plan(survey_from, from_nothing, recorded, options)
}

/// Whether a missing snapshot of version 0 is made anew.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FromNothing {
    Impossible,
    IfItSavesMore,
    /// An archive's first versions stand on it.
    Wanted,
}

/// Tries `survey_from` with the chain's rules and its snapshots, and then with the other rules and
/// from the empty snapshot, where those are possible.
fn best_plan(
    survey_from: impl Fn(IavlRules, bool) -> Result<RepairPlan>,
    from_nothing: FromNothing,
    recorded: Option<IavlRules>,
    options: &Options,
) -> Result<RepairPlan> {
    let version = |plan: &Result<RepairPlan>| plan.as_ref().map_or(0, |plan| plan.route.version());
    let is_whole =
        |plan: &Result<RepairPlan>| plan.as_ref().is_ok_and(|plan| plan.route.damage.is_none());
    let survey = |rules| {
        let plan = survey_from(rules, false);
        let other = || Some(survey_from(rules, true));
        let better = match from_nothing {
            FromNothing::Impossible => None,
            _ if from_nothing == FromNothing::Wanted
                || plan.as_ref().is_ok_and(RepairPlan::drops_its_start) =>
            {
                other().filter(|it| it.is_ok() && version(it) >= version(&plan))
            }
            FromNothing::IfItSavesMore if !is_whole(&plan) => {
                other().filter(|it| version(it) > version(&plan))
            }
            _ => None,
        };
        better.unwrap_or(plan)
    };
    let plan = survey(options.agree_on_rules(recorded)?);
    // The other rules look like damage from the first late store on.
    if recorded.or(options.iavl_rules).is_none() && !is_whole(&plan) {
        let other = survey(IavlRules::V0).map(|plan| RepairPlan { control_is_lost: true, ..plan });
        if version(&other) > version(&plan) {
            return other;
        }
    }
    plan
}

struct Survey<'a> {
    db: &'a Path,
    options: &'a Options,
    /// All snapshots but those that an import has made obsolete.
    versions: &'a [Version],
    /// Those with readable metadata, but for another node's.
    described: &'a [Description],
    control: Control,
    control_is_lost: bool,
    marker_is_lost: bool,
    /// Whether the snapshot of version 0, which has no stores, is made anew.
    from_nothing: bool,
    files: &'a SegmentFiles,
    archive: Option<&'a ArchiveSurvey>,
    problems: Vec<String>,
}

impl Survey<'_> {
    fn plan(mut self, initial_version: Option<Version>) -> Result<RepairPlan> {
        let (db, log) = (self.db, &self.files.log);
        let segments = log.segments()?;
        let is_continued = |version| log.continues_from(&segments, version);
        let current =
            published_version(db).filter(|it| self.versions.contains(it) && is_continued(*it));
        let trusted = current.map_or(Version::MAX, |it| trusted_through(log, it, self.described));
        let loadable = self.loadable_snapshots(initial_version, trusted)?;
        let (mut kept, flawed): (Vec<_>, Vec<_>) =
            loadable.into_iter().partition(|snapshot| snapshot.flaw.is_none());
        self.problems.extend(flawed.iter().filter_map(|snapshot| snapshot.flaw.clone()));

        let (until, observer) = (self.control.rollback_to, &self.options.observer);
        let router = Router { log, snapshots: &kept, described: self.described, until, observer };
        // A base may outlast the log after it, and is then no part of the history.
        let begins = self.archive.and_then(ArchiveSurvey::begins_at);
        let newest = kept.iter().map(|it| it.state.version).rfind(|&it| it <= trusted);
        let mut routes = router.all(|version| {
            let is_history = is_continued(version) || begins.is_some_and(|first| first <= version);
            (is_history && version <= trusted) || Some(version) == newest
        })?;
        let reached = routes.last().map(Route::version);
        let mut past_damage = None;
        for snapshot in flawed.iter().rev().filter(|found| Some(found.state.version) > reached) {
            past_damage = Some(router.from(snapshot)?).filter(ends_sound);
            if past_damage.is_some() {
                break;
            }
        }
        let rewrites = past_damage.is_some();
        routes.extend(past_damage);
        if let (Some(route), Some(target)) = (routes.last_mut(), until)
            && route.version() < target
        {
            let detail = format!("it ends before version {target}, to which a rollback has begun");
            route.damage.get_or_insert_with(|| Error::corrupt(&log.dir, detail).to_string());
        }
        self.problems.extend(routes.last().and_then(|route| route.damage.clone()));

        let is_whole =
            |route: &Route| route.damage.is_none() && kept.len() == 1 && flawed.is_empty();
        let Some(mut route) = routes.pop().filter(|it| it.version() > 0 || is_whole(it)) else {
            return Err(self.beyond_repair());
        };
        // The log of a node that began by state sync also starts at index 1.
        if self.from_nothing && route.snapshot == 0 && !route.is_confirmed {
            return Err(self.beyond_repair());
        }
        if rewrites {
            route = Route { damage: route.damage, ..Route::at(route.end) };
        }
        kept.retain(|snapshot| snapshot.state.version <= route.version());
        self.problems.extend(kept.iter().filter_map(Salvaged::lost_time));
        let is_kept = |version| kept.iter().any(|snapshot| snapshot.state.version == version);
        let mut dropped = self.versions.to_vec();
        dropped.retain(|&version| {
            !is_kept(version) && (version > route.version() || !dir::is_trimmed(db, version))
        });
        if route.version() == 0 && !dropped.is_empty() {
            return Err(self.beyond_repair());
        }

        let new_log = self.new_log(&routes, &route)?;
        let starts = Vec::from_iter(routes.iter().chain([&route]).map(|route| route.snapshot));
        let snapshots = kept.iter().map(|snapshot| snapshot.state.version);
        let snapshots = Vec::from_iter(snapshots.chain(rewrites.then(|| route.version())));
        let mut record = None;
        if let Some(archive) = self.archive {
            record = archive.new_record(
                (&snapshots, &starts),
                (log, &new_log.pieces),
                route.version(),
            )?;
            self.problems.extend(archive.problems.iter().cloned());
            self.problems.extend(archive.missing_checkpoints(db, route.version()));
        }
        if new_log.differs || record.is_some() {
            self.problems.extend(routes.iter().flat_map(|route| route.damage.clone()));
            self.problems.extend(self.files.flaws().cloned());
        }
        let Self { problems, control, control_is_lost, marker_is_lost, .. } = self;
        Ok(RepairPlan {
            problems,
            control,
            control_is_lost,
            log: log.clone(),
            marker_is_lost,
            earlier_routes: routes,
            route,
            rewrites,
            kept,
            dropped,
            new_log,
            record,
        })
    }

    /// The entries of each route, and the sound ones that lead up to its snapshot.
    fn new_log(&self, earlier: &[Route], last: &Route) -> Result<NewLog> {
        let (log, mut pieces, mut unjudged_from) = (&self.files.log, Vec::new(), 0);
        for route in earlier.iter().chain([last]) {
            pieces.extend(self.files.sound_pieces(unjudged_from..log.after(route.snapshot))?);
            pieces.extend(route.pieces.iter().cloned());
            // A file that starts where the route has failed is of another chain.
            unjudged_from = log.after(route.version()) + 1;
        }
        let is_cut_anyway = last.is_torn || self.control.rollback_to.is_some();
        NewLog::of(self.files, pieces, last.version(), (self.archive.is_some(), is_cut_anyway))
    }

    fn beyond_repair(&self) -> Error {
        let first = self.problems.first().map_or("no snapshot loads", String::as_str);
        let detail = format!(
            "no version can be saved ({first}); nothing was changed; restore from a backup or \
             by state sync"
        );
        Error::corrupt(self.db, detail)
    }

    /// Oldest first.
    fn loadable_snapshots(
        &mut self,
        initial_version: Option<Version>,
        trusted_through: Version,
    ) -> Result<Vec<Salvaged>> {
        let (db, options, log) = (self.db, self.options, &self.files.log);
        let (versions, origin) = (self.versions.to_vec(), LogOrigin::of(db));
        let rules = self.control.rules.unwrap_or_default();
        let chain = ChainParams { initial_version: 0, rules, engine: options.engine() };
        let mut salvager = Salvager::new(db, chain, initial_version, &options.observer);

        let mut loadable = Vec::from_iter(self.from_nothing.then(|| salvager.empty_snapshot()));
        for version in versions.into_iter().filter(|&version| !dir::is_trimmed(db, version)) {
            let sealed = sealed_app_hash(log, version)?;
            // A rollback, ours or Go's, leaves snapshots that are no longer valid above `current`.
            let is_abandoned = self.control.rollback_to.is_some_and(|end| version > end)
                || (sealed.is_none() && version > trusted_through);
            if is_abandoned {
                let path = dir::path(db, version);
                self.problems.push(format!("{} is left from a rollback", path.display()));
                continue;
            }
            let salvaged = salvager.salvage(version, sealed).and_then(|snapshot| {
                origin.check(&dir::path(db, version), &snapshot.description).map(|()| snapshot)
            });
            match separate_damage(salvaged)? {
                Ok(snapshot) => loadable.push(snapshot),
                Err(error) => self.problems.push(error.to_string()),
            }
        }
        Ok(loadable)
    }
}

/// Whether the blocks on a damaged snapshot have replaced all that is damaged.
fn ends_sound(route: &Route) -> bool {
    let state = &route.end.state;
    let is_sound = |tree| check_tree(tree, 0, state.version, state.chain.engine, &|_| {}).is_ok();
    route.end.unverified_from.is_none() && state.trees().all(|tree| is_sound(tree))
}
