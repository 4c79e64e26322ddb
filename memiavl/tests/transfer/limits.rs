//! State-sync snapshots at each limit, and one past it.

use std::io;

use memiavl::{
    Db, Error, MAX_KEY_LEN,
    state_sync::{Exporter, ExtensionItem, Source},
};
use prost::Message;
use snapshot_format::state_sync::{CHUNK_LEN, Item, MAX_ITEM_LEN, SnapshotItem};

use crate::{assert_err, streams::*, support::*};

const HEIGHT: u32 = 9;

fn import_items(items: &[Item]) -> memiavl::Result<Imported> {
    import(Source::from_stream(&deflate(&encode(items))[..], HEIGHT))
}

fn import_files(files: &Files) -> memiavl::Result<Imported> {
    import(Source::from_archive(&tar(files)[..]))
}

fn small_archive(height: u32) -> Files {
    let items = [store("s"), node("key", "value", height.into(), 0)];
    chunked(&deflate(&encode(&items)), height.into(), CHUNK_LEN)
}

/// A valid zlib stream of one empty store, of exactly this length.
fn stream_of_len(len: usize) -> Vec<u8> {
    // Stored blocks take five bytes and their content, so the name evens out the rest.
    let plain = encode(&[store(&"s".repeat(1 + (len - 17) % 5))]);
    let (deflated, size) = (deflate(&plain), u16::try_from(plain.len()).unwrap());
    let empty_blocks = [0, 0, 0, 0xff, 0xff].repeat((len - 17) / 5);
    let last_block = [&[1][..], &size.to_le_bytes(), &(!size).to_le_bytes(), &plain].concat();
    let checksum = &deflated[deflated.len() - 4..];
    let stream = [&deflated[..2], &empty_blocks, &last_block, checksum].concat();
    assert_eq!(stream.len(), len);
    stream
}

#[test]
fn longest_key_and_store_name_are_imported_and_exported() {
    let items = [store(&"n".repeat(255)), node(&"k".repeat(MAX_KEY_LEN), "value", 1, 0)];
    assert!(decode(&export(import_items(&items).unwrap().db.view())) == items);
    assert_refused(import_items(&[store(&"n".repeat(256))]), "cannot name a store");
}

#[test]
fn last_height_is_imported_and_nothing_can_follow_it() {
    let mut imported = import_files(&small_archive(u32::MAX)).unwrap();
    let db = &mut imported.db;
    assert_eq!(decode(&export(db.view()))[1], node("key", "value", u32::MAX.into(), 0));
    assert_err!(db.commit(db.fork()), Error::Limit { actual: 0x1_0000_0000, .. });
}

#[test]
fn largest_item_is_exported_and_imported_and_a_larger_one_is_not() {
    let size = |item| SnapshotItem { item: Some(item) }.encoded_len();
    let len = MAX_ITEM_LEN - 10;
    assert_eq!(size(payload(vec![0; len])), MAX_ITEM_LEN);
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["s"])).unwrap();
    commit(&mut db, |_| ());
    let export = |len| {
        let mut exporter = Exporter::new(db.view(), Vec::new());
        exporter.add_extension(ExtensionItem::Start { name: "wasm".into(), format: 1 })?;
        exporter.add_extension(ExtensionItem::Payload(vec![0; len]))?;
        exporter.finish().map(|(stream, _)| stream)
    };
    let imported = import(Source::from_stream(&export(len).unwrap()[..], 1)).unwrap();
    assert_eq!(imported.report.extensions.unwrap().names, ["wasm"]);
    assert_err!(export(len + 1), Error::Limit { actual: 64_000_001, max: 64_000_000, .. });
}

#[test]
fn item_limit_that_is_set_holds_for_export_and_import() {
    let items = [store("s"), node("key", "value", 1, 0)];
    let len = SnapshotItem { item: Some(items[1].clone()) }.encoded_len() as u64;
    let (stream, imported) = (deflate(&encode(&items)), import_items(&items).unwrap());
    for (max, fits) in [(len, true), (len - 1, false), (0, true)] {
        let options = memiavl::Options::default().max_item_bytes(max);
        let exported = Exporter::with_options(imported.db.view(), Vec::new(), &options).finish();
        let imported = import_with(Source::from_stream(&stream[..], HEIGHT), None, options);
        for refusal in [exported.err(), imported.err()] {
            let names_the_limit = refusal.map(|error| error.to_string().contains("max-item-bytes"));
            assert_eq!(names_the_limit, (!fits).then_some(true), "{max}");
        }
    }
}

