//! What stays when a node's archive ends.

use crate::support::*;

const DB: &str = "home/data/memiavl.db";

/// It has the checkpoints 0, 5, 20, 40 and 60, the snapshots 65 to 75, and the log to 78.
fn with_archive(segment_bytes: u32) -> Shell {
    let shell = Shell::new();
    shell.script("mkdir -p home/data home/config").ends(0, &[]);
    shell.write("small.toml", format!("log-segment-bytes = {segment_bytes}"));
    let settings = "--checkpoint-interval 20 --incremental-interval 5 --full-interval 20";
    shell.text(&format!(
        "apply {DB} {CHAIN} --archive {settings} --config small.toml --to-version 78"
    ));
    shell
}

/// Leaves a copy, and checks that the dry run has told just what happens.
fn leave(shell: &Shell, app_toml: &str) -> Value {
    shell.script("rm -rf copy").ends(0, &[]);
    shell.copy("home", "copy");
    shell.write("copy/config/app.toml", app_toml);
    let before = shell.files("copy");
    let mut told = shell.json("leave-archive copy --dry-run");
    assert!(shell.files("copy") == before);
    told["dry_run"] = false.into();
    assert_eq!(shell.json("leave-archive copy"), told, "{app_toml}");

    let earliest = told["earliest_version"].as_u64().unwrap();
    let info = shell.json("info copy");
    assert_eq!(
        (&info["earliest_version"], &info["history"]["archive"]),
        (&earliest.into(), &Value::Null)
    );
    assert_eq!(shell.state("verify copy"), chain_at(78));
    let scan = |db| shell.text(&format!("scan {db} gov --version {}", earliest + 1));
    assert_eq!(scan("copy"), scan("home"));
    let left = shell.snapshots("copy");
    assert!(items(&told["dropped_checkpoints"]).all(|it| !left.contains(&it.as_u64().unwrap())));
    told
}

#[test]
fn it_keeps_what_the_nodes_settings_keep() {
    let shell = with_archive(1);
    for (app_toml, earliest) in [
        ("pruning = \"default\"", 1),
        ("minimum-gas-prices = \"\"", 1),
        ("pruning = \"everything\"\npruning-keep-recent = \"50\"", 70),
        ("\u{feff}Pruning = \"Custom\"\r\npruning-keep-recent = \"30\"\r\n", 40),
        ("pruning = \"custom\"\npruning-keep-recent = 36\n[memiavl]\nenable = true", 20),
        ("pruning = \"custom\"\npruning-keep-recent = 4294967296", 1),
        ("pruning = \"default\"\n[memiavl]\nKeep_Versions = \"30\"", 40),
        ("pruning = \"nothing\"\n[memiavl]\narchive = false\nsnapshot-keep-recent = 4", 40),
    ] {
        let told = leave(&shell, app_toml);
        assert_eq!(told["earliest_version"], earliest, "{app_toml}");
        assert_eq!(told["dropped_versions"], earliest - 1);
        assert_eq!(told["dropped_log_bytes"] == 0, earliest == 1);
    }
}

#[test]
fn dry_run_knows_that_a_base_stays_a_version_while_the_log_continues_from_it() {
    let shell = with_archive(1 << 30);
    let told = leave(&shell, "[memiavl]\nkeep-recent = 0");
    assert!(told["earliest_version"].as_u64().unwrap() < 75, "{told}");
}

#[test]
fn lost_versions_end_what_can_be_kept_and_do_not_count_as_deleted() {
    let shell = with_archive(1);
    shell.script(&format!("rm {DB}/__archive/{:020} && memiavl repair {DB}", 31)).ends(0, &[]);
    let told = leave(&shell, "pruning = \"default\"");
    assert_eq!((&told["earliest_version"], &told["dropped_versions"]), (&40.into(), &30.into()));
}

#[test]
fn settings_that_keep_all_or_cannot_be_read_change_nothing() {
    let shell = with_archive(1);
    let before = shell.files(DB);
    for (app_toml, why) in [
        ("pruning = \"nothing\"", "keeps every version"),
        ("pruning = \"everything\"\n[memiavl]\narchive = \"true\"", "keeps every version"),
        ("pruning = \"some\"", "pruning is \"some\""),
        ("pruning = \"custom\"", "at least 2"),
        ("pruning = \"custom\"\npruning-keep-recent = \"1\"", "at least 2"),
        ("pruning = \"custom\"\npruning-keep-recent = \"0100\"", "a plain number"),
        ("[memiavl]\nkeep-version = 5", "did you mean"),
        ("memiavl = true", "must be a table"),
        ("pruning = default", "line 1"),
    ] {
        shell.write("home/config/app.toml", app_toml);
        shell.run("leave-archive home").ends(2, &["app.toml", why]);
        assert!(shell.files(DB) == before, "{app_toml}");
    }
    shell.write("other.toml", "pruning = \"custom\"\npruning-keep-recent = \"2\"");
    assert_eq!(shell.json("leave-archive home --config other.toml")["earliest_version"], 70);
}

#[test]
fn missing_segment_that_the_settings_need_leaves_the_archive_as_it_is() {
    let shell = with_archive(1);
    shell.write("home/config/app.toml", "pruning = \"default\"");
    shell.script(&format!("rm {DB}/__archive/{:020}", 31)).ends(0, &[]);
    shell.run("leave-archive home").ends(2, &["memiavl repair"]);
    assert!(shell.json("info home")["history"]["archive"].is_object());
    shell.text("scan home gov --version 30");
}

#[test]
fn nodes_database_whose_home_is_out_of_sight_is_left_alone() {
    let shell = with_archive(1);
    shell.write("home/config/app.toml", "pruning = \"default\"");
    shell
        .script("mv home/data disk && ln -s ../disk home/data && mkdir disk/blockstore.db")
        .ends(0, &[]);
    let before = shell.files("disk");
    for place in ["home/data", DB] {
        shell.script(&format!("cd {place} && memiavl leave-archive .")).ends(2, &["--config"]);
    }
    shell.script(&format!("ln -s {DB} link && memiavl leave-archive link")).ends(2, &["--config"]);
    assert!(shell.files("disk") == before);
    assert_eq!(shell.json("leave-archive home")["earliest_version"], 1);
}
