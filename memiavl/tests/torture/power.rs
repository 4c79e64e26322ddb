//! Cuts the power after, and fails, each change that the scenarios make.

use std::{
    collections::{BTreeMap, BTreeSet},
    panic::catch_unwind,
    path::Path,
};

use fastrand::Rng;

use crate::{
    Verdict,
    disk::{Change, Disk},
    is_long,
    run::{Event, Fault, Promise, Run, Site},
    scenarios::{ALL, CLONE, JOIN, LEAVE_AND_KEEP, RECOVERY, Scenario, restart},
    support::scratch,
    unsynced_scratch,
};

/// One run of a scenario.
struct Trace {
    scenario: Scenario,
    fault: Option<(Fault, usize)>,
    before: Disk,
    events: Vec<Event>,
    /// The calls that the scenario itself made.
    calls: usize,
    struck_at: Option<usize>,
}

impl Trace {
    fn record(scenario: Scenario, fault: Option<(Fault, usize)>) -> Self {
        let (root, skip) = unsynced_scratch();
        let promise = (scenario.prepare)(root.path());
        drop(skip);
        Self::record_in(root.path(), scenario, promise, fault)
    }

    fn record_in(
        root: &Path,
        scenario: Scenario,
        promise: Promise,
        fault: Option<(Fault, usize)>,
    ) -> Self {
        let before = Disk::of(root, scenario.is_unsynced);
        let mut run = Run::new(root, (scenario.options)(), promise, fault);
        let acted = (scenario.act)(&mut run);
        let calls = run.calls();
        run.end_fault();
        let name = scenario.name;
        let retried = match (acted, fault) {
            (Err(_), Some(_)) => (scenario.retry)(&mut run),
            (acted, _) => acted,
        };
        retried
            .and_then(|()| if fault.is_some() { restart(&mut run) } else { Ok(()) })
            .unwrap_or_else(|error| panic!("{name}, after {fault:?}: {error}"));
        let (events, struck_at) = run.finish();
        Self { scenario, fault, before, events, calls, struck_at }
    }

    /// The disk and the promise after `count` events, had the syncs of one line done nothing.
    fn at(&self, count: usize, without: Option<Site>) -> (Disk, &Promise) {
        let (mut disk, mut promised) = (self.before.clone(), None);
        for event in &self.events[..count] {
            match event {
                Event::Change(_, Change::Sync, site) if without == Some(site) => {}
                Event::Change(path, change, _) => disk.apply(path, change),
                Event::Promise(promise) => promised = Some(promise),
            }
        }
        (disk, promised.unwrap())
    }

    /// Returns whether anything was promised.
    fn survives_cut(&self, count: usize, without: Option<Site>, rng: &mut Rng) -> Verdict<bool> {
        let (disk, promise) = self.at(count, without);
        if promise.states.is_empty() {
            return Ok(false);
        }
        let (root, _skip) = unsynced_scratch();
        disk.cut_power(root.path(), rng);
        (self.scenario.judge)(root.path(), promise).map(|()| true)
    }

    fn assert_survives_cut(&self, count: usize, rng: &mut Rng) -> usize {
        let survived = self.survives_cut(count, None, rng).unwrap_or_else(|error| {
            let (name, fault, promise) = (self.scenario.name, self.fault, self.at(count, None).1);
            let describe = |event: &Event| match event {
                Event::Change(path, Change::Append(_), _) => format!("append to {path:?}"),
                Event::Change(path, change, _) => format!("{path:?} {change:?}"),
                Event::Promise(_) => "promise".into(),
            };
            let last = Vec::from_iter(self.events[count.saturating_sub(25)..count].iter().map(describe));
            let struck = self.struck_at.map(|at| describe(&self.events[at - 1]));
            panic!(
                "{name}, fault {fault:?} after {struck:?}: {error}\npromised {:?}\npower cut after {last:#?}",
                promise.states
            )
        });
        survived.into()
    }
}

/// All of `0..len`, or in a quick run about one in `sparseness`.
fn sample(len: usize, sparseness: usize, rng: &mut Rng) -> Vec<usize> {
    (0..len).filter(|_| is_long() || rng.usize(..sparseness) == 0).collect()
}

#[test]
fn power_cut_after_any_change_loses_nothing_promised() {
    let (mut rng, mut cuts) = (crate::rng(), 0);
    for scenario in ALL {
        let trace = Trace::record(scenario, None);
        for event in sample(trace.events.len(), 8, &mut rng) {
            for _ in 0..if is_long() { 3 } else { 1 } {
                cuts += trace.assert_survives_cut(event + 1, &mut rng);
            }
        }
    }
    assert!(cuts > 200);
    println!("torture: {cuts} power cuts");
}

