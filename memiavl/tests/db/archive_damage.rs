//! An archive that has lost files, and its repair.

use std::{fs, path::PathBuf};

use memiavl::{Db, Error, HealthProblem};

use crate::{
    archive::{archive, check_versions, checkpoints, first_version_of, options, packed},
    assert_err,
    support::{ring::grow_with_snapshots as grow, *},
};

#[test]
fn lost_record_stops_every_prune_until_a_repair() {
    let losses: [fn(PathBuf); 2] =
        [|path| fs::remove_file(path).unwrap(), |path| edit(path, |bytes| bytes[9] ^= 1)];
    for lose in losses {
        let dir = scratch();
        archive(&dir, 95).close().unwrap();
        lose(dir.path().join("__archive/record"));
        assert!(!memiavl::verify(&dir, read_only()).unwrap().is_ok());
        let mut db = ring::open(&dir, options().archive(true).keep_recent(0));
        grow(&mut db, 100);
        assert!(
            matches!(&db.health().problems[..], [HealthProblem::PruneFailed { error, .. }] if error.contains("repair"))
        );
        db.close().unwrap();

        let report = memiavl::repair(&dir, options().checkpoint_interval(40)).unwrap();
        assert_eq!((report.rebuilt, report.lost_blocks), (vec!["__archive/record".into()], vec![]));
        let db = archive(&dir, 135);
        check_versions(&db, 1..=135);
        assert_verifies(&dir, db.app_hash());
    }
}

#[test]
fn repair_of_an_old_segment_keeps_the_history_on_both_sides_of_it() {
    for (position, is_deleted) in [(0, true), (0, false), (12, true), (12, false)] {
        let dir = scratch();
        let app_hash = archive(&dir, 175).app_hash();
        let (files, index_of) = (packed(&dir), first_version_of);
        let (lost, sound) = (&files[position], fs::read(&files[position]).unwrap());
        let (first, last) = (index_of(lost), index_of(&files[position + 1]) - 1);
        match is_deleted {
            true => fs::remove_file(lost).unwrap(),
            false => edit(lost, |bytes| bytes[60] ^= 1),
        }
        assert!(!memiavl::verify(&dir, read_only()).unwrap().is_ok());

        let report = memiavl::repair(&dir, options()).unwrap();
        assert_eq!((report.app_hash, &report.lost_blocks[..]), (app_hash, &[(first, last)][..]));
        assert_eq!((report.kept_in.is_some(), report.dropped_snapshots), (!is_deleted, vec![]));
        let verified = memiavl::verify(&dir, read_only()).unwrap();
        assert!(
            verified.is_ok() && verified.warnings.concat().contains("has lost the blocks"),
            "{verified:?}"
        );
        assert!(memiavl::repair_preview(&dir, options()).unwrap().changes_nothing());

        fs::remove_dir_all(dir.path().join("__history")).unwrap();
        let db = archive(&dir, 185);
        let next = checkpoints(&db).into_iter().find(|&it| it >= last).unwrap();
        check_versions(&db, (1..first).chain(next..=185));
        let refusal = db.view_at(next - 1).unwrap_err().to_string();
        assert!(
            refusal.contains(if position == 0 { "not available" } else { "has lost the blocks" }),
            "{refusal}"
        );
        assert!(db.health().is_ok(), "{:?}", db.health());
        db.close().unwrap();

        fs::write(lost, sound).unwrap();
        assert_eq!(memiavl::repair(&dir, options()).unwrap().lost_blocks, []);
        check_versions(&archive(&dir, 185), 1..=185);
        assert_eq!(memiavl::verify(&dir, read_only()).unwrap().warnings, [""; 0]);
    }
}

#[test]
fn log_of_ours_that_ends_below_its_snapshot_is_refused_and_stays() {
    for (is_archive, is_closed) in [(true, false), (true, true), (false, false), (false, true)] {
        let live = scratch();
        let mut db = ring::open(&live, options().archive(is_archive).keep_versions(1000));
        grow(&mut db, 100);
        let (app_hash, _open) = (db.app_hash(), (!is_closed).then_some(db));
        let dir = crash_copy(&live);
        let newest = segments(&dir).into_iter().filter(|it| first_version_of(it) > 80);
        newest.for_each(|segment| fs::remove_file(segment).unwrap());

        let before = files(&dir);
        assert!(!memiavl::verify(&dir, read_only()).unwrap().is_ok());
        for options in [options(), options().rollback_to(100)] {
            assert_err!(Db::open(&dir, options), error if error.to_string().contains("before the snapshot"));
        }
        assert!(files(&dir) == before);

        assert_eq!(memiavl::repair(&dir, options()).unwrap().app_hash, app_hash);
        assert_verifies(&dir, app_hash);
        let mut db = ring::open(&dir, options().keep_versions(1000));
        grow(&mut db, 105);
        check_versions(&db, (1..=70).filter(|_| is_archive).chain(100..=105));
    }
}

