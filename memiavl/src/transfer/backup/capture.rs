//! Takes hold of a database's snapshots, so that its writer may prune them meanwhile.
//!
//! A map outlives its file's name and holds no descriptor, and loading a snapshot checks that
//! its layers belong together.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashSet},
    ops::Range,
    path::Path,
    sync::Arc,
};

use snapshot_format::{
    Hash, Version, envelope::Envelope, full::encode_store_metadata, settings::IavlRules,
};

use super::manifest::SNAPSHOT_FILES;
use crate::{
    Error, Options, Result,
    directory::{Inventory, known_rules},
    disk,
    error::{InFile, optional},
    layer::{Layer, SumCheck, file},
    memory::{CacheUse, Stream},
    snapshot::{
        Description, LayerCache, archive, check_against_log, complete_time, dir, load_state,
    },
    state::ChainParams,
    wal::{Log, sealed_app_hash},
    workers::Workers,
};

// No older snapshot is added past this. A layer has up to five maps, and Linux allows 65,530.
const MAX_LAYERS: usize = 8_000;

pub(super) struct Capture {
    pub branch: u64,
    pub rules: Option<IavlRules>,
    pub log: Log,
    /// The version to back up.
    pub version: Version,
    /// The snapshots with their app hashes.
    pub snapshots: BTreeMap<Version, Hash>,
    /// The last version before each gap in an archive, and the snapshot after that gap.
    pub gaps: BTreeMap<Version, Version>,
    /// What it lacks of the history, for the operator.
    pub warnings: Vec<String>,
    /// By path, as are the layers.
    small_files: BTreeMap<String, Vec<u8>>,
    layers: BTreeMap<String, Arc<Layer>>,
}

impl Capture {
    /// With `history`, also takes the older snapshots that the log continues from.
    pub(super) fn take(db: &Path, options: &Options, history: bool) -> Result<Self> {
        Self::take_within(db, options, history.then_some(MAX_LAYERS))
    }

    /// Adds older snapshots while it has at most `max_layers`; without that, none.
    fn take_within(db: &Path, options: &Options, max_layers: Option<usize>) -> Result<Self> {
        let inventory = Inventory::read(db)?;
        let is_archive = max_layers.is_some() && inventory.record()?.is_some();
        let (current, latest) = (inventory.newest_published()?, inventory.latest()?);
        let version = options.at_version.unwrap_or(latest);
        if version > latest {
            return Err(inventory.unavailable(version)?);
        }
        options.at_version.map(|version| inventory.check(version)).transpose()?;
        let mut stretches = inventory.stretches()?;
        stretches.retain(|it| it.snapshot.version <= version);
        let earliest = stretches.first().map_or(0, |it| it.snapshot.version);
        let mut candidates = Vec::from_iter(inventory.snapshots()?.iter().map(|it| it.version));
        let newest = Description::read_in(db, candidates.last().copied().unwrap_or(current))?;
        candidates.retain(|&it| (earliest.min(newest.version)..=version).contains(&it));
        let gaps =
            stretches.array_windows().map(|[before, after]| (before.last, after.snapshot.version));

        let rules = known_rules(db).or(newest.rules);
        options.agree_on_rules(rules)?;
        let mut capture = Self {
            branch: inventory.control.rollbacks,
            rules: rules.or(options.iavl_rules),
            log: inventory.log(),
            version,
            snapshots: BTreeMap::new(),
            gaps: gaps.filter(|_| is_archive).collect(),
            warnings: Vec::new(),
            small_files: BTreeMap::new(),
            layers: BTreeMap::new(),
        };
        // The newest, and the first of each stretch of an archive, are taken whatever their size.
        let mut needed = Vec::from_iter(candidates.last().copied());
        needed.extend(stretches.iter().map(|it| it.snapshot.version).filter(|_| is_archive));
        let others = if is_archive {
            ends_first(&candidates)
        } else {
            candidates.into_iter().rev().collect()
        };
        let mut seen = HashSet::new();
        let order =
            Vec::from_iter(needed.iter().chain(&others).copied().filter(|&it| seen.insert(it)));
        let (mut failure, mut rest, least) =
            (None, order.iter(), HashSet::<&Version>::from_iter(&needed).len());
        for &snapshot in rest.by_ref() {
            if let Err(error) = capture.hold(db, snapshot) {
                tracing::info!(snapshot, %error, "leaving a snapshot out of the backup");
                failure.get_or_insert(error);
            } else if capture.snapshots.len() >= least
                && max_layers.is_none_or(|max| capture.layers.len() > max)
            {
                break;
            }
        }
        if capture.snapshots.is_empty() {
            let failure = failure.or_else(|| capture.hold(db, current).err());
            return Err(failure.map_or_else(|| inventory.unavailable(version), Ok)?);
        }
        let (left_out, first) = (rest.len(), capture.snapshots.keys().next().copied().unwrap_or(0));
        if left_out > 0 && max_layers.is_some() {
            let cost = match is_archive {
                true => "it has every version, but some take a longer replay".into(),
                false => format!("it lacks the versions before {first}"),
            };
            capture
                .warnings
                .push(format!("the backup has no room for {left_out} of the snapshots; {cost}"));
        }
        if !is_archive {
            return Ok(capture);
        }
        let lost = inventory.lost_blocks()?.into_iter().filter(|&(first, _)| first <= version);
        capture.warnings.extend(lost.map(|(from, to)| match to <= first {
            true => format!("the archive has lost the blocks {from} to {to}, so the backup lacks all versions before {first}"),
            false => archive::describe_loss("the archive", (from, to)),
        }));
        // A short backup would let the last whole one expire. The empty snapshot alone is no version.
        let begins_lost =
            inventory.lost_blocks()?.first().is_some_and(|it| it.0 == capture.log.first_version);
        let oldest = inventory.checkpoints(version)?.into_iter().find(|&it| it > 0 || !begins_lost);
        let starts =
            oldest.filter(|&it| it < first).into_iter().chain(capture.gaps.values().copied());
        match starts.filter(|start| !capture.snapshots.contains_key(start)).min() {
            Some(start) => {
                let cause = failure
                    .map_or("it or the log after it is missing or damaged".into(), |it| {
                        it.to_string()
                    });
                Err(Error::corrupt(
                    dir::path(db, start),
                    format!("the history needs this snapshot, but {cause}"),
                ))
            }
            _ => Ok(capture),
        }
    }

