use crate::support::*;

#[test]
fn last_committing_writers_settings_are_remembered() {
    let shell = Shell::new();
    shell.text(&format!("apply db {CHAIN} --to-version 25 {OFTEN}"));
    shell.text(&format!("apply db {CHAIN} --to-version 45"));
    shell.text("snapshot db");
    assert_eq!(shell.snapshots("db"), [0, 10, 20, 30, 40, 45]);
}

#[test]
fn flags_of_a_run_that_commits_nothing_hold_for_that_run() {
    let shell = Shell::with_chain();
    shell.text("prune db --keep-recent 50");
    shell.text("snapshot db --keep-recent 50");
    shell.text("rollback db 79 --keep-recent 0");
    shell.text(&format!("apply db {CHAIN} --to-version 79 --keep-recent 0"));
    assert_eq!(shell.json("prune db --dry-run")["keep_recent"], 99);
    assert_eq!(shell.snapshots("db").len(), 8);
}

#[test]
fn where_nothing_is_remembered_a_snapshot_prunes_only_when_asked() {
    let shell = Shell::new();
    shell.unpack("cronos-chain", "data");
    let gos = shell.snapshots("data");
    shell.text("snapshot data --full");
    assert_eq!(shell.snapshots("data"), [&gos[..], &[80]].concat());
    shell.text("snapshot data --full --keep-recent 1");
    assert_eq!(shell.snapshots("data"), [50, 80]);
}

#[test]
fn flags_win_over_the_config_file_which_wins_over_memory() {
    let shell = Shell::with_chain();
    shell.write("own.toml", "keep-recent = 7");
    let kept = |flags| shell.json(&format!("prune db --dry-run {flags}"))["keep_recent"].clone();
    assert_eq!(
        ["", "--config own.toml", "--config own.toml --keep-recent 3"].map(kept),
        [99, 7, 3]
    );
}

#[test]
fn kept_versions_are_remembered_but_do_not_bar_the_way_back_to_go() {
    let shell = Shell::new();
    shell.write("own.toml", "keep-versions = 35\nkeep-recent = 0\nincremental-interval = 10");
    shell.text(&format!("apply db {CHAIN} --config own.toml --no-sync"));
    let oldest = |flags| shell.json(&format!("prune db {flags}"))["oldest_kept"].clone();
    assert_eq!(["", "--keep-recent 0 --keep-versions 20"].map(oldest), [40, 60]);
    shell.text("snapshot db --full --keep-recent 0");
    assert_eq!(shell.snapshots("db"), [80]);
}

#[test]
fn cronos_app_toml_sets_the_schedule() {
    let shell = Shell::new();
    let table = "[memiavl]\nenable = true\nsnapshot-interval = 25\nsnapshot-keep-recent = 2\n";
    shell.write("app.toml", format!("pruning = \"default\"\n[api]\nenable = false\n{table}"));
    shell.text(&format!("apply db {CHAIN} --config app.toml --no-sync"));
    assert_eq!(shell.snapshots("db"), [25, 50, 75]);
}

#[test]
fn bad_settings_are_named_before_anything_is_written() {
    let shell = Shell::new();
    shell.write("typo.toml", "[memiavl]\nkeep-recnet = 7");
    shell.write("cut.toml", "\nkeep-recent =");
    let mistakes = [
        ("--config typo.toml", "typo.toml: invalid options: unknown key \"keep-recnet\""),
        ("--config cut.toml", "line 2"),
        ("--config missing.toml", "cannot read missing.toml"),
        ("--incremental-trees a/b", "cannot name a store"),
        ("--iavl-rules v2", "v1"),
        ("--keep-recent many", "--keep-recent"),
    ];
    for (flags, saying) in mistakes {
        shell.run(&format!("apply db {CHAIN} {flags}")).ends(2, &[saying]);
    }
    assert!(!shell.path("db").exists());
}

#[test]
fn only_the_listed_stores_are_written_as_deltas() {
    let shell = Shell::new();
    shell.text(&format!(
        "apply db {CHAIN} {OFTEN} --to-version 60 --incremental-trees bank,ibc --writer-limit 2"
    ));
    let info = shell.json("info db");
    let trees = &items(&info["snapshots"]).last().unwrap()["incremental"]["trees"];
    let kind = |name| items(trees).find(|tree| tree["name"] == name).unwrap()["kind"].clone();
    assert_eq!(["bank", "gov"].map(kind), ["delta", "full"]);
}

#[test]
fn memory_budget_brings_a_snapshot_forward() {
    let shell = Shell::new();
    shell.text(&format!("apply db {CHAIN} --memory-budget 1000 --no-sync"));
    assert!(shell.snapshots("db").pop().unwrap() > 0);
}

#[test]
fn iavl_rules_are_remembered_and_others_refused() {
    let (shell, file) = (Shell::new(), "testdata/upgrades-iavl-v0.jsonl");
    shell.text(&format!("apply db {file} --to-version 2 --iavl-rules v0"));
    shell.run(&format!("apply db {file} --iavl-rules v1")).ends(2, &["iavl v0, not v1"]);
    assert_eq!(shell.state(&format!("apply db {file}")), state_of(&history(file)[39]));
    shell.run(&format!("apply other {file}")).ends(1, &["is not committed"]);
}
