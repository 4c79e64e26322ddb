//! How far the log leads from a snapshot.

use snapshot_format::Version;

use super::{
    log::{LogStart, before_oldest, check_end, empty_start, search_after, start_of},
    snapshot::Salvaged,
};
use crate::{
    Error, Result, Stage,
    compaction::compact_now,
    db::Replayed,
    error::{none_if_damaged, separate_damage},
    integrity::verify::{BadRun, IndexCheck},
    progress::Observer,
    snapshot::Description,
    wal::{Log, LogReader},
};

pub(super) struct Route {
    /// The snapshot that it starts from, and the entry after that.
    pub snapshot: Version,
    pub start: LogStart,
    pub end: Replayed,
    /// Why it ends before the log does.
    pub damage: Option<String>,
    /// Whether the log ends in a torn write, which any writer cuts.
    pub is_torn: bool,
    /// Whether a seal or a snapshot's metadata has the app hash of one of its versions.
    pub is_confirmed: bool,
    /// The damage in the log before its start.
    pub passed: Vec<String>,
    /// The runs of the history index that its blocks do not bear out.
    pub bad_runs: Vec<BadRun>,
}

pub(super) struct Router<'a> {
    pub log: &'a Log,
    /// Without flaws, oldest first.
    pub snapshots: &'a [Salvaged],
    /// Also those whose stores are damaged.
    pub described: &'a [Description],
    /// Where a rollback that has begun ends the log.
    pub until: Option<Version>,
    pub observer: &'a Observer,
}

impl Route {
    pub(super) fn version(&self) -> Version {
        self.end.state.version
    }
}

impl Router<'_> {
    /// The route to the latest version that can be reached, from as far back as the log is whole.
    pub(super) fn best(&self) -> Result<Option<Route>> {
        let segments = self.log.segments()?;
        let is_continued =
            |snapshot: &&Salvaged| self.log.continues_from(&segments, snapshot.state.version);
        let Some(first) = self.snapshots.iter().find(is_continued).or(self.snapshots.last()) else {
            return Ok(None);
        };
        let mut route = self.from(first)?;
        for snapshot in
            self.snapshots.iter().filter(|later| later.state.version > first.state.version)
        {
            // Junk at the end of a segment stops a route where one from a snapshot can go on.
            let is_stuck_here = snapshot.state.version == route.version() && route.damage.is_some();
            if snapshot.state.version > route.version() || is_stuck_here {
                let next = self.from(snapshot)?;
                if next.version() > route.version() || next.damage.is_none() {
                    let is_short = route.version() < next.snapshot;
                    let detail = format!("it ends at version {}", route.version());
                    let short = is_short.then(|| Error::corrupt(&self.log.dir, detail).to_string());
                    route.passed.extend(route.damage.or(short));
                    route = Route { passed: route.passed, ..next };
                }
            }
        }
        if route.passed.is_empty() {
            let goes_on = route.damage.is_none() || route.version() > route.snapshot;
            let through = route.snapshot.saturating_add(goes_on.into());
            route.passed.extend(self.damage_through(route.snapshot, through)?);
        }
        Ok(Some(route))
    }

    /// Opening does not read the entries that a snapshot covers, but `verify` and history do.
    fn damage_through(&self, snapshot: Version, version: Version) -> Result<Option<String>> {
        let from = before_oldest(self.log)?.min(snapshot);
        let read = LogReader::after(self.log, from).and_then(|mut reader| {
            while reader.next_version() <= version.into() && reader.next()?.is_some() {}
            Ok(())
        });
        Ok(separate_damage(read)?.err().map(|error| error.to_string()))
    }

    pub(super) fn from(&self, snapshot: &Salvaged) -> Result<Route> {
        let version = snapshot.state.version;
        let route = self.along(snapshot, LogReader::after(self.log, version))?;
        if route.damage.is_some()
            && route.version() == version
            && let Some(reader) = search_after(self.log, version)?
        {
            return self.along(snapshot, Ok(reader));
        }
        Ok(route)
    }

    fn along(&self, snapshot: &Salvaged, reader: Result<LogReader>) -> Result<Route> {
        let version = snapshot.state.version;
        let mut route = Route {
            snapshot: version,
            start: empty_start(self.log, version),
            end: Replayed::new(snapshot.state.clone()),
            damage: None,
            is_torn: false,
            is_confirmed: false,
            passed: Vec::new(),
            bad_runs: Vec::new(),
        };
        let walked = reader.and_then(|mut reader| {
            route.start = start_of(&mut reader)?;
            let mut index = IndexCheck::new(self.log)?;
            let walked = self.walk(&mut route, &mut reader, &mut index);
            route.bad_runs = none_if_damaged(index.finish())?.unwrap_or_default();
            walked.map(|()| route.is_torn = reader.torn.is_some())
        });
        route.damage = separate_damage(walked)?.err().map(|error| error.to_string());
        if route.version() == version {
            route.start = empty_start(self.log, version);
        }
        Ok(route)
    }

    /// Hashes every version, so that the route ends at the last good one.
    fn walk(
        &self,
        route: &mut Route,
        reader: &mut LogReader,
        index: &mut IndexCheck,
    ) -> Result<()> {
        let at = &mut route.end;
        let total = none_if_damaged(reader.bytes_left())?.unwrap_or(0) + reader.bytes_read;
        while self.until.is_none_or(|until| at.state.version < until)
            && let Ok(next) = at.state.chain.version_after(at.state.version)
        {
            let mut after = at.clone().replay(reader, Some(next), &Observer::default())?;
            if after.state.version != next {
                return check_end(reader);
            }
            match self.snapshots.iter().find(|snapshot| snapshot.state.version == next) {
                Some(saved) if saved.state.app_hash == after.state.app_hash => {
                    after = Replayed::new(saved.state.clone());
                }
                Some(_) => {
                    let detail =
                        format!("replaying it does not give the snapshot of version {next}");
                    return Err(Error::corrupt(&self.log.dir, detail));
                }
                None => compact_now(&mut after.state)?,
            }
            let has_its_hash = |found: &Description| {
                found.version == next && found.app_hash() == after.state.app_hash
            };
            route.is_confirmed |=
                after.unverified_from.is_none() || self.described.iter().any(has_its_hash);
            // The index is derived, so nothing about it may end the route.
            none_if_damaged(index.add(&at.state, &after.state, reader.last_place()))?;
            *at = after;
            self.observer.report(Stage::Replaying, reader.bytes_read, total);
        }
        Ok(())
    }
}
