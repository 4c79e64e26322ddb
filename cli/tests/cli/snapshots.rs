use crate::{apply::HISTORIES, support::*};

#[test]
fn apply_lands_a_snapshot_on_each_multiple_and_finishes_the_last() {
    let info = Shell::with_chain().json("info db");
    let chain = items(&info["snapshots"]).skip(1).map(|snapshot| {
        assert!(snapshot["bytes"].as_u64().unwrap() > 0);
        format!("{} {} {}", snapshot["version"], snapshot["kind"], snapshot["base_version"])
    });
    let expected = (10..=80).step_by(10).map(|version| match version {
        10 | 50 => format!("{version} \"full\" null"),
        _ => format!("{version} \"incremental\" {}", version - 10),
    });
    assert_eq!(chain.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
}

#[test]
fn every_snapshot_of_every_history_restores_without_the_log_and_continues() {
    for (file, rules) in HISTORIES {
        let (shell, blocks) = (Shell::new(), history(file));
        let every = blocks.len() / 8;
        let intervals = format!("--full-interval {} --incremental-interval {every}", 5 * every);
        shell.text(&format!("apply db {file} {intervals} --keep-recent 99 --no-sync {rules}"));
        let snapshots = shell.snapshots("db");
        assert!(snapshots.len() > 8, "{file}: {snapshots:?}");
        shell.remove("db/wal");
        for block in
            blocks.iter().filter(|block| snapshots.iter().any(|at| block["version"] == *at))
        {
            let source = snapshot_dir("db", state_of(block).0.into());
            assert_eq!(shell.state(&format!("restore {source} copy")), state_of(block), "{file}");
            let continued = shell.state(&format!("apply copy {file} --no-sync"));
            assert_eq!(continued, state_of(blocks.last().unwrap()));
            shell.remove("copy");
        }
    }
}

#[test]
fn sei_directory_is_read_and_restored_but_not_written() {
    let (shell, file) = (Shell::new(), "testdata/upgrades-iavl-v0.jsonl");
    let blocks = history(file);
    shell.unpack("sei-upgrades", "sei/data");
    let before = shell.files("sei");
    assert_eq!(shell.state("info sei"), state_of(&blocks[39]));
    shell.run(&format!("apply sei {file}")).ends(2, &["Sei", "memiavl restore"]);
    let latest = shell.run("restore sei latest --json").ends(0, &["9 to 40 are unverified"]);
    assert_eq!(state_of(&latest.json()), state_of(&blocks[39]));

    // A store is added after version 8, so only v0 rules reach the end.
    assert_eq!(shell.state("restore sei early --version 8"), state_of(&blocks[7]));
    assert_eq!(shell.state(&format!("apply early {file}")), state_of(&blocks[39]));
    assert_eq!(shell.files("sei"), before);
}

#[test]
fn snapshot_reports_what_it_wrote() {
    let shell = Shell::new();
    shell.text(&format!("apply db {CHAIN} --to-version 70 --no-sync"));
    let first = shell.run("snapshot db --incremental --json").ends(0, &["no snapshot to stand on"]);
    let first = first.json();
    assert_eq!((&first["kind"], &first["base_version"]), (&json!("full"), &Value::Null));

    shell.text(&format!("apply db {CHAIN} --to-version 72"));
    let delta = shell.json("snapshot db");
    let described = [&delta["version"], &delta["kind"], &delta["base_version"]];
    assert_eq!(described, [&json!(72), &json!("incremental"), &json!(70)]);
    for field in ["modified_nodes", "bytes"] {
        assert!((1..first[field].as_u64().unwrap()).contains(&delta[field].as_u64().unwrap()));
    }

    let before = shell.files("db");
    assert!(shell.text("snapshot db").contains("incremental (it was there already)"));
    assert_eq!(shell.files("db"), before);
    assert_eq!(shell.json("snapshot db --full")["kind"], "full");
    assert_eq!(shell.state("verify db/current"), chain_at(72));
    shell.run("snapshot db --full --incremental").ends(2, &["cannot be used with"]);
}

#[test]
fn way_back_to_go_leaves_one_full_snapshot() {
    for already_full in [false, true] {
        let shell = Shell::with_chain();
        if already_full {
            shell.text("snapshot db --full");
        }
        shell.text("snapshot db --full --keep-recent 0");
        let files = shell.files("db").into_keys();
        let snapshots: Vec<_> = files
            .filter(|path| path.file_name().unwrap().to_str().unwrap().starts_with("snapshot-"))
            .collect();
        assert_eq!(snapshots, [shell.path(snapshot_dir("db", 80))]);
        assert!(!snapshots[0].join("incremental_metadata").exists());
        assert_eq!(shell.state("verify db"), chain_at(80));
    }
}
