use std::collections::BTreeMap;

use crate::support::*;

/// What `CHAIN` leaves in a store. Hex sorts as its bytes do.
fn pairs(store: &str, version: usize) -> Vec<Value> {
    let (blocks, mut pairs) = (history(CHAIN), BTreeMap::new());
    let changes = blocks[..version].iter().filter_map(|block| block["changes"][store].as_array());
    for change in changes.flatten() {
        match change.get("value") {
            Some(_) => pairs.insert(change["key"].as_str().unwrap(), change.clone()),
            None => pairs.remove(change["key"].as_str().unwrap()),
        };
    }
    pairs.into_values().collect()
}

fn key(pair: &Value) -> &str {
    pair["key"].as_str().unwrap()
}

#[test]
fn get_prints_the_value_at_any_version() {
    let shell = Shell::with_chain();
    for (version, flag) in [(80, ""), (33, "--version 33")] {
        for pair in pairs("bank", version).iter().step_by(20) {
            assert_eq!(shell.json(&format!("get db bank {} {flag}", key(pair))), *pair);
            let value = shell.text(&format!("get db bank 0x{} {flag}", key(pair).to_uppercase()));
            assert_eq!(value, format!("{}\n", pair["value"].as_str().unwrap()));
        }
    }
}

#[test]
fn absent_key_is_a_no_and_other_mistakes_are_errors() {
    let shell = Shell::with_chain();
    assert_eq!(shell.run("get db bank ff").ends(1, &["bank", "ff", "version 80"]).stdout, "");
    let absent = shell.run("get db bank FF --json").ends(1, &[]);
    assert_eq!(absent.json(), json!({ "key": "ff", "value": null }));
    shell.run("get db bnak ff").ends(2, &["no store \"bnak\"", "\"bank\""]);
    shell.run("get db bank alice").ends(2, &["--text"]);
    shell.run("scan db bank --from xyz").ends(2, &["--from", "not hex"]);
    for command in ["get db bank ff", "scan db bank", "info db", "verify db"] {
        shell.run(&format!("{command} --version 81")).ends(2, &["81", "1 to 80"]);
        shell.run(&format!("{command} --version 0")).ends(2, &["0 is not in 1.."]);
    }
}

#[test]
fn scan_combines_bounds_prefix_direction_and_limit() {
    let (shell, all) = (Shell::with_chain(), pairs("bank", 80));
    let scan = |flags: &str| json_lines(&shell.text(&format!("scan db {flags} --json")));
    let (from, to, prefix) = (key(&all[5]), key(&all[40]), &key(&all[40])[..6]);
    assert_eq!(scan("bank"), all);
    assert_eq!(scan("gov --version 33"), pairs("gov", 33));
    assert_eq!(scan(&format!("bank --from {from} --to {to}")), all[5..40]);
    assert_eq!(
        scan(&format!("bank --to {to} --reverse --limit 2")),
        [39, 38].map(|at| all[at].clone())
    );
    let within: Vec<_> = all.iter().filter(|pair| key(pair).starts_with(prefix)).cloned().collect();
    assert_eq!(scan(&format!("bank --prefix {prefix}")), within);
    let from_to_on: Vec<_> = within.iter().filter(|pair| key(pair) >= to).rev().cloned().collect();
    assert_eq!(scan(&format!("bank --prefix {prefix} --from {to} --reverse")), from_to_on);
    for nothing in
        ["empty", "bank --limit 0", "bank --prefix ffff", &format!("bank --from {to} --to {from}")]
    {
        assert!(scan(nothing).is_empty(), "{nothing}");
    }
    let first = format!("{}  {}\n", key(&all[0]), all[0]["value"].as_str().unwrap());
    assert_eq!(shell.text("scan db bank --limit 1"), first);
}

#[test]
fn one_snapshot_can_be_read() {
    let (shell, snapshot) = (Shell::with_chain(), snapshot_dir("db", 30));
    assert_eq!(json_lines(&shell.text(&format!("scan {snapshot} gov --json"))), pairs("gov", 30));
    shell.run(&format!("get {snapshot} gov 01 --version 31")).ends(2, &["name the database"]);
}

#[test]
fn info_counts_keys_and_draws_the_chain() {
    let shell = Shell::with_chain();
    for store in items(&shell.json("info db")["stores"]) {
        let keys = pairs(store["name"].as_str().unwrap(), 80).len();
        assert_eq!(store["keys"], keys);
        let least = keys.next_power_of_two().ilog2().into();
        assert!((least..=least * 3 / 2).contains(&store["height"].as_u64().unwrap()), "{store}");
    }

    shell.text("rollback db 60");
    shell.text(&format!("apply db {CHAIN} --base last-full --to-version 70"));
    shell.text(&format!("apply db {CHAIN} --base previous"));
    let text = shell.text("info db");
    let (_, chain) = text.split_once("by store\n").unwrap();
    let drawn = chain.lines().map(|row| &row[..row.find('0').unwrap() + 1]);
    let expected =
        ["0", "10", "└─ 20", "   └─ 30", "      └─ 40", "50", "├─ 60", "└─ 70", "   └─ 80"];
    assert_eq!(drawn.collect::<Vec<_>>(), expected, "{text}");
    assert!(chain.contains("bank delta ") && chain.contains(" unchanged"), "{text}");
}
