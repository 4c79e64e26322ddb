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