/// Fails each of the scenario's calls in each way, and cuts the power after that too.
fn fail_every_call(scenario: Scenario) {
    let (mut rng, mut faults, mut cuts) = (crate::rng(), 0, 0);
    let calls = Trace::record(scenario, None).calls;
    for fault in [Fault::Io, Fault::Full, Fault::Death] {
        for call in sample(calls, 40.min(calls / 4), &mut rng) {
            let trace = Trace::record(scenario, Some((fault, call)));
            // With threads, a run may make fewer calls than the last.
            let Some(struck_at) = trace.struck_at else { continue };
            let end = trace.events.len();
            // Soon after the failure, and anywhere in the restart.
            for last in [end.min(struck_at + 30), end] {
                cuts += trace.assert_survives_cut(rng.usize(struck_at..=last), &mut rng);
            }
            faults += 1;
        }
    }
    assert!(faults > 0 && cuts > 0);
    println!("torture: {faults} failed calls and {cuts} power cuts in \"{}\"", scenario.name);
}

#[test]
fn failure_of_any_change_loses_nothing_promised_even_if_the_power_is_cut_later() {
    // A failure in one scenario should not hide those in the others.
    let failed =
        ALL.iter().filter(|scenario| catch_unwind(|| fail_every_call(**scenario)).is_err());
    assert_eq!(Vec::from_iter(failed.map(|scenario| scenario.name)), [""; 0]);
}

pub fn cut_and_fail(scenario: Scenario) {
    let (mut rng, trace) = (crate::rng(), Trace::record(scenario, None));
    for event in sample(trace.events.len(), 3, &mut rng) {
        for _ in 0..if is_long() { 3 } else { 1 } {
            assert_eq!(trace.assert_survives_cut(event + 1, &mut rng), 1);
        }
    }
    fail_every_call(scenario);
}

#[test]
fn join_survives_a_power_cut_or_a_failure_after_any_change() {
    cut_and_fail(JOIN);
}

#[test]
fn clone_survives_a_power_cut_or_a_failure_after_any_change() {
    cut_and_fail(CLONE);
}

#[test]
fn versions_that_outlast_an_archive_survive_a_power_cut_or_a_failure_after_any_change() {
    cut_and_fail(LEAVE_AND_KEEP);
}

#[test]
fn failed_sync_of_the_log_is_not_taken_for_a_good_one_after_a_restart() {
    let mut rng = crate::rng();
    let scenario = ALL[1];
    let changes =
        Trace::record(scenario, None).events.into_iter().filter_map(|event| match event {
            Event::Change(path, change, _) => Some((path, change)),
            Event::Promise(_) => None,
        });
    let is_of_segment = |path: &Path| path.parent().is_some_and(|dir| dir.ends_with("wal"));
    let syncs = changes
        .enumerate()
        .filter(|(_, (path, change))| matches!(change, Change::Sync) && is_of_segment(path));
    let calls = Vec::from_iter(syncs.map(|(call, _)| call).take(4));
    assert_eq!(calls.len(), 4);
    for call in calls {
        let trace = Trace::record(scenario, Some((Fault::Io, call)));
        assert!(matches!(
            trace.events[trace.struck_at.unwrap()],
            Event::Change(_, Change::FailedSync, _)
        ));
        trace.assert_survives_cut(trace.events.len(), &mut rng);
    }
}

#[test]
fn log_that_is_put_aside_is_whole_even_if_its_first_sync_has_failed() {
    let scenario = ALL.into_iter().find(|it| it.name.ends_with("ends early")).unwrap();
    let events = Trace::record(scenario, None).events;
    let mut changes = events.iter().filter(|event| matches!(event, Event::Change(..)));
    let is_its_sync = |event: &Event| matches!(event, Event::Change(path, Change::Sync, _) if path.ends_with(format!("damaged-1/wal/{:020}", 1)));
    let trace = Trace::record(scenario, Some((Fault::Io, changes.position(is_its_sync).unwrap())));
    assert_eq!(trace.assert_survives_cut(trace.events.len(), &mut crate::rng()), 1);
}

#[test]
fn power_cut_or_failure_during_recovery_loses_nothing_promised() {
    let (mut rng, mut cuts) = (crate::rng(), 0);
    for scenario in &ALL[..3] {
        let first = Trace::record(*scenario, None);
        for event in sample(first.events.len(), 40, &mut rng) {
            let ((disk, promise), root) = (first.at(event + 1, None), scratch());
            disk.cut_power(root.path(), &mut rng);
            let fault = rng.bool().then(|| (Fault::Death, rng.usize(..12)));
            let trace = Trace::record_in(root.path(), RECOVERY, promise.clone(), fault);
            let is_promise = |event: &Event| matches!(event, Event::Promise(_));
            let opened = 1 + trace.events[1..].iter().position(is_promise).unwrap();
            cuts += trace.assert_survives_cut(rng.usize(1..=opened), &mut rng);
        }
    }
    assert!(cuts > 15);
    println!("torture: {cuts} power cuts during recovery");
}

