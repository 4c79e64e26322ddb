//! Pulls from mirrors that send wrong, endless or no answers.

use std::{
    fs,
    path::Path,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::Duration,
};

use memiavl::{
    BackupStore, Db, Error, Hash, Options, PullOptions,
    faults::{self, Operation},
};
use sha2::{Digest, Sha256};

use crate::{
    mirror::Mirror,
    mutation::{fuzz, mutated},
    support::{Node, contents},
    web_server::Answer,
};

fn replaced(bytes: &[u8], from: &[u8], to: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for at in Vec::from_iter(memchr::memmem::find_iter(&bytes, from)) {
        bytes[at..at + to.len()].copy_from_slice(to);
    }
    bytes
}

fn with_mended_checksum(mut framed: Vec<u8>) -> Vec<u8> {
    framed.truncate(framed.len() - 4);
    framed.extend(crc32fast::hash(&framed).to_le_bytes());
    framed
}

/// Changes the content of the objects that have `from`, and makes all names and manifests fit.
fn forge_objects(vault: &Path, from: &[u8], edit: impl Fn(&[u8]) -> Vec<u8>) {
    let mut forged = 0;
    for path in contents(vault).into_keys().filter(|it| it.extension().is_some()) {
        let content = zstd::decode_all(fs::File::open(&path).unwrap()).unwrap();
        if memchr::memmem::find(&content, from).is_none() {
            continue;
        }
        let edited = edit(&content);
        let [old, new] = [&content, &edited].map(Sha256::digest);
        let name = path.to_str().unwrap().replace(&const_hex::encode(old), &const_hex::encode(new));
        fs::write(name, zstd::encode_all(&edited[..], 1).unwrap()).unwrap();
        for manifest in contents(&vault.join("manifests")).into_keys() {
            let bytes = replaced(&fs::read(&manifest).unwrap(), &old, &new);
            fs::write(manifest, with_mended_checksum(bytes)).unwrap();
        }
        forged += 1;
    }
    assert!(forged > 0);
}

/// Gives each entry of a range the checksum of what it now holds.
fn with_mended_seals(mut range: Vec<u8>) -> Vec<u8> {
    let mut at = 0;
    while at < range.len() {
        let len = prost::decode_length_delimiter(&range[at..]).unwrap();
        at += prost::length_delimiter_len(len);
        let checksum = crc32fast::hash(&range[at + 6..at + len]);
        range[at + 2..at + 6].copy_from_slice(&checksum.to_le_bytes());
        at += len;
    }
    range
}

#[test]
fn false_block_is_never_committed_even_if_a_later_one_hides_it() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let copy = mirror.node.restored();
    ["balance 24", "balance 25", "balance 26"].into_iter().for_each(|it| _ = mirror.node.pay(it));
    mirror.back_up();
    forge_objects(mirror.vault.dir.path(), b"balance 25", |range| {
        with_mended_seals(replaced(range, b"balance 25", b"balance 99"))
    });
    for (app_hash, latest) in [(Some(mirror.node.db.app_hash()), 23), (None, 24)] {
        let error = mirror
            .web
            .pull(&copy, PullOptions::default().app_hash(app_hash), Options::default())
            .unwrap_err()
            .to_string();
        assert!(
            error.contains("block 25 gives app hash") && error.contains(&mirror.server.url()),
            "{error}"
        );
        mirror.node.assert_has(&copy, 23, latest);
    }
}

#[test]
fn false_chain_whose_hashes_fit_is_refused_by_its_app_hash_before_anything_changes() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let copy = mirror.node.restored();
    mirror.node.commit(5).back_up(&mirror.vault.store);
    Db::open(&copy, Options::default()).unwrap().finish_history().unwrap();
    let before = contents(copy.path());
    for version in [23, 26, 28] {
        let pulled = mirror.web.pull(
            &copy,
            PullOptions::default().app_hash(Hash::EMPTY),
            Options::default().at_version(version),
        );
        assert!(
            matches!(pulled, Err(Error::AppHashMismatch { actual, .. }) if actual == mirror.node.hashes[&version])
        );
        assert_eq!(contents(copy.path()), before);
    }
}