#[test]
fn archive_names_only_a_format_that_exists() {
    let view = import_items(&[store("s")]).unwrap().db.view();
    let (stream, mut metadata) = Exporter::new(view, Vec::new()).finish().unwrap();
    for format in 0..=4 {
        let mut archive = Vec::new();
        metadata.format = format;
        let written = metadata.write_archive(&stream[..], &mut archive);
        let read = written.and_then(|()| import(Source::from_archive(&archive[..])));
        match format {
            1..=3 => assert_eq!(read.unwrap().report.version, HEIGHT),
            _ => assert_refused(read, "must be 1 to 3"),
        }
    }
}

#[test]
fn largest_chunk_is_imported_and_a_larger_one_refused() {
    let stream = stream_of_len(64_000_001);
    let cut_at = |len| import_files(&chunked(&stream, HEIGHT.into(), len));
    assert_eq!(cut_at(64_000_000).unwrap().report.version, HEIGHT);
    assert_err!(cut_at(64_000_001), Error::Limit { actual: 64_000_001, max: 64_000_000, .. });
}

#[test]
fn largest_description_is_read_and_a_larger_one_refused() {
    let of_len = |len: usize| {
        let mut files = small_archive(HEIGHT);
        let description = &mut files[0].1;
        // A field that no release knows, whose tag and length take five bytes.
        let filler = vec![0; len - description.len() - 5];
        prost::encoding::bytes::encode(15, &filler, description);
        assert_eq!(description.len(), len);
        import_files(&files)
    };
    assert_eq!(of_len(4_000_000).unwrap().report.version, HEIGHT);
    assert_err!(of_len(4_000_001), Error::Limit { actual: 4_000_001, max: 4_000_000, .. });
}

#[test]
fn most_extensions_of_the_longest_name_are_kept_and_no_more() {
    let with = |count, len| {
        import_items(&[vec![store("s")], vec![extension(&"x".repeat(len)); count]].concat())
    };
    assert!(
        with(10_000, 255).unwrap().report.extensions.unwrap().names
            == vec!["x".repeat(255); 10_000]
    );
    assert_refused(with(10_001, 1), "too many extensions: the limit is 10000");
    assert_refused(with(1, 256), "too long a name: the limit is 255 bytes");
}

#[test]
#[ignore = "writes thousands of stores; `make torture` runs it"]
fn limit_most_stores_are_imported_and_no_more() {
    let tree = [node("a", "1", 1, 0), node("b", "2", 1, 0), node("b", "", 1, 1)];
    let with = |count| {
        let stores =
            (0..count).map(|number| [&[store(&format!("{number:05}"))], &tree[..]].concat());
        import_items(&Vec::from_iter(stores.flatten()))
    };
    assert_eq!(with(10_000).unwrap().db.view().stores().count(), 10_000);
    assert_err!(with(10_001), Error::Limit { actual: 10_001, max: 10_000, .. });
}

#[test]
fn file_is_found_behind_the_most_entries_of_an_archiver_and_no_more() {
    let with = |count, at| {
        let mut files = small_archive(HEIGHT);
        files.splice(at..at, vec![("._fork".into(), vec![1]); count]);
        import_files(&files)
    };
    for (at, name) in ["_snapshot", "0"].into_iter().enumerate() {
        assert_eq!(with(15, at).unwrap().report.version, HEIGHT);
        assert_refused(with(16, at), &format!("{name:?} is not among the next 16 entries"));
    }
    assert_eq!(with(16, 2).unwrap().report.version, HEIGHT);
}

#[test]
fn no_padding_hides_the_checksum_that_covers_the_height() {
    let files = small_archive(HEIGHT);
    // The second of the two blocks that end an archive is padding already.
    let padded = |len: usize| [tar(&files), vec![0; len - 512]].concat();
    let rotten = |len| {
        let mut archive = gzip(&padded(len));
        let description = memchr::memmem::find(&archive, &files[0].1).unwrap();
        archive[description + 1] += 1;
        import(Source::from_archive(io::Cursor::new(archive)))
    };
    let height_of =
        |archive: Vec<u8>| import(Source::from_archive(&archive[..])).unwrap().report.version;
    assert_eq!(height_of(gzip(&padded(16 << 20))), HEIGHT);
    assert_refused(rotten(16 << 20), "checksum");
    assert_err!(rotten((16 << 20) + 1), Error::Limit { max: 0x100_0000, .. });
    // It has no checksum to reach.
    assert_eq!(height_of(padded((16 << 20) + 1)), HEIGHT);
}
