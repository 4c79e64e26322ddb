//! `changes`, and replicas that are started with `export` and kept current with it.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Stdio},
};

use serde_json::{Value, json};

use crate::shell::*;

fn versions(text: &str) -> Vec<Value> {
    json_lines(text).iter().map(|block| block["version"].clone()).collect()
}

#[test]
fn changes_rebuild_every_history() {
    for name in ["basics", "chain", "late-genesis", "readd", "rename", "upgrades"] {
        let (shell, file) = (Shell::new(), format!("histories/{name}.jsonl"));
        shell.text(&format!("memiavl apply db testdata/{file} --no-sync --keep-recent 100"));
        let hashes = |text: &str| {
            Vec::from_iter(json_lines(text).iter().map(|block| block["app_hash"].clone()))
        };
        let expected = hashes(&testdata(&file));
        assert_eq!(hashes(&shell.text("memiavl changes db")), expected, "{name}");
        let copy = shell.json("memiavl changes db | memiavl apply copy - --no-sync");
        assert_eq!(Some(&copy["app_hash"]), expected.last(), "{name}");
    }
}

#[test]
fn block_that_was_imported_as_nodes_is_named_and_no_replica_takes_it() {
    let shell = Shell::new();
    shell.text("tar xzf testdata/frozen/shapes/database.tar.gz");
    shell.text("memiavl restore memiavl.db copy --version 11");
    shell.fails(0, "memiavl changes memiavl.db --to 12 > blocks", "block 12 was imported as nodes");
    assert_eq!(shell.run("memiavl apply copy blocks").0, 1);
    assert_eq!(shell.json("memiavl info copy")["version"], 11);
    assert!(!shell.run("memiavl rollback memiavl.db 35").2.contains("nodes"));
}

#[test]
fn logs_of_cronos_and_sei_rebuild_their_databases() {
    for (name, rules) in
        [("cronos-upgrades", "v1"), ("cronos-late-genesis", "v1"), ("sei-upgrades", "v0")]
    {
        let shell = Shell::new();
        shell.text(&format!("mkdir node; tar xzf testdata/directories/{name}.tar.gz -C node"));
        assert!(!shell.text("memiavl changes node").contains("app_hash"));
        let copy = shell.json(&format!(
            "memiavl changes node | memiavl apply copy - --no-sync --iavl-rules {rules}"
        ));
        assert_eq!(copy["app_hash"], shell.json("memiavl info node")["app_hash"], "{name}");
    }
}

#[test]
fn range_is_printed_whole_or_is_an_error() {
    let shell = Shell::with_chain(30);
    assert_eq!(versions(&shell.text("memiavl changes db --from 9 --to 11")), [9, 10, 11]);
    assert_eq!(versions(&shell.text("memiavl changes db --from 30")), [30]);
    assert_eq!(shell.text("memiavl changes db --from 31"), "");
    shell.fails(2, "memiavl changes db --from 5 --to 4", "is after");
    shell.fails(2, "memiavl changes db --to 31", "--follow");

    shell.text(
        "memiavl restore db young --version 20; memiavl apply young chain.jsonl --to-version 22",
    );
    assert_eq!(versions(&shell.text("memiavl changes young")), [21, 22]);
    shell.fails(2, "memiavl changes young --from 20", "starts at version 21");
    shell.fails(2, "memiavl changes young --to 20", "starts at version 21");
}

/// Ends a process that a failed assertion would leave waiting.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn follow(shell: &Shell) -> Running {
    let mut changes = shell.command("exec memiavl changes db --follow 2> complaint");
    Running(changes.stdout(Stdio::piped()).spawn().unwrap())
}

#[test]
fn replica_follows_a_node_through_restarts_and_pruning_until_it_rolls_back() {
    let shell = Shell::with_chain(25);
    shell.text("memiavl export db - | memiavl restore - replica");
    let mut changes = follow(&shell);
    let mut apply = shell.command("exec memiavl apply replica - --each");
    let apply = apply.stdin(changes.0.stdout.take().unwrap()).stdout(Stdio::piped());
    let mut apply = Running(apply.spawn().unwrap());
    let mut committed = BufReader::new(apply.0.stdout.take().unwrap()).lines();

    for (from, to) in [(26, 26), (27, 60), (61, 75)] {
        shell.text(&format!("memiavl apply db chain.jsonl --to-version {to} --keep-recent 1"));
        for version in from..=to {
            assert_eq!(
                committed.next().unwrap().unwrap(),
                format!("{version} {}", app_hash(version))
            );
        }
    }
    shell.text("memiavl rollback db 72");
    assert_eq!(changes.0.wait().unwrap().code(), Some(2));
    assert!(shell.text("cat complaint").contains("rolled back"));
    assert!(apply.0.wait().unwrap().success());
    shell.text(&format!("memiavl verify replica --app-hash {}", app_hash(75)));
}

#[test]
fn replica_that_has_strayed_or_fallen_behind_the_log_commits_nothing() {
    let shell = Shell::with_chain(30);
    shell.text("memiavl export db - --version 20 | memiavl restore - replica");
    shell.fails(2, "memiavl changes db --from 22 | memiavl apply replica -", "next block is 21");
    shell.apply("replica", &[json!({ "version": 21 })]);
    shell.fails(1, "memiavl changes db --follow | memiavl apply replica -", "another chain");
    shell.fails(1, "memiavl changes db --from 22 | memiavl apply replica -", "22 is not committed");
    assert_eq!(shell.json("memiavl info replica")["version"], 21);
}

#[test]
fn idle_follower_ends_quietly_when_its_reader_does() {
    let shell = Shell::with_chain(3);
    let mut changes = follow(&shell);
    assert_eq!(BufReader::new(changes.0.stdout.take().unwrap()).lines().take(3).count(), 3);
    assert!(changes.0.wait().unwrap().success());
    assert_eq!(shell.text("cat complaint"), "");
}
