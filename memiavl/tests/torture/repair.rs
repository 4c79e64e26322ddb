//! What `verify` and `repair` make of particular kinds of damage.

use std::{fs, path::Path, sync::Mutex};

use memiavl::{Db, Error, RepairReport, Stage, Version};

use crate::{
    assert_err,
    chains::{self, Truth},
    judge::{self, plain},
    support::{self, edit, files, segments, snapshot_dir},
    unsynced_scratch,
    wrecks::flip,
};

/// Repairs a database after `damage`, and checks that it goes on from `version`.
fn repaired(
    make: fn(&Path) -> Truth,
    version: Version,
    damage: impl FnOnce(&Path),
) -> RepairReport {
    let (dir, _skip) = unsynced_scratch();
    let truth = make(dir.path());
    damage(dir.path());
    let report = memiavl::repair(&dir, plain()).unwrap();
    assert_eq!((report.version, report.app_hash), (version, truth[&version]), "{report:?}");
    judge::goes_on(dir.path(), (version, truth[&version])).unwrap();
    report
}

/// The offset of the entry that has this many before it.
fn offset_of(log: &[u8], entries: usize) -> usize {
    let mut rest = log;
    for _ in 0..entries {
        let len = prost::decode_length_delimiter(&mut rest).unwrap();
        rest = &rest[len..];
    }
    log.len() - rest.len()
}

#[test]
fn sound_database_is_left_as_it_is() {
    for make in [chains::two_chains, chains::young, chains::crashed, chains::go] {
        let (dir, _skip) = unsynced_scratch();
        make(dir.path());
        fs::write(dir.path().join("LOCK"), "").unwrap();
        let before = files(&dir);
        let report = memiavl::repair(&dir, plain()).unwrap();
        assert!(report.changes_nothing() && report.problems.is_empty(), "{report:?}");
        assert_eq!(files(&dir), before);
    }
}

#[test]
fn derivable_files_come_back_byte_for_byte() {
    let (dir, _skip) = unsynced_scratch();
    chains::one_chain(dir.path());
    let before = files(&dir);
    let lost = [
        (105, "__metadata"),
        (105, "bank/index"),
        (105, "bank/metadata"),
        (105, "idle/checksums"),
        (110, "bank/checksums"),
        (115, "incremental_metadata"),
    ];
    lost.iter().for_each(|(version, name)| {
        fs::remove_file(snapshot_dir(&dir, *version).join(name)).unwrap()
    });
    fs::remove_file(dir.path().join("current")).unwrap();
    assert_eq!(memiavl::repair(&dir, plain()).unwrap().kept_in, None);
    assert_eq!(files(&dir), before);
}

#[test]
fn damaged_entry_costs_the_blocks_from_it_on_and_says_so() {
    let report = repaired(chains::one_chain, 117, |db| {
        edit(&segments(db)[0], |log| {
            let inside = offset_of(log, 17) + 70;
            log[inside] ^= 1;
        });
        assert_err!(Db::open(db, plain()), error if error.to_string().contains("memiavl repair"));
    });
    assert_eq!((report.dropped_blocks, report.dropped_log_through), (3, None));
    assert!(report.problems[0].message.contains("version 118"), "{report:?}");
}

#[test]
fn emptied_segment_is_kept_with_those_after_it() {
    let (dir, _skip) = unsynced_scratch();
    chains::crashed(dir.path());
    let log = segments(&dir);
    let dropped = &log[log.len() - 2..];
    edit(&dropped[0], Vec::clear);
    let before = files(&dir);
    assert!(memiavl::repair(&dir, plain()).unwrap().dropped_blocks > 0);
    for path in dropped.iter().map(|path| path.strip_prefix(&dir).unwrap()) {
        assert!(judge::is_kept(dir.path(), path, &before[path]), "{path:?}");
    }
}

#[test]
fn lost_sector_below_the_snapshot_costs_only_history() {
    let report = repaired(chains::one_chain, 120, |db| {
        edit(&segments(db)[0], |log| {
            let sector = offset_of(log, 11) - 9..offset_of(log, 13) + 9;
            log[sector].fill(0);
        });
    });
    assert_eq!((report.dropped_blocks, report.dropped_log_through), (0, Some(115)));
}

#[test]
fn damage_below_the_snapshot_never_hides_the_blocks_above_it() {
    let (sound, _skip) = unsynced_scratch();
    chains::one_chain(sound.path());
    let log = fs::read(&segments(&sound)[0]).unwrap();
    for entry in 1..15 {
        for (before, after) in [(9, 1), (9, 9), (0, 2), (0, 3), (1, 200)] {
            let (mut damaged, start) = (log.clone(), offset_of(&log, entry));
            damaged[start - before..start + after].fill(0);
            fs::write(&segments(&sound)[0], damaged).unwrap();
            let opened = Db::open(&sound, plain().read_only(true)).map(|db| db.version());
            assert!(matches!(opened, Ok(120) | Err(Error::Corrupt { .. })), "{entry}: {opened:?}");
        }
    }
}

#[test]
fn junk_between_two_segments_at_a_snapshot_costs_nothing() {
    let report = repaired(chains::two_chains, 130, |db| {
        let log = segments(db);
        let after_snapshot =
            log.iter().position(|path| path.ends_with(format!("{:020}", 26))).unwrap();
        edit(&log[after_snapshot - 1], |bytes| bytes.extend(b"junk"));
    });
    assert_eq!((report.dropped_log_through, report.kept_in.is_some()), (None, true));
}

