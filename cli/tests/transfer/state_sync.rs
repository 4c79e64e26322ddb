//! `export`, and `restore` from state-sync snapshots.

use std::{fs, io::Write, process::Stdio, time::Duration};

use flate2::{Compression, write::GzEncoder};
use memiavl::{
    Db, Options,
    state_sync::{Exporter, ExtensionItem},
};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::shell::*;

const DUMP: &str = "testdata/chain-80-3.tar.gz";

#[test]
fn sdks_dump_restores_in_every_form() {
    let shell = Shell::new();
    shell.text(&format!(
        "gunzip < {DUMP} > plain.tar
         mkdir -p 'un packed' snapshots/80/3
         tar xf plain.tar -C 'un packed'
         cp 'un packed/0' snapshots/80/3
         tar czf repacked.tgz -C 'un packed' ./_snapshot ./0"
    ));
    let stdin = format!("- < {DUMP}");
    let sources = [DUMP, &stdin, "plain.tar", "<(cat plain.tar)", "repacked.tgz"];
    let directories = ["'un packed/'", "snapshots/80/3", "snapshots/80"];
    for (db, source) in sources.iter().chain(&directories).enumerate() {
        let restored = shell.json(&format!("memiavl restore {source} db{db}"));
        assert_eq!(
            (&restored["version"], &restored["app_hash"]),
            (&json!(80), &json!(app_hash(80)))
        );
        shell.text(&format!("memiavl verify db{db} --app-hash {}", app_hash(80)));
    }
}

#[test]
fn failed_restore_says_why_and_leaves_nothing() {
    let shell = Shell::new();
    shell.text(&format!("head -c 9000 {DUMP} > cut.tar.gz; touch empty"));
    for (source, status, message) in [
        (&*format!("{DUMP} --app-hash {}", app_hash(79)), 1, &*app_hash(80)),
        (&format!("{DUMP} --version 79"), 2, "79"),
        ("cut.tar.gz", 2, "cut.tar.gz: the state-sync snapshot is invalid: it is cut short"),
        ("- < empty", 2, "stdin: the archive cannot be used: it is empty"),
        ("chain.jsonl", 2, "not a whole .tar, .tar.gz, .tar.lz4 or .tar.zst"),
        ("missing.tar.gz", 2, "missing.tar.gz does not exist"),
    ] {
        shell.fails(status, &format!("memiavl restore {source} new/db"), message);
        assert!(!shell.path("new").exists(), "{source}");
    }
}

#[test]
fn restore_without_an_app_hash_says_that_nothing_vouches_for_it() {
    let shell = Shell::new();
    shell.fails(0, &format!("memiavl restore {DUMP} a"), "--app-hash");
    let checked = shell.run(&format!("memiavl restore {DUMP} b --app-hash {}", app_hash(80)));
    assert_eq!((checked.0, &*checked.2), (0, ""));
}

#[test]
fn killed_restore_can_be_run_again() {
    let shell = Shell::with_chain(1);
    let (mut value, mut random) = (vec![0; 11_000_000], fastrand::Rng::with_seed(1));
    random.fill(&mut value);
    let change = json!({ "key": "00", "value": const_hex::encode(value) });
    shell.apply("db", &[json!({ "version": 2, "changes": { "gov": [change] } })]);
    let exported = shell.json("memiavl export db state.tar.gz");
    assert_eq!(exported["chunks"], 2);

    let mut restore =
        shell.command("exec memiavl restore - copy").stdin(Stdio::piped()).spawn().unwrap();
    let dump = fs::read(shell.path("state.tar.gz")).unwrap();
    restore.stdin.as_ref().unwrap().write_all(&dump[..10_500_000]).unwrap();
    while !shell.path("copy/snapshot-00000000000000000002-tmp/bank").exists() {
        assert!(restore.try_wait().unwrap().is_none());
        std::thread::sleep(Duration::from_millis(2));
    }
    shell.fails(2, "memiavl restore state.tar.gz copy", "locked");
    restore.kill().and_then(|()| restore.wait()).unwrap();
    shell.fails(2, "memiavl info copy", "no database");
    assert_eq!(shell.json("memiavl restore state.tar.gz copy")["app_hash"], exported["app_hash"]);
}

#[test]
fn export_takes_a_version_or_a_snapshot_and_replaces_no_file_unasked() {
    let shell = Shell::with_chain(80);
    let exported = shell.json("memiavl export db state.tar.gz --version 33");
    assert_eq!(
        [&exported["version"], &exported["app_hash"], &exported["chunks"]],
        [&json!(33), &json!(app_hash(33)), &json!(1)]
    );
    shell.fails(2, "memiavl export db state.tar.gz", "--force");
    shell.fails(2, "memiavl export db state.tar.gz --force --version 81", "1 to 80");
    assert_eq!(shell.text("tar tzf state.tar.gz"), "_snapshot\n0\n");
    assert_eq!(shell.json("memiavl restore state.tar.gz a")["app_hash"], app_hash(33));

    shell.text("memiavl export db/snapshot-00000000000000000050 state.tar.gz --force");
    assert_eq!(shell.json("memiavl restore state.tar.gz b")["app_hash"], app_hash(50));
    assert_eq!(shell.text("ls -A"), "a\nb\nchain.jsonl\ndb\nstate.tar.gz\ntestdata\n");
}

