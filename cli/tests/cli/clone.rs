use std::{collections::BTreeMap, io::Write, thread};

use crate::support::*;

#[test]
fn clone_of_a_home_goes_into_a_home_and_takes_the_later_blocks() {
    let shell = Shell::new();
    shell.text(&format!("apply node/data/memiavl.db {CHAIN} {OFTEN}"));
    shell.write("testnet/config/app.toml", "");
    let report = shell.json("clone node testnet --version 67");
    assert_eq!(state_of(&report), chain_at(67));
    assert_eq!(report["db"], "testnet/data/memiavl.db");
    assert_eq!((&report["earliest_version"], &report["copied_bytes"]), (&json!(60), &json!(0)));
    assert!(report["linked_bytes"].as_u64() > report["log_bytes"].as_u64());
    shell.run("clone node testnet").ends(2, &["already holds a database"]);

    shell.remove("node");
    assert_eq!(shell.state(&format!("apply testnet {CHAIN}")), chain_at(80));
    assert_eq!(shell.state("verify testnet"), chain_at(80));
}

#[test]
fn what_cannot_be_cloned_is_refused_with_the_way_out() {
    let shell = Shell::with_chain();
    shell.unpack("sei-upgrades", "sei");
    shell.script("memiavl clone sei/* new").ends(2, &["Sei", "`memiavl restore`"]);
    shell.run("clone db/current new").ends(2, &["one snapshot", "`memiavl restore`"]);
    shell.run("clone db new --version 81").ends(2, &["81", "80"]);
    shell.run("clone db db/new").ends(2, &["within the database"]);
    assert!(!shell.path("new").exists() && !shell.path("db/new").exists());

    shell.write("new/__unfinished", "");
    shell.run("info new").ends(2, &["repeat the clone"]);
    assert_eq!(shell.state("clone db new"), chain_at(80));
}

#[test]
fn blocks_from_gos_log_are_called_unverified() {
    let shell = Shell::new();
    shell.unpack("cronos-chain", "go");
    let cloned = shell.script("memiavl clone go/* new").ends(0, &["51 to 80 are unverified"]);
    assert!(cloned.stdout.contains(&chain_at(80).1) && !cloned.stdout.contains("copied"));
}

#[test]
fn clone_and_usage_work_while_apply_appends_snapshots_and_prunes() {
    let shell = Shell::new();
    shell.write("small.toml", "log-segment-bytes = 8000");
    let settings = "--full-interval 35 --incremental-interval 7 --keep-recent 0";
    let mut apply = shell.start(&format!("apply db - --each --config small.toml {settings}"));
    apply.send(&generated(1));
    let mut committed = BTreeMap::from_iter(apply.committed());
    let mut stdin = apply.child.stdin.take().unwrap();
    let clones = thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let mut clones: Vec<State> = Vec::new();
            while clones.len() < 15 || clones.last().unwrap().0 < 150 {
                clones.push(shell.state("clone db new"));
                assert_eq!(Some(&shell.state("verify new")), clones.last());
                shell.remove("new");
                assert_eq!(shell.json("usage db clock")["bytes"], 15);
            }
            clones
        });
        for version in (2..).take_while(|_| !reader.is_finished()) {
            writeln!(stdin, "{}", generated(version)).unwrap();
            committed.extend(apply.committed());
        }
        reader.join().unwrap()
    });
    clones.iter().for_each(|(version, app_hash)| assert_eq!(*app_hash, committed[version]));
}

#[test]
fn clone_and_usage_work_on_both_sides_of_an_archives_lost_blocks() {
    let shell = Shell::new();
    let block = |version| {
        let mut block = generated(version);
        if version == 50 {
            block["upgrades"] = json!([{ "name": "late" }]);
        }
        block
    };
    shell.write("blocks", as_lines(&Vec::from_iter((1..=55).map(block))));
    shell.write("small.toml", "log-segment-bytes = 1");
    let archive = "--archive --checkpoint-interval 10 --incremental-interval 10 --no-sync";
    shell.text(&format!("apply db blocks --config small.toml {archive}"));
    let growth = shell.json("usage db --since 14");
    shell.script(&format!("rm db/__archive/{:020} && memiavl repair db", 15)).ends(0, &[]);

    shell.run("clone db lost --version 17").ends(2, &["lost"]);
    for version in [10, 14, 20, 21] {
        let cloned = shell.state(&format!("clone db at-{version} --version {version}"));
        assert_eq!(cloned, shell.state(&format!("info db --version {version}")));
        shell.text(&format!("apply at-{version} blocks --no-sync"));
        assert_eq!(shell.state(&format!("verify at-{version}")), shell.state("info db"));
    }
    assert_eq!(shell.run("usage db --since 14 --json").ends(0, &["are lost"]).json(), growth);
}
