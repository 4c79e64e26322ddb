//! An import that goes on after versions which its source cannot give.

use std::{
    os::unix::fs::MetadataExt,
    path::Path,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
};

use memiavl::{BlockReader, Db, Error, StoreImport, faults::intercept};

use crate::{
    assert_err,
    support::{
        laws::{all_commands_agree, readable},
        trees::Trees,
        *,
    },
};

/// An archive of the trees at these positions.
fn import(dir: &Path, all: &[Trees], positions: &[usize]) {
    all[positions[0]].import(dir, manual().archive(true)).unwrap();
    for &[before, next] in positions.array_windows() {
        if next > before + 1 {
            all[next].import_after_gap(dir).unwrap();
            continue;
        }
        let mut db = Db::open(dir, manual().keep_recent(0)).unwrap();
        db.commit(all[next].block_after(&all[before], &db)).unwrap();
    }
}

#[test]
fn versions_on_both_sides_of_each_gap_stay_and_all_commands_agree_on_them() {
    let (all, mut rng) = (Trees::all(), fastrand::Rng::with_seed(1));
    for positions in [&[0, 1, 2, 4, 5, 9, 14, 15, 16, 20][..], &[0, 5, 6], &[3, 7, 9]] {
        let dir = scratch();
        import(dir.path(), &all, positions);
        let mut expected = Vec::from_iter(positions.iter().map(|&at| all[at].state()));
        while let Some(&(latest, app_hash)) = expected.last() {
            let mut db = Db::open(&dir, manual().keep_recent(0)).unwrap();
            assert_eq!(db.rollback(latest).unwrap().app_hash, app_hash);
            db.prune().and_then(|_| db.finish_history()).and_then(|()| db.close()).unwrap();
            assert_eq!(Vec::from_iter(all_commands_agree(dir.path(), &mut rng).unwrap()), expected);
            assert!(memiavl::repair_preview(&dir, manual()).unwrap().changes_nothing());
            expected.pop();
        }
    }
}

#[test]
fn rollback_to_a_version_beside_a_gap_may_be_killed_anywhere() {
    let (whole, all, mut rng) = (scratch(), Trees::all(), fastrand::Rng::with_seed(1));
    import(whole.path(), &all, &[0, 4, 9, 10, 11]);
    for (target, changes) in
        [0, 4].into_iter().flat_map(|at| (0..42).step_by(3).map(move |it| (at, it)))
    {
        let (dir, calls) = (crash_copy(&whole), AtomicUsize::new(0));
        let death =
            intercept(dir.path(), move |_, _, change| match calls.fetch_add(1, SeqCst) < changes {
                true => change(),
                false => Err(std::io::Error::other("it is dead")),
            });
        let _ = Db::open(&dir, manual().rollback_to(all[target].version));
        drop(death);
        let versions = all_commands_agree(dir.path(), &mut rng).unwrap();
        let latest = Db::open(&dir, manual()).unwrap().version();
        assert!(latest == all[target].version || (latest == all[11].version && changes < 30));
        assert_eq!(readable(dir.path(), 1..=30), versions);
    }
}

#[test]
fn loss_before_the_oldest_snapshot_is_no_part_of_a_copy() {
    let (dir, mut rng) = (scratch(), fastrand::Rng::with_seed(1));
    let options =
        manual().archive(true).checkpoint_interval(10).log_segment_bytes(1).keep_recent(0);
    let source = scratch();
    ring::grow(&mut ring::open(&source, manual()), 2);
    memiavl::restore(&source, &dir, None, manual()).unwrap();
    let mut db = ring::open(&dir, options);
    ring::grow(&mut db, 10);
    db.snapshot(FULL).and_then(|_| db.prune()).and_then(|_| db.close()).unwrap();
    std::fs::remove_dir_all(snapshot_dir(&dir, 2)).unwrap();
    std::fs::remove_file(&entries(dir.path().join("__archive"))[2]).unwrap();
    assert_eq!(memiavl::repair(&dir, manual()).unwrap().lost_blocks, [(5, 5)]);
    assert!(all_commands_agree(dir.path(), &mut rng).unwrap().into_keys().eq([10]));
}

#[test]
fn loss_before_the_oldest_block_is_told() {
    let (dir, all) = (scratch(), Trees::all());
    import(dir.path(), &all, &[0, 4, 5]);
    let mut blocks = BlockReader::open(&dir, None).unwrap();
    assert_eq!([(); 2].map(|()| blocks.skip_lost().unwrap()), [Some((12, 15)), None]);
    assert_eq!(blocks.next_block().unwrap().unwrap().version, 16);
}

#[test]
fn reader_of_blocks_that_starts_during_a_rollback_to_before_a_gap_gets_the_new_blocks() {
    let (dir, all) = (scratch(), Trees::all());
    import(dir.path(), &all, &[0, 4, 5]);
    let death = intercept(dir.path(), |path, _, change| match path.ends_with("current-tmp") {
        true => Err(std::io::Error::other("it is dead")),
        false => change(),
    });
    assert_err!(Db::open(&dir, manual().rollback_to(11)), Error::Io { .. });
    drop(death);
    let mut blocks = BlockReader::open(&dir, Some(12)).unwrap();
    assert!(blocks.next_block().unwrap().is_none());
    let mut db = Db::open(&dir, manual()).unwrap();
    db.commit(all[1].block_after(&all[0], &db)).unwrap();
    // The first call finds that the rollback has ended.
    let block = (0..2).find_map(|_| blocks.next_block().unwrap());
    assert_eq!(block.unwrap().app_hash, Some(all[1].state().1));
}

