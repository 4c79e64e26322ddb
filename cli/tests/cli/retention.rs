//! A prune tells what it has left, and the flag that it names removes that.

use crate::support::*;

fn kept_by(shell: &Shell, command: &str) -> Vec<String> {
    items(&shell.json(command)["kept"]).map(|kept| kept["by"].as_str().unwrap().into()).collect()
}

#[test]
fn each_reason_names_the_flag_that_ends_it() {
    let shell = Shell::new();
    shell.text(&format!("apply db {CHAIN} --to-version 75 {OFTEN} --keep-versions 1000"));
    let text = shell.text("prune db --keep-recent 1");
    assert!(text.contains("snapshots 0 to 50") && text.contains("--keep-versions 0"), "{text}");
    assert_eq!(
        kept_by(&shell, "prune db --keep-recent 1"),
        ["keep-versions", "keep-recent", "log"]
    );

    let prune = "prune db --keep-recent 1 --keep-versions 0";
    assert_eq!(kept_by(&shell, &format!("{prune} --dry-run")), ["keep-recent", "base", "log"]);
    assert_eq!(kept_by(&shell, prune), ["keep-recent", "base", "log"]);
    assert_eq!(kept_by(&shell, "prune db --keep-recent 0"), ["base", "log"]);
    assert_eq!(kept_by(&shell, "snapshot db --incremental --keep-recent 0"), ["base"]);
    assert_eq!(kept_by(&shell, "snapshot db --full --keep-recent 0"), [""; 0]);
}

#[test]
fn damage_and_missing_settings_are_reasons_too() {
    let shell = Shell::with_chain();
    shell.write(&format!("{}/__metadata", snapshot_dir("db", 70)), "garbage");
    assert_eq!(kept_by(&shell, "prune db --keep-recent 1")[0], "damage");
    shell.text("repair db");
    assert!(kept_by(&shell, "prune db --keep-recent 1").contains(&"repair".into()));

    shell.unpack("cronos-chain", "data");
    assert_eq!(kept_by(&shell, "snapshot data"), ["no-settings"]);
}