#[test]
fn zeros_in_the_log_are_no_version_to_stop_at() {
    let (dir, _skip) = unsynced_scratch();
    chains::one_chain(dir.path());
    edit(&segments(&dir)[0], |log| {
        let length = offset_of(log, 16);
        log[length] = 0;
    });
    assert_err!(Db::open(&dir, plain().read_only(true).at_version(117)), Error::Corrupt { .. });
    assert_err!(Db::open(&dir, plain().rollback_to(117)), Error::Corrupt { .. });
    assert_eq!(Db::open(&dir, plain().rollback_to(116)).unwrap().version(), 116);
}

#[test]
fn snapshot_of_another_branch_is_dropped() {
    let report = repaired(chains::two_chains, 130, |db| {
        let (other, _skip) = unsynced_scratch();
        support::copy_dir(db, &other);
        let mut branch = Db::open(&other, chains::options().rollback_to(124)).unwrap();
        branch.commit(chains::block(&branch, 1)).unwrap();
        branch.snapshot(support::INCREMENTAL).unwrap();
        fs::remove_dir_all(snapshot_dir(db, 125)).unwrap();
        support::copy_dir(snapshot_dir(&other, 125), snapshot_dir(db, 125));
    });
    assert_eq!(report.dropped_snapshots, [125]);
}

#[test]
fn link_that_leads_nowhere_is_kept_like_any_file() {
    let report = repaired(chains::two_chains, 130, |db| {
        fs::create_dir(snapshot_dir(db, 120).join("stray")).unwrap();
        std::os::unix::fs::symlink("nowhere", snapshot_dir(db, 120).join("stray/link")).unwrap();
    });
    assert!(report.kept_in.is_some());
}

#[test]
fn lost_rules_are_found_again_from_the_log() {
    let report = repaired(chains::young, 112, |db| flip(db.join("__control")));
    assert_eq!(report.rebuilt, [Path::new("__control")]);
}

#[test]
fn base_that_every_version_needs_is_replayed_from_a_whole_log() {
    let report =
        repaired(chains::one_chain, 120, |db| flip(snapshot_dir(db, 105).join("idle/kvs")));
    assert_eq!((report.dropped_blocks, report.dropped_snapshots), (0, vec![105, 110, 115]));
}

#[test]
fn versions_on_a_damaged_base_are_kept_where_the_log_has_every_block() {
    let report = repaired(chains::one_chain, 120, |db| {
        // The old root, which no later version reaches.
        edit(snapshot_dir(db, 105).join("bank/nodes"), |bytes| *bytes.last_mut().unwrap() ^= 1);
    });
    assert_eq!(report.rebuilt.last(), Some(&snapshot_dir("", 0).join("__metadata")));
}

#[test]
fn damage_that_every_version_reaches_is_beyond_repair_and_verify_names_its_key() {
    let (dir, _skip) = unsynced_scratch();
    // Its log no longer begins with the first block, from which repair could replay everything.
    chains::two_chains(dir.path());
    let view = Db::open(&dir, plain().read_only(true)).unwrap().view();
    let key = view.store("idle").unwrap().get_by_index(0).unwrap().unwrap().0.to_vec();
    let kvs = snapshot_dir(&dir, 105).join("idle/kvs");
    for copy in [&kvs, &snapshot_dir(&dir, 120).join("idle/kvs")] {
        edit(copy, |bytes| bytes[4 + key.len() + 4] ^= 1);
    }

    let problems = memiavl::verify(&dir, plain()).unwrap().problems;
    assert!(problems.iter().any(|problem| problem.file.as_ref() == Some(&kvs)), "{problems:?}");
    assert_eq!((problems[0].store.as_deref(), &problems[0].key), (Some("idle"), &Some(key)));
    let before = files(&dir);
    assert_err!(memiavl::repair(&dir, plain()), error if error.to_string().contains("restore from a backup"));
    assert_eq!(files(&dir), before);
}

#[test]
fn store_missing_from_gos_metadata_is_not_a_smaller_state() {
    let (dir, _skip) = unsynced_scratch();
    chains::go(dir.path());
    // The tag of the first store becomes that of a field which protobuf skips.
    edit(snapshot_dir(&dir, 8).join("__metadata"), |bytes| {
        let tag = bytes.iter().position(|&byte| byte == 2 << 3 | 2).unwrap();
        bytes[tag] = 6 << 3 | 2;
    });
    let opened = memiavl::MergedSnapshot::open(snapshot_dir(&dir, 8));
    assert_err!(opened, error if error.to_string().contains("does not list"));
}

#[test]
fn running_writer_is_not_repaired_under_its_feet() {
    let (dir, _skip) = unsynced_scratch();
    chains::one_chain(dir.path());
    let _running = Db::open(&dir, plain()).unwrap();
    assert_err!(memiavl::repair(&dir, plain()), Error::Locked { .. });
    assert!(memiavl::repair_preview(&dir, plain()).unwrap().changes_nothing());
}

#[test]
fn preview_takes_a_block_that_is_committed_meanwhile_for_no_damage() {
    let (dir, _skip) = unsynced_scratch();
    chains::one_chain(dir.path());
    let mut running = Db::open(&dir, plain()).unwrap();
    let before = running.commit(running.fork()).unwrap().version;
    let running = Mutex::new(running);
    // The first such report that is complete comes when the files of the log have been measured.
    let options = plain().on_progress(move |progress| {
        let mut db = running.lock().unwrap();
        let is_measured = progress.stage == Stage::Replaying && progress.done == progress.total;
        if is_measured && db.version() == before {
            let block = db.fork();
            db.commit(block).unwrap();
        }
    });
    let report = memiavl::repair_preview(&dir, options).unwrap();
    assert!(report.changes_nothing() && report.version == before + 1, "{report:?}");
}
