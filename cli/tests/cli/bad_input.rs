use crate::support::*;

const MISTAKES: &[(&str, &str)] = &[
    (
        r#"{"version":3,"changes":{"bank":[{"key":"61","value":"01"},{"key":"6","value":""}]}}"#,
        "changes.bank[1].key: \"6\" has an odd",
    ),
    (r#"{"version":3,"changes":{"bank":[{"key":"61","value":"AQI="}]}}"#, "base64"),
    (r#"{"version":3,"changes":{"bank":[{"key":"61","value":1}]}}"#, "changes.bank[0].value"),
    (r#"{"version":3,"changes":{"bank":[{"key":"61"}]}}"#, "changes.bank[0]: it needs either"),
    (r#"{"version":3,"changes":{"bank":[{"key":"61","value":"","delete":true}]}}"#, "not both"),
    (r#"{"version":3,"changes":{"bank":[{"value":"01"}]}}"#, "missing field `key`"),
    (r#"{"version":3,"changes":{"bank":[{"key":"61","valeu":"01"}]}}"#, "unknown field `valeu`"),
    (r#"{"version":3,"changes":{"bank":[{"key":"61","key":"62"}]}}"#, "duplicate field `key`"),
    (r#"{"version":3,"changes":{"bank":[],"bank":[]}}"#, "duplicate store \"bank\""),
    (
        r#"{"version":3,"changes":{"bank":[{"key":"61","value":""}],"bnak":[]}}"#,
        "no store \"bnak\"",
    ),
    (r#"{"version":3,"changes":[]}"#, "changes: invalid type"),
    (
        r#"{"version":3,"upgrades":[{"name":"new"},{"name":"bank"}]}"#,
        "upgrades[1]: store \"bank\" already",
    ),
    (r#"{"version":3,"upgrades":[{"name":"../up"}]}"#, "cannot name a store"),
    (r#"{"version":3,"upgrades":[{"name":"BANK"}]}"#, "only in case"),
    (
        r#"{"version":3,"upgrades":[{"name":"a","rename_from":"b"}]}"#,
        "upgrades[0]: there is no store",
    ),
    (r#"{"version":3,"upgrades":[{"name":"a","rename_from":"gov","delete":true}]}"#, "both"),
    (r#"{"version":3,"roots":{"bank":"abcd"}}"#, "roots.bank"),
    (r#"{"version":3,"app_hash":"abcd"}"#, "app_hash"),
    (r#"{"version":3,"version":3}"#, "duplicate field `version`"),
    (r#"{"version":3,"height":3}"#, "unknown field `height`"),
    (r#"{"changes":{}}"#, "missing field `version`"),
    (r#"{"version":0}"#, "version: 0 is not"),
    (r#"{"version":-3}"#, "version: -3 is not"),
    (r#"{"version":3.5}"#, "version: 3.5 is not"),
    (r#"{"version":3,"changes":{"bank":[{"key":"61","value":"01"}"#, "cut short"),
    (r#"{"version":3} and more"#, "trailing characters"),
    (r#"[{"version":3}]"#, "JSON array"),
    ("version,key,value", "expected a JSON object"),
];

#[test]
fn error_names_line_and_field_and_the_blocks_before_stay() {
    let blocks = history(CHAIN);
    for (line, saying) in MISTAKES {
        let shell = Shell::new();
        shell.write("in", format!("{}\n{line}\n{}", as_lines(&blocks[..2]), blocks[3]));
        let outcome = shell.run("apply db in --no-sync").ends(2, &["error: in line 4: ", saying]);
        assert_eq!(outcome.stdout, "");
        assert_eq!(shell.state("verify db"), chain_at(2), "{line}");
    }
}

#[test]
fn error_in_a_pretty_printed_block_names_its_own_line() {
    let shell = Shell::new();
    shell.write("in", "{\n  \"version\": 1\n}\n{\n  \"version\": 2,\n  \"chnges\": {}\n}\n");
    shell.script("memiavl apply db - <in").ends(2, &["stdin line 6", "chnges"]);
}

#[test]
fn error_does_not_quote_a_long_value_whole() {
    let (shell, long) = (Shell::new(), "é".repeat(100_000));
    for block in [
        json!({ "version": long }),
        json!({ "version": 1, "changes": long }),
        json!({ "version": 1, "app_hash": long }),
        json!({ "version": 1, long.clone(): 1 }),
    ] {
        shell.write("in", block.to_string());
        assert!(shell.run("apply db in").ends(2, &["in line 1"]).stderr.len() < 1000);
    }
}

#[test]
fn input_that_is_wrong_from_the_start_creates_no_database() {
    let shell = Shell::new();
    shell.write("notes/todo.txt", "buy milk");
    shell.run("apply db notes/todo.txt").ends(2, &["todo.txt line 1"]);
    shell.run("apply db notes").ends(2, &["changeset_info.json", "block-N"]);
    shell.run("apply db missing.jsonl").ends(2, &["cannot read missing.jsonl"]);
    assert!(!shell.path("db").exists());
}

#[test]
fn refused_first_block_does_not_fix_the_initial_version() {
    let shell = Shell::new();
    shell.write("in", json!({ "version": 500, "app_hash": "00".repeat(32) }).to_string());
    shell.run("apply db in").ends(1, &["version 500 is not committed"]);
    assert_eq!(shell.state(&format!("apply db {CHAIN} --no-sync")), chain_at(80));
    assert_eq!(shell.state("verify db"), chain_at(80));
}