    /// Adds all of a snapshot, or nothing.
    fn hold(&mut self, db: &Path, version: Version) -> Result<()> {
        let snapshot = dir::path(db, version);
        let read_all = || {
            let mut files = Vec::new();
            for name in SNAPSHOT_FILES {
                let bytes = optional(disk::read_small(&snapshot.join(name)))?;
                files.extend(bytes.map(|bytes| (format!("{}/{name}", dir::name(version)), bytes)));
            }
            Ok::<_, Error>(files)
        };
        let replaced = || Error::corrupt(&snapshot, "it was replaced while it was read");
        let mut small_files = read_all()?;
        let mut description = Description::read_in(db, version)?;
        check_against_log(&snapshot, &description)?;
        complete_time(&snapshot, &mut description)?;
        let state =
            load_state(&description, &snapshot, ChainParams::default(), &LayerCache::default())?;
        // A full snapshot may have been swapped in for an incremental one.
        if read_all()? != small_files {
            return Err(replaced());
        }

        // Not the file itself, whose damage would fail the check of a restored archive.
        let time = description.encode_time(&snapshot)?;
        small_files
            .extend(time.map(|bytes| (format!("{}/{}", dir::name(version), dir::TIME), bytes)));

        let mut layers = Vec::new();
        for layer in state.trees().flat_map(|tree| &tree.layers) {
            let Some(origin) = layer.origin() else { continue };
            let store = format!("{}/{}", dir::name(origin.id.version), origin.id.store);
            match self.layers.get(&store).and_then(|held| held.origin()) {
                Some(held) if held.id == origin.id => continue,
                Some(_) => return Err(replaced()),
                None => {}
            }
            // From what was loaded: the files of these names may be others by now.
            if layer.is_full() {
                let metadata = encode_store_metadata(origin.id.version).to_vec();
                small_files.push((format!("{store}/{}", file::METADATA), metadata));
            }
            if let Some(checksums) = &origin.checksums {
                let bytes = checksums.encode().in_file(&origin.dir)?;
                small_files.push((format!("{store}/{}", file::CHECKSUMS), bytes));
            }
            layers.push((store, layer.clone()));
        }
        self.small_files.extend(small_files);
        self.layers.extend(layers);
        self.snapshots.insert(version, state.app_hash);
        Ok(())
    }

