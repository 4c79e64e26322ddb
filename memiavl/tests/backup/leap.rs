//! Pulls that take a snapshot in the place of the log.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::Path,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use memiavl::{
    Db, Error, Hash, Options, PullOptions, SnapshotKind,
    faults::{self, Operation},
};
use tempfile::TempDir;

use crate::{
    mirror::Mirror,
    support::{Node, contents},
    web_server::Answer,
};

const IDLE_BYTES: usize = 300_000;

fn set(node: &mut Node, store: &str, count: u32, len: usize) {
    let (mut block, mut random) =
        (node.db.fork(), fastrand::Rng::with_seed(node.db.version().into()));
    for key in 0..count {
        block
            .set(store, key.to_be_bytes(), Vec::from_iter((0..len).map(|_| random.u8(..))))
            .unwrap();
    }
    let commit = node.db.commit(block).unwrap();
    node.hashes.insert(commit.version, commit.app_hash);
}

/// At version 2, in a full snapshot. Later blocks leave `empty` alone, and change little of `bank`.
fn large_node() -> Mirror {
    let mut node = Node::new(1);
    ["empty", "bank"].into_iter().for_each(|store| set(&mut node, store, 300, IDLE_BYTES / 300));
    node.full();
    Mirror::of(node)
}

fn twin_of(node: &mut Node) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    node.db.sync().unwrap();
    for path in contents(node.dir.path()).into_keys().filter(|it| !it.ends_with("current")) {
        let target = copy.path().join(path.strip_prefix(&node.dir).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        // The history index may change meanwhile.
        let _ = fs::copy(path, target);
    }
    copy
}

fn inode_of_idle_store(db: &Path) -> Vec<u64> {
    let files = contents(db).into_keys().filter(|it| it.ends_with("empty/kvs"));
    files.map(|it| it.metadata().unwrap().ino()).collect()
}

#[test]
fn database_that_is_too_far_behind_downloads_only_what_it_lacks() {
    let mut mirror = large_node();
    let on_same_base = mirror.node.restored();
    let with_same_delta = twin_of(mirror.node.commit(3).incremental().commit(1));
    let on_other_base = mirror.node.restored();
    mirror.node.commit(3).incremental().commit(3).incremental().commit(2);
    mirror.back_up_without_history();

    let mut downloads = Vec::new();
    for copy in [&with_same_delta, &on_same_base, &on_other_base] {
        let (idle, mut reader) = (
            inode_of_idle_store(copy.path()),
            Db::open(copy, Options::default().read_only(true)).unwrap(),
        );
        let report = mirror.pull(copy).unwrap();
        assert_eq!((report.snapshot, reader.catch_up().unwrap()), (Some(12), 14));
        assert_eq!(inode_of_idle_store(copy.path()), idle);
        mirror.node.assert_has(copy, 12, 14);
        downloads.push(report.downloaded_bytes as usize);

        let mut db = Db::open(copy, Options::default().keep_recent(0)).unwrap();
        for kind in [SnapshotKind::Incremental, SnapshotKind::Full] {
            db.commit(db.fork()).and_then(|_| db.snapshot(Some(kind))).unwrap();
            assert!(
                memiavl::verify(copy, Options::default()).unwrap().is_ok() && db.health().is_ok()
            );
        }
    }
    let bounds =
        [downloads[0], downloads[1], IDLE_BYTES / 3, IDLE_BYTES, downloads[2], 2 * IDLE_BYTES];
    assert!(bounds.is_sorted_by(|a, b| a < b), "{downloads:?}");
}

#[test]
fn snapshot_is_taken_if_it_costs_less_than_a_long_log_and_no_kept_version_is_skipped() {
    let mut mirror = large_node();
    let copies = [(); 5].map(|()| mirror.node.restored());
    (0..8).for_each(|_| set(&mut mirror.node, "acc", 1, (1 << 20) - 1000));
    mirror.node.incremental().back_up(&mirror.vault.store);
    assert_eq!(mirror.pull(&copies[0]).unwrap().snapshot, None);

    set(&mut mirror.node, "acc", 1, 10_000);
    mirror.node.commit(1).back_up(&mirror.vault.store);
    let options = [
        Options::default().keep_versions(2),
        Options::default().keep_versions(3),
        Options::default().archive(true),
    ];
    for ((copy, options), earliest) in copies[1..].iter().zip(options).zip([10, 2, 2]) {
        let report = mirror.web.pull(copy, PullOptions::default(), options).unwrap();
        assert_eq!(report.downloaded_bytes < 2 << 20, earliest == 10);
        mirror.node.assert_has(copy, earliest, 12);
    }

    // The one store that has changed is much larger than its blocks, and stands on another base.
    let mut mirror = large_node();
    set(&mut mirror.node, "acc", 32, 1 << 20);
    let copy = mirror.node.restored();
    (0..9).for_each(|_| set(&mut mirror.node, "acc", 1, 1 << 20));
    mirror.node.full().back_up(&mirror.vault.store);
    assert_eq!(mirror.pull(&copy).unwrap().snapshot, None);
}

