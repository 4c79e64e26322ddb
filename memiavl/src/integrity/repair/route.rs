//! How far the log leads from a snapshot.

use snapshot_format::Version;

use super::{
    log::{check_end, search_after},
    pieces::Piece,
    snapshot::Salvaged,
};
use crate::{
    Error, Result, Stage,
    compaction::compact_now,
    error::{none_if_damaged, separate_damage},
    integrity::verify::{BadRun, IndexCheck},
    load::Replayed,
    progress::Observer,
    snapshot::Description,
    wal::{Log, LogReader},
};

pub(super) struct Route {
    /// The snapshot that it starts from.
    pub snapshot: Version,
    /// The entries that it has replayed.
    pub pieces: Vec<Piece>,
    pub end: Replayed,
    /// Why it ends before the log does.
    pub damage: Option<String>,
    /// Whether the log ends in a torn write, which any writer cuts.
    pub is_torn: bool,
    /// Whether a seal or a snapshot's metadata has the app hash of one of its versions.
    pub is_confirmed: bool,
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

    /// The route that has no blocks yet.
    pub(super) fn at(end: Replayed) -> Self {
        let (pieces, damage, is_torn, is_confirmed, bad_runs) = Default::default();
        Self { snapshot: end.state.version, pieces, end, damage, is_torn, is_confirmed, bad_runs }
    }
}

impl Router<'_> {
    /// Routes that together pass every version that can be reached, oldest first. Each starts at
    /// one of the snapshots that `may_start`.
    pub(super) fn all(&self, may_start: impl Fn(Version) -> bool) -> Result<Vec<Route>> {
        let mut routes = Vec::<Route>::new();
        for snapshot in self.snapshots.iter().filter(|it| may_start(it.state.version)) {
            let version = snapshot.state.version;
            match routes.last() {
                Some(last) if last.version() > version => {}
                // Junk at the end of a segment stops a route where one from a snapshot can go on.
                Some(last) if last.version() == version => {
                    let next = last.damage.as_ref().map(|_| self.from(snapshot)).transpose()?;
                    routes.extend(next.filter(|it| it.version() > version || it.damage.is_none()));
                }
                _ => routes.push(self.from(snapshot)?),
            }
        }
        Ok(routes)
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
        let mut route = Route::at(Replayed::new(snapshot.state.clone()));
        let walked = reader.and_then(|mut reader| {
            reader.skip_unwanted()?;
            route.pieces.push(Piece::empty_at(&reader.position));
            let mut index = IndexCheck::new(self.log)?;
            let walked = self.walk(&mut route, &mut reader, &mut index);
            route.bad_runs = none_if_damaged(index.finish())?.unwrap_or_default();
            walked.map(|()| route.is_torn = reader.torn.is_some())
        });
        route.damage = separate_damage(walked)?.err().map(|error| error.to_string());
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
            // A snapshot's trees do not tell which stores they were before.
            let replayed = after.state.clone();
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
            none_if_damaged(index.add(&at.state, &replayed, reader.last_place()))?;
            Piece::extend(&mut route.pieces, &reader.position);
            *at = after;
            self.observer.report(Stage::Replaying, reader.bytes_read, total);
        }
        Ok(())
    }
}
