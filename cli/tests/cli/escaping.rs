use crate::support::*;

/// Clears the screen, in both spellings; rings; starts a line; turns the text round.
const NASTY: &str = "\x1b[2J\u{9b}2J\x07\x7f\r\nforged\u{202e}";

#[track_caller]
fn assert_harmless(outcome: &Outcome) {
    let printed = format!("{}{}", outcome.stdout, outcome.stderr);
    assert!(printed.contains("forged") && !printed.contains("\nforged"), "{printed:?}");
    assert!(printed.chars().all(|c| matches!(c, ' '..='~' | '\n')), "{printed:?}");
}

#[test]
fn text_keys_are_escaped_and_can_be_typed_back() {
    let (shell, key) = (Shell::new(), [NASTY.as_bytes(), b"\\\xff"].concat());
    let changes = json!([{ "key": const_hex::encode(key), "value": "2a" }]);
    shell.write("in", json!({ "version": 1, "changes": { "s": changes } }).to_string());
    shell.text("apply db in");
    assert_harmless(&shell.run("scan db s --text").ends(0, &[]));
    assert_harmless(&shell.run("scan db s --text --json").ends(0, &[]));

    let shown = shell.json("scan db s --text")["key"].as_str().unwrap().to_owned();
    assert_eq!(shell.text("scan db s --text"), format!("{shown}  2a\n"));
    assert_eq!(shell.text(&format!("get db s --text {shown}")), "2a\n");
    assert_harmless(&Outcome::of(shell.command("get db s --text").arg(NASTY)).ends(1, &[]));
}

#[test]
fn names_in_the_input_are_escaped_in_errors() {
    let shell = Shell::new();
    for block in [
        json!({ "version": 1, "changes": { NASTY: [] } }),
        json!({ "version": 1, "changes": { NASTY: [{ "key": "z", "value": "" }] } }),
        json!({ "version": 1, "changes": { NASTY: [{ "key": "" }] } }),
        json!({ "version": 1, "changes": { NASTY: 7 } }),
        json!({ "version": 1, "changes": { "s": [{ "key": NASTY, "value": "" }] } }),
        json!({ "version": 1, "upgrades": [{ "name": NASTY }] }),
        json!({ "version": 1, "roots": { NASTY: "z" } }),
        json!({ "version": 1, "roots": { NASTY: "00".repeat(32) } }),
        json!({ "version": 1, NASTY: 1 }),
        json!({ "version": NASTY }),
    ] {
        shell.write("in", block.to_string());
        assert_harmless(&shell.run("apply db in"));
    }
    assert_harmless(&Outcome::of(shell.command("scan db").arg(NASTY)).ends(2, &[]));
}

#[test]
fn paths_are_escaped_in_logs_and_reports() {
    let (shell, name) = (Shell::with_chain(), NASTY.replace('\n', ""));
    std::fs::remove_file(shell.path("db/current/incremental_metadata")).unwrap();
    std::fs::rename(shell.path("db"), shell.path(&name)).unwrap();
    for line in ["verify", "verify --json", "info -vv"] {
        let mut outcome = Outcome::of(shell.command(line).arg(&name));
        outcome.stdout.retain(|c| !"└├│─".contains(c));
        assert_harmless(&outcome);
    }
}