#[test]
fn archive_skips_no_block_and_nor_does_a_pull_of_blocks_only() {
    let (mut mirror, archive) = (large_node(), tempfile::tempdir().unwrap());
    memiavl::restore(&mirror.node.dir, &archive, None, Options::default().archive(true)).unwrap();
    mirror.node.commit(3).incremental();
    mirror.back_up_without_history();
    assert!(mirror.pull(&archive).unwrap_err().to_string().contains("an archive skips none"));
    mirror.node.assert_has(&archive, 1, 2);

    let copy = tempfile::tempdir().unwrap();
    memiavl::restore(&archive, &copy, None, Options::default()).unwrap();
    let pulled =
        mirror.web.pull(&copy, PullOptions::default().blocks_only(true), Options::default());
    assert!(matches!(pulled, Err(Error::BlocksUnavailable { requested: 3, earliest: 6, .. })));
    mirror.node.assert_has(&copy, 2, 2);
}

#[test]
fn leap_with_another_app_hash_leaves_every_version_and_one_that_is_cut_short_resumes() {
    let mut mirror = large_node();
    let copy = mirror.node.commit(1).restored();
    mirror.node.commit(3).incremental().commit(3);
    mirror.back_up_without_history();
    let pull = |app_hash| {
        mirror.web.pull(
            &copy,
            PullOptions::default().app_hash(app_hash),
            Options::default().at_version(8),
        )
    };
    assert!(matches!(pull(Hash::EMPTY), Err(Error::AppHashMismatch { version: 8, .. })));
    mirror.node.assert_has(&copy, 3, 3);

    mirror
        .server
        .answer(|name| if name.starts_with("log/") { Answer::Status(403) } else { Answer::File });
    assert!(matches!(pull(mirror.node.hashes[&8]), Err(Error::BackupStore { .. })));
    assert_eq!(Db::open(&copy, Options::default()).unwrap().version(), 3);
    mirror.server.answer(|_| Answer::File);
    assert!(pull(mirror.node.hashes[&8]).unwrap().downloaded_bytes < IDLE_BYTES as u64 / 10);
    mirror.node.assert_has(&copy, 8, 8);
}

#[test]
fn pull_that_rewinds_to_an_app_hash_takes_the_blocks_that_it_has_checked() {
    let mut mirror = large_node();
    let copy = mirror.node.restored();
    let mut forked = Db::open(&copy, Options::default()).unwrap();
    forked.commit(forked.fork()).and_then(|_| forked.close()).unwrap();
    (0..9).for_each(|_| set(&mut mirror.node, "acc", 1, 1 << 20));
    mirror.node.incremental().back_up(&mirror.vault.store);
    // The snapshot would cost less.
    let pull = PullOptions::default().rewind(true).app_hash(mirror.node.db.app_hash());
    let report = mirror.web.pull(&copy, pull, Options::default()).unwrap();
    assert_eq!((report.rolled_back_to, report.snapshot), (Some(2), None));
    mirror.node.assert_has(&copy, 2, 11);
}

#[test]
fn verify_finds_no_damage_at_any_step_of_a_leap_that_replaces_the_log() {
    let mut mirror = large_node();
    let copy = mirror.node.restored();
    mirror.node.commit(3).incremental();
    mirror.back_up_without_history();
    let (dir, (sender, verifiers)) = (copy.path().to_owned(), mpsc::channel());
    let hook = faults::intercept(copy.path(), move |_, operation, change| {
        if dir.join("__joining").exists() && matches!(operation, Operation::RenameFrom(_)) {
            let dir = dir.clone();
            sender.send(thread::spawn(move || memiavl::verify(dir, Options::default()))).unwrap();
            thread::sleep(Duration::from_millis(50));
        }
        change()
    });
    mirror.pull(&copy).unwrap();
    drop(hook);
    // On a slow disk it may give up waiting.
    let verdicts = verifiers.try_iter().map(|verifier| match verifier.join().unwrap() {
        Ok(report) => assert_eq!(report.problems, []),
        Err(error) => assert!(error.to_string().contains("is replacing the log"), "{error}"),
    });
    assert!(verdicts.count() >= 4);
}

