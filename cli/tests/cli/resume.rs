use crate::support::*;

#[test]
fn committed_versions_are_skipped() {
    let shell = Shell::new();
    for (to, blocks, skipped) in [(25, 25, 0), (80, 55, 25), (80, 0, 80)] {
        let summary = shell.json(&format!("apply db {CHAIN} --to-version {to} {OFTEN}"));
        assert_eq!(state_of(&summary), chain_at(to));
        assert_eq!((&summary["blocks"], &summary["skipped"]), (&json!(blocks), &json!(skipped)));
    }
}

#[test]
fn gap_is_refused() {
    let (shell, blocks) = (Shell::new(), history(CHAIN));
    shell.write("in", as_lines(blocks[..3].iter().chain(&blocks[4..])));
    shell.run("apply db in").ends(2, &["in line 4", "the next block is 4, not 5"]);
    shell.write("late", as_lines(&blocks[9..]));
    shell.run("apply db late").ends(2, &["late line 1", "the next block is 4, not 10"]);
    assert_eq!(shell.state("info db"), chain_at(3));
}

#[test]
fn input_that_goes_back_is_warned_of() {
    let (shell, blocks) = (Shell::new(), history(CHAIN));
    shell.write("in", as_lines(blocks[..5].iter().chain(&blocks[4..8])));
    let outcome = shell.run("apply db in --json").ends(0, &["in line 6", "goes back to version 5"]);
    assert_eq!(state_of(&outcome.json()), chain_at(8));
}

#[test]
fn another_chain_is_refused_wherever_a_hash_shows_it() {
    let other = history("testdata/histories/basics.jsonl");
    let shell = Shell::new();
    shell.text(&format!("apply ours {CHAIN} --to-version 30 {OFTEN}"));
    shell.text("restore ours restored");
    shell.unpack("cronos-upgrades", "gos");

    // The only hash is that of one skipped block, of one kind.
    for (db, version) in [("ours", 3), ("ours", 30), ("restored", 30), ("gos", 12)] {
        let before = shell.state(&format!("info {db}"));
        for field in ["roots", "app_hash"] {
            let mut blocks: Vec<_> = other.iter().map(without_hashes).collect();
            blocks[version - 1][field] = other[version - 1][field].clone();
            shell.write("in", as_lines(&blocks));
            let line = format!("in line {version}:");
            shell.run(&format!("apply {db} in")).ends(1, &[&line, "another chain"]);
            assert_eq!(shell.state(&format!("info {db}")), before);
        }
    }
}

#[test]
fn hash_from_before_the_history_is_said_to_be_unchecked() {
    let shell = Shell::with_chain();
    shell.text("restore db restored");
    shell.run("apply restored testdata/histories/rename.jsonl").ends(0, &["may be of another"]);
    assert_eq!(shell.run(&format!("apply restored {CHAIN}")).ends(0, &[]).stderr, "");
}

#[test]
fn gos_directory_continues_with_deltas_on_gos_base() {
    let shell = Shell::new();
    shell.unpack("cronos-chain", "data");
    shell.text("rollback data 55");
    let resumed = shell.state(&format!("apply data {CHAIN} --incremental-interval 80"));
    assert_eq!(resumed, chain_at(80));
    assert_eq!(shell.state("verify data"), chain_at(80));
    let info = shell.json("info data");
    let bases = items(&info["snapshots"]).map(|snapshot| &snapshot["base_version"]);
    assert_eq!(bases.last().unwrap(), 50);
}
