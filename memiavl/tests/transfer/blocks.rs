//! Blocks read back from the log.

use memiavl::{
    BlockReader, Db, Error, LoggedBlock, Upgrade, Version,
    faults::{Operation, intercept},
};

use crate::{
    assert_err,
    support::{history::History, *},
};

fn read_all(reader: &mut BlockReader) -> Vec<LoggedBlock> {
    std::iter::from_fn(|| reader.next_block().unwrap()).collect()
}

fn versions(reader: &mut BlockReader) -> Vec<Version> {
    read_all(reader).iter().map(|block| block.version).collect()
}

/// Commits the blocks to a new database, which must come to Go's hashes.
fn replay(blocks: &[LoggedBlock], history: &History) {
    let dir = scratch();
    let mut db = Db::open(&dir, history.options()).unwrap();
    for block in blocks {
        commit(&mut db, |fork| {
            block.upgrades.iter().for_each(|upgrade| match upgrade {
                Upgrade::Add { name } => fork.add_store(name).unwrap(),
                Upgrade::Rename { from, to } => fork.rename_store(from, to).unwrap(),
                Upgrade::Delete { name } => fork.delete_store(name).unwrap(),
                other => panic!("{other:?}"),
            });
            for (store, changes) in block.changes() {
                changes.for_each(|(key, value)| match value {
                    Some(value) => fork.set(store, key, value).unwrap(),
                    None => fork.remove(store, key).unwrap(),
                });
            }
        });
        history.at(block.version).check(&db.view());
    }
    assert_eq!(db.version(), history.last().version);
}

#[test]
fn logged_blocks_carry_their_app_hashes_and_replay_to_them() {
    for history in history::ALL.map(History::named) {
        let dir = scratch();
        let mut db = Db::open(&dir, history.options().log_segment_bytes(2000)).unwrap();
        history.grow(&mut db, Version::MAX);
        let blocks = read_all(&mut BlockReader::open(&dir, None).unwrap());
        assert!(
            blocks.iter().all(|block| block.app_hash == Some(history.at(block.version).app_hash))
        );
        replay(&blocks, &history);
    }
}

#[test]
fn gos_blocks_have_no_app_hash() {
    let (_dir, db) = go_directory("cronos-chain");
    let mut reader = BlockReader::open(db, Some(51)).unwrap();
    let blocks = read_all(&mut reader).into_iter().map(|block| (block.version, block.app_hash));
    assert!(blocks.eq((51..=80).map(|version| (version, None))));
}

#[test]
fn reader_follows_a_writer_from_before_its_first_block() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().initial_version(100).log_segment_bytes(300));
    let mut readers = [None, Some(105)].map(|from| BlockReader::open(&dir, from).unwrap());
    assert_eq!(readers.each_mut().map(versions), [[0; 0]; 2]);
    ring::grow(&mut db, 102);
    assert_eq!(readers.each_mut().map(versions), [vec![100, 101, 102], vec![]]);
    ring::grow(&mut db, 130);
    assert_eq!(readers.each_mut().map(versions), [103, 105].map(|from| Vec::from_iter(from..=130)));
}

#[test]
fn reader_never_skips_a_pruned_block_or_crosses_a_rollback() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().keep_recent(0).log_segment_bytes(1));
    ring::grow(&mut db, 3);
    let mut slow = BlockReader::open(&dir, None).unwrap();
    assert_eq!(versions(&mut slow), [1, 2, 3]);
    ring::chain(&mut db, &[20]);
    ring::grow(&mut db, 25);
    assert_err!(slow.next_block(), Error::BlocksUnavailable { requested: 4, .. });
    assert_err!(BlockReader::open(&dir, Some(1)), Error::BlocksUnavailable { .. });

    let mut current = BlockReader::open(&dir, Some(24)).unwrap();
    assert_eq!(versions(&mut current), [24, 25]);
    db.rollback(22).unwrap();
    ring::grow(&mut db, 30);
    assert_err!(current.next_block(), Error::RolledBack);
}

#[test]
fn reader_that_opens_during_a_rollback_gives_none_of_the_abandoned_blocks() {
    for (segment_bytes, from) in [(1 << 20, 1), (1 << 20, 8), (1, 1), (1, 8)] {
        let (dir, options) = (scratch(), manual().log_segment_bytes(segment_bytes));
        let mut db = ring::open(&dir, options.clone());
        ring::grow(&mut db, 9);
        let died = intercept(&dir.path().join("wal"), |_, operation, change| match operation {
            Operation::Truncate(_) | Operation::Remove => Err(std::io::Error::other("died")),
            _ => change(),
        });
        db.rollback(5).unwrap_err();
        drop((db, died));
        let mut reader = BlockReader::open(&dir, Some(from)).unwrap();
        assert_eq!(versions(&mut reader), Vec::from_iter(from..=5));

        let mut db = ring::open(&dir, options);
        let mut hashes = Vec::from_iter((6..=12).map(|_| db.commit(db.fork()).unwrap().app_hash));
        let read = read_all(&mut reader).into_iter().flat_map(|block| block.app_hash);
        assert_eq!(Vec::from_iter(read), hashes.split_off(from.saturating_sub(6) as usize));
    }
}
