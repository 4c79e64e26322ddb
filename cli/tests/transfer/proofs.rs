//! `prove` and `verify-proof`.

use std::fs;

use serde_json::{Value, json};

use crate::{
    mutation::{fuzz, mutated},
    shell::*,
};

const VECTOR: &str = "chain-80-proofs.jsonl";

#[test]
fn prove_prints_the_sdks_lines() {
    let (shell, vector) = (Shell::with_chain(80), testdata(VECTOR));
    let prove =
        |line: &Value| shell.text(&format!("memiavl prove db {} {}", line["store"], line["key"]));
    assert_eq!(json_lines(&vector).iter().map(prove).collect::<String>(), vector);
    let checked = shell.json(&format!("memiavl verify-proof testdata/{VECTOR}"));
    assert_eq!((&checked["ok"], &checked["proofs"]), (&json!(true), &json!(24)));
}

#[test]
fn old_versions_and_lone_snapshots_are_proved_under_their_own_app_hash() {
    let shell = Shell::with_chain(80);
    for (source, version) in [("db --version 33", 33), ("db/snapshot-00000000000000000050", 50)] {
        let line = |version| {
            let trusted = app_hash(version);
            format!(
                "memiavl prove {source} ibc --text absent | memiavl verify-proof - --app-hash {trusted}"
            )
        };
        shell.text(&line(version));
        shell.fails(1, &line(80), "do not hold");
    }
}

#[test]
fn what_cannot_be_proved_is_an_error() {
    let shell = Shell::with_chain(2);
    shell.fails(2, "memiavl prove db empty 00", "the store is empty");
    shell.fails(2, "memiavl prove db bank ''", "the key is empty");
    shell.fails(2, "memiavl prove db tank 00", "there is no store");
    shell.fails(2, "memiavl verify-proof - < /dev/null", "holds no proof");
}

#[test]
fn changed_claim_is_a_no_and_an_unreadable_one_an_error() {
    let shell = Shell::new();
    for (field, value, status, message) in [
        ("/value", json!("00"), 1, "does not show this"),
        ("/value", json!(null), 1, "not the kind of proof"),
        ("/key", json!("00"), 1, "ops[0]"),
        ("/store", json!("Bank "), 1, r#"for store "bank", and the line claims "Bank ""#),
        ("/app_hash", json!(app_hash(79)), 1, "to this app hash"),
        ("/ops/0/type", json!("ics23:smt"), 1, "ops[0]"),
        ("/ops/1/data", json!("ff"), 1, "not an ICS-23 proof"),
        ("/ops/1/data", json!("CvkCChA="), 2, "base64"),
        ("/ops", json!([]), 2, "ops"),
    ] {
        let mut lines = json_lines(&testdata(VECTOR));
        *lines[1].pointer_mut(field).unwrap() = value;
        fs::write(shell.path("proofs"), format!("{}\n{}\n{}", lines[0], lines[1], lines[2]))
            .unwrap();
        let (actual, stdout, stderr) = shell.run("memiavl verify-proof proofs");
        let said = stdout + &stderr;
        assert!(
            actual == status && said.contains(message) && said.contains("proofs line 2"),
            "{said}"
        );
    }
}

#[test]
fn fuzz_proof_files() {
    let (shell, vector) = (Shell::new(), testdata(VECTOR));
    let (lines, trusted): (Vec<_>, _) = (vector.lines().collect(), app_hash(80));
    let claim = |line: &[u8]| {
        let line: Value = serde_json::from_slice(line).unwrap();
        ["store", "key", "value"].map(|field| line[field].to_string().to_lowercase())
    };
    fuzz(300, |random| {
        let line = random.choice(&lines).unwrap().as_bytes();
        // Most of a line is hex, so half of the rounds aim at the fields before it.
        let (head, tail) = line.split_at(if random.bool() { 150 } else { line.len() });
        let file = [&mutated(head, random), tail].concat();
        fs::write(shell.path("proof"), &file).unwrap();
        let (status, stdout, stderr) =
            shell.run(&format!("memiavl verify-proof proof --app-hash {trusted}"));
        assert!((0..=2).contains(&status), "{stderr}");
        assert!(!(stdout + &stderr).contains(|c: char| c.is_control() && c != '\n'));
        assert!(status != 0 || claim(&file) == claim(line));
        status == 0
    });
}
