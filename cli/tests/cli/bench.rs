use std::fs;

use sha2::{Digest, Sha256};

use crate::{
    change_sets::{CRONOS, IAVL_BENCH},
    support::*,
};

const LATE_GENESIS: &str = "testdata/histories/late-genesis.jsonl";
const UPGRADES: &str = "testdata/histories/upgrades.jsonl";

fn app_hash(shell: &Shell, flags: &str) -> Value {
    shell.json(&format!("bench --dir . {flags}"))["app_hash"].take()
}

fn setting(version: u32, store: &str, value: &str) -> Value {
    json!({ "version": version, "changes": { store: [{ "key": "61", "value": value }] } })
}

/// Figures from different releases can be compared only on the same bytes.
#[test]
fn shapes_always_generate_the_same_files() {
    let shell = Shell::new();
    for (shape, digest) in [
        ("standard", "3455948f6e273eb9"),
        ("evm", "42f4548f2d81c86d"),
        ("ibc", "155c3ba0f8de5fca"),
        ("sequential", "3efc5c7fa7147038"),
        ("hot", "697e55a0eb3c4263"),
        ("large-values", "296ce0583cb0c449"),
        ("quiet", "090b0f6234437be9"),
        ("mixed", "5b1c321479691882"),
    ] {
        shell.text(&format!(
            "bench --shape {shape} --keys 1000 --blocks 2 --write-workload {shape}"
        ));
        let bytes = shell.files(shape).into_values().collect::<Vec<_>>().concat();
        assert_eq!(const_hex::encode(&Sha256::digest(bytes)[..8]), digest, "{shape}");
    }
}

#[test]
fn mixed_has_the_sizes_of_iavl_benchs_profile() {
    let shell = Shell::new();
    shell.text("bench --shape mixed --keys 9000 --blocks 1 --write-workload mixed");
    let megabytes = |name| fs::metadata(shell.path("mixed").join(name)).unwrap().len() as f64 / 1e6;
    // iavl-bench writes 1,210 MB for 105,000 keys, and 24 MB a block.
    assert!((98.0..110.0).contains(&megabytes("000000001.delimpb")));
    assert!((20.0..27.0).contains(&megabytes("000000002.delimpb")));

    // Of 4,229 changes, those to the same key become one.
    let changes = shell.json("apply db mixed --no-sync")["changes"].as_u64().unwrap() - 9000;
    assert!((3600..=4229).contains(&changes), "{changes}");
    let info = shell.json("info db");
    let keys: Vec<_> = items(&info["stores"]).map(|it| json!([it["name"], it["keys"]])).collect();
    assert_eq!(json!(keys), json!([["bank", 3376], ["lockup", 3477], ["staking", 3226]]));
}

#[test]
fn a_generated_run_reaches_the_hash_of_its_written_files() {
    let (shell, flags) = (Shell::new(), "--shape quiet --keys 1000 --blocks 3");
    shell.text(&format!("bench {flags} --write-workload quiet"));
    let (version, applied) = shell.state("apply db quiet");
    assert_eq!((version, applied.into()), (4, app_hash(&shell, &format!("{flags} --quick"))));
}

#[test]
fn histories_with_upgrades_or_a_late_start_run_to_gos_hash() {
    let shell = Shell::new();
    for name in ["basics", "late-genesis", "readd", "rename", "upgrades"] {
        let path = format!("testdata/histories/{name}.jsonl");
        let expected = history(&path).pop().unwrap()["app_hash"].take();
        assert_eq!(app_hash(&shell, &format!("--workload {path}")), expected, "{name}");
    }
}

#[test]
fn every_kind_of_input_runs_up_to_the_given_blocks() {
    let shell = Shell::new();
    // As when two overlapping dumps are joined.
    let blocks = history(CHAIN);
    shell.write("joined.gz", gzip(as_lines(blocks[..5].iter().chain(&blocks[2..])).as_bytes()));
    for input in [CHAIN, CRONOS, "joined.gz"] {
        let reached = app_hash(&shell, &format!("--workload {input} --blocks 9 --quick"));
        assert_eq!(reached, chain_at(10).1, "{input}");
    }
    let piped = shell.script(&format!("memiavl bench --workload - --quick --json < {CHAIN}"));
    assert_eq!(piped.ends(0, &[]).json()["app_hash"], chain_at(80).1);
    let (_, applied) = shell.state(&format!("apply db {IAVL_BENCH}"));
    assert_eq!(app_hash(&shell, &format!("--workload {IAVL_BENCH} --quick")), applied);
}

