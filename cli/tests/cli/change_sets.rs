use std::fs;

use crate::support::*;

pub const CRONOS: &str = "testdata/changesets/cronos-chain";
pub const IAVL_BENCH: &str = "testdata/changesets/iavl-bench";
const IAVL_BENCH_HASH: &str = "aa4b010ddc51d027f72c94453ff6c759a5002f4b3f41fa20f00a612ef6426616";

/// One version of a Cronos file.
pub fn change_set(version: i64, pairs: &[u8]) -> Vec<u8> {
    [&version.to_le_bytes(), &(pairs.len() as i64).to_le_bytes(), pairs].concat()
}

#[test]
fn cronos_files_give_gos_hash_at_every_version_also_when_resumed() {
    let shell = Shell::new();
    let runs =
        [5, 9, 47, 80].map(|to| shell.text(&format!("apply db {CRONOS} --each --to-version {to}")));
    let printed: Vec<_> = runs.concat().lines().map(parse_each).collect();
    assert_eq!(printed, history(CHAIN).iter().map(state_of).collect::<Vec<_>>());
    assert_eq!(shell.json(&format!("apply db {CRONOS}"))["blocks"], 0);
}

#[test]
fn iavl_bench_files_give_gos_hash_also_when_resumed() {
    let shell = Shell::new();
    shell.text(&format!("apply resumed {IAVL_BENCH} --to-version 3"));
    for db in ["whole", "resumed", "resumed"] {
        assert_eq!(shell.state(&format!("apply {db} {IAVL_BENCH}")), (8, IAVL_BENCH_HASH.into()));
    }
}

#[test]
fn cronos_store_begins_at_its_first_version_and_missing_versions_are_empty() {
    let shell = Shell::new();
    shell.write("in/a/block-9", change_set(9, b"\0\x01k\x01v"));
    shell.write("in/a/block-10", change_set(13, b"\x01\x01k"));
    shell.write("in/b/block-1", change_set(11, b"\0\x01k\0"));
    shell.write("in/a/._block-9", "a fork of macOS");
    let blocks = [
        json!({ "version": 9, "changes": { "a": [{ "key": "6b", "value": "76" }] } }),
        json!({ "version": 10 }),
        json!({ "version": 11, "upgrades": [{ "name": "b" }], "changes": { "b": [{ "key": "6b", "value": "" }] } }),
        json!({ "version": 12 }),
        json!({ "version": 13, "changes": { "a": [{ "key": "6b", "delete": true }] } }),
    ];
    shell.write("in.jsonl", as_lines(&blocks));
    assert_eq!(shell.text("apply x in --each"), shell.text("apply y in.jsonl --each"));
}

#[test]
fn damaged_cronos_file_is_named_and_the_blocks_before_stay() {
    let damage = [
        (change_set(2, b"\0\x01k\x05v"), "version 2: a value: it is cut short"),
        (change_set(2, b"\x07\x01k"), "version 2: a pair starts with 7"),
        (change_set(2, b"")[..9].to_vec(), "cut short after version 1"),
        (change_set(1, b""), "cannot follow version 1"),
        (change_set(2 + (1 << 24), b""), "the limit for such a gap"),
    ];
    for (tail, saying) in damage {
        let shell = Shell::new();
        shell.write("in/a/block-1", [change_set(1, b""), tail].concat());
        shell.run("apply db in --to-version 9").ends(2, &["in/a/block-1", saying]);
        assert_eq!(shell.state("verify db").0, 1);
    }
}

#[test]
fn misnamed_cronos_file_is_not_passed_over() {
    for (name, saying) in [("block-9.zz.part", "is not named"), ("block-20.zz", "has version 9")] {
        let shell = Shell::new();
        shell.copy(CRONOS, "in");
        fs::rename(shell.path("in/gov/block-9.zz"), shell.path("in/gov").join(name)).unwrap();
        shell.run("apply db in").ends(2, &[name, saying]);
    }
}

#[test]
fn damaged_iavl_bench_file_is_named_and_the_blocks_before_stay() {
    let shell = Shell::new();
    shell.copy(IAVL_BENCH, "in");
    let file = shell.path("in/000000004.delimpb");
    let whole = fs::read(&file).unwrap();
    fs::write(&file, &whole[..whole.len() - 1]).unwrap();
    shell.run("apply db in").ends(2, &["000000004.delimpb: pair ", "cut short"]);
    fs::write(&file, b"\x03\x0a\x01x").unwrap();
    shell.run("apply db in").ends(2, &["pair 1 is for store \"x\""]);
    fs::remove_file(&file).unwrap();
    shell.run("apply db in").ends(2, &["000000004.delimpb"]);
    assert_eq!(shell.state("verify db").0, 3);
    assert_eq!(shell.state(&format!("apply db {IAVL_BENCH}")).1, IAVL_BENCH_HASH);
}

#[test]
fn files_of_a_directory_are_decompressed_by_their_content() {
    let shell = Shell::new();
    for original in [CRONOS, IAVL_BENCH] {
        shell.copy(original, "dump");
        let files = shell.files("dump").into_iter().filter(|(path, _)| path.is_file());
        for (number, (path, bytes)) in files.enumerate() {
            let (suffix, compress): (_, fn(&[u8]) -> _) = match number % 3 {
                0 => ("gz", gzip),
                1 => ("lz4", lz4),
                _ => ("zst", zstd),
            };
            let (renamed, bytes) = match path.extension().and_then(|it| it.to_str()) {
                Some("zz" | "snappy") => (path.with_extension(""), bytes),
                Some("json") => (path.clone(), compress(&bytes)),
                _ if number % 2 == 0 => (path.clone(), compress(&bytes)),
                _ => (path.with_added_extension(suffix), compress(&bytes)),
            };
            std::fs::remove_file(path).and_then(|()| std::fs::write(renamed, bytes)).unwrap();
        }
        let expected = shell.state(&format!("apply a {original} --no-sync"));
        assert_eq!(shell.state("apply b dump --no-sync"), expected);
        ["a", "b"].into_iter().for_each(|db| shell.remove(db));
    }
}

#[test]
fn version_that_looks_like_a_magic_number_is_a_version() {
    for version in [0x9c78, 0x0008_8b1f, 0x184d_2204, 0xfd2f_b528] {
        let shell = Shell::new();
        shell.write(&format!("dump/s/block-{version}"), change_set(version, b"\0\x01k\x01v"));
        assert_eq!(shell.json("apply db dump")["version"], version);
    }
}

#[test]
fn empty_compressed_file_does_not_pass_for_no_changes() {
    let shell = Shell::new();
    shell.copy(CRONOS, "in");
    shell.write("in/gov/block-9.zz", "");
    shell.run("apply db in --no-sync").ends(2, &["gov/block-9.zz", "it is empty"]);
}
