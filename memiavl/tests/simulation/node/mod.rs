//! One run: a node that commits blocks while the seed decides all else that happens to it.

mod background;
mod reads;

use std::collections::BTreeMap;

use fastrand::Rng;
use memiavl::{
    Db, Error, Fork, HealthProblem, IavlRules, MergedSnapshot, SnapshotJob, SnapshotPin, Version,
    View, simulation::Simulation,
};

use crate::{
    Counts,
    blocks::BlockWriter,
    disk::Disk,
    model::{Keys, Stores},
    mood::{Jobs, Mood, Settings},
    support::{assert_verifies, edit, entries, read_only, scratch, snapshot_dir},
};

const LONG_STALL: u32 = 100;

/// The handles come first, so that they are dropped before their directory.
pub struct Node<'a> {
    job: Option<SnapshotJob>,
    pin: Option<SnapshotPin>,
    db: Option<Db>,
    follower: Option<Db>,
    held_views: Vec<(View, Stores)>,
    held_forks: Vec<(Fork, Stores)>,
    disk: Disk,
    dir: tempfile::TempDir,
    simulation: &'a Simulation,
    rng: Rng,
    keys: Keys,
    rules: IavlRules,
    first_version: Version,
    settings: Settings,
    has_long_full_snapshots: bool,
    /// Whether the node may ask for an archive, and from which version on it has one.
    wants_archive: bool,
    archived_from: Option<Version>,
    /// A view that meets damage needs the log, so it cannot outlive a prune then.
    damages_index: bool,
    /// By chance alone these hardly ever happen.
    stalls_indexing: bool,
    fails_compactions: bool,
    mood: Mood,
    /// Every version that has been committed and not rolled back.
    versions: BTreeMap<Version, Stores>,
    /// Whether a task has been made to fail since the database was opened.
    has_failed: bool,
    /// How many blocks have been built. It gives each its time.
    proposed: u32,
    /// For how many blocks each kind of task has stood still.
    stalled: BTreeMap<&'static str, u32>,
    counts: Counts,
}

impl<'a> Node<'a> {
    pub fn new(simulation: &'a Simulation, seed: u64) -> Self {
        let (mut rng, dir) = (Rng::with_seed(seed), scratch());
        let stalls_indexing = seed % 54 == 50 || seed % 54 == 52;
        let mut node = Self {
            job: None,
            pin: None,
            db: None,
            follower: None,
            held_views: Vec::new(),
            held_forks: Vec::new(),
            disk: Disk::at(dir.path()),
            dir,
            simulation,
            keys: Keys([12, 150, 900][rng.usize(..3).max(2 * usize::from(stalls_indexing))]),
            rules: if rng.u8(..4) == 0 { IavlRules::V0 } else { IavlRules::V1 },
            first_version: if rng.u8(..4) == 0 { 777 } else { 1 },
            settings: Settings::random(&mut rng),
            has_long_full_snapshots: seed % 5 == 3,
            wants_archive: seed % 3 == 1,
            archived_from: None,
            damages_index: seed % 4 == 2,
            stalls_indexing,
            fails_compactions: seed % 54 == 51 || seed % 54 == 53,
            mood: Mood::random(&mut rng),
            rng,
            versions: BTreeMap::new(),
            proposed: 0,
            has_failed: false,
            stalled: BTreeMap::new(),
            counts: Counts::new(),
        };
        node.reopen();
        node
    }

    pub fn run(mut self, blocks: u64) -> Counts {
        for _ in 0..blocks {
            self.change_mood();
            while !self.commit_block() {}
            self.read_elsewhere();
            if self.has_long_full_snapshots && self.one_in(25) {
                self.reopen();
            }
            if self.mood.is_restless && self.one_in(8) {
                self.interrupt();
            }
        }
        self.reopen();
        assert_verifies(&self.dir, self.latest().app_hash());
        let fell_back = self.simulation.paths().contains_key("proof not borne out by its root");
        assert!(self.damages_index || !fell_back, "sound pages have failed to give a proof");
        std::mem::take(&mut self.counts)
    }

