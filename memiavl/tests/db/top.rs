//! The file `top` of a large full store.

use std::{fs, path::Path};

use memiavl::{Db, Hash, Options};

use crate::support::*;

const FROM_KEYS: u32 = (1 << 16) + 1;

fn store_of(dir: &Path, keys: u32) -> Hash {
    let mut db = Db::open(dir, manual().stores(["s"])).unwrap();
    // In this order the tree is not the regular one of a genesis.
    let keys = (0..keys).map(|key| key.wrapping_mul(2_654_435_761).to_be_bytes());
    let app_hash = commit(&mut db, |block| keys.for_each(|key| block.set("s", key, "").unwrap()));
    db.snapshot(FULL).unwrap();
    app_hash
}

#[test]
fn store_has_a_top_from_65536_branches_on() {
    for (keys, len) in [(FROM_KEYS - 1, None), (FROM_KEYS, Some(64)), (FROM_KEYS + 1, Some(65))] {
        let dir = scratch();
        assert_verifies(&dir, store_of(dir.path(), keys));
        let top = fs::metadata(snapshot_dir(&dir, 1).join("s/top"));
        assert_eq!(top.ok().map(|top| top.len() / 4096), len);
    }
}

#[test]
fn any_damage_is_found_by_verify_and_mended_by_repair() {
    let whole = scratch();
    let app_hash = store_of(whole.path(), FROM_KEYS);
    let expected = files(snapshot_dir(&whole, 1));
    let damages: [fn(&mut Vec<u8>); 8] = [
        |top| top[4096 + 200] ^= 1,
        |top| top[4096 + 40] ^= 1,
        |top| *top.last_mut().unwrap() ^= 1,
        |top| top.truncate(top.len() - 4096),
        |top| top.push(0),
        |top| top.clear(),
        |top| top[..8192].rotate_left(4096),
        // A wrong hash under a right checksum.
        |top| {
            top[255] ^= 1;
            let crc = crc32fast::hash(&top[4..4096]);
            top[..4].copy_from_slice(&crc.to_le_bytes());
        },
    ];
    for (number, damage) in damages.into_iter().enumerate() {
        let dir = crash_copy(&whole);
        edit(snapshot_dir(&dir, 1).join("s/top"), damage);
        let problems = memiavl::verify(&dir, Options::default()).unwrap().problems;
        assert!(format!("{problems:?}").contains("top"), "{number}: {problems:?}");
        memiavl::repair(&dir, Options::default()).unwrap();
        assert!(files(snapshot_dir(&dir, 1)) == expected, "{number}");
        assert_verifies(&dir, app_hash);
    }
}

#[test]
fn top_of_another_tree_is_not_used_and_one_of_a_later_format_is_refused() {
    let dirs = [scratch(), scratch()];
    let app_hash = store_of(dirs[0].path(), FROM_KEYS + 1);
    store_of(dirs[1].path(), FROM_KEYS + 2);
    let [own, other] = dirs.each_ref().map(|dir| snapshot_dir(dir, 1).join("s/top"));
    edit(&own, |top| *top = fs::read(other).unwrap());
    let reader = Db::open(&dirs[0], read_only()).unwrap();
    assert_eq!(maps_of(&own), 0);
    drop((reader, Db::open(&dirs[0], manual()).unwrap()));
    assert_verifies(&dirs[0], app_hash);

    edit(&own, |top| {
        let page = top.rchunks_mut(4096).next().unwrap();
        page[8] = 2;
        let crc = crc32fast::hash(&page[4..]);
        page[..4].copy_from_slice(&crc.to_le_bytes());
    });
    crate::assert_err!(Db::open(&dirs[0], manual()), memiavl::Error::NewerFormat { .. });
}
