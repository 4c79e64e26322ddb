//! A node, and a directory of backups.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    sync::Mutex,
    time::SystemTime,
};

use memiavl::{
    BackupOptions, BackupReport, BackupStore, Db, Hash, Options, RestoreReport, Result,
    SnapshotKind, Stage, SyncMode, Version,
};
use tempfile::TempDir;

pub struct Node {
    pub db: Db,
    pub hashes: BTreeMap<Version, Hash>,
    random: fastrand::Rng,
    pub dir: TempDir,
}

impl Node {
    pub fn new(seed: u64) -> Self {
        Self::with(seed, Options::default())
    }

    /// Snapshots come only when they are asked for.
    pub fn with(seed: u64, options: Options) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let options = options
            .create_if_missing(true)
            .stores(["acc", "bank", "empty"])
            .background_snapshots(false)
            .log_segment_bytes(4 << 10)
            .sync(SyncMode::Manual);
        let db = Db::open(&dir, options).unwrap();
        Self { db, hashes: BTreeMap::new(), random: fastrand::Rng::with_seed(seed), dir }
    }

    pub fn commit(&mut self, blocks: usize) -> &mut Self {
        (0..blocks).for_each(|_| self.commit_values(20, 50));
        self
    }

    /// One block of values that do not compress.
    pub fn commit_values(&mut self, count: usize, len: usize) {
        let mut block = self.db.fork();
        for _ in 0..count {
            let mut value = vec![0; len];
            self.random.fill(&mut value);
            let store = ["acc", "bank"][self.random.usize(..2)];
            block.set(store, self.random.u16(..).to_be_bytes(), value).unwrap();
        }
        let commit = self.db.commit(block).unwrap();
        self.hashes.insert(commit.version, commit.app_hash);
    }

    pub fn full(&mut self) -> &mut Self {
        self.db.snapshot(Some(SnapshotKind::Full)).unwrap();
        self
    }

    pub fn incremental(&mut self) -> &mut Self {
        self.db.snapshot(Some(SnapshotKind::Incremental)).unwrap();
        self
    }

    /// A full snapshot at 10, incremental ones at 15 and 20, and the log to 23.
    pub fn with_chain(seed: u64) -> Self {
        let mut node = Self::new(seed);
        node.commit(10).full().commit(5).incremental().commit(5).incremental().commit(3);
        node
    }

    pub fn back_up(&self, store: &BackupStore) -> BackupReport {
        store.backup(&self.dir, BackupOptions::default(), Options::default()).unwrap()
    }

    #[track_caller]
    pub fn assert_restores(&self, store: &BackupStore, id: Option<&str>, version: Version) {
        let report = restore(store, id, Some(version)).unwrap();
        assert_eq!((report.version, report.app_hash), (version, self.hashes[&version]));
    }
}

pub struct Vault {
    pub store: BackupStore,
    pub dir: TempDir,
}

impl Vault {
    pub fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self { store: open(dir.path()), dir }
    }

    pub fn files(&self, folder: &str) -> Vec<PathBuf> {
        contents(&self.dir.path().join(folder)).into_keys().collect()
    }

    pub fn manifest(&self, id: &str) -> PathBuf {
        self.dir.path().join("manifests").join(id)
    }
}

/// A `.tar.gz` of `testdata`, named without its ending.
pub fn unpacked(name: &str) -> TempDir {
    let (dir, root) = (tempfile::tempdir().unwrap(), env!("CARGO_MANIFEST_DIR"));
    let file = fs::File::open(format!("{root}/../testdata/{name}.tar.gz")).unwrap();
    tar::Archive::new(flate2::read::GzDecoder::new(file)).unpack(&dir).unwrap();
    dir
}

pub fn open(dir: &Path) -> BackupStore {
    BackupStore::open(&format!("file://{}", dir.display())).unwrap()
}

/// Checks that it leaves one full snapshot that verifies, or on failure no database.
pub fn restore(
    store: &BackupStore,
    id: Option<&str>,
    version: Option<Version>,
) -> Result<RestoreReport> {
    let parent = tempfile::tempdir().unwrap();
    let target = parent.path().join("data/copy");
    let options = version.into_iter().fold(Options::default(), Options::at_version);
    let report = store.restore(id, &target, None, options).inspect_err(|error| {
        match error.to_string().contains("downloaded bytes are kept") {
            true => assert_only_download_is_kept(&target),
            false => assert_eq!(names(parent.path()), [""; 0], "{error}"),
        }
    })?;
    let snapshot = format!("snapshot-{:020}", report.version);
    assert_eq!(names(&target), ["LOCK", "__control", "current", &snapshot]);
    assert!(!target.join(snapshot).join("incremental_metadata").exists());
    let verified = memiavl::verify(&target, Options::default()).unwrap();
    assert_eq!((verified.problems, verified.app_hash), (vec![], Some(report.app_hash)));
    Ok(report)
}

#[track_caller]
pub fn assert_only_download_is_kept(target: &Path) {
    let download = target.join("__download-tmp");
    assert_eq!(names(target), ["__download-tmp"]);
    assert!(names(&download).iter().all(|name| download.join(name).is_file()));
    assert!(!Db::exists(target).unwrap() && !Db::exists(download).unwrap());
}

pub fn names(dir: &Path) -> Vec<String> {
    let entries = fs::read_dir(dir).unwrap();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// The length and time of each file below `dir`.
pub fn contents(dir: &Path) -> BTreeMap<PathBuf, (u64, SystemTime)> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(dir).into_iter().flatten().map(Result::unwrap) {
        match entry.metadata() {
            // The history index of an open database renames its files.
            Err(error) => assert_eq!(error.kind(), std::io::ErrorKind::NotFound),
            Ok(found) if found.is_dir() => files.extend(contents(&entry.path())),
            Ok(found) => drop(files.insert(entry.path(), (found.len(), found.modified().unwrap()))),
        }
    }
    files
}

pub fn set_modified(path: &Path, time: SystemTime) {
    fs::File::open(path).unwrap().set_modified(time).unwrap();
}

/// Options that run `action` once a backup has taken hold of its snapshots and read no log yet,
/// or with `after_bytes`, once it has dealt with that much.
pub fn meanwhile(after_bytes: u64, action: impl FnOnce() + Send + 'static) -> Options {
    let action = Mutex::new(Some(action));
    Options::default().on_progress(move |progress| {
        if progress.stage == Stage::Uploading && progress.done >= after_bytes {
            action.lock().unwrap().take().into_iter().for_each(|action| action());
        }
    })
}
