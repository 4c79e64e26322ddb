//! `diff`.

use serde_json::{Value, json};

use crate::shell::*;

/// The blocks of the history `chain` through `last`, with one more write at version `strays`.
fn stray_chain(strays: usize, last: usize) -> Vec<Value> {
    let mut blocks = json_lines(&testdata("histories/chain.jsonl"));
    blocks.truncate(last);
    for block in &mut blocks {
        block.as_object_mut().unwrap().retain(|field, _| field != "roots" && field != "app_hash");
    }
    blocks[strays - 1]["changes"]["empty"] = json!([{ "key": "61", "value": "01" }]);
    blocks
}

/// Each line as its kind, store, key and version.
fn summary(shell: &Shell, arguments: &str) -> Vec<String> {
    let lines = json_lines(&shell.stdout(1, &format!("memiavl diff {arguments} --json")));
    let summarise = |line: &Value| {
        let fields = ["kind", "store", "key", "version"].map(|field| &line[field]);
        let fields = fields.iter().filter(|field| !field.is_null()).map(|field| field.to_string());
        fields.collect::<Vec<_>>().join(" ").replace('"', "")
    };
    lines.iter().map(summarise).collect()
}

fn block(version: u32, writes: &[(&str, Option<&str>)]) -> Value {
    let changes = writes.iter().map(|(key, value)| match value {
        Some(value) => json!({ "key": const_hex::encode(key), "value": value }),
        None => json!({ "key": const_hex::encode(key), "delete": true }),
    });
    json!({ "version": version, "changes": { "s": changes.collect::<Value>() } })
}

#[test]
fn equal_states_are_equal_in_any_form() {
    let shell = Shell::with_chain(80);
    shell.text("tar xzf testdata/directories/cronos-chain.tar.gz");
    for arguments in [
        "db memiavl.db",
        "db memiavl.db --version 33",
        "db/snapshot-00000000000000000050 memiavl.db/current",
        "db memiavl.db/current --version-a 50",
    ] {
        assert!(shell.text(&format!("memiavl diff {arguments}")).contains("are equal"));
        assert_eq!(shell.text(&format!("memiavl diff {arguments} --json")), "");
    }
    shell.fails(2, "memiavl diff db db --version-b 81", "1 to 80");
    shell.fails(2, "memiavl diff db db --store tank", "there is no store");
}

#[test]
fn stores_then_keys_are_named() {
    let (shell, one) = (Shell::new(), Some("01"));
    let mut first = block(1, &[("a", one), ("b", one), ("c", one)]);
    first["upgrades"] = json!([{ "name": "same" }, { "name": "old" }]);
    let mut second = block(2, &[("a", None), ("b", Some("02")), ("d\x1b[2J", Some(""))]);
    second["upgrades"] = json!([{ "name": "new", "rename_from": "old" }]);
    shell.apply("db", &[first, second]);

    assert_eq!(
        summary(&shell, "db db --version-a 1"),
        [
            "store_added new",
            "store_removed old",
            "removed s 61",
            "changed s 62",
            "added s 641b5b324a"
        ]
    );
    assert_eq!(summary(&shell, "db db --version-b 1 --store s --limit 1 --text"), ["added s a"]);
    let changed = &json_lines(&shell.stdout(1, "memiavl diff db db --version-a 1 --json"))[3];
    let sides = ["value_a", "value_b", "version_a", "version_b"].map(|field| &changed[field]);
    assert_eq!(json!(sides), json!(["01", "02", 1, 2]));

    let text = shell.stdout(1, "memiavl diff db db --version-a 1 --text");
    for part in ["differ in new, old, s\n", "changed  b\n", r"added    d\x1b[2J", "an empty value"]
    {
        assert!(text.contains(part) && !text.contains("pairs are equal"), "{text}");
    }
    assert!(shell.stdout(1, "memiavl diff db db --version-a 1 --limit 2").contains("and more"));
}

#[test]
fn equal_pairs_under_different_hashes_are_explained() {
    let [a, b, c] = ["a", "b", "c"].map(|key| (key, Some("01")));
    let shell = Shell::new();
    shell.apply("db", &[block(1, &[a, b, c]), block(2, &[])]);
    shell.apply("rewritten", &[block(1, &[a, b, c]), block(2, &[b])]);
    shell.apply("reordered", &[block(1, &[c, b, a]), block(2, &[])]);
    for (other, lines, shown) in [
        ("rewritten", ["parted_at 2", "version s 62"], "b: 01, written at version 2"),
        ("reordered", ["parted_at 1", "shape s 62"], "b: a branch over 3 keys that splits at 63"),
    ] {
        assert_eq!(summary(&shell, &format!("db {other}")), lines);
        let text = shell.stdout(1, &format!("memiavl diff db {other}"));
        assert!(text.contains("The pairs are equal") && text.contains(shown), "{text}");
    }
}

#[test]
fn version_at_which_they_part_is_named_if_the_logs_reach_it() {
    let shell = Shell::with_chain(80);
    shell.apply("stray", &stray_chain(37, 80));
    shell.text("tar xzf testdata/directories/cronos-chain.tar.gz");
    for (copy, version) in [("before", 36), ("after", 37), ("now", 80)] {
        shell.text(&format!("memiavl restore stray {copy} --version {version}"));
        shell.apply(copy, &stray_chain(37, 80));
    }
    for (arguments, parting) in [
        ("db stray", &["parted_at 37"][..]),
        ("db stray --version 37", &["parted_at 37"]),
        ("memiavl.db stray", &["parted_at 37"]),
        ("db before", &["parted_at 37"]),
        ("db after", &["parted_by 37"]),
        ("db now", &["parted_by 80"]),
        ("db now/current", &[]),
    ] {
        assert_eq!(
            summary(&shell, arguments),
            [parting, &["added empty 61"]].concat(),
            "{arguments}"
        );
    }
    assert!(shell.stdout(1, "memiavl diff db stray --version-a 50").contains("part at version 37"));
    assert!(
        shell.stdout(1, "memiavl diff db stray --version-a 36").contains("agree at version 36")
    );
}
