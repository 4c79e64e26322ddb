//! Mutated state-sync snapshots, at each layer, and mutated proofs.

use fastrand::Rng;
use memiavl::{Db, Hash, Proof, Version, state_sync::Source};
use snapshot_format::state_sync::Item;

use crate::{
    mutation::{fuzz, mutated},
    proofs::{Claim, claims},
    streams::*,
    support::*,
};

const VERSION: Version = 12;

/// The items of two small stores and an extension, and their app hash.
struct Sample(Vec<Item>, Hash);

impl Sample {
    fn new() -> Self {
        let dir = scratch();
        let mut db: Db = ring::open(&dir, manual());
        ring::grow(&mut db, VERSION);
        let extension = vec![extension("wasm"), payload(b"code".into())];
        Self([decode(&export(db.view())), extension].concat(), db.app_hash())
    }

    fn files(plain: &[u8]) -> Files {
        chunked(&deflate(plain), VERSION.into(), 200)
    }

    /// A forger can send another state, but it must be a sound tree, and have another app hash.
    fn accepts_forged(&self, plain: &[u8]) -> bool {
        let archive = tar(&Self::files(plain));
        let Ok(imported) = import(Source::from_archive(&archive[..])) else { return false };
        let view = imported.db.view();
        for store in view.stores() {
            for (key, value) in contents(*store) {
                assert_eq!(store.get(key).unwrap(), Some(&value[..]));
            }
        }
        let is_same = decode(&export(view.clone())) == self.0[..self.0.len() - 2];
        assert_eq!(is_same, view.app_hash() == self.1);
        true
    }

    /// Damage cannot mend the checksums, so it gives the right state or none.
    fn accepts_damaged(&self, source: Source<'_>, version: Option<Version>) -> bool {
        let Ok(Imported { report, .. }) = import(source) else { return false };
        assert_eq!((report.app_hash, report.version), (self.1, version.unwrap_or(report.version)));
        assert_eq!(report.extensions.unwrap().names, ["wasm"]);
        true
    }
}

fn mutate_items(items: &mut Vec<Item>, random: &mut Rng) {
    let (at, other) = (random.usize(..items.len()), random.usize(..items.len()));
    let step = [-1, 1, 256, i32::MIN][random.usize(..4)];
    match (random.u8(..8), &mut items[at]) {
        (0, Item::Node(node)) => node.key = mutated(&node.key, random),
        (1, Item::Node(node)) => node.value.push(0),
        (2, Item::Node(node)) => node.version += i64::from(step),
        (3, Item::Node(node)) => node.height = node.height.wrapping_add(step),
        (..=3, Item::Store(store)) => {
            store.name = String::from_utf8_lossy(&mutated(store.name.as_bytes(), random)).into()
        }
        (4, _) => items.swap(at, other),
        (5, _) => items.insert(at, items[other].clone()),
        _ => drop(items.remove(at)),
    }
}

#[test]
fn fuzz_state_sync_items() {
    let sample = Sample::new();
    fuzz(600, |random| {
        let mut items = sample.0.clone();
        (0..random.u8(1..3)).for_each(|_| mutate_items(&mut items, random));
        sample.accepts_forged(&encode(&items))
    });
}

#[test]
fn fuzz_state_sync_bytes_within_zlib() {
    let sample = Sample::new();
    let plain = encode(&sample.0);
    fuzz(600, |random| sample.accepts_forged(&mutated(&plain, random)));
}

#[test]
fn fuzz_state_sync_zlib_stream() {
    let sample = Sample::new();
    let stream = deflate(&encode(&sample.0));
    fuzz(400, |random| {
        let stream = if random.u8(..50) == 0 { &stream } else { &mutated(&stream, random) };
        sample.accepts_damaged(Source::from_stream(&stream[..], VERSION), Some(VERSION))
    });
}

#[test]
fn fuzz_state_sync_archive() {
    let sample = Sample::new();
    let files = Sample::files(&encode(&sample.0));
    let plain = tar(&files);
    fuzz(600, |random| {
        let (archive, version) = match random.u8(..4) {
            0 => (mutated(&gzip(&plain), random), Some(VERSION)),
            1 => (mutated(&plain, random), None),
            2 => {
                let mut files = files.clone();
                files[0].1 = mutated(&files[0].1, random);
                (tar(&files), None)
            }
            _ => (with_forged_header(plain.clone(), files.len(), random), Some(VERSION)),
        };
        sample.accepts_damaged(Source::from_archive(&archive[..]), version)
    });
}

/// Mends the header's checksum, so that its size, kind and name are believed.
fn with_forged_header(mut archive: Vec<u8>, files: usize, random: &mut Rng) -> Vec<u8> {
    // Each file fits one block.
    let block = &mut archive[1024 * random.usize(..files)..][..512];
    let mut header = tar::Header::from_byte_slice(block).clone();
    match random.u8(..3) {
        0 => header.set_size(random.u64(..) >> random.u8(..64)),
        1 => header.set_entry_type(tar::EntryType::new(random.choice(*b"01257LKSxg").unwrap())),
        _ => header.as_mut_bytes()[random.usize(..512)] = random.u8(..),
    }
    header.set_cksum();
    block.copy_from_slice(header.as_bytes());
    archive
}

#[test]
fn fuzz_proofs() {
    let claims = claims();
    fuzz(20_000, |random| {
        let Claim { app_hash, store, key, value, ops } = random.choice(&claims).unwrap();
        let (mut ops, op) = (ops.clone(), random.usize(..2));
        ops[op] = mutated(&ops[op], random);
        let Ok(proof) = Proof::decode([&ops[0], &ops[1]]) else { return false };
        let holds = |key, value| proof.verify(*app_hash, store, key, value).is_ok();
        // The true claim about a key is known, so any other must fail.
        for other in claims.iter().filter(|other| other.store == *store && other.key != *key) {
            assert!(other.value.is_none() || !holds(&other.key, None));
        }
        assert!(!holds(key, Some(b"forged")) && (value.is_none() || !holds(key, None)));
        holds(key, value.as_deref())
    });
}
