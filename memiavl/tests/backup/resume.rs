//! A restore that goes on from what an earlier one has fetched.

use std::{
    fs, io,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use memiavl::{BackupStore, Error, Options, faults};
use tempfile::TempDir;

use crate::{
    s3_server::{Reply, S3Server},
    support::{Node, Vault, assert_only_download_is_kept, contents, names},
};

struct Scene {
    node: Node,
    server: S3Server,
    store: BackupStore,
    target: TempDir,
}

impl Scene {
    fn new(node: Node) -> Self {
        let server = S3Server::start();
        let store = BackupStore::with_settings(S3Server::URL, server.settings(1)).unwrap();
        node.back_up(&store);
        server.take_requests();
        Self { node, server, store, target: tempfile::tempdir().unwrap() }
    }

    /// The objects that were asked for since the last call.
    fn fetched(&self) -> Vec<String> {
        let requests = self.server.take_requests().into_iter();
        requests.filter(|line| line.starts_with("GET") && line.ends_with(".zst")).collect()
    }

    /// Returns the objects that it got.
    fn fail_at(&self, object: &str) -> Vec<String> {
        let failing = object.to_owned();
        self.server.reply(move |request| match request.contains(&failing) {
            true => Reply::Status(503, ""),
            false => Reply::Serve,
        });
        let error = self.store.restore(None, &self.target, None, Options::default()).unwrap_err();
        assert!(matches!(error, Error::BackupStore { .. }), "{error}");
        assert_only_download_is_kept(self.target.path());
        let bytes: u64 = contents(self.target.path()).values().map(|(len, _)| len).sum();
        let download = self.target.path().join("__download-tmp");
        let note = format!("{bytes} downloaded bytes are kept in {}", download.display());
        assert!(error.to_string().contains(&note), "{error}");
        self.server.reply(|_| Reply::Serve);
        self.fetched().into_iter().filter(|request| !request.contains(object)).collect()
    }

    /// Returns the objects that it asked for.
    fn finish(&self) -> Vec<String> {
        let expected = Some(self.node.db.app_hash());
        self.store.restore(None, &self.target, expected, Options::default()).unwrap();
        assert_eq!(names(self.target.path())[..3], ["LOCK", "__control", "current"]);
        assert_eq!(memiavl::verify(&self.target, Options::default()).unwrap().problems, []);
        self.fetched()
    }

    fn largest_kept_file(&self) -> PathBuf {
        contents(self.target.path()).into_iter().max_by_key(|(_, (len, _))| *len).unwrap().0
    }
}

#[test]
fn nothing_that_is_whole_is_fetched_twice_even_for_a_later_backup() {
    for blocks in [0, 2] {
        let mut scene = Scene::new(Node::with_chain(1));
        let first = scene.fail_at("/log/");
        scene.node.commit(blocks).back_up(&scene.store);
        scene.fetched();
        let second = scene.finish();
        assert!(first.len() > 3 && second.iter().all(|it| !first.contains(it)), "{second:?}");
    }
}

#[test]
fn kept_file_is_checked_before_it_is_used() {
    let outside = tempfile::NamedTempFile::new().unwrap();
    fs::write(&outside, "mine").unwrap();
    let edit = |path: &Path, change: fn(&mut Vec<u8>)| {
        let mut bytes = fs::read(path).unwrap();
        change(&mut bytes);
        fs::write(path, bytes).unwrap();
    };
    type Damage<'a> = &'a dyn Fn(&Path);
    let damages: [(Damage<'_>, usize); 5] = [
        (&|path| edit(path, |bytes| bytes[9] ^= 1), 1),
        (&|path| edit(path, |bytes| bytes.truncate(9)), 1),
        (&|path| edit(path, |bytes| bytes.push(0)), 0),
        (&|path| fs::remove_file(path).and_then(|()| fs::create_dir(path)).unwrap(), 1),
        (&|path| fs::remove_file(path).and_then(|()| symlink(&outside, path)).unwrap(), 1),
    ];
    for (number, (damage, again)) in damages.into_iter().enumerate() {
        let scene = Scene::new(Node::with_chain(1));
        let first = scene.fail_at("/log/");
        damage(&scene.largest_kept_file());
        let repeated = scene.finish().iter().filter(|object| first.contains(object)).count();
        assert_eq!(repeated, again, "damage {number}");
    }
    assert_eq!(fs::read(outside).unwrap(), b"mine");
}

#[test]
fn long_file_goes_on_after_its_last_whole_piece() {
    let mut node = Node::with(1, Options::default().keep_recent(0));
    let mut block = node.db.fork();
    (0..66).for_each(|key| block.set("bank", [key], vec![key; 1 << 20]).unwrap());
    node.db.commit(block).unwrap();
    node.full();
    let scene = Scene::new(node);
    let objects = contents(&scene.server.directory().join("files")).into_keys();
    let len = |path: &PathBuf| zstd::decode_all(fs::File::open(path).unwrap()).unwrap().len();
    let last = objects.into_iter().find(|path| (2 << 20..3 << 20).contains(&len(path))).unwrap();

    let first = scene.fail_at(last.file_name().unwrap().to_str().unwrap());
    let kept = scene.largest_kept_file();
    assert_eq!(kept.metadata().unwrap().len(), 64 << 20);
    // As a kill within the next piece leaves it.
    fs::File::options().write(true).open(kept).unwrap().set_len(65 << 20).unwrap();
    assert!(scene.finish().iter().all(|object| !first.contains(object)));
}

#[test]
fn download_of_another_backup_is_dropped() {
    let mut scene = Scene::new(Node::with_chain(1));
    scene.fail_at("/log/");
    let old = scene.largest_kept_file();
    scene.node = Node::with_chain(2);
    scene.node.back_up(&scene.store);
    scene.fail_at("/log/");
    assert!(!old.exists());
    scene.finish();
}

#[test]
fn restore_from_a_database_clears_a_download() {
    let scene = Scene::new(Node::with_chain(1));
    scene.fail_at("/log/");
    memiavl::restore(&scene.node.dir, &scene.target, None, Options::default()).unwrap();
    assert!(!scene.target.path().join("__download-tmp").exists());
}

#[test]
fn file_system_without_hard_links_gets_copies() {
    let (node, vault) = (Node::with_chain(1), Vault::new());
    node.back_up(&vault.store);
    for refusal in [libc::EPERM, libc::EXDEV, libc::EINVAL, libc::EMLINK, libc::EOPNOTSUPP] {
        let target = tempfile::tempdir().unwrap();
        let _hook = faults::intercept(target.path(), move |_, operation, change| match operation {
            faults::Operation::HardLinkTo(_) => Err(io::Error::from_raw_os_error(refusal)),
            _ => change(),
        });
        let report = vault.store.restore(None, &target, None, Options::default()).unwrap();
        assert_eq!(report.app_hash, node.hashes[&23]);
    }
}

/// Whether the restored `bank/kvs` was linked, written and synced.
fn changes_to_kvs(scene: &Scene) -> [bool; 3] {
    let seen = std::sync::Arc::new(std::sync::Mutex::new([false; 3]));
    let noted = seen.clone();
    let snapshot = format!("snapshot-{:020}-tmp", scene.node.db.version());
    let kvs = scene.target.path().join(snapshot).join("bank/kvs");
    let _watch = faults::intercept(&kvs, move |_, operation, change| {
        match operation {
            faults::Operation::HardLinkTo(_) => noted.lock().unwrap()[0] = true,
            faults::Operation::Append(_) => noted.lock().unwrap()[1] = true,
            faults::Operation::Sync => noted.lock().unwrap()[2] = true,
            _ => {}
        }
        change()
    });
    scene.finish();
    *seen.lock().unwrap()
}

#[test]
fn files_of_a_full_snapshot_are_kept_unless_an_earlier_restore_fetched_them() {
    let scene = || {
        let mut node = Node::new(1);
        node.commit(10).full();
        Scene::new(node)
    };
    assert_eq!(changes_to_kvs(&scene()), [true, false, true]);

    let resumed = scene();
    let failing =
        faults::intercept(resumed.target.path(), |path, operation, change| match operation {
            faults::Operation::Sync if path.ends_with("bank/kvs") => {
                Err(io::Error::other("broken"))
            }
            _ => change(),
        });
    resumed.store.restore(None, &resumed.target, None, Options::default()).unwrap_err();
    drop(failing);
    assert_only_download_is_kept(resumed.target.path());
    assert_eq!(changes_to_kvs(&resumed), [false, true, true]);
}