#[test]
fn false_node_in_a_delta_or_a_full_store_is_refused() {
    for is_full in [false, true] {
        let mut mirror = Mirror::of(Node::new(1));
        let copy = mirror.node.commit(5).full().restored();
        mirror.node.pay("balance 100");
        if is_full {
            mirror.node.full()
        } else {
            mirror.node.incremental()
        };
        // Without them, only the hashes of the nodes can tell.
        if is_full {
            fs::remove_file(mirror.node.dir.path().join("current/bank/checksums")).unwrap();
        }
        mirror.back_up_without_history();
        forge_objects(mirror.vault.dir.path(), b"balance 100", |kvs| {
            replaced(kvs, b"balance 100", b"balance 999")
        });
        let error = mirror.pull(&copy).unwrap_err().to_string();
        assert!(
            error.contains("its snapshot fails the check") && error.contains("hash"),
            "{error}"
        );
        mirror.node.assert_has(&copy, 5, 5);
    }
}

#[test]
fn wrong_and_endless_objects_are_refused() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let copy = mirror.node.restored();
    mirror.node.commit(2).back_up(&mirror.vault.store);
    // A frame of zstd that holds nothing.
    const EMPTY_FRAMES: &[u8] = &[0x50, 0x2a, 0x4d, 0x18, 0, 0, 0, 0];
    type Lie = fn() -> Answer;
    let lies: [(&str, Lie, &str); 7] = [
        ("head", || Answer::Bytes("<html>Welcome".into()), "magic bytes"),
        ("head", || Answer::Endless(&[0; 4096], Duration::ZERO), "larger than 1048576 bytes"),
        ("manifests/", || Answer::Endless(&[0; 1 << 16], Duration::ZERO), "larger than 67108864"),
        ("log/", || Answer::Bytes(zstd::encode_all(&b"other"[..], 1).unwrap()), "its hash"),
        ("log/", || Answer::Endless(EMPTY_FRAMES, Duration::ZERO), "is damaged"),
        ("log/", || Answer::Status(404), "it is missing"),
        ("log/", || Answer::Status(403), "for a missing object too"),
    ];
    for (object, lie, refusal) in lies {
        mirror
            .server
            .answer(move |name| if name.starts_with(object) { lie() } else { Answer::File });
        let error = mirror.pull(&copy).unwrap_err().to_string();
        assert!(error.contains(refusal) && error.contains(object), "{error}");
        mirror.node.assert_has(&copy, 23, 23);
    }
}

#[test]
fn mirror_that_trickles_or_falls_silent_is_given_up() {
    let lies =
        [(Duration::from_millis(200), "slower than 4096 bytes"), (Duration::MAX, "timed out")];
    std::thread::scope(|scope| {
        for (pause, refusal) in lies {
            scope.spawn(move || {
                let mirror = Mirror::of(Node::with_chain(1));
                mirror.server.answer(move |_| Answer::Endless(b"M", pause));
                let settings =
                    mirror.server.settings().into_iter().chain([("AWS_MAX_ATTEMPTS", "1".into())]);
                let store = BackupStore::with_settings(&mirror.server.url(), settings).unwrap();
                let error = store.list().unwrap_err().to_string();
                assert!(error.contains(refusal), "{error}");
            });
        }
    });
}

#[test]
fn mirror_whose_objects_are_always_gone_gets_five_starts() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let (copies, mut heads) = ([(); 2].map(|()| mirror.node.restored()), Vec::new());
    for _ in 0..6 {
        mirror.node.commit(1).back_up(&mirror.vault.store);
        heads.insert(0, fs::read(mirror.vault.dir.path().join("head")).unwrap());
    }
    // A bucket that may not be listed forbids what it does not have.
    for (copy, status) in copies.iter().zip([404, 403]) {
        for (failures, version) in [(5, None), (4, Some(28))] {
            let mut heads = heads.clone();
            mirror.server.answer(move |name| match name {
                "head" => Answer::Bytes(heads.pop().unwrap()),
                _ if heads.len() >= 6 - failures => Answer::Status(status),
                _ => Answer::File,
            });
            assert_eq!(mirror.pull(copy).ok().map(|it| it.version), version, "{status}");
        }
    }
}

