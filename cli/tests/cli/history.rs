//! Old versions, the history of a key, and archives.

use crate::support::*;

const ARCHIVE: &str = "--archive --checkpoint-interval 20 --incremental-interval 5 --full-interval 20 --config small.toml";

fn with_archive() -> Shell {
    let shell = Shell::new();
    shell.write("small.toml", "log-segment-bytes = 5000");
    shell.text(&format!("apply db {CHAIN} {ARCHIVE} --to-version 60"));
    shell
}

#[test]
fn history_lists_each_version_at_which_a_key_was_set_or_removed() {
    let shell = Shell::new();
    let block =
        |version: u32, change: Value| json!({ "version": version, "changes": { "s": [change] } });
    let blocks = [
        block(1, json!({ "key": "61", "value": "01" })),
        block(2, json!({ "key": "62", "value": "02" })),
        block(3, json!({ "key": "61", "value": "" })),
        block(4, json!({ "key": "61", "delete": true })),
        block(5, json!({ "key": "61", "delete": true })),
        block(6, json!({ "key": "61", "value": "03" })),
    ];
    shell.write("blocks.jsonl", as_lines(&blocks));
    shell.text("apply db blocks.jsonl");
    assert_eq!(shell.text("history db s --text a"), "1  01\n3  \n4  removed\n6  03\n");
    assert_eq!(
        json_lines(&shell.text("history db s 61 --json --from 2 --to 5")),
        [json!({ "version": 3, "value": "" }), json!({ "version": 4, "value": null })]
    );
    assert_eq!(shell.text("history db s 61 --limit 1 --to 99"), "1  01\n");
    shell.run("history db s 63").ends(1, &["no change of key 63 from version 1 to 6"]);
    shell.run("history db t 61").ends(2, &["there is no store \"t\""]);
    shell.run("history db s 61 --from 7").ends(2, &["the database has 1 to 6"]);
    shell.run("history db s 61 --from 3 --to 2").ends(2, &["--from 3 is after --to 2"]);

    shell.text("snapshot db --keep-recent 0");
    shell.run("history db s 62 --from 1").ends(0, &["keeps only the versions from 6 on"]);
    assert_eq!(shell.text("history db s 62"), "6  02\n");
}

#[test]
fn archive_outlasts_a_forgotten_flag_and_serves_every_command() {
    let shell = with_archive();
    shell.text(&format!("apply db {CHAIN} --keep-recent 0 --config small.toml"));
    let kept = shell.json("snapshot db --full --keep-recent 0")["kept"].clone();
    assert_eq!(Vec::from_iter(items(&kept).map(|kept| &kept["by"])), ["archive"]);

    let info = shell.json("info db");
    assert_eq!(
        (&info["earliest_version"], &info["history"]["unindexed_blocks"]),
        (&json!(1), &json!(0))
    );
    assert_eq!(info["history"]["archive"]["checkpoints"], json!([0, 5, 20, 40, 60, 80]));
    assert_eq!(shell.snapshots("db"), [0, 5, 20, 40, 60, 80]);
    assert!(shell.text("info db").contains("a checkpoint every 20 versions"));
    assert_eq!(shell.state("verify db"), chain_at(80));
    assert_eq!(shell.state("restore db old --version 33"), chain_at(33));
    shell.script("memiavl prove db bank 00 --version 33 | memiavl verify-proof -").ends(0, &[]);
    shell.script("memiavl changes db | memiavl apply replica -").ends(0, &[]);
    assert_eq!(shell.state("info replica"), chain_at(80));
}

