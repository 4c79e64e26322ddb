//! What is read from the disk when no file is in the page cache, and how often a thread waits for it.
//! The build directory must be on a file system that reads pages from a device.
#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, clippy::panic)]

mod support;

use std::{fs, path::Path};

use memiavl::{Db, Options, state_sync::Exporter};
use support::*;
use tempfile::TempDir;

const KEYS: u32 = 400_000;
const PAGE: u64 = 4096;

#[derive(Debug, Clone, Copy)]
struct Cost {
    pages: u64,
    /// The page faults that waited for the disk.
    waits: u64,
}

impl Cost {
    fn now() -> Self {
        let io = fs::read_to_string("/proc/thread-self/io").unwrap();
        let bytes = io.lines().find_map(|line| line.strip_prefix("read_bytes: ")).unwrap();
        let stat = fs::read_to_string("/proc/thread-self/stat").unwrap();
        let waits = stat.rsplit_once(") ").unwrap().1.split(' ').nth(9).unwrap();
        Self { pages: bytes.parse::<u64>().unwrap() / PAGE, waits: waits.parse().unwrap() }
    }

    fn of(work: impl FnOnce()) -> Self {
        let before = Self::now();
        work();
        let after = Self::now();
        Self { pages: after.pages - before.pages, waits: after.waits - before.waits }
    }

    /// Nearly all pages were asked for before they were needed.
    #[track_caller]
    fn assert_batched(self) -> Self {
        assert!(self.pages > 200 && self.waits < self.pages / 10, "{self:?}");
        self
    }
}

fn drop_from_cache(path: &Path) {
    if path.is_dir() {
        return entries(path).iter().for_each(|path| drop_from_cache(path));
    }
    let file = fs::File::open(path).unwrap();
    file.sync_all().unwrap();
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
}

fn pages_in(path: &Path) -> u64 {
    match path.is_dir() {
        true => entries(path).iter().map(|path| pages_in(path)).sum(),
        false => path.metadata().unwrap().len().div_ceil(PAGE),
    }
}

fn key(number: u32) -> [u8; 8] {
    (u64::from(number) << 20).to_be_bytes()
}

fn scattered(count: u32, salt: u32) -> Vec<[u8; 8]> {
    let mut rng = fastrand::Rng::with_seed(salt.into());
    (0..count).map(|_| key(rng.u32(..KEYS))).collect()
}

fn change(db: &mut Db, count: u32) -> memiavl::Hash {
    let keys = scattered(count, db.version());
    commit(db, |block| {
        for (nth, mut key) in keys.into_iter().enumerate() {
            key[7] = u8::from(nth % 5 == 1);
            if nth % 5 == 0 { block.remove("s", key) } else { block.set("s", key, [7; 50]) }
                .unwrap();
        }
    })
}

/// All work is done on the calling thread, where it is counted.
fn options() -> Options {
    manual().threads(false).stores(["s"])
}

/// With a full snapshot at version 1, and `deltas` more.
fn database(deltas: u32) -> TempDir {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mut db = Db::open(&dir, options().memory_budget(1 << 20)).unwrap();
    let mut genesis = db.genesis().unwrap();
    (0..KEYS).for_each(|number| genesis.set("s", key(number), [1; 100]).unwrap());
    genesis.commit(1, |_| true).unwrap();
    for _ in 0..deltas {
        change(&mut db, 60_000);
        db.snapshot(INCREMENTAL).unwrap();
    }
    dir
}

fn open_cold(dir: &TempDir) -> Db {
    drop_from_cache(dir.path());
    Db::open(dir, options()).unwrap()
}

#[test]
fn get_reads_a_few_pages_and_after_a_prefetch_none() {
    for deltas in [0, 2] {
        let (dir, keys) = (database(deltas), scattered(300, 99));
        let get_all = |db: &Db| {
            let view = db.view();
            let store = view.store("s").unwrap();
            keys.iter().for_each(|key| {
                _ = std::hint::black_box(store.get(key).unwrap().map(<[u8]>::to_vec))
            });
        };
        let db = open_cold(&dir);
        let alone = Cost::of(|| get_all(&db));
        assert!((300..300 * u64::from(4 + 2 * deltas)).contains(&alone.pages), "{alone:?}");
        drop(db);

        let db = open_cold(&dir);
        let together = Cost::of(|| db.view().store("s").unwrap().prefetch(&keys)).assert_batched();
        assert!(together.pages <= alone.pages * 11 / 10, "{together:?} {alone:?}");
        let rest = Cost::of(|| get_all(&db));
        assert!(rest.waits < 10, "{rest:?}");
    }
}

