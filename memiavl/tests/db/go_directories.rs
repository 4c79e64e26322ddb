//! Directories that Go MemIAVL wrote.

use std::{fs, path::Path};

use memiavl::{Db, Error, IavlRules, MergedSnapshot, Options, SnapshotKind};

use crate::{
    assert_err,
    support::{history::History, *},
};

const FIRST_SEGMENT: &str = "wal/00000000000000000001";

/// The entries of Go's log of `chain`, each with its length.
fn framed_entries(dir: &Path) -> Vec<Vec<u8>> {
    let log = fs::read(dir.join(FIRST_SEGMENT)).unwrap();
    let (mut rest, mut entries) = (&log[..], Vec::new());
    while !rest.is_empty() {
        let mut body = rest;
        let len = snapshot_format::wire::take_uvarint(&mut body).unwrap() as usize;
        entries.push(rest.split_off(..rest.len() - body.len() + len).unwrap().to_vec());
    }
    entries
}

/// Lets `interrupt` rearrange Go's directory of `chain`; then a reader and a writer must find `version`.
fn recovers(
    version: u32,
    interrupt: impl FnOnce(&Path, Vec<Vec<u8>>),
) -> (tempfile::TempDir, std::path::PathBuf) {
    let ((unpacked, dir), history) = (go_directory("cronos-chain"), History::named("chain"));
    interrupt(&dir, framed_entries(&dir));
    let before = files(&dir);
    history.at(version).check(&Db::open(&dir, read_only()).unwrap().view());
    assert_verifies(&dir, history.at(version).app_hash);
    assert!(files(&dir) == before);

    let mut db = Db::open(&dir, manual()).unwrap();
    history.at(version).check(&db.view());
    history.grow(&mut db, 80);
    db.close().unwrap();
    assert_verifies(&dir, history.last().app_hash);
    assert!(dir.join("current").is_symlink());
    assert!(files(&dir).keys().all(|path| {
        !["-tmp", ".START", ".END"].iter().any(|mark| path.to_str().unwrap().contains(mark))
    }));
    (unpacked, dir)
}

#[test]
fn every_version_of_gos_directories_has_gos_hashes() {
    for (name, history) in [
        ("cronos-chain", History::named("chain")),
        ("cronos-upgrades", History::named("upgrades")),
        ("cronos-late-genesis", History::named("late-genesis")),
        ("sei-upgrades", History::read("upgrades-iavl-v0.jsonl")),
    ] {
        let (_unpacked, dir) = go_directory(name);
        let db = Db::open(&dir, read_only()).unwrap();
        history.0.iter().for_each(|block| block.check(&db.view_at(block.version).unwrap()));
        assert_verifies(&dir, history.last().app_hash);
    }
}

#[test]
fn cronos_directory_continues_with_deltas_on_gos_base_and_goes_back() {
    let ((_unpacked, dir), history) = (go_directory("cronos-chain"), History::named("chain"));
    let gos_base = files(snapshot_dir(&dir, 50));
    let mut db = Db::open(&dir, manual().rollback_to(55)).unwrap();
    for version in [60, 70, 80] {
        history.grow(&mut db, version);
        assert_eq!(db.snapshot(INCREMENTAL).unwrap().base_version, Some(version - 10));
    }
    history.last().check_roots(MergedSnapshot::open(dir.join("current")).unwrap().stores());
    let base = files(snapshot_dir(&dir, 50));
    assert!(
        gos_base.iter().all(|(path, bytes)| base[path] == *bytes)
            && base.contains_key(Path::new("bank/index"))
    );
    assert_verifies(&dir, history.last().app_hash);
    drop(db);

    let mut db = Db::open(&dir, manual().keep_recent(0)).unwrap();
    assert_eq!(db.snapshot(FULL).unwrap().kind, SnapshotKind::Full);
    db.finish_history().unwrap();
    assert!(
        files(&dir)
            .keys()
            .all(|path| !path.starts_with("snapshot") && !path.ends_with("incremental_metadata"))
    );
    assert_eq!(snapshot_versions(&db), [80]);
}

#[test]
fn sei_directory_is_read_only_and_restores_under_v0_rules() {
    let ((_unpacked, dir), history) =
        (go_directory("sei-upgrades"), History::read("upgrades-iavl-v0.jsonl"));
    assert_err!(Db::open(&dir, manual()), Error::InvalidOptions { detail: why, .. } if why.contains("restore"));
    for source in [dir.clone(), snapshot_dir(&dir, 8)] {
        let target = scratch();
        memiavl::restore(
            source,
            &target,
            Some(history.at(8).app_hash),
            Options::default().at_version(8),
        )
        .unwrap();
        let mut db = Db::open(&target, manual()).unwrap();
        assert_eq!(db.iavl_rules(), IavlRules::V0);
        history.grow(&mut db, 40);
    }
}

#[test]
fn seis_entries_are_placed_by_their_version_and_not_their_index() {
    let (_unpacked, dir) = go_directory("sei-upgrades");
    fs::rename(
        dir.join("changelog/00000000000000000001"),
        dir.join("changelog/00000000000000000500"),
    )
    .unwrap();
    History::read("upgrades-iavl-v0.jsonl")
        .last()
        .check(&Db::open(&dir, read_only()).unwrap().view());
}