#[test]
fn leap_brings_stores_that_are_new_renamed_or_gone_into_any_database() {
    let mut mirror = large_node();
    let (copy, empty) = (mirror.node.restored(), tempfile::tempdir().unwrap());
    Db::open(&empty, Options::default().create_if_missing(true).initial_version(50)).unwrap();
    let mut block = mirror.node.db.fork();
    block.rename_store("empty", "moved").unwrap();
    block.rename_store("bank", "empty").unwrap();
    block.add_store("bank").unwrap();
    block.delete_store("acc").unwrap();
    block.add_store("acc").unwrap();
    mirror.node.db.commit(block).unwrap();
    mirror.node.commit(1).incremental();
    mirror.back_up_without_history();
    for db in [&copy, &empty] {
        mirror.pull(db).unwrap();
        mirror.node.assert_has(db, 4, 4);
    }
}

#[test]
fn leap_knows_renamed_stores_by_their_leaves_of_the_first_version() {
    let with_first_block = |values: [&str; 2]| {
        let mut node = Node::new(1);
        let mut block = node.db.fork();
        ["a", "b"].iter().zip(values).for_each(|(key, it)| block.set("bank", key, it).unwrap());
        node.db.commit(block).unwrap();
        node
    };
    let mut mirror = Mirror::of(with_first_block(["same", "ours"]));
    let (copy, other) = (mirror.node.restored(), with_first_block(["same", "theirs"]).restored());
    let mut block = mirror.node.db.fork();
    for store in ["acc", "bank", "empty"] {
        block.rename_store(store, &format!("new-{store}")).unwrap();
    }
    let commit = mirror.node.db.commit(block).unwrap();
    mirror.node.full();
    mirror.back_up_without_history();
    assert_eq!(mirror.pull(&copy).unwrap().app_hash, commit.app_hash);
    assert!(matches!(mirror.pull(&other), Err(Error::Diverged { .. })));
}

#[test]
fn leap_needs_no_old_leaf_where_the_app_hashes_agree() {
    let mut mirror = large_node();
    let copy = mirror.node.restored();
    let mut block = mirror.node.db.fork();
    ["acc", "bank", "empty"].into_iter().for_each(|store| block.delete_store(store).unwrap());
    block.add_store("new").unwrap();
    mirror.node.db.commit(block).unwrap();
    (0..9).for_each(|_| set(&mut mirror.node, "new", 1, 1 << 20));
    mirror.node.incremental().back_up(&mirror.vault.store);
    let report = mirror.pull(&copy).unwrap();
    assert_eq!((report.snapshot, report.app_hash), (Some(12), mirror.node.db.app_hash()));
}

#[test]
fn reader_waits_for_a_leap_that_replaces_the_log_up_to_a_limit() {
    let mut mirror = large_node();
    let copy = mirror.node.restored();
    mirror.node.commit(3).incremental();
    mirror.back_up_without_history();
    let (dir, mark) = (copy.path().to_owned(), copy.path().join("__joining"));
    let read = move || Db::open(&dir, Options::default().read_only(true)).map(|db| db.version());

    // The writer stands still while its last step waits for this reader.
    let ((sender, reads), last_step, read_beside) = (mpsc::channel(), mark.clone(), read.clone());
    let hook = faults::intercept(copy.path(), move |path, operation, change| {
        if path == last_step && matches!(operation, Operation::Remove) {
            let began = Instant::now();
            sender.send((read_beside(), began.elapsed())).unwrap();
        }
        change()
    });
    mirror.pull(&copy).unwrap();
    drop(hook);
    let (refused, waited) = reads.try_recv().unwrap();
    assert!(refused.unwrap_err().to_string().contains("is replacing the log"));
    assert!(waited >= Duration::from_secs(5));

    fs::create_dir(&mark).unwrap();
    let writer = fs::File::open(&mark).unwrap();
    writer.lock().unwrap();
    let reader = thread::spawn(read);
    thread::sleep(Duration::from_millis(100));
    fs::remove_dir(&mark).unwrap();
    assert_eq!(reader.join().unwrap().unwrap(), 5);
}
