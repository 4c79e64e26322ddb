use std::{collections::BTreeMap, io::Write, thread};

use memiavl::{Db, Options};

use crate::support::*;

#[test]
fn second_writer_is_refused_and_the_first_goes_on() {
    let (shell, blocks) = (Shell::new(), history(CHAIN));
    let mut first = shell.start("apply db - --each");
    first.send(&blocks[0]);
    assert_eq!(first.committed(), Some(chain_at(1)));
    for line in
        [&format!("apply db {CHAIN}"), "snapshot db", "prune db", "repair db", "rollback db 1"]
    {
        shell.run(line).ends(2, &["locked by another writer"]);
    }
    shell.text("prune db --dry-run");
    shell.text("rollback db 1 --dry-run");
    first.send(&blocks[1]);
    assert_eq!(first.committed(), Some(chain_at(2)));
}

#[test]
fn readers_see_whole_versions_while_apply_appends_snapshots_and_prunes() {
    let (least_rounds, least_blocks) = if is_torture() { (300, 5000) } else { (20, 200) };
    let shell = Shell::new();
    shell.write("small.toml", "log-segment-bytes = 8000");
    let settings = "--full-interval 35 --incremental-interval 7 --keep-recent 0";
    let mut apply = shell.start(&format!("apply db - --each --config small.toml {settings}"));
    apply.send(&generated(1));
    let mut committed = BTreeMap::from_iter(apply.committed());
    let mut follower = Db::open(shell.path("db"), Options::default().read_only(true)).unwrap();
    let mut stdin = apply.child.stdin.take().unwrap();

    let clock = |value: &str| u32::from_str_radix(value.trim(), 16).unwrap();
    let mut read = || {
        let mut seen = vec![shell.state("verify db"), shell.state("info db")];
        let got = clock(&shell.text("get db clock 02"));
        let scanned = shell.text("scan db clock");
        let scanned: Vec<_> = scanned.lines().map(|line| clock(&line[2..])).collect();
        assert_eq!(scanned, [scanned[0]; 3]);

        let version = follower.catch_up().unwrap();
        let view = follower.view();
        assert_eq!(view.store("clock").unwrap().get([3]).unwrap().unwrap(), version.to_be_bytes());
        assert!([seen[0].0, seen[1].0, got, scanned[0], version].is_sorted());
        seen.push((version, view.app_hash().to_string()));
        seen
    };
    let seen = thread::scope(|scope| {
        let readers = scope.spawn(|| {
            let mut seen = read();
            while seen.len() < 3 * least_rounds || seen.last().unwrap().0 < least_blocks {
                seen.extend(read());
            }
            seen
        });
        for version in (2..).take_while(|_| !readers.is_finished()) {
            stdin.write_all(format!("{}\n", generated(version)).as_bytes()).unwrap();
            committed.extend(apply.committed());
        }
        readers.join().unwrap()
    });
    drop(stdin);
    assert!(apply.child.wait().unwrap().success());
    for (version, app_hash) in seen {
        assert_eq!(app_hash, committed[&version]);
    }
    assert!(shell.json("info db")["earliest_version"].as_u64().unwrap() > 150);
}
