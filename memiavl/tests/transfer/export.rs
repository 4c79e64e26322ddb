//! Writing state-sync snapshots.

use std::{io, thread};

use memiavl::{
    Db, Error, JobStatus,
    state_sync::{Exporter, Source},
};
use snapshot_format::state_sync::{CHUNK_LEN, Item, MAX_ITEM_LEN};

use crate::{
    assert_err,
    streams::*,
    support::{history::History, *},
};

#[test]
fn stream_has_the_sdks_items() {
    let mut theirs = decode(&untar(&gunzip(&vector()))[1].1);
    theirs.retain(|item| matches!(item, Item::Store(_) | Item::Node(_)));
    assert!(decode(&export(chain(80).1.view())) == theirs);
}

#[test]
fn every_history_can_be_joined_halfway() {
    for history in history::ALL.map(History::named) {
        let (dir, half) = (scratch(), history.0[history.0.len() / 2].version);
        let mut db = Db::open(&dir, history.options()).unwrap();
        history.grow(&mut db, half);
        let mut joined = import(Source::from_stream(&export(db.view())[..], half)).unwrap();
        history.at(half).check(&joined.db.view());
        history.grow(&mut joined.db, u32::MAX);
    }
}

#[test]
fn large_state_is_cut_into_the_sdks_chunks() {
    let (dir, mut random) = (scratch(), fastrand::Rng::with_seed(1));
    let mut db = Db::open(&dir, manual().stores(["code", "small"])).unwrap();
    commit(&mut db, |block| {
        for (store, keys, len) in [("code", 7, 3_000_000), ("small", 20_000, 8)] {
            for _ in 0..keys {
                let mut value = vec![0; len];
                random.fill(&mut value);
                block.set(store, &value[..8], &value).unwrap();
            }
        }
    });
    let (stream, metadata) = Exporter::new(db.view(), Vec::new()).finish().unwrap();
    assert_eq!((metadata.chunk_hashes.len(), metadata.bytes), (3, stream.len() as u64));
    let mut archive = Vec::new();
    metadata.write_archive(&stream[..], &mut archive).unwrap();
    assert!(untar(&gunzip(&archive)) == chunked(&stream, 1, CHUNK_LEN));
    assert_eq!(import(Source::from_archive(&archive[..])).unwrap().db.app_hash(), db.app_hash());
    assert_refused(metadata.write_archive(&stream[1..], io::sink()), "not the one");
}

#[test]
fn step_does_as_much_as_its_budget() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a"])).unwrap();
    commit(&mut db, |block| {
        (0..1000u32).for_each(|key| block.set("a", key.to_be_bytes(), [7; 100]).unwrap())
    });
    let (mut exporter, mut keys) = (Exporter::new(db.view(), Vec::new()), 0);
    while !exporter.step(1000).unwrap() {
        let done = exporter.progress().done;
        assert!((5..=10).contains(&(done - keys)), "from {keys} to {done}");
        keys = done;
    }
    assert_eq!((exporter.progress().done, exporter.progress().total), (1000, 1000));
    assert!(exporter.finish().unwrap().0 == export(db.view()));
}

#[test]
fn exports_of_several_versions_run_beside_commits_snapshots_and_pruning() {
    let (dir, history) = (scratch(), History::named("chain"));
    let mut db = Db::open(&dir, history.options().keep_recent(0)).unwrap();
    let (mut exporters, mut job, mut snapshots) = (Vec::new(), None, 0);
    for version in 1..=80 {
        history.grow(&mut db, version);
        let running = job.get_or_insert_with(|| db.start_snapshot(FULL).unwrap());
        if let JobStatus::Finished(_) = running.step(10_000).unwrap() {
            (job, snapshots) = (None, snapshots + 1);
        }
        if version % 16 == 0 {
            exporters.push(Exporter::new(db.view(), Vec::new()));
        }
        exporters.iter_mut().for_each(|exporter| assert!(!exporter.step(100).unwrap()));
    }
    assert!(snapshots > 5 && db.earliest_version().unwrap() > 48, "{snapshots}");
    thread::scope(|scope| {
        for exporter in exporters {
            scope.spawn(|| {
                let (stream, metadata) = exporter.finish().unwrap();
                let imported = import(Source::from_stream(&stream[..], metadata.version)).unwrap();
                history.at(metadata.version).check(&imported.db.view());
            });
        }
        db.finish_snapshot().unwrap();
        commit(&mut db, |block| block.delete_store("bank").unwrap());
        db.snapshot(FULL).unwrap();
    });
}

#[test]
fn failed_export_does_not_go_on() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["code"])).unwrap();
    assert_refused(Exporter::new(db.view(), io::sink()).finish(), "before the first commit");
    commit(&mut db, |block| block.set("code", "small", "1").unwrap());
    assert_err!(Exporter::new(db.view(), &mut [0; 8][..]).finish(), Error::StreamOutput { .. });

    commit(&mut db, |block| block.set("code", "huge", vec![0; MAX_ITEM_LEN]).unwrap());
    let mut exporter = Exporter::new(db.view(), io::sink());
    assert_refused(exporter.step(u64::MAX), r#"store "code", the size of a state-sync item"#);
    assert_err!(exporter.finish(), Error::Poisoned { .. });
}

#[test]
fn damage_is_never_exported() {
    let dir = scratch();
    let mut db = ring::open(&dir, manual());
    ring::chain(&mut db, &[6, 9]);
    let sound = export(db.view());
    db.close().unwrap();
    let (mut refused, mut random) = (0, fastrand::Rng::with_seed(1));
    for store in [6, 9].map(|version| snapshot_dir(&dir, version).join("ring")) {
        for (file, bytes) in files(&store) {
            for at in (0..bytes.len()).step_by(3) {
                let bit = 1 << random.u8(..8);
                edit(store.join(&file), |bytes| bytes[at] ^= bit);
                let opened = Db::open(&dir, read_only());
                match opened.map(|db| Exporter::new(db.view(), Vec::new()).finish()) {
                    Ok(Ok((stream, _))) => assert!(stream == sound, "{file:?} at {at}"),
                    Ok(Err(_)) => refused += 1,
                    Err(_) => {}
                }
                edit(store.join(&file), |bytes| bytes[at] ^= bit);
            }
        }
    }
    assert!(refused > 100, "{refused}");
}
