//! State-sync snapshots that are sound, in each form that people have them in.

use std::{
    fs, io,
    path::Path,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use memiavl::{
    Db, Error, Hash, Options,
    faults::{Operation, intercept},
    state_sync::{self, ExtensionItem, Source},
};

use crate::{
    assert_err,
    streams::*,
    support::{history::History, *},
};

fn unpack(files: &[(String, Vec<u8>)], dir: &Path) {
    fs::create_dir_all(dir).unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(dir.join(name), bytes).unwrap());
}

#[test]
fn sdks_archive_is_read_in_every_form() {
    let (dir, history, zipped) = (scratch(), History::named("chain"), vector());
    let plain = gunzip(&zipped);
    let stream = untar(&plain).remove(1).1;
    let many = chunked(&stream, 80, 1000);
    let from_a_mac = many.iter().flat_map(|(name, bytes)| {
        [(format!("state/._{name}"), vec![0; 9]), (format!("state/{name}"), bytes.clone())]
    });
    for (name, bytes) in [
        ("as dumped", zipped.clone()),
        ("unzipped", plain.clone()),
        ("padded with zeros", [&zipped[..], &[0; 3000]].concat()),
        ("zipped in pieces", plain.chunks(5000).flat_map(gzip).collect()),
        ("in many chunks", tar(&many)),
        ("repacked", tar(&from_a_mac.collect())),
    ] {
        fs::write(dir.path().join(name), bytes).unwrap();
    }
    unpack(&many, &dir.path().join("unpacked"));
    unpack(&many[1..], &dir.path().join("80/3"));

    let mut sources = vec![Source::from_archive(&zipped[..]), Source::from_stream(&stream[..], 80)];
    for path in entries(&dir).into_iter().chain([dir.path().join("80/3/")]) {
        assert!(Source::is_at(&path));
        sources.push(Source::open(path).unwrap());
    }
    assert_eq!(sources.len(), 11);
    for source in sources {
        history.last().check(&import(source).unwrap().db.view());
    }
}

#[test]
fn chunks_moved_out_of_their_node_need_the_version() {
    let dir = scratch();
    unpack(&untar(&gunzip(&vector()))[1..], dir.path());
    assert_refused(import(Source::open(&dir).unwrap()), "give the version");
    let imported =
        import_with(Source::open(&dir).unwrap(), None, Options::default().at_version(80));
    History::named("chain").last().check(&imported.unwrap().db.view());
}

#[test]
fn imported_database_has_gos_files_and_goes_on_as_go_does() {
    let (_source, db, history) = chain(50);
    let (target, (_go, theirs)) = (scratch(), go_directory("cronos-chain"));
    let stream = export(db.view());
    state_sync::import(Source::from_stream(&stream[..], 50), &target, None, manual()).unwrap();
    let (ours, mut theirs) = (files(snapshot_dir(&target, 50)), files(snapshot_dir(theirs, 50)));
    theirs.remove(Path::new("__metadata"));
    assert_eq!(theirs.len(), 20);
    assert!(theirs.iter().all(|(name, bytes)| ours[name] == *bytes));

    history.grow(&mut Db::open(&target, manual()).unwrap(), 80);
    history.last().check(&Db::open(&target, read_only()).unwrap().view());
}

#[test]
fn app_hash_and_version_are_checked_before_the_database_appears() {
    let (archive, target, right) = (vector(), scratch(), History::named("chain").last().app_hash);
    let _hook = intercept(target.path(), |_, operation, change| {
        assert!(!matches!(operation, Operation::RenameFrom(_) | Operation::SymlinkTo(_)));
        change()
    });
    let source = || Source::from_archive(&archive[..]);
    assert_err!(
        state_sync::import(source(), &target, Some(Hash::EMPTY), manual()),
        Error::AppHashMismatch { version: 80, actual, .. } if *actual == right
    );
    assert_refused(state_sync::import(source(), &target, None, manual().at_version(79)), "80");
    assert!(entries(&target).is_empty());
    import_with(source(), Some(right), manual().at_version(80)).unwrap();
}

#[test]
fn used_directory_is_refused_and_left_alone() {
    let (archive, target) = (vector(), scratch());
    fs::write(target.path().join("extensions-80.tar.gz"), "mine").unwrap();
    let before = files(&target);
    let imported = state_sync::import(Source::from_archive(&archive[..]), &target, None, manual());
    assert_err!(imported, Error::NotEmpty { .. });
    assert_eq!(files(&target), before);
}

#[test]
fn extensions_are_saved_and_sent_again() {
    let archive = vector();
    let Imported { report, db, .. } = &import(Source::from_archive(&archive[..])).unwrap();
    let saved = report.extensions.as_ref().unwrap();
    assert_eq!(saved.names, ["wasm"]);
    assert_refused(import(Source::open(&saved.file).unwrap()), "no stores");

    let mut exporter = state_sync::Exporter::new(db.view(), Vec::new());
    assert_refused(exporter.add_extension(ExtensionItem::Payload(vec![1])), "before its extension");
    let source = Source::open(&saved.file).unwrap();
    let version = source.read_extensions(manual(), |item| exporter.add_extension(item));
    assert_eq!(version.unwrap(), 80);
    assert!(decode(&exporter.finish().unwrap().0) == decode(&untar(&gunzip(&archive))[1].1));
}

fn small_stream() -> Vec<u8> {
    deflate(&encode(&[store("a"), node("k", "v", 1, 0), extension("wasm"), payload(vec![1])]))
}

#[test]
fn import_that_fails_at_any_write_leaves_nothing() {
    let stream = small_stream();
    for failing in 0.. {
        let (target, count) = (scratch(), Arc::new(AtomicUsize::new(0)));
        let seen = count.clone();
        let _hook = intercept(target.path(), move |_, _, change| {
            match seen.fetch_add(1, SeqCst) == failing {
                true => Err(io::ErrorKind::StorageFull.into()),
                false => change(),
            }
        });
        if state_sync::import(Source::from_stream(&stream[..], 5), &target, None, manual()).is_ok()
        {
            assert!(failing > 30 && count.load(SeqCst) <= failing, "{failing}");
            break;
        }
        assert!(entries(&target).is_empty(), "operation {failing}");
    }
}

#[test]
fn import_killed_at_any_moment_is_whole_or_can_be_run_again() {
    let (stream, target, moments) = (small_stream(), scratch(), Arc::new(Mutex::new(Vec::new())));
    let (root, copies) = (target.path().to_owned(), moments.clone());
    let _hook = intercept(target.path(), move |_, _, change| {
        copies.lock().unwrap().push(crash_copy(&root));
        change()
    });
    let import =
        |dir: &Path| state_sync::import(Source::from_stream(&stream[..], 5), dir, None, manual());
    let app_hash = import(target.path()).unwrap().app_hash;
    let extensions = |dir: &Path| fs::read(dir.join("extensions-5.tar.gz")).unwrap();
    for moment in moments.lock().unwrap().iter().map(|copy| copy.path()) {
        if !Db::exists(moment).unwrap() {
            import(moment).unwrap();
        }
        assert_eq!(Db::open(moment, manual()).unwrap().app_hash(), app_hash);
        assert_eq!(extensions(moment), extensions(target.path()));
    }
}
