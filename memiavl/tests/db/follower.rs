//! A read-only handle beside a writer. The command-line tests do this across processes.

use memiavl::{Db, Error};

use crate::{assert_err, support::*};

#[test]
fn follower_survives_appending_switching_and_pruning() {
    let dir = scratch();
    let mut writer = ring::open(&dir, manual().keep_recent(0).log_segment_bytes(300));
    let mut follower = Db::open(&dir, read_only()).unwrap();
    let mut rng = fastrand::Rng::with_seed(4);
    for version in 1..=400 {
        ring::grow(&mut writer, version);
        if version < 200 && rng.u8(..10) == 0 {
            writer.snapshot(if rng.bool() { FULL } else { INCREMENTAL }).unwrap();
        }
        if version > 200 || rng.u8(..6) == 0 {
            assert_eq!(follower.catch_up().unwrap(), version);
            ring::check(&follower.view(), version);
        }
    }
    writer.snapshot(FULL).unwrap();
    follower.catch_up().unwrap();
    assert_eq!(follower.health().memory_bytes, 0, "it moves onto the new snapshot");
}

#[test]
fn follower_takes_the_new_branch_after_a_rollback() {
    let dir = scratch();
    let mut writer = ring::open(&dir, manual());
    ring::grow(&mut writer, 10);
    let mut follower = Db::open(&dir, read_only()).unwrap();
    writer.rollback(5).unwrap();
    let hashes: Vec<_> = (0..7)
        .map(|_| commit(&mut writer, |block| block.set("ring", "other", "branch").unwrap()))
        .collect();

    ring::check(&follower.view(), 10);
    assert_err!(follower.view_at(7), Error::RolledBack);
    assert_eq!((follower.catch_up().unwrap(), follower.app_hash()), (12, hashes[6]));
    assert_eq!(follower.view_at(7).unwrap().app_hash(), hashes[1]);
}

#[test]
fn follower_waits_for_a_half_written_entry() {
    let dir = scratch();
    let mut writer = ring::open(&dir, manual());
    ring::grow(&mut writer, 3);
    let live = crash_copy(&dir);
    let whole = std::fs::read(&segments(&live)[0]).unwrap();
    edit(&segments(&live)[0], |log| log.truncate(log.len() - 9));
    let mut follower = Db::open(&live, read_only()).unwrap();
    assert_eq!(follower.catch_up().unwrap(), 2);
    std::fs::write(&segments(&live)[0], whole).unwrap();
    assert_eq!(follower.catch_up().unwrap(), 3);
}
