//! What a source has at one moment, through the version that is restored.

use std::{path::Path, sync::Arc};

use snapshot_format::{Hash, Version, archive::ArchiveRecord, settings::IavlRules};

use crate::{
    Db, Error, HybridSnapshotManager, Options, Result, SnapshotConfig,
    db::{earliest_snapshot, first_version_from, known_rules, read_control},
    snapshot::{Description, archive, dir, published_version},
    wal::{Log, LogReader, Position, Segment, last_version},
};

pub(super) struct Extent {
    pub branch: u64,
    pub rules: IavlRules,
    /// `None` unless the source is an archive.
    pub record: Option<ArchiveRecord>,
    pub earliest: Version,
    pub version: Version,
    /// What a snapshot or a seal says of `version`.
    pub stated_app_hash: Option<Hash>,
    /// Oldest first.
    pub snapshots: Vec<Arc<Description>>,
    pub checkpoints: Vec<Version>,
    /// The version of the newest snapshot.
    pub base: Version,
    pub initial_version: Version,
    /// The segments before the one in which the log ends.
    pub segments: Vec<Segment>,
    pub end: Position,
    pub end_is_sealed: bool,
}

impl Extent {
    pub(super) fn of(db: &Path, options: &Options) -> Result<Self> {
        let not_found = || Error::NotFound { path: db.to_owned() };
        if !Db::exists(db)? {
            return Err(not_found());
        }
        // First the record: the checkpoints that it names are then sure to be in the listing.
        let (control, record) = (read_control(db)?, archive::read_record(db)?);
        // A later directory is not yet published, or is of a branch that Go has rolled back.
        let current = published_version(db).or(dir::versions(db)?.pop()).ok_or_else(not_found)?;
        let manager = HybridSnapshotManager::open(db, SnapshotConfig::default())?;
        let oldest = earliest_snapshot(&manager)?.ok_or_else(|| unusable(db, current))?;
        let log = Log::new(db, oldest.initial_version);
        let earliest = first_version_from(&oldest);
        let unavailable = |requested| {
            let latest = last_version(&log)?.max(current);
            let latest = control.rollback_to.map_or(latest, |end| end.min(latest));
            Ok::<_, Error>(Error::VersionUnavailable {
                requested,
                earliest: earliest.min(latest),
                latest,
            })
        };
        let until = options.at_version.into_iter().chain(control.rollback_to).min();
        if let Some(requested) = options.at_version.filter(|&it| it < earliest) {
            return Err(unavailable(requested)?);
        }

        let base = manager.newest_through(until.map_or(current, |until| until.min(current)));
        let base = base.ok_or_else(|| unusable(db, current))?;
        let tail = Tail::read(&log, &base, until).map_err(|error| {
            until.and_then(|until| archive::explain_loss(&manager, until)).unwrap_or(error)
        })?;
        let version = tail.version;
        if let Some(requested) = options.at_version.filter(|&it| it != version) {
            return Err(unavailable(requested)?);
        }
        if until.is_none() && version < current {
            return Err(unusable(db, current));
        }

        let mut snapshots = manager.usable();
        let mut checkpoints = record
            .as_ref()
            .map_or_else(Vec::new, |it| archive::valid_checkpoints(it, &snapshots, base.version));
        // Without the first, the history would be shorter and nothing would show it.
        if let Some(&gone) = checkpoints.iter().find(|&&it| manager.usable_at(it).is_none()) {
            return Err(unusable(db, gone));
        }
        if checkpoints.is_empty() {
            checkpoints.push(oldest.version.min(base.version));
        }
        snapshots.retain(|it| {
            (oldest.version..=base.version).contains(&it.version)
                || checkpoints.binary_search(&it.version).is_ok()
        });

        // If the first blocks are lost, the record still counts on all that follow them.
        let mut segments = log.segments_past(snapshots.first().unwrap_or(&oldest).version)?;
        let mut end = tail.end;
        if end.version < log.after(version) {
            if snapshots.len() > 1 {
                let last = end.version.saturating_sub(1);
                let detail = format!(
                    "it ends at version {last}, before the newest snapshot; restore version {last}, or restore without the history"
                );
                return Err(Error::corrupt(&log.dir, detail));
            }
            // Go's log may end below its snapshot.
            let first = log.after(version);
            end = Position { segment: log.segment_for(first), offset: 0, version: first };
            segments.clear();
        }
        segments.retain(|segment| segment.first < end.segment.first);
        if snapshots.len() > 1
            && segments.first().unwrap_or(&end.segment).first > log.after(oldest.version)
        {
            return Err(Error::corrupt(&log.dir, "it was pruned while it was read"));
        }
        let rules = known_rules(db).or_else(|| manager.usable().iter().find_map(|it| it.rules));
        Ok(Self {
            branch: control.rollbacks,
            rules: options.agree_on_rules(rules)?,
            record,
            earliest: earliest.min(version),
            version,
            stated_app_hash: tail.app_hash,
            snapshots,
            checkpoints,
            base: base.version,
            initial_version: base.initial_version,
            segments,
            end,
            end_is_sealed: version > base.version && tail.app_hash.is_some(),
        })
    }

    /// The first and last version of each stretch of blocks that the source has lost.
    pub(super) fn lost(&self) -> Vec<(Version, Version)> {
        self.record.as_ref().map(|record| record.lost_through(self.version)).unwrap_or_default()
    }
}

/// Where the log leads from a snapshot.
struct Tail {
    version: Version,
    app_hash: Option<Hash>,
    end: Position,
}

impl Tail {
    fn read(log: &Log, base: &Description, until: Option<Version>) -> Result<Self> {
        let (mut version, mut app_hash) = (base.version, Some(base.app_hash()));
        let mut reader = LogReader::after(log, version)?;
        reader.skip_unwanted()?;
        while until.is_none_or(|until| reader.next_version() <= until.into())
            && let Some(entry) = reader.next()?
        {
            (version, app_hash) = (entry.version, entry.seal.map(|seal| seal.app_hash));
        }
        Ok(Self { version, app_hash, end: reader.position })
    }
}

fn unusable(db: &Path, snapshot: Version) -> Error {
    let detail = "the history needs this snapshot, which is missing or damaged; run `memiavl verify` on its database for details";
    Error::corrupt(dir::path(db, snapshot), detail)
}
