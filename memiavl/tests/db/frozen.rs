//! What a release has stored opens, whole, in every later one.

use memiavl::{Db, MergedSnapshot, Options};

use crate::support::{history::History, *};

const RELEASES: [&str; 1] = ["0.1.0"];

#[test]
fn frozen_database_gives_every_version_and_goes_on() {
    let history = History::named("chain");
    for release in RELEASES {
        let (_scratch, dir) = unpacked(&format!("frozen/{release}/database.tar.gz"));
        let report = memiavl::verify(&dir, read_only()).unwrap();
        assert!(report.is_ok() && report.warnings.is_empty(), "{report:?}");
        assert_eq!((report.version, report.unverified_from), (Some(70), None));

        let mut db = Db::open(&dir, Options::default().inherit_settings(true)).unwrap();
        assert_eq!(snapshot_versions(&db), [40, 50, 60]);
        assert_eq!(db.snapshot_manager().trimmed_bases().unwrap()[0].version, 30);
        assert_eq!(db.snapshot_manager().config().keep_recent, 2);
        assert!(db.health().is_ok());
        (40..=70).for_each(|version| history.at(version).check(&db.view_at(version).unwrap()));
        for version in [40, 50, 60] {
            let snapshot = MergedSnapshot::open(snapshot_dir(&dir, version)).unwrap();
            history.at(version).check(&snapshot.view());
        }

        history.grow(&mut db, 80);
        db.snapshot(INCREMENTAL).unwrap();
        db.close().unwrap();
        assert_verifies(&dir, history.last().app_hash);
    }
}

#[test]
#[cfg(feature = "backup")]
fn frozen_backup_restores_every_version() {
    let history = History::named("chain");
    for release in RELEASES {
        let (_scratch, dir) = unpacked(&format!("frozen/{release}/backup.tar.gz"));
        let backups = memiavl::BackupStore::open(&format!("file://{}", dir.display())).unwrap();
        for version in 40..=70 {
            let (target, expected) = (scratch(), history.at(version).app_hash);
            let options = Options::default().at_version(version);
            assert_eq!(backups.restore(None, &target, None, options).unwrap().app_hash, expected);
        }
    }
}

#[test]
#[cfg(feature = "backup")]
fn frozen_backups_are_pulled_from() {
    let history = History::named("chain");
    for (name, from, to) in [("0.1.0", 40, 70), ("block-times", 5, 50), ("mirror", 40, 80)] {
        let ((_scratch, dir), copy) =
            (unpacked(&format!("frozen/{name}/backup.tar.gz")), scratch());
        let backups = memiavl::BackupStore::open(&format!("file://{}", dir.display())).unwrap();
        backups.restore(None, &copy, None, Options::default().at_version(from)).unwrap();
        backups.pull(&copy, Default::default(), Options::default()).unwrap();
        let db = Db::open(&copy, read_only()).unwrap();
        (from..=to).for_each(|version| history.at(version).check(&db.view_at(version).unwrap()));
        assert_eq!(db.version(), to);
    }
}

#[test]
fn frozen_tops_are_used_and_the_unfinished_snapshot_goes_on() {
    use std::os::unix::fs::MetadataExt;

    const APP_HASH: &str = "d093805eb9df6060530c67e6a33c164f20bc9d60a897116017249c28a092f5c1";
    let (_scratch, dir) = unpacked("frozen/top-and-checkpoint/database.tar.gz");
    assert_verifies(&dir, APP_HASH.parse().unwrap());
    let begun = std::fs::File::open(staging(&dir, 10).join("b/kvs")).unwrap();

    let mut db = Db::open(&dir, Options::default().keep_recent(9)).unwrap();
    // Building the history index maps the snapshot a second time.
    db.finish_history().unwrap();
    assert_eq!(maps_of(snapshot_dir(&dir, 2).join("a/top")), 1);
    commit(&mut db, |_| {});
    assert_eq!(db.finish_snapshot().unwrap().unwrap().version, 10);
    let finished = snapshot_dir(&dir, 10).join("b/kvs").metadata().unwrap();
    assert_eq!(finished.ino(), begun.metadata().unwrap().ino());
    assert_verifies(&dir, APP_HASH.parse().unwrap());
}

#[test]
fn frozen_archive_gives_every_version_by_its_index_and_goes_on() {
    let history = History::named("chain");
    let (_scratch, dir) = unpacked("frozen/history-and-archive/database.tar.gz");
    let report = memiavl::verify(&dir, read_only()).unwrap();
    assert!(report.is_ok() && report.warnings.is_empty(), "{report:?}");

    let (options, replays) = crate::old_reads::counting_replays(read_only().defer_replay(true));
    let reader = Db::open(&dir, options).unwrap();
    assert_eq!(reader.history_info().unwrap().archive.unwrap().checkpoints, [0, 5, 20, 40, 60]);
    for version in 1..=70 {
        let view = reader.view_at(version).unwrap();
        history.at(version).check(&view);
        assert_eq!(view.fork().app_hash().unwrap(), view.app_hash());
        view.stores().for_each(|store| assert_eq!(contents(*store).len() as u64, store.len()));
    }
    assert_eq!(replays.load(std::sync::atomic::Ordering::SeqCst), 0);

    let mut db = Db::open(&dir, Options::default().keep_recent(0)).unwrap();
    history.grow(&mut db, 80);
    db.snapshot(FULL).unwrap();
    assert_eq!(db.earliest_version().unwrap(), 1);
    db.close().unwrap();
    assert_verifies(&dir, history.last().app_hash);
}

#[test]
fn frozen_times_are_given_by_the_archive_and_by_its_backup() {
    use std::time::{Duration, UNIX_EPOCH};

    let history = History::named("chain");
    let check = |dir: &std::path::Path| {
        let report = memiavl::verify(dir, read_only()).unwrap();
        // A backup has no search indexes.
        let is_quiet = report.warnings.iter().all(|it| it.contains("/index is missing"));
        assert!(report.is_ok() && is_quiet, "{report:?}");
        let db = Db::open(dir, read_only()).unwrap();
        for version in 5..=50 {
            let view = db.view_at(version).unwrap();
            history.at(version).check(&view);
            let time = UNIX_EPOCH + Duration::new(version.into(), version) - Duration::from_secs(8);
            assert_eq!(view.time().unwrap(), (version % 7 != 0).then_some(time));
        }
    };
    check(&unpacked("frozen/block-times/database.tar.gz").1);
    #[cfg(feature = "backup")]
    {
        let ((_scratch, dir), target) = (unpacked("frozen/block-times/backup.tar.gz"), scratch());
        let backups = memiavl::BackupStore::open(&format!("file://{}", dir.display())).unwrap();
        backups.restore(None, &target, None, Options::default().archive(true)).unwrap();
        check(target.path());
    }
}