    fn db(&mut self) -> &mut Db {
        self.db.as_mut().unwrap()
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    fn count(&mut self, path: &str) {
        *self.counts.entry(format!("test: {path}")).or_default() += 1;
    }

    fn version(&self) -> Version {
        self.versions.keys().next_back().copied().unwrap_or(0)
    }

    fn latest(&self) -> Stores {
        self.versions.values().next_back().cloned().unwrap_or_default()
    }

    fn check(&mut self, view: &View) {
        self.versions[&view.version()].check_view(view, self.keys, &mut self.rng);
    }

    /// A call may fail only for a pin, or after a task has been made to. If the handle is then unfit for writes,
    /// the node reopens it.
    fn excuse<T>(&mut self, result: memiavl::Result<T>) -> Option<T> {
        let Err(error) = result else { return result.ok() };
        if matches!(error, Error::Pinned { version, .. } if self.pin.as_ref().is_some_and(|pin| pin.version() == version))
        {
            return None;
        }
        assert!(self.has_failed && error.to_string().contains("simulat"), "{error}");
        if matches!(error, Error::Poisoned { .. }) {
            self.count("reopened after a failure");
            self.reopen();
        }
        None
    }

    fn change_mood(&mut self) {
        if self.mood.blocks_left == 0 {
            (self.mood, self.job) = (Mood::random(&mut self.rng), None);
            if self.has_long_full_snapshots && self.rng.u8(..4) > 0 {
                self.mood.jobs = Jobs::None;
            }
            if self.stalls_indexing {
                (self.mood.blocks_left, self.mood.is_restless) = (LONG_STALL + 20, false);
                self.mood.jobs = Jobs::None;
            }
            if self.one_in(3) || self.stalls_indexing {
                self.reopen();
            }
        }
        self.mood.blocks_left -= 1;
        self.simulation.refuse_threads(self.mood.refuses_threads);
    }

    fn reopen(&mut self) {
        if self.rng.bool() {
            self.job = None;
        }
        let closed = self.db.take().map_or(Ok(()), Db::close);
        assert!(closed.is_ok() || self.has_failed, "{closed:?}");
        assert_eq!(self.simulation.tasks().len(), 0, "a task has outlived its database");
        (self.job, self.pin, self.has_failed) = (None, None, false);
        self.stalled.clear();
        // Only an open writer's views hold the packed log against a rollback, or against leaving.
        for (view, stores) in self.held_views.extract_if(.., |_| self.archived_from.is_some()) {
            stores.check_view(&view, self.keys, &mut self.rng);
        }

        self.simulation.refuse_threads(false);
        self.settings = Settings::random(&mut self.rng);
        if self.has_long_full_snapshots {
            self.settings = self.settings.clone().with_long_full_snapshots(&mut self.rng);
        }
        if self.one_in(3) || self.stalls_indexing {
            self.lose_derived_files();
        }
        let options = self.settings.options.clone().iavl_rules(self.rules);
        let is_asked = self.wants_archive && self.rng.bool();
        let options = options.initial_version(self.first_version).archive(is_asked);
        let db = Db::open(&self.dir, options).unwrap();
        if is_asked {
            self.archived_from
                .get_or_insert(db.earliest_version().unwrap().max(self.first_version));
        }
        assert_eq!(db.version(), self.version(), "a block is lost");
        if db.version() > 0 {
            self.check(&db.view());
        }
        self.db = Some(db);
    }

    /// As in a directory of Go's, or of an earlier release.
    fn lose_derived_files(&mut self) {
        let runs = Some(self.dir.path().join("__history")).filter(|dir| dir.exists());
        for run in runs.into_iter().flat_map(entries) {
            match (self.rng.u8(..8), run.metadata().unwrap().len() as usize) {
                (0, _) => std::fs::remove_file(run).unwrap(),
                (1, len @ 1..) if self.damages_index => {
                    edit(run, |bytes| bytes[self.rng.usize(..len)] ^= 1)
                }
                // The pages lie between the writes and the blocks.
                (2, len @ 1..) if self.damages_index => {
                    edit(run, |bytes| (40..60).for_each(|part| bytes[len * part / 100] ^= 1))
                }
                _ => {}
            }
        }
        let names = [&["top"][..], &["top", "index", "checksums"]][self.rng.usize(..2)];
        let snapshots =
            entries(&self.dir).into_iter().filter(|path| path.join("__metadata").exists());
        for store in snapshots.flat_map(entries).filter(|store| store.join("nodes").exists()) {
            names.iter().for_each(|name| drop(std::fs::remove_file(store.join(name))));
        }
    }

    /// Returns whether it was committed.
    fn commit_block(&mut self) -> bool {
        let (mut block, mut stores) = (self.db().fork(), self.latest());
        let style = self.mood.style(&mut self.rng);
        let writer = BlockWriter::new(&mut self.rng, self.keys, self.rules);
        let (block_bytes, savepoints) = writer.write(style, &mut block, &mut stores);
        // A block that replaces another after a rollback gets another time.
        self.proposed += 1;
        stores.1 = crate::support::timed::time_of(self.proposed);
        block.set_time(stores.1);
        if self.rng.bool() {
            assert_eq!(block.app_hash().unwrap(), stores.app_hash(), "wrong hash in {block:?}");
        }

        // The block is held while all this happens.
        let reopenings = self.counts.get("test: reopened after a failure").copied();
        self.drive_job();
        self.advance_tasks();
        if self.mood.is_restless && self.one_in(20) {
            self.request_snapshot();
        }
        if self.counts.get("test: reopened after a failure").copied() != reopenings {
            assert!(matches!(self.db().commit(block), Err(Error::StaleFork)));
            return false;
        }

        let committed = self.db().commit(block);
        let Some(commit) = self.excuse(committed) else { return false };
        assert_eq!(commit.version, self.first_version.max(self.version() + 1));
        assert_eq!(commit.app_hash, stores.app_hash(), "wrong hash at version {}", commit.version);
        self.versions.insert(commit.version, stores);
        let view = self.db().view();
        self.check(&view);
        self.check_health(block_bytes);
        if self.one_in(10) {
            self.held_views.push((view, self.latest()));
            self.held_forks.extend(savepoints);
        }
        true
    }

    fn check_health(&mut self, block_bytes: u64) {
        let (health, budget) = (self.db().health(), self.settings.memory_budget);
        if self.has_failed {
            return;
        }
        assert!(budget == 0 || health.memory_bytes <= budget * 3 / 2 + block_bytes, "{health:?}");
        let is_expected = |problem: &HealthProblem| {
            use HealthProblem::*;
            matches!(problem, SnapshotLag { .. } | LogStalled { .. } | CommitsSlowed { .. })
                || (self.damages_index && matches!(problem, ProofReplayed { .. }))
        };
        assert!(health.problems.iter().all(is_expected), "{health:?}");
    }

    fn interrupt(&mut self) {
        match self.rng.u8(..9) {
            8 if self.archived_from.is_some() && self.one_in(20) => {
                let left = self.db().leave_archive();
                self.archived_from = None;
                self.excuse(left).inspect(|()| self.count("left the archive"));
            }
            8 if self.one_in(4) => {
                let finished = self.db().finish_history();
                if self.excuse(finished).is_some() && self.settings.keeps_index {
                    assert_eq!(self.db().history_info().unwrap().unindexed_blocks, 0);
                }
            }
            0 => {
                let report = memiavl::verify(&self.dir, read_only()).unwrap();
                assert_eq!(
                    (report.problems, report.app_hash),
                    (vec![], Some(self.latest().app_hash()))
                );
            }
            1 | 2 => self.reopen(),
            3 | 4 => self.roll_back(),
            5 => self.move_pin(),
            _ => {
                let synced = self.db().sync();
                if self.excuse(synced).is_some() {
                    assert_eq!(self.db().durable_version(), Some(self.version()));
                }
            }
        }
    }

    /// The pinned version must have stayed readable. The new pin is on an older snapshot, since one
    /// on the latest version would refuse the full snapshot that replaces it.
    fn move_pin(&mut self) {
        if let Some(pin) = self.pin.take().filter(|pin| pin.version() > 0) {
            assert!(pin.files().unwrap().iter().all(|file| self.dir.path().join(file).is_file()));
            let snapshot = MergedSnapshot::open(snapshot_dir(&self.dir, pin.version())).unwrap();
            self.check(&snapshot.view());
            self.write_to_old_version(&snapshot.view());
            self.count("pinned");
        } else {
            let before = self.version() - 1;
            self.pin = self.db().snapshot_manager().pin(before);
        }
    }

    fn roll_back(&mut self) {
        let most = if self.archived_from.is_some() && self.one_in(4) { 80 } else { 12 };
        let target = self.version().saturating_sub(self.rng.u32(1..most)).max(self.first_version);
        self.pin.take_if(|pin| pin.version() == target);
        let (stale, is_latest) = (self.db().fork(), target == self.version());
        let rolled_back = match self.db().rollback(target) {
            Err(Error::VersionUnavailable { earliest, .. }) if earliest > target => return,
            result => self.excuse(result),
        };
        if let Some(commit) = rolled_back.filter(|_| !is_latest) {
            self.job = None;
            self.versions.split_off(&(target + 1));
            assert_eq!(commit.app_hash, self.latest().app_hash());
            assert!(matches!(self.db().commit(stale), Err(Error::StaleFork)));
            self.count("rolled back");
        }
    }
}
