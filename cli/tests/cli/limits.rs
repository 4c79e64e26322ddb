use std::io::Write;

use flate2::{Compression, write::ZlibEncoder};
use memiavl::{MAX_KEY_LEN, MAX_VALUE_LEN};

use crate::{change_sets::change_set, support::*};

/// Far below what any of these inputs claims or inflates to.
pub const MEMORY_CAP: &str = "ulimit -d 400000; export RAYON_NUM_THREADS=2";

fn capped(shell: &Shell, script: &str) -> Outcome {
    shell.script(&format!("{MEMORY_CAP}; {script}"))
}

fn varint(number: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    prost::encode_length_delimiter(number, &mut bytes).unwrap();
    bytes
}

#[test]
fn longest_key_is_taken_and_a_longer_one_refused() {
    let shell = Shell::new();
    let block = |version, len| json!({ "version": version, "changes": { "s": [{ "key": "6b".repeat(len), "value": "01" }] } });
    shell.write("in", as_lines([&block(1, MAX_KEY_LEN), &block(2, MAX_KEY_LEN + 1)]));
    capped(&shell, "memiavl apply db in")
        .ends(2, &["in line 2: changes.s[0]", "length of a key", "limit is 131071"]);
    shell.text("snapshot db");
    assert_eq!(shell.json("scan db s"), block(1, MAX_KEY_LEN)["changes"]["s"][0]);
}

#[test]
fn last_version_is_committed_and_no_later_one() {
    let shell = Shell::new();
    let block = |version: u64| json!({ "version": version, "changes": { "s": [{ "key": "01", "value": "01" }] } });
    shell.write("in", as_lines(&[(1 << 32) - 2, (1 << 32) - 1, 1 << 32].map(block)));
    capped(&shell, "memiavl apply db in").ends(2, &["in line 3: version", "1 to 4294967295"]);
    let last = shell.state("verify db");
    assert_eq!(last.0, u32::MAX);
    shell.text("snapshot db");
    assert_eq!(shell.state("restore db copy"), last);
    assert_eq!(shell.state("verify copy"), last);
    assert_eq!(shell.json("rollback db 4294967295")["dropped_blocks"], 0);
    assert_eq!(shell.json("rollback db 4294967294")["dropped_blocks"], 1);

    shell.write("dump/s/block-1", change_set(1 << 32, b""));
    capped(&shell, "memiavl apply other dump").ends(2, &["block-1", "limit is 4294967295"]);
}

