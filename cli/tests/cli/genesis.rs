//! A first block that is too large to be held whole. These inputs have just over 256 MiB.

use std::{fmt::Write, fs};

use crate::support::*;

const VALUE_BYTES: usize = 60_000;

/// A line whose store `b` ends with this key. It is sorted if that is high.
fn line(pairs: u32, last_key: &str, rest: &str) -> String {
    let (mut text, value) = (String::from(r#"{"changes":{"empty":[],"#), "5a".repeat(VALUE_BYTES));
    for store in ["a", "b"] {
        write!(text, r#""{store}":["#).unwrap();
        (0..pairs / 2)
            .for_each(|key| write!(text, r#"{{"key":"{key:08x}","value":"{value}"}},"#).unwrap());
        let last_key = if store == "a" { "ff" } else { last_key };
        write!(text, r#"{{"key":"{last_key}","value":""}}]"#).unwrap();
        text.push(if store == "a" { ',' } else { '}' });
    }
    text + rest + "\n"
}

/// As the library gives it, in memory.
fn app_hash_of(pairs: u32, last_key: u8) -> String {
    let dir = tempfile::tempdir().unwrap();
    let options = memiavl::Options::default().create_if_missing(true).initial_version(5);
    let mut block =
        memiavl::Db::open(&dir, options.stores(["a", "b", "empty", "more"])).unwrap().fork();
    for (store, last_key) in [("a", 0xff), ("b", last_key)] {
        (0..pairs / 2)
            .for_each(|key| block.set(store, key.to_be_bytes(), [0x5a; VALUE_BYTES]).unwrap());
        block.set(store, [last_key], "").unwrap();
    }
    block.app_hash().unwrap().to_string()
}

#[test]
fn long_line_gives_the_same_hash_sorted_or_not_and_errors_name_their_line() {
    const PAIRS: u32 = 2260;
    const TIME: &str = "2026-01-31T23:59:59Z";
    let (shell, next) = (Shell::new(), r#"{"version":6}"#);
    let rest = |app_hash: &str| {
        format!(
            r#","upgrades":[{{"name":"more"}}],"time":"{TIME}","app_hash":"{app_hash}","version":"5"}} "#
        )
    };
    for (last_key, is_sorted) in [(0xff, true), (0x00, false)] {
        let app_hash = app_hash_of(PAIRS, last_key);
        shell.write("in", line(PAIRS, &format!("{last_key:02x}"), &rest(&app_hash)) + next + "\n!");
        let outcome = shell.run("apply db in --each").ends(2, &["in line 3"]);
        assert_eq!(outcome.stdout, format!("5 {app_hash}\n6 {app_hash}\n"));
        assert_eq!(outcome.stderr.contains("must fit in memory"), !is_sorted);
        assert_eq!(shell.path("db/snapshot-00000000000000000005").exists(), is_sorted);
        assert_eq!(shell.json("info db --version 5")["time"], TIME);
        shell.text("verify db");
        shell.remove("db");
    }
    for (last_key, rest, status, phrase) in [
        ("ff", rest(&"00".repeat(32)), 1, "version 5 is not committed"),
        ("f", rest(""), 2, "changes.b[1130].key"),
        ("ff", r#","version":5} {"#.into(), 2, "trailing characters"),
        ("ff", r#","verzion":5}"#.into(), 2, "unknown field `verzion`"),
        ("ff", String::new(), 2, "cut short"),
    ] {
        shell.write("in", line(PAIRS, last_key, &rest));
        shell.run("apply db in").ends(status, &["in line", phrase]);
        assert_eq!(shell.json("info db")["version"], 0);
        assert!(!shell.files("db").keys().any(|file| file.ends_with("kvs")));
    }
    shell.run("apply db in --max-line-bytes 257MiB").ends(2, &["--max-line-bytes"]);
}

#[test]
#[cfg(target_os = "linux")]
fn sorted_genesis_of_a_directory_takes_less_memory_than_it_has_bytes() {
    let shell = Shell::new();
    shell.text("bench --shape large-values --keys 90000 --blocks 1 --write-workload in");
    let bytes = fs::metadata(shell.path("in/000000001.delimpb")).unwrap().len();
    let apply =
        format!("ulimit -d {}; memiavl apply db in --memory-budget 256MiB", bytes / 1024 * 7 / 8);
    shell.script(&apply).ends(0, &[]);
    assert_eq!(shell.json("verify db")["version"], 2);
}