/// The next attempt removes the files of one that has died with its link in place.
#[test]
fn restore_that_is_cleared_away_is_never_half_a_database_for_go() {
    let (mut rng, trace) = (crate::rng(), death_after_the_link_of_a_restore());
    let is_cleared = |event: &Event| matches!(event, Event::Change(path, Change::Remove, _) if path.ends_with("wal"));
    let struck_at = trace.struck_at.unwrap();
    let cleared = trace.events[struck_at..].iter().position(is_cleared).unwrap();
    for count in struck_at..struck_at + cleared.min(12) {
        (0..4).for_each(|_| assert_eq!(trace.assert_survives_cut(count, &mut rng), 1));
    }
}

fn death_after_the_link_of_a_restore() -> Trace {
    let scenario = ALL.into_iter().find(|it| it.name == "restore of an archive").unwrap();
    let events = Trace::record(scenario, None).events;
    let mut changes = events.iter().filter(|event| matches!(event, Event::Change(..)));
    let is_link =
        |event: &Event| matches!(event, Event::Change(path, ..) if path.ends_with("db/current"));
    Trace::record(scenario, Some((Fault::Death, changes.position(is_link).unwrap() + 1)))
}

/// The stretches of a trace in which something is unsynced only because `site` did not sync it.
fn exposed(trace: &Trace, site: Site) -> Vec<std::ops::RangeInclusive<usize>> {
    let (mut disk, mut since, mut stretches) = (trace.before.clone(), BTreeMap::new(), Vec::new());
    for (position, event) in trace.events.iter().enumerate() {
        let Event::Change(path, change, by) = event else { continue };
        if let (Change::Sync, Some(node)) = (change, disk.find(path)) {
            match *by == site {
                true => drop(since.entry(node).or_insert(position)),
                false => stretches.extend(since.remove(&node).map(|start| start + 1..=position)),
            }
        }
        disk.apply(path, change);
    }
    stretches.extend(since.into_values().map(|start| start + 1..=trace.events.len()));
    stretches
}

/// Proves that the checks above can fail, and that no sync is there for nothing.
#[test]
fn removing_any_one_sync_is_noticed() {
    let mut traces = Vec::from(ALL.map(|scenario| Trace::record(scenario, None)));
    // Some syncs only make up for those that a writer failed, or did not live, to make.
    let deaths = [0, 1, 5, 6, 7, 18].map(|scenario| (scenario, Fault::Death));
    for (whole, fault) in deaths.into_iter().chain([(5, Fault::Io)]) {
        let changes =
            traces[whole].events.iter().filter(|event| matches!(event, Event::Change(..)));
        let mut seen = BTreeMap::new();
        for (call, event) in changes.enumerate() {
            if let Event::Change(path, Change::Sync, site) = event {
                seen.entry((*site, path.components().count(), path.ends_with("wal")))
                    .or_insert(Vec::new())
                    .push(call);
            }
        }
        for call in seen.values().flat_map(|calls| calls.iter().take(2)) {
            traces.push(Trace::record(ALL[whole], Some((fault, *call))));
        }
    }
    let syncs = traces.iter().flat_map(|trace| &trace.events).filter_map(|event| match event {
        Event::Change(_, Change::Sync, site) => Some(*site),
        _ => None,
    });
    let sites = BTreeSet::from_iter(syncs);

    let is_noticed = |site: Site| {
        let runs = traces.iter().map(|trace| (trace, exposed(trace, site)));
        let runs = Vec::from_iter(runs.filter(|(_, stretches)| !stretches.is_empty()));
        let scenarios = BTreeSet::from_iter(runs.iter().map(|(trace, _)| trace.scenario.name));
        let mut seeds = crate::rng();
        (0..40_000).any(|_| {
            // A run with threads differs each time, and must not change the other tries.
            let rng = &mut seeds.fork();
            // The many runs of one scenario must not crowd out the only one that needs the sync.
            let only = rng.choice(&scenarios).filter(|_| rng.u8(..4) == 0);
            let chosen = runs.iter().filter(|run| only.is_none_or(|&it| it == run.0.scenario.name));
            let (trace, stretches) = rng.choice(Vec::from_iter(chosen)).unwrap();
            let stretch = rng.choice(stretches).unwrap().clone();
            let count = if rng.bool() { *stretch.end() } else { rng.usize(stretch) };
            trace.survives_cut(count, Some(site), rng).is_err()
        })
    };
    let unnoticed =
        Vec::from_iter(sites.iter().filter(|site| !is_noticed(site)).map(ToString::to_string));
    assert_eq!(unnoticed, [""; 0]);
    assert!(sites.len() > 20);
    println!("torture: each of {} syncs is missed when it is removed", sites.len());
}