#[test]
fn fuzz_mirror_gives_a_version_that_existed_or_nothing() {
    let mut mirror = Mirror::of(Node::with(1, Options::default().keep_recent(0)));
    mirror.node.commit(2).full();
    let (behind, source) =
        (mirror.node.restored(), mirror.node.commit(2).incremental().commit(1).restored());
    let mut publisher = mirror.node.publisher(&mirror.vault.store);
    let id = mirror.node.publish(&mut publisher).id;
    (0..3).for_each(|_| _ = mirror.node.commit(1).publish(&mut publisher));
    let files = [mirror.vault.dir.path().join("head"), mirror.vault.manifest(&id)];
    let originals = files.each_ref().map(|file| fs::read(file).unwrap());
    fuzz(100, |random| {
        let (copy, which) = (tempfile::tempdir().unwrap(), random.usize(..2));
        memiavl::restore(
            if random.bool() { &behind } else { &source },
            &copy,
            None,
            Options::default(),
        )
        .unwrap();
        let bytes = [mutated(&originals[which][..originals[which].len() - 4], random), vec![0; 4]];
        fs::write(&files[which], with_mended_checksum(bytes.concat())).unwrap();
        let pulled = mirror.vault.store.pull(&copy, PullOptions::default(), Options::default());
        fs::write(&files[which], &originals[which]).unwrap();
        let report = memiavl::verify(&copy, Options::default()).unwrap();
        assert!(
            report.is_ok() && report.app_hash == Some(mirror.node.hashes[&report.version.unwrap()])
        );
        pulled.is_ok()
    });
}

#[test]
fn with_an_app_hash_no_false_version_is_ever_the_latest() {
    let (mut honest, mut liar) = (Node::with_chain(1), Mirror::of(Node::with_chain(1)));
    let copies = [(); 2].map(|()| honest.restored());
    ["balance 24", "balance 25"].into_iter().for_each(|it| _ = honest.pay(it));
    liar.node.pay("balance 99");
    liar.node.incremental().pay("balance 25");
    let pull = PullOptions::default().app_hash(honest.db.app_hash());

    // By the log, with a reader at each change, and a failure after the false block.
    liar.back_up();
    let (dir, appends) = (copies[0].path().to_owned(), AtomicUsize::new(0));
    let hook = faults::intercept(&dir.join("wal"), move |_, operation, change| {
        assert_eq!(Db::open(&dir, Options::default().read_only(true)).unwrap().version(), 23);
        match matches!(operation, Operation::Append(_)) && appends.fetch_add(1, SeqCst) == 1 {
            true => Err(std::io::ErrorKind::StorageFull.into()),
            false => change(),
        }
    });
    assert!(matches!(liar.web.pull(&copies[0], pull, Options::default()), Err(Error::Io { .. })));
    drop(hook);
    fs::remove_dir_all(copies[0].path().join("__download-tmp")).unwrap();
    honest.assert_has(&copies[0], 23, 23);

    liar.back_up_without_history();
    assert_eq!(liar.web.pull(&copies[1], pull, Options::default()).unwrap().snapshot, Some(25));
    honest.assert_has(&copies[1], 25, 25);
}

#[test]
fn blocks_without_seals_are_taken_back_if_they_do_not_lead_to_the_stated_hash() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let copy = mirror.node.restored();
    mirror.back_up();
    ["balance 24", "balance 25", "balance 26"].into_iter().for_each(|it| _ = mirror.node.pay(it));
    mirror.back_up();
    // Entries of Go's, of the same length.
    forge_objects(mirror.vault.dir.path(), b"balance 24", |range| {
        let len = range.len() / 3 - 1;
        let field = |tag: u8, bytes: &[u8]| [&[tag, bytes.len() as u8], bytes].concat();
        let pair = [field(0x12, &vec![7; len - 17]), field(0x1a, b"x")].concat();
        let set = [field(0x0a, &field(0x0a, &pair)), field(0x12, b"bank")].concat();
        [vec![len as u8], field(0x0a, &set)].concat().repeat(3)
    });
    assert!(mirror.pull(&copy).unwrap_err().to_string().contains("block 26 gives app hash"));
    mirror.node.assert_has(&copy, 23, 23);
}

#[test]
fn false_seals_do_not_make_a_pull_with_an_app_hash_rewind() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let copy = mirror.node.restored();
    mirror.node.commit(2).back_up(&mirror.vault.store);
    mirror.pull(&copy).unwrap();
    mirror.node.commit(2).back_up(&mirror.vault.store);
    for version in [25, 26] {
        let sealed = mirror.node.hashes[&version];
        forge_objects(mirror.vault.dir.path(), sealed.as_bytes(), |range| {
            with_mended_seals(replaced(range, sealed.as_bytes(), Hash::EMPTY.as_bytes()))
        });
    }
    let pull = PullOptions::default().rewind(true).app_hash(mirror.node.db.app_hash());
    let error = mirror.web.pull(&copy, pull, Options::default()).unwrap_err().to_string();
    assert!(error.contains("at version 25, where"), "{error}");
    mirror.node.assert_has(&copy, 23, 25);
}