#[test]
fn blocks_of_any_size_ask_for_their_pages_together() {
    check_blocks(options().history_index(false), 8);
}

/// It also reads the first key of each changed page, and all of a page that it records whole.
#[test]
fn history_index_asks_for_its_pages_together_too() {
    check_blocks(options(), 10);
}

fn check_blocks(options: Options, pages_per_change: u32) {
    let dir = database(1);
    for (changes, blocks) in [(30, 20), (255, 4), (256, 2), (5000, 1)] {
        let warm = crash_copy(&dir);
        drop_from_cache(dir.path());
        let [mut db, mut warm] = [&dir, &warm].map(|dir| Db::open(dir, options.clone()).unwrap());
        // A small block shows by its waiting that the tree is cold.
        if changes < 256 {
            assert_eq!(change(&mut db, 30), change(&mut warm, 30));
        }
        let cost = Cost::of(|| (0..blocks).for_each(|_| _ = change(&mut db, changes)));
        // Each round may wait once, and a small block has few pages in a round.
        assert!(cost.pages > 200 && cost.waits < cost.pages / 4, "{changes}: {cost:?}");
        assert!(cost.pages < u64::from(pages_per_change * changes * blocks), "{cost:?}");
        (0..blocks).for_each(|_| _ = change(&mut warm, changes));
        assert_eq!(db.app_hash(), warm.app_hash());
        db.rollback(2).unwrap();
    }
}

#[test]
fn old_proof_asks_for_neighbouring_blocks_of_a_run_together() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let stores = Vec::from_iter((0..40).map(|number| format!("s{number}")));
    let mut db = Db::open(&dir, options().stores(&stores)).unwrap();
    // The roots since version 192 fill many blocks, and so do the records of each store's page.
    for version in 1..=256 {
        let keys = if version == 1 { 0..32 } else { version % 2 * 8..version % 2 * 8 + 8 };
        let changes = stores.iter().flat_map(|store| keys.clone().map(move |it| (store, key(it))));
        commit(&mut db, |block| changes.for_each(|it| block.set(it.0, it.1, [1; 40]).unwrap()));
    }
    db.finish_history().and_then(|()| db.close()).unwrap();
    let db = Db::open(&dir, read_only().threads(false).defer_replay(true)).unwrap();
    drop_from_cache(dir.path());
    let cost = Cost::of(|| _ = db.view_at(255).unwrap().prove("s7", key(31)).unwrap());
    assert!(cost.pages > 40 && cost.waits < cost.pages / 4, "{cost:?}");
}

#[test]
fn top_saves_pages() {
    let dir = database(0);
    let pages = || {
        drop_from_cache(dir.path());
        let view = Db::open(&dir, read_only().threads(false)).unwrap().view();
        let mut block = view.fork();
        scattered(300, 1).iter().for_each(|key| block.set("s", key, "").unwrap());
        Cost::of(|| _ = block.app_hash().unwrap()).pages
    };
    let with_top = pages();
    fs::remove_file(dir.path().join("current/s/top")).unwrap();
    assert!(with_top < pages() * 3 / 4);
}

#[test]
fn long_scan_reads_ahead_either_way_and_a_short_one_reads_little() {
    for deltas in [0, 2] {
        let dir = database(deltas);
        for is_backward in [false, true] {
            let scan = |count| {
                let view = open_cold(&dir).view();
                let range = view.store("s").unwrap().iter();
                Cost::of(|| match is_backward {
                    true => range.rev().take(count).for_each(|pair| _ = pair.unwrap()),
                    false => range.take(count).for_each(|pair| _ = pair.unwrap()),
                })
            };
            scan(100_000).assert_batched();
            assert!(scan(20).pages < 60 && scan(200).pages < 400);
        }
    }
}

#[test]
fn long_value_is_asked_for_at_once() {
    let dir = database(0);
    let mut db = Db::open(&dir, options()).unwrap();
    commit(&mut db, |block| block.set("s", "long", vec![1; 4 << 20]).unwrap());
    db.snapshot(INCREMENTAL).unwrap();
    commit(&mut db, |_| {});
    drop(db);
    for kind in [INCREMENTAL, FULL] {
        Db::open(&dir, options()).unwrap().snapshot(kind).unwrap();
        let view = open_cold(&dir).view();
        Cost::of(|| _ = view.store("s").unwrap().get("long").unwrap().unwrap().to_vec())
            .assert_batched();
    }
}

