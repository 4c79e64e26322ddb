use std::fs;

use memiavl::{Db, Error};

use crate::{assert_err, support::*};

#[test]
fn every_retained_version_can_be_read_in_any_order() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().log_segment_bytes(500).history_cache(2));
    ring::chain(&mut db, &[20, 40, 60]);
    ring::grow(&mut db, 200);
    let mut shuffled = Vec::from_iter(1..=200);
    fastrand::Rng::with_seed(3).shuffle(&mut shuffled);
    let reader = Db::open(&dir, read_only()).unwrap();
    for version in (1..=200).chain(shuffled) {
        ring::check(&db.view_at(version).unwrap(), version);
        assert_eq!(
            reader.view_at(version).unwrap().app_hash(),
            db.view_at(version).unwrap().app_hash()
        );
    }
    ring::check(&Db::open(&dir, read_only().at_version(33)).unwrap().view(), 33);
}

#[test]
fn recent_versions_come_from_memory() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().recent_versions(3));
    ring::grow(&mut db, 10);
    fs::remove_dir_all(dir.path().join("wal")).unwrap();
    (7..=10).for_each(|version| ring::check(&db.view_at(version).unwrap(), version));
    assert!(db.view_at(6).is_err());
}

#[test]
fn unavailable_version_states_the_range() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual().keep_recent(1).log_segment_bytes(1));
    ring::chain(&mut db, &[10, 20]);
    db.view_at(11).unwrap();
    ring::chain(&mut db, &[30]);
    ring::grow(&mut db, 35);
    for version in [0, 11, 19, 36] {
        for refused in [
            db.view_at(version).map(drop),
            Db::open(&dir, read_only().at_version(version)).map(drop),
        ] {
            assert_err!(refused, error @ Error::VersionUnavailable { .. } if error.to_string().ends_with("the database has 20 to 35"));
        }
    }
}

#[test]
fn progress_callback_may_read_another_old_version() {
    use std::sync::{Arc, Mutex};
    let dir = scratch();
    let (reader, read) = <(Arc<Mutex<Option<memiavl::Reader>>>, Arc<Mutex<Vec<_>>>)>::default();
    let seen = (reader.clone(), read.clone());
    let options =
        manual().history_index(false).recent_versions(0).history_cache(0).on_progress(move |_| {
            let reader = seen.0.lock().unwrap().clone();
            seen.1
                .lock()
                .unwrap()
                .extend(reader.map(|reader| reader.view_at(2).unwrap().version()));
        });
    let mut db = ring::open(&dir, options);
    ring::grow(&mut db, 10);
    *reader.lock().unwrap() = Some(db.reader());
    let loading = std::thread::spawn(move || db.view_at(3));
    wait_until(|| loading.is_finished());
    ring::check(&loading.join().unwrap().unwrap(), 3);
    assert_eq!(*read.lock().unwrap(), [2, 2, 2]);
    // The reader holds the callback, which holds the reader.
    *reader.lock().unwrap() = None;
}
