//! A good node's files unpacked over those of a node that has diverged.

use std::{fs, path::Path};

use memiavl::{Db, Error, Options, Version};
use tempfile::TempDir;

use crate::support::*;

/// The life of a node: where it began by a restore (0 is genesis), its snapshots, and its end.
#[derive(Clone, Copy)]
struct Life(Version, &'static [Version], Version);

/// A diverged node's own blocks are all wrong.
fn node(Life(origin, snapshots, end): Life, diverges: bool, options: Options) -> TempDir {
    let dir = scratch();
    if origin > 0 {
        let source = scratch();
        ring::grow(&mut ring::open(&source, manual()), origin);
        memiavl::restore(&source, &dir, None, Options::default()).unwrap();
    }
    let mut db = ring::open(&dir, options);
    while db.version() < end {
        let mut block = ring::block(&db);
        if diverges {
            block.set("ring", "wrong", "value").unwrap();
        }
        if snapshots.contains(&db.commit(block).unwrap().version) {
            db.snapshot(FULL).unwrap();
        }
    }
    db.close().unwrap();
    dir
}

fn unpack_over(good: &Path, diverged: &Path, follows_links: bool) {
    let mut archive = tar::Builder::new(Vec::new());
    archive.follow_symlinks(follows_links);
    archive.append_dir_all(".", good).unwrap();
    fs::remove_file(diverged.join("current")).unwrap();
    tar::Archive::new(&archive.into_inner().unwrap()[..]).unpack(diverged).unwrap();
}

fn mixed(good: Life, diverged: Life, follows_links: bool, options: Options) -> TempDir {
    let dir = node(diverged, true, options.clone());
    unpack_over(node(good, false, options).path(), dir.path(), follows_links);
    dir
}

#[test]
fn only_the_good_chain_is_read_repaired_and_continued_wherever_the_two_began() {
    let goods = [Life(0, &[2], 9), Life(0, &[8], 9), Life(3, &[8], 9), Life(3, &[], 9)];
    let others = [Life(0, &[6], 7), Life(0, &[11], 11), Life(4, &[6], 6), Life(10, &[11], 12)];
    let pairs = goods.into_iter().flat_map(|good| others.map(|other| (good, other)));
    for ((good, other), follows_links) in pairs.flat_map(|pair| [(pair, false), (pair, true)]) {
        let dir = mixed(good, other, follows_links, manual().keep_recent(9));
        let reader = Db::open(&dir, read_only()).unwrap();
        ring::check(&reader.view(), 9);
        (good.0.max(1)..9).for_each(|at| ring::check(&reader.view_at(at).unwrap(), at));

        let repaired = crash_copy(&dir);
        assert_eq!(memiavl::repair(&repaired, Options::default()).unwrap().version, 9);
        assert_verifies(&repaired, reader.app_hash());

        let rolled_back = crash_copy(&dir);
        for (dir, options) in [(&dir, manual()), (&rolled_back, manual().rollback_to(6))] {
            let mut db = ring::open(dir, options.keep_recent(0));
            ring::chain(&mut db, &[12]);
            db.close().unwrap();
            ring::check(&Db::open(dir, read_only()).unwrap().view(), 12);
        }
    }
}

#[test]
fn prune_keeps_a_snapshot_of_the_good_chain() {
    let options = || manual().log_segment_bytes(1).keep_recent(9);
    let dir = mixed(Life(0, &[2, 8], 8), Life(0, &[5], 5), false, options());
    let mut db = ring::open(&dir, options().keep_recent(1));
    assert_eq!(db.prune_preview().unwrap().oldest_kept, 2);
    assert_eq!(db.prune().unwrap().oldest_kept, 2);
    ring::check(&db.view_at(6).unwrap(), 6);

    let dir = mixed(Life(0, &[2], 7), Life(0, &[4], 4), false, options());
    let mut db = ring::open(&dir, options().keep_recent(0).rollback_to(6));
    ring::grow(&mut db, 7);
    assert_eq!(snapshot_versions(&db), [2]);
    db.close().unwrap();
    ring::check(&Db::open(&dir, read_only()).unwrap().view(), 7);
}

/// Makes a log of small entries look like Go's.
fn strip_seals(db: &Path) {
    edit(&segments(db)[0], |log| {
        let (mut rest, mut stripped) = (&log[..], Vec::new());
        while let Some(len) = snapshot_format::wire::take_uvarint(&mut rest) {
            let entry = rest.split_off(..len as usize).unwrap();
            let content = &entry[snapshot_format::seal::SEAL_LEN..];
            stripped.push(u8::try_from(content.len()).ok().filter(|&len| len < 128).unwrap());
            stripped.extend(content);
        }
        *log = stripped;
    });
    fs::remove_file(db.join("__writer")).unwrap();
}

#[test]
fn gos_log_is_replayed_from_nothing_only_if_a_snapshots_metadata_confirms_the_result() {
    for origin in [0, 5] {
        let dir = node(Life(origin, &[], origin), false, manual());
        let mut db = ring::open(&dir, manual().keep_recent(0));
        commit(&mut db, |_| {});
        let app_hash = commit(&mut db, |block| block.set("ring", "key", "value").unwrap());
        db.snapshot(FULL).unwrap();
        db.close().unwrap();
        strip_seals(dir.path());
        fs::remove_file(snapshot_dir(&dir, origin + 2).join("ring/kvs")).unwrap();

        let before = files(&dir);
        match memiavl::repair(&dir, Options::default()) {
            Ok(report) => assert_eq!((origin, report.app_hash), (0, app_hash)),
            Err(error) => {
                assert!(origin > 0 && matches!(error, Error::Corrupt { .. }), "{error}");
                assert_eq!(files(&dir), before);
            }
        }
    }
}

#[test]
fn snapshot_that_the_log_confirms_stays_though_current_names_an_older_one() {
    let dir = node(Life(0, &[2, 8], 9), false, manual());
    fs::remove_file(dir.path().join("current")).unwrap();
    std::os::unix::fs::symlink(snapshot_dir("", 2), dir.path().join("current")).unwrap();
    let db = Db::open(&dir, manual()).unwrap();
    assert_eq!((snapshot_versions(&db), db.health().snapshot_version), (vec![0, 2, 8], 8));
    assert_eq!(fs::read_link(dir.path().join("current")).unwrap(), snapshot_dir("", 8));
}

#[test]
fn later_segments_of_the_other_node_do_not_vouch_for_its_snapshot() {
    let options = manual().log_segment_bytes(1);
    let dir = mixed(Life(0, &[2], 5), Life(0, &[11], 12), false, options);
    fs::remove_file(&segments(&dir)[5]).unwrap();
    let before = files(&dir);
    assert!(
        matches!(Db::open(&dir, manual()), Err(Error::Corrupt { .. })) && files(&dir) == before
    );
    assert_eq!(memiavl::repair(&dir, Options::default()).unwrap().version, 5);
    ring::check(&Db::open(&dir, manual()).unwrap().view(), 5);
}
