//! What a source has at one moment, through the version that is restored.

use std::{path::Path, sync::Arc};

use snapshot_format::{Hash, Version, archive::ArchiveRecord, settings::IavlRules};

use crate::{
    Error, Options, Result,
    directory::{Inventory, known_rules},
    snapshot::{Description, dir},
    wal::{LogReader, Position, Segment},
};

pub(super) struct Extent {
    pub branch: u64,
    pub rules: IavlRules,
    /// `None` unless the source is an archive.
    pub record: Option<ArchiveRecord>,
    /// The first and last version of each range of blocks that it has lost.
    pub lost: Vec<(Version, Version)>,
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
        let inventory = Inventory::read(db)?;
        let (manager, log, record) = (&inventory.manager, inventory.log(), inventory.record()?);
        let current = inventory.newest_published()?;
        let oldest = inventory.earliest_snapshot()?.ok_or_else(|| unusable(db, current))?;
        let until = options.at_version.or(inventory.rollback_target());
        until.map(|until| inventory.check(until)).transpose()?;

        let base = inventory.snapshot_through(until.unwrap_or(Version::MAX))?;
        let base = base.ok_or_else(|| unusable(db, current))?;
        let mut reader = inventory.reader_after(&log, base.version)?;
        let tail = Tail::read(&mut reader, &base, until)?;
        let version = tail.version;
        if let Some(requested) = options.at_version.filter(|&it| it != version) {
            return Err(inventory.unavailable(requested)?);
        }
        if until.is_none() && version < current {
            return Err(unusable(db, current));
        }

        let (mut snapshots, mut checkpoints) =
            (inventory.snapshots()?, inventory.checkpoints(base.version)?);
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
        let mut end = reader.position;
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
        // The log before the first snapshot is not copied.
        let start = snapshots.first().map_or(0, |it| it.version);
        let lost = inventory
            .lost_blocks()?
            .into_iter()
            .filter(|&(first, last)| first <= version && last > start);
        let lost = Vec::from_iter(lost.map(|(first, last)| (first, last.min(version))));
        if snapshots.len() > 1
            && lost.is_empty()
            && segments.first().unwrap_or(&end.segment).first > log.after(oldest.version)
        {
            return Err(Error::corrupt(&log.dir, "it was pruned while it was read"));
        }
        let rules = known_rules(db).or_else(|| manager.usable().iter().find_map(|it| it.rules));
        Ok(Self {
            branch: inventory.control.rollbacks,
            rules: options.agree_on_rules(rules)?,
            record: record.cloned(),
            lost,
            earliest: inventory.earliest()?.min(version),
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
}

/// Where the log leads from a snapshot.
struct Tail {
    version: Version,
    app_hash: Option<Hash>,
}

impl Tail {
    fn read(reader: &mut LogReader, base: &Description, until: Option<Version>) -> Result<Self> {
        let (mut version, mut app_hash) = (base.version, Some(base.app_hash()));
        reader.skip_unwanted()?;
        while until.is_none_or(|until| reader.next_version() <= until.into())
            && let Some(entry) = reader.next()?
        {
            (version, app_hash) = (entry.version, entry.seal.map(|seal| seal.app_hash));
        }
        Ok(Self { version, app_hash })
    }
}

fn unusable(db: &Path, snapshot: Version) -> Error {
    let detail = "the history needs this snapshot, which is missing or damaged; run `memiavl verify` on its database for details";
    Error::corrupt(dir::path(db, snapshot), detail)
}
