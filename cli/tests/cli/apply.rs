use crate::support::*;

/// Each history, with the flags that it needs.
pub const HISTORIES: [(&str, &str); 7] = [
    ("testdata/histories/basics.jsonl", ""),
    (CHAIN, ""),
    ("testdata/histories/late-genesis.jsonl", ""),
    ("testdata/histories/readd.jsonl", ""),
    ("testdata/histories/rename.jsonl", ""),
    ("testdata/histories/upgrades.jsonl", ""),
    ("testdata/upgrades-iavl-v0.jsonl", "--iavl-rules v0"),
];

#[test]
fn every_history_gives_gos_hashes_without_being_told_them() {
    for (file, rules) in HISTORIES {
        let (shell, blocks) = (Shell::new(), history(file));
        shell.write("in", as_lines(&blocks.iter().map(without_hashes).collect::<Vec<_>>()));
        let each = shell.text(&format!("apply db in --each {OFTEN} {rules}"));
        let printed: Vec<_> = each.lines().map(parse_each).collect();
        assert_eq!(printed, blocks.iter().map(state_of).collect::<Vec<_>>(), "{file}");

        for block in &blocks {
            let info = shell.json(&format!("info db --version {}", block["version"]));
            let roots = items(&info["stores"])
                .map(|store| (store["name"].as_str().unwrap(), store["root"].clone()));
            assert_eq!(roots.collect::<Value>(), block["roots"], "{file}");
            assert_eq!(state_of(&info), state_of(block));
        }
    }
}

#[test]
fn summary_counts_blocks_and_changes() {
    let (shell, blocks) = (Shell::new(), history(CHAIN));
    let stores = blocks[..30].iter().filter_map(|block| block["changes"].as_object());
    let changes = stores.flat_map(|stores| stores.values()).flat_map(items).count();
    let (version, app_hash) = chain_at(30);
    assert_eq!(
        shell.json(&format!("apply db {CHAIN} --to-version 30")),
        json!({ "version": version, "app_hash": app_hash, "blocks": 30, "changes": changes, "skipped": 0 })
    );
    let text = shell.text(&format!("apply db {CHAIN}"));
    assert!(
        text.starts_with(&format!("version   80\napp hash  {}\nblocks    50\n", chain_at(80).1))
    );
}

#[test]
fn nothing_past_to_version_is_read() {
    let shell = Shell::new();
    shell.write("in", as_lines(&history(CHAIN)[..2]) + "not json");
    assert_eq!(shell.state("apply db in --to-version 2"), chain_at(2));
    shell.run(&format!("apply db {CHAIN} --to-version 99")).ends(0, &["version 80, not 99"]);
}

#[test]
fn wrong_expectation_names_the_stores_and_commits_nothing_of_the_block() {
    let (shell, mut blocks) = (Shell::new(), history(CHAIN));
    blocks[4]["changes"]["gov"] = json!([{ "key": "00", "value": "00" }]);
    shell.write("in", as_lines(&blocks));
    let outcome = shell.run("apply db in").ends(1, &["in line 5", "store \"gov\"", "app hash"]);
    assert!(!outcome.stderr.contains("bank"));
    assert_eq!(shell.state("verify db"), chain_at(4));
    assert_eq!(shell.state(&format!("apply db {CHAIN}")), chain_at(80));
}

#[test]
fn rename_keeps_the_tree_unlike_the_stock_sdk() {
    Shell::new().run("apply db testdata/rename-stock-sdk.jsonl").ends(1, &["is not committed"]);
}

#[test]
fn each_answers_a_block_before_the_next_is_sent() {
    for sync in ["every-commit", "background", "manual"] {
        let shell = Shell::new();
        let mut apply = shell.start(&format!("apply db - --each --sync {sync}"));
        for block in &history(CHAIN)[..3] {
            apply.send(block);
            assert_eq!(apply.committed(), Some(state_of(block)));
            assert_eq!(shell.state("info db"), state_of(block));
        }
        assert!(apply.child.wait().unwrap().success());
        assert_eq!(apply.committed(), None);
    }
}

#[test]
fn each_with_json_ends_with_the_summary() {
    let each = Shell::new().text(&format!("apply db {CHAIN} --to-version 2 --each --json"));
    let lines = json_lines(&each);
    assert_eq!(lines.iter().map(state_of).collect::<Vec<_>>(), [1, 2, 2].map(chain_at));
    assert_eq!(lines[2]["blocks"], 2);
}

#[test]
fn only_version_is_required_and_the_first_block_creates_its_stores() {
    let shell = Shell::new();
    let first =
        json!({ "version": 7, "changes": { "b": [{ "key": "61", "value": "" }], "a": [] } });
    shell.write("in", as_lines([&first, &json!({ "version": 8 })]));
    shell.text("apply db in");
    let info = shell.json("info db");
    assert_eq!((&info["earliest_version"], &info["version"]), (&json!(7), &json!(8)));
    assert_eq!(items(&info["stores"]).map(|store| &store["name"]).collect::<Vec<_>>(), ["a", "b"]);
    assert_eq!(shell.text("get db b 61"), "\n");
}

#[test]
fn logs_go_to_stderr_and_only_when_asked_for() {
    let shell = Shell::new();
    assert_eq!(shell.run(&format!("apply a {CHAIN} {OFTEN}")).ends(0, &[]).stderr, "");
    let verbose = shell.run(&format!("apply b {CHAIN} {OFTEN} -v --json"));
    let verbose = verbose.ends(0, &["version=20 kind=incremental base_version=10"]);
    assert_eq!(state_of(&verbose.json()), chain_at(80));
}
