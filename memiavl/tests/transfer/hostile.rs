//! State-sync snapshots from strangers. Each import here checks that a failure leaves nothing.

use std::io::{self, Read, Write};

use flate2::{Compression, write::ZlibEncoder};
use memiavl::{Error, MAX_KEY_LEN, Options, state_sync::Source};
use prost::Message;
use snapshot_format::state_sync::{Item, Snapshot};

use crate::{assert_err, streams::*, support::scratch};

const HEIGHT: u32 = 9;

fn import_plain(plain: &[u8]) -> memiavl::Result<Imported> {
    import(Source::from_stream(&deflate(plain)[..], HEIGHT))
}

fn leaf(key: &str) -> Item {
    node(key, "value", 1, 0)
}

fn branch(key: &str, height: i32) -> Item {
    node(key, "", 2, height)
}

fn sound() -> Vec<Item> {
    let tree = [leaf("a"), leaf("b"), branch("b", 1), leaf("c"), branch("c", 2)];
    [&[store("bank")], &tree[..], &[store("gov")], &tree[..]].concat()
}

#[test]
fn tree_that_iavl_cannot_have_built_is_refused() {
    let pair = |parent| vec![leaf("a"), leaf("b"), parent];
    let lopsided = [&sound()[1..6], &[leaf("d"), branch("d", 3)]].concat();
    let cases = [
        (vec![leaf("b"), leaf("a"), branch("a", 1)], "key 61 is out of order"),
        (vec![leaf("a"), leaf("a"), branch("a", 1)], "key 61 is out of order"),
        (pair(branch("a", 1)), "does not route by"),
        (pair(branch("ab", 1)), "does not route by"),
        (pair(branch("b", 2)), "wrong height"),
        (pair(branch("b", 257)), "wrong height"),
        (pair(branch("b", -1)), "wrong height"),
        (lopsided, "out of balance"),
        (pair(node("b", "value", 2, 1)), "has a value"),
        (vec![leaf("a"), node("b", "value", 3, 0), branch("b", 1)], "older than a child"),
        (vec![node("a", "value", 10, 0)], "version 10, outside 1 to 9"),
        (vec![node("a", "value", 0, 0)], "version 0, outside"),
        (vec![node("a", "value", -1, 0)], "version -1, outside"),
        (vec![node("a", "value", (1 << 32) + 1, 0)], "version 4294967297, outside"),
        (vec![branch("a", 1)], "without two children"),
        (vec![leaf("a"), branch("a", 1)], "without two children"),
        (vec![leaf("a"), leaf("b")], "leftover nodes"),
        (vec![leaf("a"), leaf("b"), store("next"), branch("b", 1)], "leftover nodes"),
        ((100..200).map(|key| leaf(&key.to_string())).collect(), "more leftover nodes than"),
    ];
    import_plain(&encode(&sound())).unwrap();
    for (nodes, message) in cases {
        let plain = [encode(&[store("bank")]), encode(&nodes)].concat();
        assert_refused(import_plain(&plain), message);
        assert_refused(import_plain(&plain), r#"in store "bank""#);
    }
}

#[test]
fn items_out_of_place_and_impossible_names_are_refused() {
    let cases = [
        (vec![leaf("a"), store("bank")], "before its store"),
        (vec![store("b"), store("a")], "out of order"),
        (vec![store("a"), store("a")], "already exists"),
        (vec![store("A"), store("a")], "only in case"),
        (vec![store("a"), payload(vec![1])], "before its extension"),
        (vec![store("a"), extension("wasm"), store("b")], "follows an extension"),
        (vec![store("a"), extension("wasm"), leaf("a")], "follows an extension"),
        (vec![store("a"), extension(&"x".repeat(256))], "too long a name"),
        ([vec![store("a")], vec![extension("x"); 10_001]].concat(), "too many extensions"),
        (vec![store("a"), leaf(&"k".repeat(MAX_KEY_LEN + 1))], "the length of a key"),
    ];
    cases.iter().for_each(|(items, message)| assert_refused(import_plain(&encode(items)), message));
    let outside = scratch();
    let absolute = format!("{}/store", outside.path().display());
    for name in
        ["", ".", "..", "../../up", &absolute, "a/b", "a\\b", "a\0", "\x1b[2J", "__metadata"]
    {
        assert_refused(import_plain(&encode(&[store(name), leaf("a")])), "cannot name a store");
    }
    let long = import_plain(&encode(&[store(&"x".repeat(100_000))]));
    assert!(long.err().unwrap().to_string().len() < 1000);
}

#[test]
fn malformed_item_is_refused_before_it_is_read() {
    for (tail, message) in [
        (
            &b"\x81\xa0\xc2\x1e"[..],
            "item (max-item-bytes) would be 64000001, and the limit is 64000000",
        ),
        (b"\xff\xff\xff\xff\xff\xff\xff\xff\x7f", "the size of a state-sync item"),
        (&[0x80; 11], "length is cut short or malformed"),
        (b"\x80", "length is cut short or malformed"),
        (b"\x05\x0a\x03", "an item is cut short"),
        (b"\x00", "no known kind"),
        (b"\x02\x2a\x00", "no known kind"),
        (b"\x02\x12\x7f", "is invalid"),
    ] {
        assert_refused(import_plain(&[&encode(&sound()), tail].concat()), message);
    }
}

#[test]
fn stream_or_archive_that_is_cut_anywhere_is_refused() {
    // Flushed after each item, so that some cuts leave a whole store.
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
    for item in sound() {
        encoder.write_all(&encode(&[item])).and_then(|()| encoder.flush()).unwrap();
    }
    let stream = encoder.finish().unwrap();
    for len in 0..stream.len() {
        assert_refused(import(Source::from_stream(&stream[..len], HEIGHT)), "cut short");
    }
    assert_refused(import(Source::from_stream(stream.chain(&[0][..]), HEIGHT)), "bytes follow");

    let archive = gzip(&tar(&chunked(&stream, HEIGHT.into(), 100)));
    for len in (0..archive.len()).step_by(53).chain(archive.len() - 9..archive.len()) {
        assert_err!(import(Source::from_archive(&archive[..len])), Error::InvalidStream { .. });
    }
    import(Source::from_archive(&archive[..])).unwrap();
}

#[test]
fn archive_that_belies_its_description_is_refused() {
    fn describe(files: &mut Files, change: fn(&mut Snapshot)) {
        let mut snapshot = Snapshot::decode(&files[0].1[..]).unwrap();
        change(&mut snapshot);
        files[0].1 = snapshot.encode_to_vec();
    }
    type Forgery = fn(&mut Files);
    let cases: [(Forgery, &str); 14] = [
        (|files| files[2].1[5] ^= 1, "chunk 1 does not match its hash"),
        (|files| files.truncate(2), "chunk 1 of 2 is missing"),
        (|files| files.push(("2".into(), vec![0])), "more than its 2 chunks"),
        (|files| files.swap(1, 2), r#"has "1" where "0" belongs"#),
        (|files| files.rotate_left(1), "unpack it"),
        (|files| files.clear(), "has no _snapshot"),
        (|files| files[0].1 = vec![0xff; 9], "_snapshot: "),
        (|files| files[0].1 = b"\x2a\x02\x0a\x00".repeat(1_000_001), "the size of _snapshot"),
        (|files| describe(files, |it| it.hash[0] ^= 1), "do not match the snapshot's hash"),
        (|files| describe(files, |it| it.chunks = u32::MAX), "one hash for each"),
        (|files| describe(files, |it| it.format = 0), "format 0"),
        (|files| describe(files, |it| it.format = 4), "format 4"),
        (|files| describe(files, |it| it.height = 0), "its height is 0"),
        (|files| describe(files, |it| it.height = 1 << 32), "the height of the snapshot"),
    ];
    let stream = deflate(&encode(&sound()));
    for (forge, message) in cases {
        let mut files = chunked(&stream, HEIGHT.into(), stream.len().div_ceil(2));
        forge(&mut files);
        assert_refused(import(Source::from_archive(&tar(&files)[..])), message);
    }
}

#[test]
fn rotten_height_is_caught_by_the_gzip_checksum() {
    let files = chunked(&deflate(&encode(&sound())), HEIGHT.into(), 1000);
    let mut archive = gzip(&tar(&files));
    let description = memchr::memmem::find(&archive, &files[0].1).unwrap();
    archive[description + 1] += 1;
    assert_refused(import(Source::from_archive(&archive[..])), "checksum");
}

#[test]
fn seis_flatkv_rows_are_named_and_a_tree_of_that_name_is_not() {
    let import = |items: &[Item]| import(Source::from_stream(&deflate(&encode(items))[..], HEIGHT));
    let rows = [store("flatkv"), node("a", "1", 1, 0), node("b", "2", 1, 0)];
    assert_refused(import(&rows), "Sei's FlatKV store");
    assert_refused(import(&[&[store("wasm")], &rows[..]].concat()), "Sei's FlatKV store");
    let tree = import(&[&rows[..], &[node("b", "", 1, 1)]].concat()).unwrap();
    assert_eq!(tree.db.view().store("flatkv").unwrap().len(), 2);
}

#[test]
fn endless_chunk_is_refused() {
    let mut header = tar::Header::new_gnu();
    header.set_path("0").unwrap();
    header.set_size(1 << 50);
    header.set_cksum();
    let start = tar(&chunked(b"chunk", 1, 9)[..1].to_vec());
    let archive = start[..1024].chain(&header.as_bytes()[..]).chain(io::repeat(0));
    assert_refused(import(Source::from_archive(archive)), "the size of a state-sync chunk");
}

#[test]
fn stream_that_inflates_too_far_is_refused_unless_the_limit_is_raised() {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(&encode(&[store("a"), extension("bomb")])).unwrap();
    let zeros = encode(&[payload(vec![0; 1 << 20])]);
    (0..140).for_each(|_| encoder.write_all(&zeros).unwrap());
    let stream = encoder.finish().unwrap();
    let source = || Source::from_stream(&stream[..], HEIGHT);
    assert_err!(
        import(source()),
        Error::Limit { what, max: 200, .. } if what.contains("max-decompression-ratio")
    );
    for raised in [0, 2000] {
        let (options, mut items) = (Options::default().max_decompression_ratio(raised), 0);
        let count = |_| {
            items += 1;
            Ok(())
        };
        source().read_extensions::<Error>(options.clone(), count).unwrap();
        assert_eq!(items, 141);
    }
}