#[test]
fn runs_of_blocks_that_were_rolled_back_do_not_stay_in_a_gap() {
    let (dir, all) = (scratch(), Trees::all());
    import(dir.path(), &all, &[0, 1, 2, 3]);
    Db::open(&dir, manual()).and_then(|mut db| db.finish_history()).unwrap();
    drop(Db::open(&dir, manual().threads(false).rollback_to(12)).unwrap());
    all[6].import_after_gap(dir.path()).unwrap();
    assert!(memiavl::repair_preview(&dir, manual()).unwrap().changes_nothing());
}

#[test]
fn lost_version_and_block_are_refused_with_their_cause() {
    let (dir, all) = (scratch(), Trees::all());
    import(dir.path(), &all, &[0, 1, 5, 6]);
    let db = Db::open(&dir, read_only()).unwrap();
    let archive = db.history_info().unwrap().archive.unwrap();
    assert_eq!((archive.lost_blocks, archive.lost_versions), (vec![(13, 16)], vec![(13, 15)]));
    let names_loss = |error: &Error| error.to_string().contains("has lost the blocks 13 to 16");
    assert_err!(db.view_at(14), error if names_loss(error));
    assert_err!(db.reader().history("bank", "key", 13..=15), error if names_loss(error));
    assert_err!(BlockReader::open(&dir, Some(16)), error if names_loss(error));

    let mut blocks = BlockReader::open(&dir, Some(12)).unwrap();
    assert_eq!(
        (blocks.skip_lost().unwrap(), blocks.next_block().unwrap().unwrap().version),
        (None, 12)
    );
    assert_err!(blocks.next_block(), error if names_loss(error));
    assert_eq!(blocks.skip_lost().unwrap(), Some((13, 16)));
    assert_eq!(blocks.next_block().unwrap().unwrap().version, 17);
}

#[test]
fn gap_needs_an_archive_and_a_later_version_and_changes_nothing_until_it_is_finished() {
    let (plain, dir, all) = (scratch(), scratch(), Trees::all());
    all[0].import(plain.path(), manual()).unwrap();
    assert_err!(StoreImport::begin_after_gap(&plain, 20, manual()), Error::InvalidOptions { .. });
    assert_err!(StoreImport::begin_after_gap(scratch(), 20, manual()), Error::NotFound { .. });
    import(dir.path(), &all, &[0, 1]);
    assert_err!(StoreImport::begin_after_gap(&dir, 12, manual()), Error::InvalidOptions { .. });

    let import = StoreImport::begin_after_gap(&dir, all[5].version, manual()).unwrap();
    assert_err!(Db::open(&dir, manual()), Error::Locked { .. });
    all[5].add_to(&import, "bank").unwrap();
    assert_err!(import.finish(all[5].state().1), Error::AppHashMismatch { .. });
    assert_eq!(Db::open(&dir, manual()).unwrap().app_hash(), all[1].state().1);
    assert_verifies(&dir, all[1].state().1);
}

#[test]
fn store_that_has_not_changed_across_a_gap_is_linked() {
    let (dir, all) = (scratch(), Trees::all());
    import(dir.path(), &all, &[0]);
    let import = StoreImport::begin_after_gap(&dir, 90, manual()).unwrap();
    for (name, tree) in &all[0].stores {
        import.add_store(name, tree.root_hash(), &b"no node stream"[..]).unwrap();
    }
    import.finish(all[0].state().1).unwrap();
    let inode = |version| snapshot_dir(&dir, version).join("bank/kvs").metadata().unwrap().ino();
    assert_eq!(inode(90), inode(all[0].version));
    assert_verifies(&dir, all[0].state().1);
}

#[test]
#[cfg(feature = "backup")]
fn frozen_backup_with_gaps_restores_every_version() {
    let (all, positions) = (Trees::all(), [0, 1, 2, 4, 5, 9, 14, 15]);
    let ((_scratch, vault), dir) = (unpacked("frozen/backup-with-gaps/backup.tar.gz"), scratch());
    let backups = memiavl::BackupStore::open(&format!("file://{}", vault.display())).unwrap();
    assert_eq!(backups.list().unwrap()[0].lost_versions, [(14, 14), (17, 19), (21, 24)]);
    assert_err!(backups.restore(None, &dir, None, manual().at_version(18)), error if error.to_string().contains("without 17 to 19"));
    backups.restore(None, &dir, None, manual().archive(true)).unwrap();
    let found = all_commands_agree(dir.path(), &mut fastrand::Rng::with_seed(1)).unwrap();
    assert_eq!(Vec::from_iter(found), positions.map(|at| all[at].state()));

    // A store that is added later has leaves of version 1, as under the rules of its time.
    let early = scratch();
    backups.restore(None, &early, None, manual().at_version(12)).unwrap();
    let pulled = backups.pull(&early, Default::default(), manual()).unwrap();
    assert_eq!(pulled.app_hash, Db::open(&dir, read_only()).unwrap().app_hash());
}