#[test]
fn all_work_on_a_whole_state_reads_ahead() {
    let dir = database(2);
    let (copy, options) = (scratch(), Options::default().threads(false));
    drop_from_cache(dir.path());
    Cost::of(|| assert!(memiavl::verify(&dir, options.clone()).unwrap().is_ok())).assert_batched();
    drop_from_cache(dir.path());
    Cost::of(|| drop(memiavl::restore(&dir, &copy, None, options.clone()).unwrap()))
        .assert_batched();
    let view = open_cold(&dir).view();
    Cost::of(|| drop(Exporter::new(view, std::io::sink()).finish().unwrap())).assert_batched();
    let view = open_cold(&dir).view();
    Cost::of(|| view.store("s").unwrap().export().for_each(|node| _ = node.unwrap()))
        .assert_batched();
    drop(view);
    drop_from_cache(dir.path());
    Cost::of(|| drop(Db::open(&dir, read_only().warm_up(true)).unwrap())).assert_batched();

    let store = snapshot_dir(&dir, 1).join("s");
    ["index", "checksums", "top"]
        .iter()
        .for_each(|name| fs::remove_file(store.join(name)).unwrap());
    Cost::of(|| drop(open_cold(&dir))).assert_batched();
    assert!(store.join("top").exists());
}

#[test]
fn full_snapshot_does_not_read_a_delta_that_is_all_garbage() {
    let dir = database(0);
    let mut db = Db::open(&dir, options()).unwrap();
    for round in 0..4 {
        commit(&mut db, |block| {
            (0..2000).for_each(|at| block.set("s", key(at), [round; 10_000]).unwrap())
        });
        db.snapshot(INCREMENTAL).unwrap();
    }
    commit(&mut db, |_| {});
    drop(db);
    let live = pages_in(&snapshot_dir(&dir, 1)) + pages_in(&snapshot_dir(&dir, 5));
    let mut db = open_cold(&dir);
    let cost = Cost::of(|| _ = db.snapshot(FULL).unwrap()).assert_batched();
    assert!(cost.pages < live * 21 / 20, "{cost:?} for {live}");
}

/// Whether the store's `kvs` is mapped with the advice that hides its use from the kernel.
fn has_random_advice(dir: &TempDir) -> bool {
    let path = fs::canonicalize(dir.path().join("current/s/kvs")).unwrap();
    let maps = fs::read_to_string("/proc/self/smaps").unwrap();
    let (_, map) = maps.split_once(path.to_str().unwrap()).unwrap();
    map.lines().find(|line| line.starts_with("VmFlags:")).unwrap().contains(" rr")
}

#[test]
fn file_has_the_advice_for_random_reads_only_while_the_cache_lacks_pages_of_it() {
    let dir = database(0);
    let load = || drop(fs::read(dir.path().join("current/s/kvs")).unwrap());
    load();
    let view = Db::open(&dir, options()).unwrap().view();
    assert!(!has_random_advice(&dir));
    let has_it_after_gets = || {
        (0..100).for_each(|_| _ = view.store("s").unwrap().get(key(7)).unwrap());
        has_random_advice(&dir)
    };
    drop_from_cache(dir.path());
    wait_until(has_it_after_gets);
    load();
    wait_until(|| !has_it_after_gets());
}

/// Nothing but its mark brings in the end of a value that the caller does not look at.
#[test]
fn get_marks_the_pages_of_its_pair_in_a_file_with_that_advice() {
    let dir = database(0);
    let mut db = Db::open(&dir, options()).unwrap();
    let keys = scattered(100, 1);
    commit(&mut db, |block| keys.iter().for_each(|key| block.set("s", key, [1; 12_000]).unwrap()));
    drop(db);
    for kind in [INCREMENTAL, FULL] {
        Db::open(&dir, options()).unwrap().snapshot(kind).unwrap();
        let view = open_cold(&dir).view();
        let store = view.store("s").unwrap();
        // Reading from the disk earns the marks.
        scattered(300, 2).iter().for_each(|key| _ = store.get(key).unwrap());
        let values = Vec::from_iter(keys.iter().map(|key| store.get(key).unwrap().unwrap()));
        let rest = Cost::of(|| _ = std::hint::black_box(values.concat()));
        assert!(rest.waits < 10, "{rest:?}");
    }
}
