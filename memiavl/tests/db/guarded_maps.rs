//! A rollback cuts no segment under an old view. Some file systems let a map keep the lock of its
//! file, which hides a closed descriptor; `make test-overlay` runs this on one that does not.

use memiavl::{Db, Version, View};

use crate::support::*;

/// Each lies in the log, on pages of its own.
fn value(version: Version) -> Vec<u8> {
    version.to_be_bytes().repeat(2500)
}

fn lent_values(view: &View) -> Vec<&[u8]> {
    let store = view.store("a").unwrap();
    store.iter().map(|pair| pair.unwrap().1).collect()
}

#[test]
fn values_that_old_views_have_lent_outlive_a_rollback() {
    // One segment, and more than the process keeps open one by one.
    for segment_bytes in [1 << 30, 15_000] {
        let dir = scratch();
        let _skip = skip_syncs(dir.path());
        let options = manual().stores(["a"]).recent_versions(0).log_segment_bytes(segment_bytes);
        let mut db = Db::open(&dir, options).unwrap();
        for version in 1..=200 as Version {
            commit(&mut db, |block| block.set("a", version.to_be_bytes(), value(version)).unwrap());
        }
        db.finish_history().unwrap();
        let reader = Db::open(&dir, read_only()).unwrap();
        let views = [reader.view_at(198).unwrap(), db.view_at(199).unwrap()];
        let lent = views.each_ref().map(lent_values);
        for target in [195, 101, 3] {
            db.rollback(target).unwrap();
            for (view, values) in views.iter().zip(&lent) {
                assert!((1..=view.version()).map(value).eq(values.iter().copied()));
            }
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn segment_that_an_old_view_maps_stays_open_and_so_does_little_else() {
    let dir = scratch();
    let _skip = skip_syncs(dir.path());
    let mut db = ring::open(&dir, manual().log_segment_bytes(1));
    ring::grow(&mut db, 200);
    db.finish_history().unwrap();
    db.close().unwrap();
    let view = Db::open(&dir, read_only()).unwrap().view_at(199).unwrap();
    let log = dir.path().canonicalize().unwrap().join("wal");
    let open = entries("/proc/self/fd").into_iter().filter_map(|it| it.read_link().ok());
    let open = Vec::from_iter(open.filter(|path| path.starts_with(&log)));
    assert!(maps_of(&log) >= 199 && open.contains(&log) && open.len() <= 65, "{open:?}");
    ring::check(&view, 199);
}