#[test]
fn reads_that_the_input_does_not_allow_are_left_out() {
    let shell = Shell::new();
    let no_keys = json!({ "version": 1, "changes": { "s": [] } });
    let renaming = json!({ "version": 2, "upgrades": [{ "name": "t", "rename_from": "s" }] });
    for (blocks, expected) in [
        ([setting(1, "s", "01"), setting(2, "s", "02")], [true, true, true]),
        ([setting(1, "s", ""), setting(2, "s", "02")], [true, false, true]),
        ([setting(1, "s", "01"), renaming], [true, true, false]),
        ([no_keys, setting(2, "s", "02")], [false, false, false]),
    ] {
        shell.write("blocks", as_lines(&blocks));
        let results = shell.json("bench --workload blocks");
        let reads = ["get_snapshot_ns", "proof_snapshot_ns", "get_after_blocks_ns"];
        assert_eq!(reads.map(|name| results.get(name).is_some()), expected, "{blocks:?}");
    }
}

#[test]
fn a_single_block_gives_a_warning_and_no_rate() {
    let shell = Shell::new();
    shell.write("blocks", as_lines([&setting(7, "s", "01")]));
    let table = shell.run("bench --workload blocks").ends(0, &["no blocks to time"]).stdout;
    assert!(table.contains("genesis seconds") && !table.contains("\nchanges per"), "{table}");
}

#[test]
fn wrong_input_is_named_by_its_line() {
    let shell = Shell::new();
    let mut wrong_hash = setting(2, "s", "02");
    wrong_hash["app_hash"] = "00".repeat(32).into();
    for (second, status, saying) in [
        (wrong_hash, 1, "the app hash is"),
        (setting(3, "s", "02"), 2, "the next block is 2, not 3"),
        (setting(2, "unknown", "02"), 2, "unknown"),
        (setting(2, "s", "0x?"), 2, "changes.s[0].value"),
    ] {
        shell.write("blocks", as_lines(&[setting(1, "s", "01"), second]));
        shell.run("bench --workload blocks").ends(status, &["blocks line 2", saying]);
    }
    shell.run("bench --workload blocks --max-line-bytes 9").ends(2, &["--max-line-bytes"]);
    shell.write("empty", "");
    shell.run("bench --workload empty").ends(2, &["empty has no blocks"]);
    shell.run("bench --workload absent").ends(2, &["cannot read absent"]);
}

#[test]
fn converted_input_gives_the_same_hashes() {
    let shell = Shell::new();
    for (flags, last) in [(CHAIN, 80), (CRONOS, 80), (&format!("{CHAIN} --blocks 9"), 10)] {
        shell.remove("converted");
        shell.remove("db");
        shell.text(&format!("bench --write-workload converted --workload {flags}"));
        assert_eq!(shell.state("apply db converted --no-sync"), chain_at(last), "{flags}");
    }
}

#[test]
fn conversion_is_not_cut_to_the_default_blocks_of_a_run() {
    let shell = Shell::new();
    let blocks: Vec<_> = (1..=502).map(|version| setting(version, "s", "01")).collect();
    shell.write("blocks", as_lines(&blocks));
    shell.text("bench --workload blocks --write-workload converted");
    assert_eq!(shell.state("apply db converted --no-sync").0, 502);
}

#[test]
fn conversion_refuses_what_the_format_cannot_hold_and_leaves_no_files() {
    let shell = Shell::new();
    shell.write("late-store", as_lines(&[setting(1, "s", "01"), setting(2, "t", "01")]));
    fs::create_dir(shell.path("out")).unwrap();
    for (input, saying) in [
        (LATE_GENESIS, "line 1: the first version is 1048570"),
        (UPGRADES, "it has upgrades"),
        ("late-store", "line 2: store \"t\" is not in version 1"),
    ] {
        shell.run(&format!("bench --workload {input} --write-workload out")).ends(2, &[saying]);
        assert!(shell.files("out").is_empty(), "{input}");
    }
}

#[test]
fn conversion_spares_a_directory_that_is_in_use() {
    let shell = Shell::new();
    shell.copy(IAVL_BENCH, "own");
    let before = shell.files("own");
    shell.run("bench --workload own --write-workload own").ends(2, &["own: it is not empty"]);
    assert_eq!(shell.files("own"), before);
}

#[test]
fn each_cold_step_leaves_its_database_at_the_first_version() {
    let shell = Shell::new();
    shell.text("bench --keys 3000 --blocks 3 --write-workload in");
    let last = shell.json("apply all in")["app_hash"].take();
    let first = shell.json("apply db in --to-version 1")["app_hash"].take();
    shell.text("snapshot db --full");
    for (step, figure, app_hash) in [
        ("commit", "changes_per_second", &last),
        ("commit-beside-snapshot", "commit_p99_ms", &last),
        ("get", "get_us", &first),
        ("prefetch", "get_us", &first),
        ("scan", "scan_ns", &first),
        #[cfg(target_os = "linux")]
        ("hot-beside-reader", "get_us", &first),
        #[cfg(target_os = "linux")]
        ("skewed", "get_us", &first),
        #[cfg(target_os = "linux")]
        ("skewed-beside-reader", "get_us", &first),
    ] {
        let figures = shell.json(&format!("bench --cold-step {step} --workload in --dir db"));
        assert!(figures[figure].as_f64().unwrap() > 0.0 && figures["app_hash"] == *app_hash);
        assert_eq!(shell.json("info db")["app_hash"], first);
    }
}