#[test]
fn no_length_in_a_change_set_file_sizes_an_allocation() {
    let shell = Shell::new();
    let claims = [
        ([&b"\0"[..], &varint(MAX_KEY_LEN + 1)].concat(), "a key: it claims 131072 bytes"),
        ([&b"\0\x01k"[..], &varint(MAX_VALUE_LEN + 1)].concat(), "the limit is 2147483647"),
        ([&b"\0\x01k"[..], &varint(MAX_VALUE_LEN)].concat(), "a value: it is cut short"),
        ([&b"\0\x01k"[..], &[0xff; 12]].concat(), "malformed"),
        (b"\0\x01k\x01v".to_vec(), "cut short"),
    ];
    for (pairs, saying) in claims {
        shell.write(
            "dump/s/block-1",
            [&1i64.to_le_bytes()[..], &i64::MAX.to_le_bytes(), &pairs].concat(),
        );
        capped(&shell, "memiavl apply db dump").ends(2, &["s/block-1, version 1", saying]);
    }

    shell.write("bench/changeset_info.json", r#"{"versions":4294967295,"store_names":["s"]}"#);
    let value_within = [&b"\x06\x22"[..], &varint(MAX_VALUE_LEN)].concat();
    for (file, saying) in [
        (varint(1 << 40), "the limit is"),
        (varint(1 << 31), "cut short"),
        (value_within, "underflow"),
    ] {
        shell.write("bench/000000001.delimpb", file);
        capped(&shell, "memiavl apply db bench").ends(2, &["delimpb: pair 1", saying]);
    }
}

#[test]
fn endless_line_stops_at_the_limit() {
    let endless = "(printf '{\"version\":1,\"app_hash\":\"'; tr '\\0' a </dev/zero)";
    let shell = Shell::new();
    capped(&shell, &format!("{endless} | memiavl apply db - --max-line-bytes 5000000"))
        .ends(2, &["stdin line 1", "limit of 5000000 bytes", "--max-line-bytes"]);
    capped(&shell, "yes '#' | memiavl apply db in --config -").ends(2, &["longer than the limit"]);
    if cfg!(target_os = "linux") {
        capped(&shell, &format!("{endless} | memiavl apply db -"))
            .ends(2, &["stdin line 1", "does not fit in memory"]);
    }
}

#[test]
fn compressed_input_stops_at_the_ratio() {
    let shell = Shell::new();
    let refusal = ["inflates more than 200 times", "--max-decompression-ratio"];
    shell.write(
        "in.gz",
        [gzip(b"{\"app_hash\":\""), gzip(&vec![b'a'; 1 << 20]).repeat(4096)].concat(),
    );
    capped(&shell, "memiavl apply db in.gz").ends(2, &refusal);

    let mut bomb = ZlibEncoder::new(Vec::new(), Compression::default());
    let head =
        [&1i64.to_le_bytes()[..], &i64::MAX.to_le_bytes(), b"\0\x01k", &varint(MAX_VALUE_LEN)];
    bomb.write_all(&head.concat()).unwrap();
    (0..140).for_each(|_| bomb.write_all(&vec![0; 1 << 20]).unwrap());
    shell.write("dump/s/block-1.zz", bomb.finish().unwrap());
    capped(&shell, "memiavl apply db dump").ends(2, &refusal);
    capped(&shell, "memiavl apply db dump --max-decompression-ratio 0").ends(2, &["cut short"]);
}

#[test]
#[cfg(target_os = "linux")]
fn block_of_more_pairs_than_fit_in_memory_is_an_error() {
    let shell = Shell::new();
    shell.write("dump/s/block-1", change_set(1, &[1, 0].repeat(12_000_000)));
    capped(&shell, "memiavl apply db dump").ends(2, &["version 1", "does not fit in memory"]);
}

#[test]
fn longest_line_is_taken_and_a_longer_one_refused() {
    let (shell, line) = (Shell::new(), as_lines([&generated(1)]));
    shell.write("in", &line);
    let apply = |max: usize| format!("apply db in --max-line-bytes {max}");
    shell.run(&apply(line.len() - 1)).ends(2, &[&format!("limit of {} bytes", line.len() - 1)]);
    assert_eq!(shell.state(&apply(line.len())).0, 1);
}

#[test]
fn longest_config_file_is_taken_and_a_longer_one_refused() {
    let shell = Shell::new();
    shell.write("in", as_lines([&generated(1)]));
    shell.write("app.toml", format!("[memiavl]\n{}", "#".repeat((16 << 20) - 9)));
    shell.run("apply db in --config app.toml").ends(2, &["limit of 16777216 bytes"]);
    shell.write("app.toml", format!("[memiavl]\n{}", "#".repeat((16 << 20) - 10)));
    assert_eq!(shell.state("apply db in --config app.toml").0, 1);
}

#[test]
fn longest_store_name_is_taken_and_a_longer_one_refused() {
    let shell = Shell::new();
    let block = |len| json!({ "version": 1, "changes": { "s".repeat(len): [{ "key": "01", "value": "02" }] } });
    shell.write("in", as_lines([&block(256)]));
    shell.run("apply db in").ends(2, &["1 to 255 characters"]);
    shell.write("in", as_lines([&block(255)]));
    shell.text("apply db in");
    shell.text("snapshot db");
    let pair = shell.json(&format!("scan db {}", "s".repeat(255)));
    assert_eq!(pair, json!({ "key": "01", "value": "02" }));
}

#[test]
fn widest_gap_between_cronos_versions_is_taken_and_a_wider_one_refused() {
    let shell = Shell::new();
    let dump = |gap: i64| [change_set(1, b"\0\x01k\x01v"), change_set(1 + gap, b"")].concat();
    shell.write("wider/s/block-1", dump(100_001));
    shell.run("apply other wider").ends(2, &["between 1 and 100002", "gap is 100000"]);
    shell.write("widest/s/block-1", dump(100_000));
    // The gap is judged before its first block.
    assert_eq!(shell.state("apply db widest --to-version 3").0, 3);
}

#[test]
fn change_set_files_take_the_longest_key_and_the_last_version() {
    let shell = Shell::new();
    let pair = [&b"\0"[..], &varint(MAX_KEY_LEN), &[b'k'; MAX_KEY_LEN], b"\x01v"].concat();
    shell.write("dump/s/block-1", change_set(u32::MAX.into(), &pair));
    assert_eq!(shell.state("apply db dump").0, u32::MAX);
    assert_eq!(shell.json("scan db s")["key"], "6b".repeat(MAX_KEY_LEN));
}

#[test]
fn pair_of_iavl_bench_may_claim_its_longest_length_and_no_more() {
    let (shell, longest) = (Shell::new(), MAX_KEY_LEN + MAX_VALUE_LEN + 1024);
    shell.write("bench/changeset_info.json", r#"{"versions":1,"store_names":["s"]}"#);
    for (len, saying) in [(longest, "cut short"), (longest + 1, "the limit is 2147615742")] {
        shell.write("bench/000000001.delimpb", varint(len));
        capped(&shell, "memiavl apply db bench").ends(2, &["delimpb: pair 1", saying]);
    }
}

#[test]
fn ratio_applies_from_one_byte_past_its_start() {
    let (shell, block) = (Shell::new(), br#"{"version":1}"#);
    // The blanks are within the line, where they are read fastest.
    let input = |len: usize| {
        let (head, tail) = block.split_at(1);
        let rest = [&vec![b' '; len - (127 << 20) - block.len()], tail].concat();
        [gzip(head), gzip(&vec![b' '; 1 << 20]).repeat(127), gzip(&rest)].concat()
    };
    shell.write("in.gz", input(128 << 20));
    assert_eq!(shell.state("apply db in.gz").0, 1);
    shell.write("in.gz", input((128 << 20) + 1));
    shell.run("apply other in.gz").ends(2, &["inflates more than 200 times"]);
}

#[test]
fn ratio_counts_every_byte_of_a_file_in_each_compression() {
    let (shell, len) = (Shell::new(), (128 << 20) + 1);
    for compress in [gzip, lz4, zstd] {
        let blanks = compress(&vec![b' '; 1 << 20]).repeat(127);
        let last = [&vec![b' '; (1 << 20) - 12][..], br#""version":1}"#].concat();
        let file = [compress(b"{"), blanks, compress(&last)].concat();
        let ratio = len / file.len();
        shell.write("in", file);
        let apply = |max: usize| shell.run(&format!("apply db in --max-decompression-ratio {max}"));
        apply(ratio - 1).ends(2, &[&format!("inflates more than {} times", ratio - 1)]);
        apply(ratio).ends(0, &[]);
    }
}

#[test]
fn highest_ratio_is_taken_and_a_higher_one_refused() {
    let (shell, len) = (Shell::new(), (128 << 20) + 1);
    let mut file = ZlibEncoder::new(Vec::new(), Compression::fast());
    let head =
        [&1i64.to_le_bytes()[..], &i64::MAX.to_le_bytes(), b"\0\x01k", &varint(len)].concat();
    file.write_all(&head).unwrap();
    file.write_all(&vec![0; len - head.len()]).unwrap();
    let file = file.finish().unwrap();
    let ratio = len / file.len();
    shell.write("dump/s/block-1.zz", file);
    let apply = |max: usize| shell.run(&format!("apply db dump --max-decompression-ratio {max}"));
    apply(ratio - 1).ends(2, &[&format!("inflates more than {} times", ratio - 1)]);
    // It is read to its end, which comes within the value.
    apply(ratio).ends(2, &["a value: it is cut short"]);
}
