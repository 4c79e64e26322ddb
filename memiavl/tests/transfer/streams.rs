//! State-sync snapshots built and taken apart layer by layer, without the library.

use std::{
    fs,
    io::{Read, Write},
};

use flate2::{
    Compression,
    read::{GzDecoder, ZlibDecoder},
    write::{GzEncoder, ZlibEncoder},
};
use memiavl::{
    Db, Hash, Options, RestoreReport, Result, Version, View,
    faults::{Operation, intercept},
    state_sync::{self, Exporter, Source},
};
use prost::Message;
use sha2::{Digest, Sha256};
use snapshot_format::state_sync::{
    ChunkHashes, ExtensionMeta, ExtensionPayload, Item, NodeItem, Snapshot, SnapshotItem, StoreItem,
};
use tempfile::TempDir;

use crate::support::{history::History, *};

/// The names and contents of an archive's files.
pub type Files = Vec<(String, Vec<u8>)>;

pub fn store(name: &str) -> Item {
    Item::Store(StoreItem { name: name.into() })
}

pub fn node(key: &str, value: &str, version: i64, height: i32) -> Item {
    Item::Node(NodeItem { key: key.into(), value: value.into(), version, height })
}

pub fn extension(name: &str) -> Item {
    Item::Extension(ExtensionMeta { name: name.into(), format: 1 })
}

pub fn payload(payload: Vec<u8>) -> Item {
    Item::Payload(ExtensionPayload { payload })
}

pub fn encode(items: &[Item]) -> Vec<u8> {
    let framed =
        |item: &Item| SnapshotItem { item: Some(item.clone()) }.encode_length_delimited_to_vec();
    items.iter().map(framed).collect::<Vec<_>>().concat()
}

pub fn decode(stream: &[u8]) -> Vec<Item> {
    let plain = read_all(ZlibDecoder::new(stream));
    let (mut rest, mut items) = (&plain[..], Vec::new());
    while !rest.is_empty() {
        items.extend(SnapshotItem::decode_length_delimited(&mut rest).unwrap().item);
    }
    items
}

pub fn deflate(plain: &[u8]) -> Vec<u8> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

/// Stored, so that each byte of `plain` can be found and changed.
pub fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::none());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

pub fn gunzip(zipped: &[u8]) -> Vec<u8> {
    read_all(GzDecoder::new(zipped))
}

fn read_all(mut source: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    source.read_to_end(&mut bytes).unwrap();
    bytes
}

/// `_snapshot`, with the right hashes, and the chunks.
pub fn chunked(stream: &[u8], height: u64, chunk_len: usize) -> Files {
    let hash = |bytes| Sha256::digest(bytes).to_vec();
    let chunk_hashes: Vec<_> = stream.chunks(chunk_len).map(hash).collect();
    let snapshot = Snapshot {
        height,
        format: 3,
        chunks: chunk_hashes.len() as u32,
        hash: hash(stream),
        metadata: ChunkHashes { chunk_hashes },
    };
    let chunks = stream.chunks(chunk_len).enumerate();
    let chunks = chunks.map(|(index, chunk)| (index.to_string(), chunk.to_vec()));
    [("_snapshot".into(), snapshot.encode_to_vec())].into_iter().chain(chunks).collect()
}

pub fn tar(files: &Files) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, bytes) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        archive.append_data(&mut header, name, &bytes[..]).unwrap();
    }
    archive.into_inner().unwrap()
}

pub fn untar(archive: &[u8]) -> Files {
    let mut archive = tar::Archive::new(archive);
    let entries = archive.entries().unwrap().map(|entry| entry.unwrap());
    entries.map(|entry| (entry.path().unwrap().display().to_string(), read_all(entry))).collect()
}

/// The SDK's archive of the history `chain` at version 80.
pub fn vector() -> Vec<u8> {
    fs::read(testdata("chain-80-3.tar.gz")).unwrap()
}

/// That history through `version`, spread over a full snapshot, two deltas and memory.
pub fn chain(version: Version) -> (TempDir, Db, History) {
    let (dir, history) = (scratch(), History::named("chain"));
    let mut db = Db::open(&dir, history.options()).unwrap();
    for snapshot in [1, 2, 3].map(|quarter| version * quarter / 4) {
        history.grow(&mut db, snapshot);
        db.snapshot(INCREMENTAL).unwrap();
    }
    history.grow(&mut db, version);
    (dir, db, history)
}

pub fn export(view: View) -> Vec<u8> {
    Exporter::new(view, Vec::new()).finish().unwrap().0
}

pub struct Imported {
    pub report: RestoreReport,
    pub db: Db,
    _parent: TempDir,
}

pub fn import(source: Source<'_>) -> Result<Imported> {
    import_with(source, None, Options::default())
}

/// Checks that it leaves a database that verifies, or on failure nothing.
pub fn import_with(source: Source<'_>, hash: Option<Hash>, options: Options) -> Result<Imported> {
    let parent = scratch();
    let _unsynced = intercept(parent.path(), |_, operation, change| match operation {
        Operation::Sync | Operation::SyncDir => Ok(()),
        _ => change(),
    });
    let target = parent.path().join("data/new");
    let report = state_sync::import(source, &target, hash, options)
        .inspect_err(|error| assert!(entries(&parent).is_empty(), "{error}"))?;
    assert_verifies(&target, report.app_hash);
    let db = Db::open(&target, manual()).unwrap();
    assert_eq!((db.version(), db.app_hash()), (report.version, report.app_hash));
    Ok(Imported { report, db, _parent: parent })
}

#[track_caller]
pub fn assert_refused<T>(result: Result<T>, message: &str) {
    let Err(error) = result else { panic!("it passed, and should have said {message:?}") };
    assert!(error.to_string().contains(message), "{error:.500} lacks {message:?}");
}