#[test]
fn commands_pass_over_lost_blocks_and_say_so() {
    let shell = with_archive();
    let index = |path: &std::path::PathBuf| path.file_name()?.to_str()?.parse::<u64>().ok();
    let packed = Vec::from_iter(shell.files("db/__archive").keys().filter_map(index));
    let at = packed.iter().position(|&first| first > 21).unwrap();
    let (first, last) = (packed[at], packed[at + 1] - 1);
    shell.script(&format!("rm db/__archive/{first:020} && memiavl repair db")).ends(0, &[]);

    let archive = &shell.json("info db")["history"]["archive"];
    assert_eq!(
        (&archive["lost_blocks"], &archive["lost_versions"]),
        (&json!([[first, last]]), &json!([[first, 39]]))
    );
    let says_so = format!("has lost the blocks {first} to {last}");
    let printed = json_lines(&shell.run("changes db").ends(0, &[&says_so]).stdout);
    assert!(
        printed
            .iter()
            .map(|it| it["version"].as_u64().unwrap())
            .eq((1..first).chain(last + 1..=60))
    );
    shell.run("changes db --from 1").ends(2, &[&says_so]);
    shell.run("get db bank 00 --version 39").ends(2, &[&says_so]);
    shell.run("history db bank 00").ends(1, &[&format!("has lost the versions {first} to 39")]);
    assert_eq!(shell.state(&format!("apply db {CHAIN} --keep-recent 99")), chain_at(80));
    let [told, left] = ["leave-archive db --dry-run", "leave-archive db"].map(|it| shell.json(it));
    // The settings keep every snapshot, so only the loss ends what stays.
    assert_eq!([&told["earliest_version"], &left["earliest_version"]], [40, 40]);
}

#[test]
fn leave_archive_deletes_the_history_and_its_dry_run_tells_what() {
    let shell = with_archive();
    let (before, mut preview) = (shell.files("db"), shell.json("leave-archive db --dry-run"));
    assert_eq!(shell.files("db"), before);
    assert_eq!(
        (&preview["earliest_version"], &preview["dropped_checkpoints"]),
        (&json!(55), &json!([0, 5, 20, 40]))
    );

    preview["dry_run"] = false.into();
    assert_eq!(shell.json("leave-archive db"), preview);
    let info = shell.json("info db");
    assert_eq!(
        (&info["earliest_version"], &info["history"]["archive"]),
        (&json!(55), &Value::Null)
    );
    assert_eq!(shell.state("verify db"), chain_at(60));
    shell.run("leave-archive db").ends(2, &["is not an archive"]);
}

#[test]
fn snapshot_gives_a_directory_of_gos_its_index() {
    let shell = Shell::new();
    shell.unpack("cronos-chain", "home");
    shell.script("mv home/* db").ends(0, &[]);
    assert_eq!(shell.json("info db")["history"]["unindexed_blocks"], 80);
    let before = shell.text("scan db gov --version 47");
    shell.text("snapshot db");
    assert!(shell.text("info db").contains(", complete"));
    assert_eq!(shell.text("scan db gov --version 47"), before);
}

#[test]
fn info_tells_how_many_blocks_lack_their_proofs() {
    let shell = Shell::new();
    let frozen = testdata("testdata/frozen/history-and-archive/database.tar.gz");
    shell
        .script(&format!("mkdir db; tar xf {} -C db --strip-components 1", frozen.display()))
        .ends(0, &[]);
    let history = &shell.json("info db")["history"];
    assert_eq!([&history["unindexed_blocks"], &history["blocks_without_proofs"]], [0, 70]);
    assert!(shell.text("info db").contains(", lacks the proofs of 70 blocks"));
    let before = shell.text("prove db bank 00 --version 47");
    shell.text("snapshot db");
    assert!(shell.text("info db").contains(", complete"));
    assert_eq!(shell.text("prove db bank 00 --version 47"), before);
}

#[test]
fn history_benchmark_reports_its_ratios_and_a_row_for_each_length() {
    let shell = Shell::new();
    let lines = json_lines(
        &shell.text("bench --history --shape quiet --keys 1000 --blocks 20 --dir . --json"),
    );
    assert!(lines[1]["commit_rate_with_index"]["median"].as_f64().unwrap() > 0.0);
    assert_eq!((lines.len(), &lines[0]["version"]), (2, &json!(21)));
}
