use std::collections::BTreeMap;

use crate::support::*;

/// Keys and bytes, by store and prefix in hex.
type Amounts = BTreeMap<(String, String), (i64, i64)>;

fn add(amounts: &mut Amounts, store: &str, prefix: &str, (keys, bytes): (i64, i64)) {
    let sum = amounts.entry((store.into(), prefix.into())).or_default();
    *sum = (sum.0 + keys, sum.1 + bytes);
}

/// Adds what `scan` lists at a version, times `sign`.
fn add_scanned(amounts: &mut Amounts, shell: &Shell, version: u32, depth: usize, sign: i64) {
    for store in items(&shell.json(&format!("info db --version {version}"))["stores"]) {
        let name = store["name"].as_str().unwrap();
        for pair in json_lines(&shell.text(&format!("scan db {name} --version {version} --json"))) {
            let [key, value] = ["key", "value"].map(|field| pair[field].as_str().unwrap());
            let bytes = (key.len() + value.len()) as i64 / 2;
            add(amounts, name, &key[..key.len().min(2 * depth)], (sign, sign * bytes));
        }
    }
}

fn amount(row: &Value) -> (i64, i64) {
    (row["keys"].as_i64().unwrap(), row["bytes"].as_i64().unwrap())
}

fn sum<'a>(rows: impl Iterator<Item = &'a Value>) -> (i64, i64) {
    rows.map(amount).fold((0, 0), |a, b| (a.0 + b.0, a.1 + b.1))
}

/// Also checks the order, and that all parts add up.
fn listed(report: &Value) -> Amounts {
    let is_sorted = |rows: &Value| items(rows).map(|row| -amount(row).1.abs()).is_sorted();
    assert!(is_sorted(&report["stores"]));
    assert_eq!(sum(items(&report["stores"])), amount(report));
    let mut amounts = Amounts::new();
    for store in items(&report["stores"]) {
        let others = Some(&store["others"]).filter(|it| !it.is_null());
        assert!(is_sorted(&store["prefixes"]));
        assert_eq!(sum(items(&store["prefixes"]).chain(others)), amount(store));
        for row in items(&store["prefixes"]) {
            let (name, prefix) = (store["name"].as_str(), row["prefix"].as_str());
            add(&mut amounts, name.unwrap(), prefix.unwrap(), amount(row));
        }
    }
    amounts
}

fn set(key: &[u8], value_bytes: usize) -> Value {
    json!({ "key": const_hex::encode(key), "value": "00".repeat(value_bytes) })
}

fn with_blocks(blocks: &[Value]) -> Shell {
    let shell = Shell::new();
    shell.write("blocks", as_lines(blocks));
    shell.text("apply db blocks");
    shell
}

#[test]
fn sizes_and_changes_are_those_of_a_scan() {
    let shell = Shell::with_chain();
    for (version, since, depth) in [(80, 79, 1), (80, 3, 2), (55, 37, 255), (50, 50, 1)] {
        let usage = format!("usage db --version {version} --depth {depth} --limit 10000");
        let mut expected = Amounts::new();
        add_scanned(&mut expected, &shell, version, depth, 1);
        assert_eq!(listed(&shell.json(&usage)), expected);
        add_scanned(&mut expected, &shell, since, depth, -1);
        expected.retain(|_, change| *change != (0, 0));
        assert_eq!(listed(&shell.json(&format!("{usage} --since {since}"))), expected);
    }
    let of_snapshot = shell.json(&format!("usage {}", snapshot_dir("db", 70)));
    assert_eq!(of_snapshot, shell.json("usage db --version 70"));
    let stores_only = shell.json("usage db bank --depth 0");
    assert_eq!(amount(&stores_only), amount(&shell.json("usage db bank")));
    assert_eq!(stores_only["stores"][0]["prefixes"], json!([]));
}

#[test]
fn stores_that_were_added_renamed_or_deleted_are_followed() {
    let shell = with_blocks(&[
        json!({ "version": 1, "changes": {
            "acc": [set(b"a1", 998)], "gov": [set(b"g1", 498), set(b"g2", 98)], "idle": [set(b"i", 9)],
        } }),
        json!({ "version": 2, "upgrades": [{ "name": "between", "rename_from": "acc" }] }),
        json!({
            "version": 3,
            "upgrades": [
                { "name": "auth", "rename_from": "between" }, { "name": "acc" }, { "name": "gov", "delete": true },
            ],
            "changes": { "auth": [set(b"b1", 28)], "acc": [set(b"c1", 68)] },
        }),
    ]);
    let expected = "\
version 1 to 3  keys   bytes
gov (deleted)     -2  -600 B
  g               -2  -600 B
acc (added)       +1   +70 B
  c               +1   +70 B
auth (was acc)    +1   +30 B
  b               +1   +30 B
idle               0     0 B
total              0  -500 B
";
    assert_eq!(shell.text("usage db --since 1 --text"), expected);
    let store = |name: &str| shell.json(&format!("usage db {name} --since 1"))["stores"][0].take();
    assert_eq!(store("auth")["renamed_from"], "acc");
    assert_eq!((&store("gov")["deleted"], &store("gov")["added"]), (&json!(true), &json!(false)));
    shell.run("usage db gov").ends(2, &["gov"]);
    shell.run("usage db between --since 1").ends(2, &["between"]);
    shell.run("usage db --version 2 --since 3").ends(2, &["later than version 2"]);
}

#[test]
fn prefixes_past_the_limit_are_added_up() {
    let pairs = (0..10_002u16).map(|key| set(&key.to_be_bytes(), 1 + usize::from(key == 7777)));
    let shell = with_blocks(&[json!({ "version": 1, "changes": { "a": Vec::from_iter(pairs) } })]);
    let report = shell.json("usage db --depth 255 --limit 10000");
    assert_eq!(listed(&report).len(), 10_000);
    assert_eq!(report["stores"][0]["prefixes"][0]["prefix"], "1e61");
    assert_eq!(report["stores"][0]["others"], json!({ "prefixes": 2, "keys": 2, "bytes": 6 }));
    assert!(shell.text("usage db --depth 2").contains("  (9962 more)"));
    shell.run("usage db --limit 10001").ends(2, &["10000"]);
    shell.run("usage db --depth 256").ends(2, &["255"]);
}

#[test]
fn binary_prefixes_cannot_steer_a_terminal() {
    let changes = json!({ "a": [set(b"\x1b[2Jkey", 9), set("abcé".as_bytes(), 5), set(b"", 1)] });
    let shell = with_blocks(&[json!({ "version": 1, "changes": changes })]);
    let text = shell.text("usage db --depth 4 --text");
    let shown = ["  \\x1b[2J ", "  abc\\xc3 ", "  (the empty key) "];
    assert!(shown.iter().all(|it| text.contains(it)) && text.is_ascii(), "{text}");
    assert!(shell.text("usage db --depth 4").contains("  1b5b324a "));
}

#[test]
#[cfg(target_os = "linux")]
fn terminal_gets_bars_in_proportion() {
    let shell = with_blocks(&[
        json!({ "version": 1, "changes": { "a": [set(b"k", 49)], "b": [] } }),
        json!({ "version": 2, "changes": { "a": [{ "key": "6b", "delete": true }], "b": [set(b"k", 99)] } }),
    ]);
    let shown = shell.script("script -qec 'memiavl usage db --since 1 --depth 0' /dev/null");
    let cells = |shade| shown.stdout.matches(shade).count();
    assert_eq!((cells('█'), cells('░')), (24, 12), "{shown:?}");
}