#[test]
fn torn_tail_is_cut() {
    recovers(79, |dir, _| edit(dir.join(FIRST_SEGMENT), |log| log.truncate(log.len() - 7)));
}

#[test]
fn log_that_ends_below_the_snapshot_restarts_after_it() {
    let (_unpacked, dir) = recovers(50, |dir, entries| {
        fs::write(dir.join(FIRST_SEGMENT), entries[..44].concat()).unwrap()
    });
    assert_eq!(segments(&dir), [dir.join("wal/00000000000000000051")]);
    assert!(dir.join("damaged-1").join(FIRST_SEGMENT).is_file());
    recovers(50, |dir, _| fs::remove_dir_all(dir.join("wal")).unwrap());
}

#[test]
fn interrupted_truncations_are_completed() {
    recovers(80, |dir, entries| {
        fs::write(dir.join("wal/00000000000000000021.START"), entries[20..].concat()).unwrap()
    });
    recovers(60, |dir, entries| {
        fs::write(dir.join(FIRST_SEGMENT), entries[..70].concat()).unwrap();
        fs::write(dir.join("wal/00000000000000000071"), entries[70..].concat()).unwrap();
        fs::write(dir.join("wal/00000000000000000001.END"), entries[..60].concat()).unwrap();
    });
}

#[test]
fn interrupted_snapshot_is_cleared_away() {
    recovers(80, |dir, _| {
        copy_dir(snapshot_dir(dir, 50).join("bank"), staging(dir, 70).join("bank"));
        std::os::unix::fs::symlink("snapshot-00000000000000000070", dir.join("current-tmp"))
            .unwrap();
    });
}

#[test]
fn snapshot_left_above_current_by_gos_rollback_is_moved_aside() {
    let (_unpacked, dir) = go_directory("cronos-chain");
    fs::write(dir.join(FIRST_SEGMENT), framed_entries(&dir)[..30].concat()).unwrap();
    fs::remove_file(dir.join("current")).unwrap();
    std::os::unix::fs::symlink("snapshot-00000000000000000020", dir.join("current")).unwrap();
    let db = Db::open(&dir, manual()).unwrap();
    assert_eq!((db.version(), snapshot_versions(&db)), (30, vec![0, 20]));
    assert!(dir.join(format!("damaged-1-snapshot-{:020}/__metadata", 50)).is_file());
}

#[test]
fn empty_snapshot_that_gos_state_sync_leaves_is_no_part_of_the_history() {
    let (source, new, synced) = (scratch(), scratch(), scratch());
    ring::grow(&mut ring::open(&source, manual()), 10);
    memiavl::restore(&source, &synced, None, manual()).unwrap();
    drop(Db::open(&new, manual()).unwrap());
    copy_dir(snapshot_dir(&new, 0), snapshot_dir(&synced, 0));

    let mut db = ring::open(&synced, manual().inherit_settings(true));
    assert_eq!(db.earliest_version().unwrap(), 10);
    ring::grow(&mut db, 12);
    ring::check(&db.view_at(10).unwrap(), 10);
    copy_dir(snapshot_dir(&new, 0), snapshot_dir(&synced, 0));
    assert_verifies(&synced, db.app_hash());
    assert!(memiavl::repair_preview(&synced, manual()).unwrap().changes_nothing());
}

#[test]
fn stray_files_are_ignored() {
    recovers(80, |dir, _| {
        for parent in [
            dir.to_owned(),
            dir.join("wal"),
            snapshot_dir(dir, 50),
            snapshot_dir(dir, 50).join("bank"),
        ] {
            for name in
                [".DS_Store", "._00000000000000000001", "._snapshot-00000000000000000090", "._bank"]
            {
                fs::write(parent.join(name), "stray").unwrap();
            }
            fs::create_dir(parent.join("lost+found")).unwrap();
        }
    });
}

#[test]
fn copy_that_lost_or_dereferenced_current_opens() {
    let replacements: [fn(&Path); 3] = [
        |_| {},
        |dir| copy_dir(snapshot_dir(dir, 50), dir.join("current")),
        |dir| fs::write(dir.join("current"), "snapshot-00000000000000000050").unwrap(),
    ];
    for replace in replacements {
        recovers(80, |dir, _| {
            fs::remove_file(dir.join("current")).unwrap();
            replace(dir);
        });
    }
}

#[test]
fn copy_that_has_only_the_dereferenced_current_opens_for_a_writer() {
    let (_unpacked, dir) = go_directory("cronos-chain");
    fs::remove_file(dir.join("current")).unwrap();
    fs::rename(snapshot_dir(&dir, 50), dir.join("current")).unwrap();
    [0, 20].iter().for_each(|&version| fs::remove_dir_all(snapshot_dir(&dir, version)).unwrap());
    History::named("chain").last().check(&Db::open(&dir, manual()).unwrap().view());
}
