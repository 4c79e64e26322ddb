//! What the test binaries share.
#![allow(dead_code)]

pub mod history;
pub mod laws;
pub mod naive;
pub mod timed;
pub mod trees;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use memiavl::{
    Db, Fork, Hash, Options, Pairs, SnapshotKind, SyncMode, Version, View,
    faults::{Interception, Operation, intercept},
};
use tempfile::TempDir;

pub const FULL: Option<SnapshotKind> = Some(SnapshotKind::Full);
pub const INCREMENTAL: Option<SnapshotKind> = Some(SnapshotKind::Incremental);

pub type Map = BTreeMap<Vec<u8>, Vec<u8>>;

/// Asserts that a result is an error that matches a pattern.
#[macro_export]
macro_rules! assert_err {
    ($result:expr, $pattern:pat $(if $guard:expr)?) => {
        match $result {
            Err(error) => assert!(matches!(&error, $pattern $(if $guard)?), "unexpected error: {error:?}"),
            Ok(_) => panic!("expected {}", stringify!($pattern)),
        }
    };
}

pub fn scratch() -> TempDir {
    tempfile::tempdir().unwrap()
}

pub fn testdata(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../testdata").join(name)
}

/// A writer that takes snapshots only when told to, and keeps them all.
pub fn manual() -> Options {
    Options::default()
        .create_if_missing(true)
        .sync(SyncMode::Manual)
        .background_snapshots(false)
        .keep_recent(u32::MAX)
}

pub fn read_only() -> Options {
    Options::default().read_only(true)
}

/// Unpacks one of Go's directories, and returns the database within.
pub fn go_directory(name: &str) -> (TempDir, PathBuf) {
    unpacked(&format!("directories/{name}.tar.gz"))
}

/// Unpacks an archive of `testdata`, and returns the one directory within.
pub fn unpacked(name: &str) -> (TempDir, PathBuf) {
    let dir = scratch();
    let archive = fs::File::open(testdata(name)).unwrap();
    tar::Archive::new(flate2::read::GzDecoder::new(archive)).unpack(&dir).unwrap();
    let db = fs::read_dir(&dir).unwrap().next().unwrap().unwrap().path();
    (dir, db)
}

pub fn snapshot_dir(db: impl AsRef<Path>, version: Version) -> PathBuf {
    db.as_ref().join(format!("snapshot-{version:020}"))
}

/// The name under which a snapshot is written or removed.
pub fn staging(db: impl AsRef<Path>, version: Version) -> PathBuf {
    db.as_ref().join(format!("snapshot-{version:020}-tmp"))
}

pub fn snapshot_versions(db: &Db) -> Vec<Version> {
    db.snapshot_manager().snapshots().unwrap().iter().map(|snapshot| snapshot.version).collect()
}

