//! Databases that were packed with tar, by friends and by strangers.

use std::{
    fs,
    io::{self, Read},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use memiavl::{
    Archive, Db, Error, Hash, IavlRules, Options, RestoreReport, Result,
    faults::{Operation, intercept},
};
use tar::{Builder, EntryType, Header};

use crate::{
    assert_err,
    compression::{METHODS, zstd},
    mutation::{fuzz, mutated},
    streams::{assert_refused, chain, gunzip},
    support::{history::History, *},
};

const SNAPSHOT: &str = "snapshot-00000000000000000050";
const SEGMENT: &str = "00000000000000000001";

/// An archive without its end, so that pieces can be joined.
fn packed(dir: impl AsRef<Path>, name: &str, follows_links: bool) -> Vec<u8> {
    let mut archive = Builder::new(Vec::new());
    archive.follow_symlinks(follows_links);
    archive.append_dir_all(name, dir).unwrap();
    archive.get_ref().clone()
}

fn header(kind: EntryType, name: &str, len: usize) -> Header {
    let mut header = Header::new_gnu();
    header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
    header.set_entry_type(kind);
    header.set_size(len as u64);
    header.set_cksum();
    header
}

/// With any name, also one that the tar crate would not write.
fn entry(kind: EntryType, name: &str, content: &[u8]) -> Vec<u8> {
    let padding = vec![0; content.len().wrapping_neg() % 512];
    [&header(kind, name, content.len()).as_bytes()[..], content, &padding].concat()
}

fn file(name: &str) -> Vec<u8> {
    entry(EntryType::Regular, name, b"other")
}

fn link(kind: EntryType, name: &str, target: impl AsRef<Path>) -> Vec<u8> {
    let mut header = header(kind, name, 0);
    header.set_link_name_literal(target.as_ref().to_str().unwrap()).unwrap();
    header.set_cksum();
    header.as_bytes().to_vec()
}

fn whole(pieces: &[&[u8]]) -> Vec<u8> {
    [&pieces.concat()[..], &[0; 1024]].concat()
}

fn cronos_as(name: &str) -> Vec<u8> {
    packed(&go_directory("cronos-chain").1, name, false)
}

fn chain_hash() -> Hash {
    History::named("chain").last().app_hash
}

/// Checks that it leaves only a database that verifies, or on failure nothing.
fn restore_with(archive: impl Read, options: Options) -> Result<RestoreReport> {
    let parent = scratch();
    let _guard = intercept(parent.path(), |path, operation, change| match operation {
        Operation::Sync | Operation::SyncDir => Ok(()),
        _ if path.to_str().unwrap().contains("..") => panic!("{path:?}"),
        _ => change(),
    });
    let target = parent.path().join("data/new");
    let report = (Archive::from_reader(archive).restore(&target, None, options))
        .inspect_err(|error| assert!(entries(&parent).is_empty(), "{error}"))?;
    assert_verifies(&target, report.app_hash);
    assert!(entries(&target).iter().all(|path| !path.to_str().unwrap().ends_with("-tmp")));
    Ok(report)
}

fn restore(pieces: &[&[u8]]) -> Result<Hash> {
    restore_with(&whole(pieces)[..], Options::default()).map(|report| report.app_hash)
}

#[test]
fn our_database_is_restored_however_it_was_packed() {
    let (dir, db, history) = chain(80);
    db.close().unwrap();
    for name in [".", "state.db", "./data/memiavl.db", &format!("{}db", "long/".repeat(40))] {
        for follows_links in [false, true] {
            assert_eq!(restore(&[&packed(&dir, name, follows_links)]).unwrap(), chain_hash());
        }
    }
    let archive = whole(&[&packed(&dir, "db", false)]);
    for compress in METHODS {
        let restored = restore_with(&compress(&archive)[..], Options::default().at_version(70));
        assert_eq!(restored.unwrap().app_hash, history.at(70).app_hash);
    }
}

#[test]
fn archive_that_goes_on_after_its_end_is_refused() {
    let (db, more) = (cronos_as("db"), file("db/wal/00000000000000000099"));
    for gap in [512, 1024, 1 << 20] {
        let archive = whole(&[&db, &vec![0; gap], &more]);
        for archive in [zstd(&archive), archive] {
            let refusal = restore_with(&archive[..], Options::default()).unwrap_err();
            assert!(refusal.to_string().contains("goes on after its end"), "{refusal}");
        }
    }
    // The first block of zeros is the end itself.
    let padded = |len: usize| [&db[..], &vec![0; 512 + len]].concat();
    restore_with(&padded(16 << 20)[..], Options::default()).unwrap();
    assert_err!(restore_with(&padded((16 << 20) + 1)[..], Options::default()), Error::Limit { .. });
    restore_with(&[&padded(512)[..], b"\r\n"].concat()[..], Options::default()).unwrap();
}

#[test]
fn gos_directories_are_restored_with_their_rules() {
    for (name, rules) in [("cronos-chain", IavlRules::V1), ("sei-upgrades", IavlRules::V0)] {
        let (target, (_dir, original)) = (scratch(), go_directory(name));
        let archive = Archive::open(testdata(&format!("directories/{name}.tar.gz"))).unwrap();
        let report = archive.restore(&target, None, Options::default()).unwrap();
        let (original, copy) = (Db::open(original, read_only()), Db::open(&target, read_only()));
        assert_eq!(report.app_hash, original.unwrap().app_hash());
        assert!(report.unverified_from.is_some());
        assert_eq!(copy.unwrap().iavl_rules(), rules);
    }
}

#[test]
fn one_snapshot_is_restored_under_each_name_that_it_can_have() {
    let (_dir, db) = go_directory("cronos-chain");
    for name in [SNAPSHOT, "current", &format!("{SNAPSHOT}-new")] {
        let restored = restore(&[&packed(db.join(SNAPSHOT), name, false)]);
        assert_eq!(restored.unwrap(), History::named("chain").at(50).app_hash);
    }
}

#[test]
fn only_the_database_of_a_data_directory_is_written() {
    let others = [
        "data/application.db/000001.ldb",
        "data/cs.wal/wal",
        "data/snapshots/80/3/0",
        &format!("data/state_store/changelog/{SEGMENT}"),
        &format!("data/state_commit/flatkv/{SNAPSHOT}/metadata/CURRENT"),
        &format!("data/state_commit/memiavl/{SNAPSHOT}/bank/._kvs"),
    ];
    let others = others.map(file).concat();
    let (database, old_copy) = (cronos_as("data/state_commit/memiavl"), cronos_as("data/old"));
    let (dir, (_go, original)) = (scratch(), go_directory("cronos-chain"));
    let created = Arc::new(AtomicUsize::new(0));
    let counter = created.clone();
    let _hook = intercept(dir.path(), move |_, operation, change| {
        counter.fetch_add(matches!(operation, Operation::Create).into(), Ordering::Relaxed);
        change()
    });
    let archive = whole(&[&others, &database, &old_copy]);
    let unpacked = Archive::from_reader(&archive[..]).unpack(&dir, Options::default()).unwrap();

    let mut expected = files(original);
    expected.remove(Path::new("LOCK"));
    assert!(files(&unpacked.path) == expected);
    let is_file = |name: &&std::path::PathBuf| !name.starts_with("current");
    // The other one is the mark of unfinished work.
    assert_eq!(created.load(Ordering::Relaxed), expected.keys().filter(is_file).count() + 1);
    assert_eq!(unpacked.packed_as.as_deref(), Some("data/state_commit/memiavl"));
    assert!(unpacked.warnings[0].contains("FlatKV"));
    drop(unpacked);
    assert!(entries(&dir).is_empty());
}

#[test]
fn hard_links_and_repeated_entries_give_the_files_that_tar_would() {
    let (_dir, db) = go_directory("cronos-chain");
    let (kvs, first) = (format!("db/{SNAPSHOT}/bank/kvs"), format!("db/{SNAPSHOT}-tmp/bank/kvs"));
    let content = fs::read(db.join(SNAPSHOT).join("bank/kvs")).unwrap();
    let rest = [
        file(&kvs),
        entry(EntryType::Regular, &first, &content),
        link(EntryType::Link, &kvs, format!("./{first}")),
        link(EntryType::Link, &kvs, &kvs),
        file(&first),
    ];
    assert_eq!(restore(&[&cronos_as("db"), &rest.concat()]).unwrap(), chain_hash());
}

#[test]
fn no_name_or_link_leads_outside() {
    let (outside, database) = (scratch(), cronos_as("db"));
    let secret = outside.path().join("secret");
    fs::write(&secret, "mine").unwrap();
    let (bank, log) = (format!("db/{SNAPSHOT}/bank"), format!("db/wal/{SEGMENT}"));
    for (hostile, refusal) in [
        (file("../secret"), "leads outside"),
        (file(&format!("db/{SNAPSHOT}/../kvs")), "leads outside"),
        (link(EntryType::Symlink, "db/wal", &outside), "only a link"),
        (link(EntryType::Symlink, &bank, &outside), "only a link"),
        (link(EntryType::Symlink, &log, &secret), "only a link"),
        (link(EntryType::Link, &log, &secret), "no earlier file"),
        (link(EntryType::Link, &log, "db/../../wal/__control"), "no earlier file"),
        (entry(EntryType::Fifo, &log, b""), "not a regular file"),
        (entry(EntryType::XHeader, "x", b"22 GNU.sparse.major=1\n"), "sparse"),
    ] {
        assert_refused(restore(&[&hostile, &file(&log), &database]), refusal);
    }
    for harmless in [
        file(secret.to_str().unwrap()),
        file(&format!("{}/__control", outside.path().display())),
        link(EntryType::Symlink, "db", &outside),
        [link(EntryType::Symlink, "db/current", &outside), file("db/current/__extras")].concat(),
    ] {
        assert_eq!(restore(&[&harmless, &database]).unwrap(), chain_hash());
    }
    assert_eq!(entries(&outside), std::slice::from_ref(&secret));
    assert_eq!(fs::read(secret).unwrap(), b"mine");
}

#[test]
fn archive_that_is_cut_anywhere_loses_no_block_in_silence() {
    let archive = gunzip(&fs::read(testdata("directories/sei-upgrades.tar.gz")).unwrap());
    let end = archive.iter().rposition(|&byte| byte != 0).unwrap();
    for len in (512..end).step_by(512).chain([end]) {
        let restored = restore_with(&archive[..len], Options::default());
        assert_err!(restored, Error::DamagedArchive { .. });
    }
}

#[test]
fn damage_is_named_by_its_place_in_the_archive() {
    let rotten = file(&format!("data/memiavl.db/{SNAPSHOT}/__metadata"));
    let (_dir, db) = go_directory("cronos-chain");
    let snapshot = packed(db.join(SNAPSHOT), &format!("data/memiavl.db/{SNAPSHOT}"), false);
    let saying = format!("the archive is damaged: data/memiavl.db/{SNAPSHOT}");
    assert_refused(restore(&[&snapshot, &rotten]), &saying);
}

#[test]
fn archive_without_one_database_says_what_it_holds() {
    let (stock, chunk) = (file("data/application.db/CURRENT"), file("data/snapshots/80/3/0"));
    let two = [cronos_as("data/memiavl.db"), cronos_as("data/committer.db")].concat();
    for (archive, saying) in [
        (stock.clone(), "`<app>d snapshots export`"),
        ([stock, chunk.clone()].concat(), r#"its state-sync snapshot in "data/snapshots/80/3""#),
        (chunk, "unpack it and name the directory"),
        (file("data/state_commit/flatkv/working/LOCK"), "FlatKV"),
        (file("genesis.json"), r#"such as "genesis.json""#),
        (two, r#"several databases, ["data/committer.db", "data/memiavl.db"]"#),
        (b"<html>404".to_vec(), r#"starts with "<html>404"#),
    ] {
        assert_err!(restore(&[&archive]), Error::UnusableArchive { detail, .. } if detail.contains(saying));
    }
}

#[test]
fn failure_of_any_change_leaves_the_target_as_it_was() {
    let archive = fs::read(testdata("directories/sei-upgrades.tar.gz")).unwrap();
    let (target, left) = (scratch(), Arc::new(AtomicUsize::new(0)));
    let countdown = left.clone();
    let _hook = intercept(target.path(), move |_, operation, change| match operation {
        _ if countdown.fetch_sub(1, Ordering::Relaxed) == 0 => Err(io::Error::other("injected")),
        Operation::Sync | Operation::SyncDir => Ok(()),
        _ => change(),
    });
    let failures = (0..).take_while(|&at| {
        left.store(at, Ordering::Relaxed);
        let restored = Archive::from_reader(&archive[..]).restore(&target, None, manual());
        restored.inspect_err(|error| assert!(entries(&target).is_empty(), "{error}")).is_err()
    });
    assert!(failures.count() > 100);
}

#[test]
fn wrong_app_hash_or_used_target_is_refused() {
    let (target, archive) = (scratch(), whole(&[&cronos_as("db")]));
    let restore = |hash| Archive::from_reader(&archive[..]).restore(&target, Some(hash), manual());
    assert_err!(restore(Hash::EMPTY), Error::AppHashMismatch { .. });
    assert!(entries(&target).is_empty());
    // What a killed restore leaves is no obstacle.
    fs::create_dir_all(target.path().join("__unpacked-tmp/000")).unwrap();
    assert_eq!(restore(chain_hash()).unwrap().unverified_from, None);
    assert_err!(restore(chain_hash()), Error::NotEmpty { .. });
    assert_err!(
        Archive::from_reader(&archive[..]).unpack(&target, manual()),
        Error::NotEmpty { .. }
    );
    assert_verifies(&target, chain_hash());
}

#[test]
fn ratio_covers_skipped_files_and_hard_links() {
    let (database, zeros) = (cronos_as("db"), vec![0; 1 << 20]);
    let with = |rest: &[u8], ratio| {
        let archive = [zstd(&database), rest.to_vec(), zstd(&[0; 1024])].concat();
        restore_with(&archive[..], Options::default().max_decompression_ratio(ratio))
    };
    let skipped = zstd(&entry(EntryType::Regular, "blockstore.db/1.ldb", &zeros)).repeat(129);
    let name = |store| format!("db/{SNAPSHOT}-tmp/{store}/kvs");
    let links = (1..129).flat_map(|store| link(EntryType::Link, &name(store), name(0)));
    let linked = zstd(&[entry(EntryType::Regular, &name(0), &zeros), links.collect()].concat());
    for bomb in [skipped, linked] {
        assert_err!(with(&bomb, 200), Error::Limit { max: 200, .. });
        assert_eq!(with(&bomb, 0).unwrap().app_hash, chain_hash());
    }
}

#[test]
fn longest_name_and_header_are_read_and_longer_ones_refused() {
    let database = cronos_as("db");
    let named = |len| {
        let name = entry(EntryType::GNULongName, "././@LongLink", &vec![b'n'; len]);
        restore(&[&name, &file("n"), &database])
    };
    assert_eq!(named(4096).unwrap(), chain_hash());
    assert_err!(named(4097), Error::Limit { actual: 4097, max: 4096, .. });

    let noted = |len: usize| {
        // The note's own header and the file's take the rest.
        let len = len - 1024;
        let note = format!("{len} comment={}\n", "c".repeat(len - 17));
        restore(&[&database, &entry(EntryType::XHeader, "x", note.as_bytes()), &file("n")])
    };
    assert_eq!(noted(1 << 20).unwrap(), chain_hash());
    assert_refused(noted((1 << 20) + 1), "longer than the limit of 1048576 bytes");
}

#[test]
fn most_lookalikes_of_a_database_are_passed_over_and_no_more() {
    let with = |count| {
        let logs = (1..count).flat_map(|number| file(&format!("{number}/wal/{SEGMENT}")));
        restore(&[&Vec::from_iter(logs), &cronos_as("db")])
    };
    assert_eq!(with(100).unwrap(), chain_hash());
    assert_err!(with(101), Error::Limit { actual: 101, max: 100, .. });
}

#[test]
fn fuzz_packed_database() {
    let archive = gunzip(&fs::read(testdata("directories/sei-upgrades.tar.gz")).unwrap());
    let right = restore_with(&archive[..], Options::default()).unwrap().app_hash;
    fuzz(200, |random| {
        let (target, damaged) = (scratch(), mutated(&archive, random));
        let restored = Archive::from_reader(&damaged[..]).restore(&target, Some(right), manual());
        match restored {
            Ok(_) => assert_verifies(&target, right),
            Err(_) => assert!(entries(&target).is_empty()),
        }
        restored.is_ok()
    });
}