    /// Checks all store directories but those that are `skipped`. A backup of rotten files would
    /// let the last good one expire.
    pub(super) fn check_sums(
        &self,
        skipped: impl Fn(&str) -> bool,
        between_steps: impl Fn() -> Result<()>,
    ) -> Result<()> {
        let layers = self.layers.iter().filter(|(store, _)| !skipped(store));
        let mut check = SumCheck::new(layers.map(|(_, layer)| &**layer), self.cache_use());
        // A step takes one piece of a file, whatever the budget.
        while !check.step(Workers { threads: false }, &mut { u64::MAX })? {
            between_steps()?;
        }
        Ok(())
    }

    /// `None` if the database does not tell.
    pub(super) fn app_hash_at(&self, version: Version) -> Result<Option<Hash>> {
        match self.snapshots.get(&version) {
            Some(&app_hash) => Ok(Some(app_hash)),
            None => sealed_app_hash(&self.log, version),
        }
    }

    pub(super) fn cache_use(&self) -> CacheUse {
        CacheUse::for_state_of(self.layers.values().map(|layer| layer.mapped_bytes()).sum())
    }

    /// Starts reading a part of one of its [files](Self::files), for as long as the stream lives.
    pub(super) fn load(&self, path: &str, part: Range<usize>, cache: CacheUse) -> Option<Stream> {
        let (store, name) = path.rsplit_once('/')?;
        self.layers.get(store)?.load_part(name, part, cache)
    }

    /// Each file's path within the database, and its content.
    pub(super) fn files(&self) -> Vec<(String, &[u8])> {
        let small = self.small_files.iter().map(|(path, bytes)| (path.clone(), &bytes[..]));
        let mapped = self.layers.iter().flat_map(|(store, layer)| {
            layer.data_files().map(move |(name, bytes)| (format!("{store}/{name}"), bytes))
        });
        small.chain(mapped).collect()
    }
}

/// The newest, the oldest, and then the others so that any first few are spread evenly. Places count
/// from the oldest, so that later backups choose much the same.
fn ends_first(snapshots: &[Version]) -> Vec<Version> {
    let Some((&newest, older)) = snapshots.split_last() else { return Vec::new() };
    let mut older = Vec::from_iter(older.iter().copied().enumerate());
    older.sort_by_key(|(place, _)| Reverse(place.trailing_zeros()));
    [newest].into_iter().chain(older.into_iter().map(|(_, version)| version)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Db, SnapshotKind};

    #[test]
    fn older_snapshots_are_added_until_the_layers_are_past_the_limit() {
        let dir = tempfile::tempdir().unwrap();
        let options = Options::default().create_if_missing(true).stores(["a", "b"]).keep_recent(9);
        let mut db = Db::open(&dir, options).unwrap();
        for _ in 0..3 {
            let mut block = db.fork();
            ["a", "b"].iter().for_each(|store| block.set(store, "key", "value").unwrap());
            db.commit(block).unwrap();
            db.snapshot(Some(SnapshotKind::Full)).unwrap();
        }
        let held = |max| {
            let capture = Capture::take_within(dir.path(), &Options::default(), Some(max));
            Vec::from_iter(capture.unwrap().snapshots.into_keys())
        };
        assert_eq!((held(4), held(3)), (vec![1, 2, 3], vec![2, 3]));
        let short = Capture::take_within(dir.path(), &Options::default(), Some(3)).unwrap();
        assert!(short.warnings.concat().contains("lacks the versions before 2"));
    }

    #[test]
    fn archive_past_the_limit_keeps_both_ends_and_thins_the_checkpoints_between() {
        let dir = tempfile::tempdir().unwrap();
        let options = Options::default().create_if_missing(true).stores(["a"]);
        let mut db = Db::open(&dir, options.archive(true).checkpoint_interval(1)).unwrap();
        for _ in 0..9 {
            let mut block = db.fork();
            block.set("a", "key", "value").unwrap();
            db.commit(block).unwrap();
            db.snapshot(Some(SnapshotKind::Full)).unwrap();
        }
        let held = |max| {
            let capture = Capture::take_within(dir.path(), &Options::default(), Some(max)).unwrap();
            (Vec::from_iter(capture.snapshots.into_keys()), capture.warnings.len())
        };
        assert_eq!((held(0), held(4)), ((vec![0, 9], 1), (vec![0, 2, 4, 6, 8, 9], 1)));
        assert_eq!(held(8), ((0..=9).collect(), 0));
    }
}