pub fn entries(dir: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

pub fn segments(db: impl AsRef<Path>) -> Vec<PathBuf> {
    entries(db.as_ref().join("wal"))
}

/// Each file below `dir` with its content, and each link with its target.
pub fn files(dir: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for path in entries(&dir) {
        let name = PathBuf::from(path.file_name().unwrap());
        match fs::read_link(&path) {
            Ok(target) => found.extend([(name, target.into_os_string().into_encoded_bytes())]),
            Err(_) if path.is_dir() => found
                .extend(files(&path).into_iter().map(|(below, bytes)| (name.join(below), bytes))),
            Err(_) => found.extend([(name, fs::read(&path).unwrap())]),
        }
    }
    found
}

pub fn copy_dir(from: impl AsRef<Path>, to: impl AsRef<Path>) {
    fs::create_dir_all(&to).unwrap();
    for path in entries(&from) {
        let copy = to.as_ref().join(path.file_name().unwrap());
        match fs::read_link(&path) {
            Ok(target) => std::os::unix::fs::symlink(target, copy).unwrap(),
            Err(_) if path.is_dir() => copy_dir(path, copy),
            // A live writer merges its runs at any time, and the index does without any of them.
            Err(_) if from.as_ref().ends_with("__history") => drop(fs::copy(path, copy)),
            Err(_) => drop(fs::copy(path, copy).unwrap()),
        }
    }
}

/// The files as a crash of the open writer would leave them.
pub fn crash_copy(db: impl AsRef<Path>) -> TempDir {
    let copy = scratch();
    copy_dir(db, &copy);
    copy
}

/// Replaces the file, so that its hard links and maps keep the old bytes.
pub fn edit(path: impl AsRef<Path>, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(&path).unwrap();
    change(&mut bytes);
    fs::remove_file(&path).unwrap();
    fs::write(path, bytes).unwrap();
}

pub fn contents(pairs: Pairs<'_>) -> Map {
    pairs
        .iter()
        .map(|pair| pair.map(|(key, value)| (key.to_vec(), value.to_vec())).unwrap())
        .collect()
}

pub fn commit(db: &mut Db, write: impl FnOnce(&mut Fork)) -> Hash {
    let mut block = db.fork();
    write(&mut block);
    db.commit(block).unwrap().app_hash
}

/// A chain whose state is a function of its version: store `ring` holds a key for each of the
/// last `RING` versions, and store `idle` never changes.
pub mod ring {
    use super::*;

    pub const RING: Version = 50;

    pub fn open(dir: impl AsRef<Path>, options: Options) -> Db {
        Db::open(dir, options.stores(["idle", "ring"])).unwrap()
    }

    fn key(version: Version) -> Vec<u8> {
        format!("key-{:03}", version * 37 % 101).into()
    }

    pub fn block(db: &Db) -> Fork {
        let mut block = db.fork();
        let version = block.version().unwrap();
        if version == 1 {
            (0..20).for_each(|key| block.set("idle", [key], "idle").unwrap());
        }
        if version > RING {
            block.remove("ring", key(version - RING)).unwrap();
        }
        block.set("ring", key(version), version.to_string()).unwrap();
        block
    }

    pub fn grow(db: &mut Db, to: Version) {
        while db.version() < to {
            db.commit(block(db)).unwrap();
        }
    }

    /// Grows to each version in turn and snapshots it, the first in full.
    pub fn chain(db: &mut Db, versions: &[Version]) {
        for &version in versions {
            grow(db, version);
            db.snapshot(INCREMENTAL).unwrap();
        }
    }

    /// Takes a snapshot every 10 versions, of which every fourth is full.
    pub fn grow_with_snapshots(db: &mut Db, to: Version) {
        while db.version() < to {
            grow(db, to.min(db.version() / 10 * 10 + 10));
            if db.version().is_multiple_of(10) {
                db.snapshot(if db.version().is_multiple_of(40) { FULL } else { INCREMENTAL })
                    .unwrap();
            }
        }
        db.finish_history().unwrap();
    }

    pub fn expected(version: Version) -> Map {
        (version.saturating_sub(RING) + 1..=version)
            .map(|version| (key(version), version.to_string().into()))
            .collect()
    }

    pub fn check(view: &View, version: Version) {
        assert_eq!(view.version(), version);
        assert_eq!(
            contents(*view.store("ring").unwrap()),
            expected(version),
            "at version {version}"
        );
    }
}

pub fn assert_verifies(path: impl AsRef<Path>, app_hash: Hash) {
    let report = memiavl::verify(path, Options::default()).unwrap();
    assert_eq!((&report.problems[..], report.app_hash), (&[][..], Some(app_hash)));
}

/// Polls for work on another thread. The limit only keeps a failure from hanging.
pub fn wait_until(mut done: impl FnMut() -> bool) {
    for _ in 0..60_000 {
        if done() {
            return;
        }
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    panic!("it never happened");
}

/// How many maps this process has of files whose path contains `part`.
pub fn maps_of(part: impl AsRef<Path>) -> usize {
    fs::read_to_string("/proc/self/maps").unwrap().matches(part.as_ref().to_str().unwrap()).count()
}

/// For tests that write thousands of files, none of which has to survive.
pub fn skip_syncs(dir: &Path) -> Interception {
    intercept(dir, |_, operation, change| match operation {
        Operation::Sync | Operation::SyncDir => Ok(()),
        _ => change(),
    })
}

/// Holds up the chosen changes below a directory until it is dropped.
pub struct Gate {
    open: Arc<AtomicBool>,
    reached: Arc<AtomicBool>,
    _hook: Interception,
}

impl Gate {
    pub fn closed(dir: &Path, holds_up: fn(Operation<'_>) -> bool) -> Self {
        let (open, reached) = <(Arc<AtomicBool>, Arc<AtomicBool>)>::default();
        let flags = (open.clone(), reached.clone());
        let _hook = intercept(dir, move |_, operation, change| {
            if holds_up(operation) {
                flags.1.store(true, SeqCst);
                wait_until(|| flags.0.load(SeqCst));
            }
            change()
        });
        Self { open, reached, _hook }
    }

    pub fn wait_until_reached(&self) {
        wait_until(|| self.reached.load(SeqCst));
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.open.store(true, SeqCst);
    }
}
