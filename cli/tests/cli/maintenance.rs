use crate::support::*;

#[test]
fn rollback_says_what_it_drops_and_a_dry_run_drops_nothing() {
    let shell = Shell::with_chain();
    let before = shell.files("db");
    let mut preview = shell.json("rollback db 44 --dry-run");
    assert_eq!(
        preview,
        json!({ "version": 44, "app_hash": chain_at(44).1, "dropped_blocks": 36,
                "dropped_snapshots": [50, 60, 70, 80], "dry_run": true })
    );
    assert!(shell.text("rollback db 44 --dry-run").contains("would drop blocks     45 to 80"));
    assert_eq!(shell.files("db"), before);

    preview["dry_run"] = false.into();
    assert_eq!(shell.json("rollback db 44 --keep-recent 0"), preview);
    assert_eq!(shell.snapshots("db"), [0, 10, 20, 30, 40], "a rollback never prunes");
    assert_eq!(shell.state("verify db"), chain_at(44));
    assert_eq!(shell.json("rollback db 44")["dropped_blocks"], 0);
}

#[test]
fn chain_takes_another_branch_after_a_rollback() {
    let shell = Shell::with_chain();
    shell.text("rollback db 44");
    let other = json!({ "version": 45, "changes": { "gov": [{ "key": "00", "value": "01" }] } });
    shell.write("in", other.to_string());
    let branch = shell.state("apply db in");
    assert_ne!(branch, chain_at(45));
    assert_eq!(shell.state("verify db"), branch);
    shell.run(&format!("apply db {CHAIN}")).ends(1, &["line 45", "another chain"]);
}

#[test]
fn rollback_outside_the_history_states_the_range() {
    let shell = Shell::with_chain();
    shell.text("restore db restored --version 30");
    shell.text(&format!("apply restored {CHAIN} --no-sync"));
    let before = shell.files("restored");
    for version in [0, 29, 81] {
        shell.run(&format!("rollback restored {version}")).ends(2, &["30 to 80"]);
    }
    assert_eq!(shell.files("restored"), before);
}

#[test]
fn prune_says_what_it_drops_and_keeps_the_bases() {
    let shell = Shell::new();
    shell.write("small.toml", "log-segment-bytes = 4000");
    shell.text(&format!("apply db {CHAIN} {OFTEN} --config small.toml"));
    assert_eq!(shell.json("prune db")["dropped_snapshots"], json!([]), "99 are to be kept");

    let before = shell.files("db");
    let mut preview = shell.json("prune db --keep-recent 1 --dry-run");
    assert_eq!(shell.files("db"), before);
    assert_eq!((&preview["version"], &preview["oldest_kept"]), (&json!(80), &json!(70)));
    assert_eq!(preview["dropped_snapshots"], json!([0, 10, 20, 30, 40]));

    preview["dry_run"] = false.into();
    assert_eq!(shell.json("prune db --keep-recent 1"), preview);
    let after = shell.files("db");
    let gone = before.keys().filter(|path| !after.contains_key(*path));
    assert_eq!(
        preview["dropped_log_segments"],
        gone.filter(|path| path.starts_with(shell.path("db/wal"))).count()
    );
    assert_eq!(shell.state("verify db"), chain_at(80));
    assert_eq!(shell.state("info db --version 71"), chain_at(71));
    assert_eq!(shell.json("info db")["earliest_version"], 70);
    shell.run("get db bank 00 --version 45").ends(2, &["70 to 80"]);
}

#[test]
fn repair_drops_the_blocks_from_the_damage_on_and_keeps_their_bytes() {
    let shell = Shell::new();
    shell.text(&format!("apply db {CHAIN} --to-version 30"));
    let log = "db/wal/00000000000000000001";
    let sound = std::fs::read(shell.path(log)).unwrap().len();
    shell.text(&format!("apply db {CHAIN} --to-version 40"));
    let mut bytes = std::fs::read(shell.path(log)).unwrap();
    bytes[sound + 20] ^= 1;
    shell.write(log, &bytes);
    shell.run("info db").ends(2, &["version 31", "memiavl repair"]);

    let before = shell.files("db");
    assert_eq!(shell.state("repair db --dry-run"), chain_at(30));
    assert_eq!(shell.files("db"), before);
    let report = shell.json("repair db");
    assert_eq!((state_of(&report), &report["dropped_blocks"]), (chain_at(30), &json!(10)));
    let kept = shell.files(report["kept_in"].as_str().unwrap());
    assert!(kept.values().any(|file| file.ends_with(&bytes[sound..])));
    assert_eq!(shell.state(&format!("apply db {CHAIN} --no-sync")), chain_at(80));
}

#[test]
fn database_without_blocks_serves_every_command() {
    let shell = Shell::new();
    assert_eq!(shell.state("apply db -").0, 0);
    for command in ["info", "verify", "snapshot", "prune"] {
        assert_eq!(shell.json(&format!("{command} db"))["version"], 0);
    }
    assert_eq!(shell.state(&format!("apply db {CHAIN} --no-sync")), chain_at(80));
}
