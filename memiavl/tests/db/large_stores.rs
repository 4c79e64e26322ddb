//! Stores that are large enough for several threads to write, restore, export and import them.

use std::{
    io,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
};

use memiavl::{
    Db, Error, Options,
    faults::{Operation, intercept},
    state_sync::{Exporter, Source, import},
};

use crate::{assert_err, support::*};

/// 30 MB in a full snapshot, a delta and memory, with a few values far larger than the rest.
fn large_db(dir: &Path, threads: bool) -> Db {
    let mut db = Db::open(dir, manual().stores(["a"]).threads(threads)).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for (keys, snapshot) in [(80_000, FULL), (500, INCREMENTAL), (5000, None)] {
        commit(&mut db, |block| {
            for key in 0..keys {
                let mut value =
                    vec![0; if key % 30_000 == 7 { 1_500_000 } else { rng.usize(..300) }];
                rng.fill(&mut value);
                block.set("a", rng.u32(..500_000).to_be_bytes(), value).unwrap();
            }
        });
        if snapshot.is_some() {
            db.snapshot(snapshot).unwrap();
        }
    }
    db
}

#[test]
fn every_way_to_a_full_store_gives_the_same_files_with_threads_and_without() {
    let (mut stores, mut streams) = (Vec::new(), Vec::new());
    for threads in [false, true] {
        let (dir, caller) = (scratch(), thread::current().id());
        let _watch = intercept(dir.path(), move |_, _, change| {
            assert!(threads || thread::current().id() == caller);
            change()
        });
        let [source, restored, imported] = ["a", "b", "c"].map(|name| dir.path().join(name));
        let mut db = large_db(&source, threads);
        let (options, hash) = (Options::default().threads(threads), db.app_hash());
        let (stream, _) = Exporter::new(db.view(), Vec::new()).finish().unwrap();
        import(Source::from_stream(&stream[..], 3), &imported, Some(hash), options.clone())
            .unwrap();
        memiavl::restore(&source, &restored, Some(hash), options).unwrap();
        db.snapshot(FULL).unwrap();
        assert_verifies(snapshot_dir(&source, 3), hash);
        stores.extend([source, restored, imported].map(|db| files(snapshot_dir(db, 3).join("a"))));
        streams.push(stream);
    }
    assert!(stores.iter().all(|store| *store == stores[0]) && streams[0] == streams[1]);
}

#[test]
fn write_or_sync_that_fails_once_on_another_thread_fails_the_snapshot() {
    let dir = scratch();
    let mut db = large_db(dir.path(), true);
    for fails_a_sync in [false, true] {
        let (caller, has_failed) = (thread::current().id(), AtomicBool::new(false));
        let _fault = intercept(&staging(&dir, 3), move |_, operation, change| {
            let is_due = thread::current().id() != caller
                && matches!(operation, Operation::Sync) == fails_a_sync;
            match is_due && !has_failed.swap(true, SeqCst) {
                true => Err(io::Error::other("broken")),
                false => change(),
            }
        });
        assert_err!(db.snapshot(FULL), error if error.to_string().contains("broken"));
        assert!(!staging(&dir, 3).exists() && !snapshot_dir(&dir, 3).exists());
    }
}

#[test]
fn damage_deep_in_a_large_store_is_neither_restored_nor_exported() {
    let (dir, target) = (scratch(), scratch());
    large_db(dir.path(), true).snapshot(FULL).unwrap();
    let store = snapshot_dir(&dir, 3).join("a");
    // A value, the hash of a leaf, and the hash of a branch.
    for (file, at) in
        [("kvs", None), ("leaves", Some(48 * 50_000 + 20)), ("nodes", Some(48 * 50_000 + 20))]
    {
        let flip = |bytes: &mut Vec<u8>| {
            let at = at.unwrap_or(bytes.len() / 2);
            bytes[at] ^= 1;
        };
        edit(store.join(file), flip);
        assert_err!(memiavl::restore(&dir, &target, None, manual()), Error::Corrupt { .. });
        let view = Db::open(&dir, read_only()).unwrap().view();
        assert_err!(Exporter::new(view, io::sink()).finish(), Error::Corrupt { .. });
        edit(store.join(file), flip);
    }
}