#[test]
fn blocks_that_a_repair_has_dropped_are_gone_for_every_reader() {
    let dir = scratch();
    let options = options().archive(true).keep_recent(0);
    let mut db = ring::open(&dir, options.clone());
    ring::chain(&mut db, &[10]);
    ring::grow(&mut db, 60);
    db.snapshot(FULL).and_then(|_| db.prune()).and_then(|_| db.close()).unwrap();
    let lost = packed(&dir).into_iter().find(|it| first_version_of(it) > 15).unwrap();
    let next = first_version_of(&lost);
    fs::remove_dir_all(snapshot_dir(&dir, 60)).and_then(|()| fs::remove_file(lost)).unwrap();

    let report = memiavl::repair(&dir, options.clone()).unwrap();
    assert_eq!((report.version, report.dropped_blocks), (next - 1, 61 - next));
    assert_verifies(&dir, report.app_hash);
    let mut db = ring::open(&dir, options.history_index(false));
    let hashes = Vec::from_iter(
        (next..=60).map(|_| commit(&mut db, |it| it.set("ring", "new", "").unwrap())),
    );
    let changes = db.reader().history("ring", "new", ..).unwrap();
    assert!(changes.map(|change| change.unwrap().version).eq(next..=60));
    let mut blocks = memiavl::BlockReader::open(&dir, Some(next)).unwrap();
    assert!(std::iter::from_fn(|| blocks.next_block().unwrap()?.app_hash).eq(hashes));
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn gap_that_no_repair_has_recorded_stops_every_prune() {
    for lost_version in [125, 155] {
        let dir = scratch();
        let options = options().archive(true).checkpoint_interval(100);
        grow(&mut ring::open(&dir, options.clone().keep_recent(2)), 175);
        let all = [packed(&dir), segments(&dir)].concat();
        let lost = all.iter().rfind(|it| first_version_of(it) <= lost_version).unwrap();
        fs::remove_file(lost).unwrap();

        let mut db = ring::open(&dir, options.clone().keep_recent(0));
        ring::chain(&mut db, &[180]);
        assert_err!(db.prune(), error if error.to_string().contains("it lacks version"));
        db.close().unwrap();
        memiavl::repair(&dir, options.clone()).unwrap();
        let mut db = ring::open(&dir, options.keep_recent(0));
        db.prune().unwrap();
        check_versions(&db, (1..first_version_of(lost)).chain(160..=180));
    }
}

#[test]
fn checkpoints_outlast_a_repair_without_the_archives_disk() {
    let dir = scratch();
    archive(&dir, 175).close().unwrap();
    entries(dir.path().join("__archive")).iter().for_each(|file| fs::remove_file(file).unwrap());
    memiavl::repair(&dir, options()).unwrap();
    let mut db = ring::open(&dir, options());
    db.prune().unwrap();
    check_versions(&db, [10, 40, 80, 120, 160, 175]);
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn damage_within_a_packed_segment_costs_only_the_versions_that_need_its_frame() {
    let dir = scratch();
    let options = options().archive(true).checkpoint_interval(10).keep_recent(0);
    let mut db = Db::open(&dir, options.clone().stores(["s"]).log_segment_bytes(300_000)).unwrap();
    let (mut value, mut rng) = ([0; 10_000], fastrand::Rng::with_seed(1));
    for version in 1..=40 {
        rng.fill(&mut value);
        commit(&mut db, |block| block.set("s", "k", value).unwrap());
        if version % 10 == 0 {
            db.snapshot(FULL).unwrap();
        }
    }
    db.finish_history().and_then(|()| db.close()).unwrap();
    // The fifth frame has parts of the blocks 13 to 17.
    edit(&packed(&dir)[0], |bytes| bytes[140_000] ^= 1);

    assert_eq!(memiavl::repair(&dir, options).unwrap().lost_blocks, [(13, 20)]);
    let versions = laws::all_commands_agree(dir.path(), &mut rng).unwrap();
    assert!(versions.into_keys().eq((1..=12).chain(20..=40)));
}

#[test]
fn short_copy_of_a_segment_never_replaces_its_packed_twin() {
    let (dir, mut rng) = (scratch(), fastrand::Rng::with_seed(1));
    let mut db = archive(&dir, 42);
    let mut growing = segments(&dir).pop().unwrap();
    while fs::metadata(&growing).unwrap().len() > 400 {
        db.commit(ring::block(&db)).unwrap();
        growing = segments(&dir).pop().unwrap();
    }
    let short = fs::read(&growing).unwrap();
    grow(&mut db, 95);
    db.close().unwrap();
    fs::write(&growing, short).unwrap();

    let before = files(dir.path().join("__archive"));
    let mut db = ring::open(&dir, options());
    assert!(db.prune().is_err() && !memiavl::verify(&dir, read_only()).unwrap().is_ok());
    drop(db);
    assert!(files(dir.path().join("__archive")) == before);
    assert_eq!(memiavl::repair(&dir, options()).unwrap().lost_blocks, []);
    assert!(laws::all_commands_agree(dir.path(), &mut rng).unwrap().into_keys().eq(1..=95));
}

#[test]
fn log_of_ours_that_is_gone_altogether_is_refused_until_a_repair() {
    for is_archive in [false, true] {
        let dir = scratch();
        let mut db = ring::open(&dir, manual().archive(is_archive));
        ring::chain(&mut db, &[5, 10]);
        let app_hash = db.app_hash();
        db.close().unwrap();
        fs::remove_dir_all(dir.path().join("wal")).unwrap();
        assert!(!memiavl::verify(&dir, read_only()).unwrap().is_ok());
        assert_err!(Db::open(&dir, manual()), error if error.to_string().contains("is gone"));
        assert_eq!(memiavl::repair(&dir, manual()).unwrap().app_hash, app_hash);
        let versions = laws::all_commands_agree(dir.path(), &mut fastrand::Rng::with_seed(1));
        assert!(versions.unwrap().into_keys().eq([5, 10].into_iter().skip((!is_archive).into())));
    }
}

#[test]
fn missing_first_segment_is_a_problem_during_a_rollback_too() {
    let dir = scratch();
    archive(&dir, 95).close().unwrap();
    let death = memiavl::faults::intercept(dir.path(), |path, _, change| {
        match path.ends_with("current-tmp") {
            true => Err(std::io::Error::other("it is dead")),
            false => change(),
        }
    });
    assert_err!(Db::open(&dir, options().rollback_to(85)), Error::Io { .. });
    drop(death);
    let report = memiavl::verify(&dir, read_only()).unwrap();
    assert_eq!((report.is_ok(), report.version), (true, Some(85)));
    fs::remove_file(&packed(&dir)[0]).unwrap();
    assert!(!memiavl::verify(&dir, read_only()).unwrap().is_ok());
}

#[test]
fn missing_checkpoint_is_a_problem_and_costs_no_version() {
    let dir = scratch();
    let app_hash = archive(&dir, 175).app_hash();
    fs::remove_dir_all(snapshot_dir(&dir, 80)).unwrap();
    let report = memiavl::verify(&dir, read_only()).unwrap();
    assert_eq!(report.problems[0].file, Some(snapshot_dir(&dir, 80)));
    memiavl::repair(&dir, options()).unwrap();
    assert_verifies(&dir, app_hash);
    check_versions(&ring::open(&dir, options()), 1..=175);
}

#[test]
fn archive_outlives_the_loss_of_all_recent_snapshots() {
    let dir = scratch();
    let app_hash = archive(&dir, 175).app_hash();
    [120, 160, 170]
        .iter()
        .for_each(|&version| fs::remove_dir_all(snapshot_dir(&dir, version)).unwrap());
    assert_eq!(memiavl::repair(&dir, options()).unwrap().app_hash, app_hash);
    assert_verifies(&dir, app_hash);
    check_versions(&archive(&dir, 200), 1..=200);
}

#[test]
fn rollback_that_would_meet_damage_is_refused_before_it_begins() {
    let dir = scratch();
    let app_hash = archive(&dir, 175).app_hash();
    let of_checkpoint = packed(&dir).into_iter().rfind(|it| first_version_of(it) <= 80).unwrap();
    edit(of_checkpoint, |bytes| bytes[60] ^= 1);
    assert_err!(Db::open(&dir, options().rollback_to(80)), Error::Corrupt { .. });
    let mut db = ring::open(&dir, options());
    assert_err!(db.rollback(80), Error::Corrupt { .. });
    assert_eq!(db.app_hash(), app_hash);
    grow(&mut db, 180);
}

#[test]
fn rollback_needs_no_frame_after_its_target() {
    let dir = scratch();
    let options = options().archive(true).keep_recent(0).stores(["s"]).log_segment_bytes(200_000);
    let mut db = Db::open(&dir, options).unwrap();
    let hashes = [0; 9].map(|_| commit(&mut db, |block| block.set("s", "k", [7; 40_000]).unwrap()));
    db.snapshot(FULL).unwrap();
    db.prune().unwrap();
    edit(&packed(&dir)[0], |bytes| *bytes.last_mut().unwrap() ^= 1);
    assert_eq!(db.rollback(2).unwrap().app_hash, hashes[1]);
    assert_verifies(&dir, hashes[1]);
}

#[test]
fn loss_in_the_live_log_costs_only_the_versions_up_to_the_next_snapshot_for_good() {
    let dir = scratch();
    let options = options().archive(true).checkpoint_interval(1000);
    grow(&mut ring::open(&dir, options.clone().keep_versions(100)), 175);
    let damaged = segments(&dir).into_iter().rfind(|it| first_version_of(it) <= 158).unwrap();
    let first = first_version_of(&damaged);
    edit(damaged, |bytes| bytes[100] ^= 1);
    assert_eq!(memiavl::repair(&dir, options.clone()).unwrap().lost_blocks, [(first, 160)]);

    fs::remove_dir_all(dir.path().join("__history")).unwrap();
    let mut db = ring::open(&dir, options);
    grow(&mut db, 250);
    assert_eq!(checkpoints(&db), [0, 10, 160]);
    check_versions(&db, (1..first).chain(160..=250));
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn repair_makes_the_empty_first_checkpoint_anew() {
    for loses_record in [false, true] {
        let dir = scratch();
        let app_hash = archive(&dir, 95).app_hash();
        fs::remove_dir_all(snapshot_dir(&dir, 0)).unwrap();
        if loses_record {
            fs::remove_file(dir.path().join("__archive/record")).unwrap();
        }
        assert_eq!(memiavl::repair(&dir, options()).unwrap().lost_blocks, []);
        assert_verifies(&dir, app_hash);
        check_versions(&archive(&dir, 135), 1..=135);
    }
}

#[test]
fn index_is_built_on_both_sides_of_a_loss() {
    let dir = scratch();
    archive(&dir, 175).close().unwrap();
    let lost = packed(&dir).into_iter().rfind(|it| first_version_of(it) <= 60).unwrap();
    let first = first_version_of(&lost);
    fs::remove_file(lost).unwrap();
    memiavl::repair(&dir, options()).unwrap();
    fs::remove_dir_all(dir.path().join("__history")).unwrap();
    let info = archive(&dir, 175).history_info().unwrap();
    assert_eq!(
        (info.unindexed_blocks, info.archive.unwrap().lost_versions),
        (0, vec![(first, 79)])
    );
}

#[test]
fn one_repair_is_enough_for_a_segment_of_another_chain() {
    let (dir, other) = (scratch(), scratch());
    let build = |dir, salt: u8| {
        let mut db =
            Db::open(dir, options().archive(true).checkpoint_interval(20).stores(["s"])).unwrap();
        for version in 1..=90u8 {
            commit(&mut db, |block| block.set("s", [version % 7], [version, salt]).unwrap());
            if version % 10 == 0 {
                db.snapshot(FULL).unwrap();
            }
        }
        db.finish_history().unwrap();
        db.app_hash()
    };
    let [app_hash, _] = [build(&dir, 0), build(&other, 1)];
    let position = packed(&dir).iter().rposition(|it| first_version_of(it) <= 30).unwrap();
    fs::copy(&packed(&other)[position], &packed(&dir)[position]).unwrap();
    assert!(!memiavl::verify(&dir, read_only()).unwrap().is_ok());

    assert_eq!(memiavl::repair(&dir, options()).unwrap().app_hash, app_hash);
    assert_verifies(&dir, app_hash);
    assert!(memiavl::repair_preview(&dir, options()).unwrap().changes_nothing());
}

#[test]
fn empty_first_checkpoint_is_made_anew_also_beside_a_later_loss() {
    let dir = scratch();
    let app_hash = archive(&dir, 175).app_hash();
    let lost = packed(&dir).into_iter().rfind(|it| first_version_of(it) <= 60).unwrap();
    let first = first_version_of(&lost);
    fs::remove_file(lost).unwrap();
    fs::remove_dir_all(snapshot_dir(&dir, 0)).unwrap();
    memiavl::repair(&dir, options()).unwrap();
    assert_verifies(&dir, app_hash);
    check_versions(&archive(&dir, 175), (1..first).chain(80..=175));
}

#[test]
fn one_repair_is_enough_for_a_missing_base_whose_store_can_be_rebuilt() {
    for is_archive in [false, true] {
        let dir = scratch();
        let mut db = Db::open(
            &dir,
            manual().archive(is_archive).stores(["empty", "s"]).incremental_trees(["empty"]),
        )
        .unwrap();
        for value in ["1", "2", "3"] {
            commit(&mut db, |block| block.set("s", "key", value).unwrap());
            db.snapshot(None).unwrap();
        }
        let app_hash = db.app_hash();
        db.close().unwrap();
        fs::remove_dir_all(snapshot_dir(&dir, 1)).unwrap();
        memiavl::repair(&dir, manual()).unwrap();
        assert!(snapshot_dir(&dir, 1).join("empty").exists());
        assert_verifies(&dir, app_hash);
        assert!(Db::open(&dir, manual()).unwrap().health().is_ok());
    }
}
