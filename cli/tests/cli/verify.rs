use std::fs;

use crate::support::*;

#[test]
fn sound_database_and_each_of_its_snapshots_pass() {
    let shell = Shell::with_chain();
    let report = shell.json("verify db");
    assert_eq!((&report["ok"], &report["problems"]), (&json!(true), &json!([])));
    assert_eq!(state_of(&report), chain_at(80));
    assert_eq!(shell.state("verify db --version 33"), chain_at(33));
    for version in (10..=80).step_by(10) {
        assert_eq!(
            shell.state(&format!("verify {}", snapshot_dir("db", version.into()))),
            chain_at(version)
        );
    }
}

#[test]
fn app_hash_is_checked_in_any_spelling() {
    let (shell, right) = (Shell::with_chain(), chain_at(80).1);
    assert!(shell.text(&format!("verify db --app-hash 0x{}", right.to_uppercase())).contains("ok"));
    let wrong = shell.run(&format!("verify db --app-hash {}", chain_at(79).1));
    assert!(wrong.ends(1, &["1 problem"]).stdout.contains(&format!("the app hash is {right}")));
    shell.run("verify db --app-hash 9f86").ends(2, &["--app-hash"]);
}

#[test]
fn damage_is_a_no_that_names_file_store_and_key() {
    let shell = Shell::with_chain();
    let kvs = shell.path(snapshot_dir("db", 50)).join("gov/kvs");
    let mut bytes = fs::read(&kvs).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(&kvs, bytes).unwrap();

    let report = shell.run("verify db --json").ends(1, &["problem"]).json();
    assert_eq!(report["ok"], false);
    let last_key = shell.json("scan db gov --version 50 --reverse --limit 1")["key"].clone();
    let is_it = |problem: &Value| {
        problem["store"] == "gov"
            && problem["key"] == last_key
            && problem["file"].as_str().unwrap().contains("50/gov")
    };
    assert!(items(&report["problems"]).any(is_it), "{report:#}");
}

#[test]
fn missing_base_is_named() {
    let shell = Shell::with_chain();
    shell.remove(&snapshot_dir("db", 50));
    let outcome = shell.run("verify db/current").ends(1, &[]);
    assert!(outcome.stdout.contains("00050") && outcome.stdout.contains("missing"), "{outcome:?}");
}

#[test]
fn gos_log_is_unverified_until_an_app_hash_confirms_it() {
    let shell = Shell::new();
    shell.unpack("cronos-chain", "data");
    shell.run("verify data").ends(0, &["51 to 80 are unverified"]);
    let confirmed = shell.run(&format!("verify data --app-hash {}", chain_at(80).1));
    assert_eq!(confirmed.ends(0, &[]).stderr, "");
}