#[test]
fn extensions_are_saved_named_and_added_again() {
    let shell = Shell::new();
    let said = shell.text(&format!("memiavl restore {DUMP} a"));
    assert!(said.contains("wasm") && said.contains("a/extensions-80.tar.gz"), "{said}");
    for (db, source) in [("b", "a/extensions-80.tar.gz"), ("c", DUMP)] {
        let restored = shell
            .json(&format!("memiavl export a - --extensions {source} | memiavl restore - {db}"));
        assert_eq!(restored["extensions"]["names"], json!(["wasm"]));
        shell.text(&format!("cmp a/extensions-80.tar.gz {}", restored["extensions"]["file"]));
    }
    shell.text("memiavl export a bare.tar.gz");
    assert_eq!(shell.json("memiavl restore bare.tar.gz d")["extensions"], json!(null));
    shell.fails(2, "memiavl export a x.tar.gz --extensions bare.tar.gz", "no extension items");
    assert!(!shell.path("x.tar.gz").exists());
}

/// Writes a dump of an empty store, and of extensions that each hold `codes` as CosmWasm does.
fn write_dump_with_code(shell: &Shell, file: &str, extensions: &[&str], codes: &[&str]) {
    let options = Options::default().create_if_missing(true).stores(["wasm"]);
    let mut db = Db::open(shell.path("source"), options).unwrap();
    db.commit(db.fork()).unwrap();
    let mut exporter = Exporter::new(db.view(), Vec::new());
    for &name in extensions {
        exporter.add_extension(ExtensionItem::Start { name: name.into(), format: 1 }).unwrap();
        for code in codes {
            let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
            gzip.write_all(code.as_bytes()).unwrap();
            exporter.add_extension(ExtensionItem::Payload(gzip.finish().unwrap())).unwrap();
        }
    }
    let (stream, metadata) = exporter.finish().unwrap();
    metadata.write_archive(&stream[..], fs::File::create(shell.path(file)).unwrap()).unwrap();
}

#[test]
fn restore_says_that_a_node_lacks_code_only_if_it_does() {
    let shell = Shell::new();
    write_dump_with_code(&shell, "wasm.tar.gz", &["wasm"], &["one", "two"]);
    write_dump_with_code(&shell, "more.tar.gz", &["wasm", "zk"], &["one", "two"]);
    let (has_all, cannot_tell) = ("does not need the file", "any other needs a copy");
    for (dump, wasm, codes, suffix, advice) in [
        ("wasm.tar.gz", "wasm/wasm", &["one", "two"][..], ".wasm", has_all),
        ("wasm.tar.gz", "wasm", &["one", "two", "later"], "", has_all),
        ("wasm.tar.gz", "data/wasm", &["one", "other"], ".wasm", "lacks the code of 1 of"),
        ("wasm.tar.gz", "wasm/wasm", &[], "", "lacks the code of 2 of"),
        ("wasm.tar.gz", "elsewhere", &["one", "two"], ".wasm", cannot_tell),
        ("more.tar.gz", "wasm/wasm", &["one", "two"], ".wasm", cannot_tell),
        // Its payloads are not code.
        (DUMP, "wasm/wasm", &[], "", cannot_tell),
    ] {
        let dir = format!("node/{wasm}/state/wasm");
        shell.text(&format!("rm -rf node && mkdir -p node/config {dir}"));
        fs::write(shell.path("node/config/app.toml"), "").unwrap();
        for code in codes {
            let checksum = const_hex::encode(Sha256::digest(code));
            fs::write(shell.path(&format!("{dir}/{checksum}{suffix}")), code).unwrap();
        }
        let said = shell.text(&format!("memiavl restore {dump} node"));
        assert!(said.contains(advice), "{dump} beside {codes:?} in {wasm}: {said}");
    }
}

#[test]
fn flag_that_the_ratio_error_names_raises_the_limit() {
    let shell = Shell::new();
    let options = Options::default().create_if_missing(true).stores(["zeros"]);
    let mut db = Db::open(shell.path("db"), options).unwrap();
    db.commit(db.fork()).unwrap();
    let mut exporter = Exporter::new(db.view(), Vec::new());
    let start = ExtensionItem::Start { name: "bomb".into(), format: 1 };
    let zeros = (0..130).map(|_| ExtensionItem::Payload(vec![0; 1 << 20]));
    [start].into_iter().chain(zeros).for_each(|item| exporter.add_extension(item).unwrap());
    let (stream, metadata) = exporter.finish().unwrap();
    metadata.write_archive(&stream[..], fs::File::create(shell.path("bomb")).unwrap()).unwrap();

    shell.fails(2, "memiavl restore bomb copy", "max-decompression-ratio");
    shell.text("memiavl restore bomb copy --max-decompression-ratio 2000");
}
