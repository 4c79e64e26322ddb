//! A tree has at most 128 layers, however the library is used.

use memiavl::{Db, Fork, Version};

use crate::support::{naive::Tree, *};

/// A database with one store, and the naive tree beside it.
struct Checked {
    dir: tempfile::TempDir,
    db: Db,
    naive: Tree,
}

impl Checked {
    fn with_keys(keys: u32, threads: bool) -> Self {
        let dir = scratch();
        let db = Db::open(&dir, manual().stores(["a"]).threads(threads)).unwrap();
        let mut checked = Self { dir, db, naive: Tree::default() };
        let mut block = checked.db.fork();
        (0..keys).for_each(|key| checked.set(&mut block, key));
        checked.commit(block);
        checked
    }

    fn set(&mut self, block: &mut Fork, key: u32) {
        let version: Version = block.version().unwrap();
        block.set("a", key.to_be_bytes(), version.to_le_bytes()).unwrap();
        self.naive.write(&key.to_be_bytes(), Some(&version.to_le_bytes()), version);
    }

    fn commit(&mut self, block: Fork) {
        let version = self.db.commit(block).unwrap().version;
        let root = self.db.view().store("a").unwrap().root_hash();
        assert_eq!(root, self.naive.root_hash(), "at version {version}");
    }

    fn commit_one_set(&mut self) {
        let mut block = self.db.fork();
        self.set(&mut block, self.db.version() * 7 % 1000);
        self.commit(block);
    }

    /// Each transaction keeps a savepoint, and so makes a layer.
    fn commit_with_savepoints(&mut self, transactions: u32) {
        let (mut block, mut savepoints) = (self.db.fork(), Vec::new());
        for transaction in 0..transactions {
            savepoints.push(block.fork().unwrap());
            self.set(&mut block, (self.db.version() * 31 + transaction * 57) % 1000);
            block.store("a").unwrap();
        }
        self.commit(block);
    }

    fn reopens(self) {
        self.naive.assert_same(self.db.view().store("a").unwrap());
        self.db.close().unwrap();
        let db = Db::open(&self.dir, manual()).unwrap();
        self.naive.assert_same(db.view().store("a").unwrap());
    }
}

#[test]
fn snapshot_that_is_started_and_cancelled_around_every_commit_changes_no_hash() {
    for threads in [true, false] {
        let mut chain = Checked::with_keys(1000, threads);
        for _ in 0..600 {
            let job = chain.db.start_snapshot(None).unwrap();
            chain.commit_one_set();
            job.cancel();
        }
        chain.reopens();
    }
}

#[test]
fn savepoints_beside_a_job_that_never_advances_change_no_hash() {
    let mut chain = Checked::with_keys(1000, true);
    // Each round leaves the job with another number of layers to hold.
    for round in 0..140 {
        let job = chain.db.start_snapshot(None).unwrap();
        for _ in 0..if round % 20 == 19 { 150 } else { 1 } {
            chain.commit_with_savepoints([6, 17, 40][round % 3]);
        }
        job.cancel();
    }
    chain.reopens();
}

#[test]
fn longest_chain_of_deltas_leaves_room_for_jobs_and_savepoints() {
    let mut chain = Checked::with_keys(1000, true);
    for depth in 1..=64 {
        chain.commit_one_set();
        chain.db.snapshot(INCREMENTAL).unwrap();
        assert_eq!(chain.db.health().chain_depth, depth);
    }
    for _ in 0..200 {
        let _job = chain.db.start_snapshot(INCREMENTAL).unwrap();
        chain.commit_with_savepoints(20);
    }
    chain.db.snapshot(INCREMENTAL).unwrap();
    assert_eq!(chain.db.health().chain_depth, 1, "a 65th layer is never written");
    chain.reopens();
}

#[test]
fn many_stores_get_shorter_chains_so_that_the_kernel_can_map_them() {
    let dir = scratch();
    let _no_syncs = skip_syncs(dir.path());
    let names: Vec<_> = (0..1400).map(|store| format!("s{store}")).collect();
    let mut db = Db::open(&dir, manual().stores(names)).unwrap();
    for depth in [1, 2, 3, 1] {
        commit(&mut db, |block| block.set("s0", "key", "value").unwrap());
        db.snapshot(INCREMENTAL).unwrap();
        assert_eq!(db.health().chain_depth, depth);
    }
}
