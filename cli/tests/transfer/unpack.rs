//! Tarballs and dumps as providers ship them, through `restore`, `verify`, `info` and `export`.

use std::{fs, io::Write};

use serde_json::json;

use crate::shell::*;

const DUMP: &str = "testdata/chain-80-3.tar.gz";

/// Writes `NAME.lz4` and `NAME.zst` beside the file.
fn compress(shell: &Shell, name: &str) {
    let plain = fs::read(shell.path(name)).unwrap();
    let mut lz4 = lz4_flex::frame::FrameEncoder::new(Vec::new());
    lz4.write_all(&plain).unwrap();
    fs::write(shell.path(&format!("{name}.lz4")), lz4.finish().unwrap()).unwrap();
    fs::write(shell.path(&format!("{name}.zst")), zstd::encode_all(&plain[..], 1).unwrap())
        .unwrap();
}

/// With `db` in a node's data directory, packed as `data.tar`.
fn with_packed_node() -> Shell {
    let shell = Shell::with_chain(80);
    shell.text(
        "memiavl rollback db 75; memiavl snapshot db --full; memiavl apply db chain.jsonl
         mkdir -p data/blockstore.db wasm; touch data/blockstore.db/CURRENT wasm/code
         mv db data/memiavl.db; tar cf data.tar data wasm",
    );
    shell
}

#[test]
fn tarballs_and_dumps_are_restored_verified_and_shown_in_each_compression() {
    let shell = with_packed_node();
    shell.text(&format!("gunzip < {DUMP} > sync.tar; mkdir temp"));
    compress(&shell, "data.tar");
    compress(&shell, "sync.tar");
    shell.text("cp data.tar.zst misnamed.tar.gz");
    for source in [
        "data.tar",
        "data.tar.lz4",
        "misnamed.tar.gz",
        "- < data.tar.zst",
        "sync.tar.lz4",
        "- < sync.tar.zst",
        "testdata/directories/cronos-chain.tar.gz",
    ] {
        for line in ["restore SOURCE copy", "verify SOURCE", "info SOURCE"] {
            let found =
                shell.json(&format!("TMPDIR=temp memiavl {}", line.replace("SOURCE", source)));
            assert_eq!(found["app_hash"], app_hash(80), "{line}: {source}");
        }
        assert_eq!(shell.text("rm -r copy; ls -A temp"), "");
    }
}

#[test]
fn info_tells_what_a_tarball_or_a_dump_holds() {
    let shell = with_packed_node();
    let (packed, original) = (shell.json("memiavl info data.tar"), shell.json("memiavl info data"));
    assert_eq!(packed["archive"], json!({ "kind": "database", "path": "data/memiavl.db" }));
    assert_eq!(original["archive"], json!(null));
    for field in ["stores", "snapshots", "earliest_version"] {
        assert_eq!(packed[field], original[field]);
    }
    assert_eq!(shell.json("memiavl info data.tar --height 33")["app_hash"], app_hash(33));
    assert_eq!(
        shell.text("memiavl info data.tar --tree gov"),
        shell.text("memiavl info data --tree gov")
    );

    let synced = shell.json(&format!("memiavl info {DUMP}"));
    assert_eq!(
        synced["archive"],
        json!({ "kind": "state-sync", "format": 3, "extensions": ["wasm"] })
    );
    let text = shell.text(&format!("memiavl info {DUMP}"));
    assert!(text.contains(r#"a state-sync snapshot, format 3, extension "wasm""#), "{text}");
    shell.fails(2, "TMPDIR=missing memiavl info data.tar", "TMPDIR names another place");
}

#[test]
fn restore_names_what_it_leaves_in_the_tarball() {
    let shell = with_packed_node();
    shell.fails(0, "memiavl restore data.tar a", "also needs the archive's blockstore.db, wasm");
    shell.text("mkdir data/application.db; touch data/application.db/CURRENT; tar cf stock.tar data/application.db");
    for line in ["restore stock.tar b", "verify stock.tar", "info stock.tar"] {
        shell.fails(2, &format!("memiavl {line}"), "snapshots export");
    }
    assert!(!shell.path("b").exists());
}

#[test]
fn verify_says_no_to_a_damaged_tarball_or_dump_and_names_the_file_in_it() {
    let shell = with_packed_node();
    let kvs = "data/memiavl.db/snapshot-00000000000000000010/bank/kvs";
    shell.text(&format!(
        "head -c 9000 {DUMP} > cut.tar.gz; head -c 10240 data.tar > cut.tar
         printf x >> {kvs}; tar cf rotten.tar data"
    ));
    let problem = |line: &str| {
        let report = &json_lines(&shell.stdout(1, &format!("memiavl verify {line} --json")))[0];
        assert_eq!(report["ok"], false);
        assert!(!report.to_string().contains("unpacked"), "{report}");
        report["problems"][0].clone()
    };
    for cut in ["cut.tar.gz", "cut.tar"] {
        assert!(problem(cut)["message"].as_str().unwrap().contains("cut short"));
    }
    let file = problem("rotten.tar")["file"].to_string();
    assert!(file.contains("rotten.tar/data/memiavl.db/snapshot-00000000000000000010"), "{file}");
    let mismatch = problem(&format!("{DUMP} --app-hash {}", app_hash(79)));
    assert!(mismatch["message"].as_str().unwrap().contains(&app_hash(80)));
    shell.fails(2, "memiavl verify chain.jsonl", "not a whole .tar");
}

#[test]
fn each_format_is_exported_and_read_from_a_dump_or_a_nodes_chunks() {
    let shell = Shell::with_chain(80);
    for format in 1..=3 {
        let exported = shell.json(&format!("memiavl export db {format}.tar.gz --format {format}"));
        assert_eq!(exported["format"], format);
        shell.text(&format!(
            "rm -rf 80; mkdir -p 80/{format}; tar xf {format}.tar.gz -C 80/{format} 0"
        ));
        for source in [format!("{format}.tar.gz"), format!("80/{format}"), "80".into()] {
            assert_eq!(shell.json(&format!("memiavl info {source}"))["archive"]["format"], format);
            let restore =
                format!("rm -rf copy; memiavl restore {source} copy --app-hash {}", app_hash(80));
            let (status, _, warnings) = shell.run(&restore);
            assert_eq!((status, warnings.contains("iavl-rules v0")), (0, format < 3), "{warnings}");
            assert_eq!(shell.run(&format!("{restore} --iavl-rules v0")).2, "");
        }
    }
    for format in [0, 4] {
        shell.fails(2, &format!("memiavl export db x --format {format}"), "1..=3");
    }
}

#[test]
fn item_limit_is_raised_by_its_flag_or_its_key() {
    let shell = Shell::new();
    let options = memiavl::Options::default().create_if_missing(true).stores(["wasm"]);
    let mut db = memiavl::Db::open(shell.path("db"), options).unwrap();
    let mut block = db.fork();
    block.set("wasm", "code", vec![7; 64_000_000]).unwrap();
    let app_hash = db.commit(block).unwrap().app_hash.to_string();
    fs::write(shell.path("app.toml"), "[memiavl]\nmax-item-bytes = \"512MB\"").unwrap();
    for line in ["export db big --force", "verify big", "restore big copy"] {
        shell.fails(2, &format!("memiavl {line}"), "(max-item-bytes)");
        for raise in ["--max-item-bytes 512MB", "--config app.toml"] {
            assert_eq!(
                shell.json(&format!("rm -rf copy; memiavl {line} {raise}"))["app_hash"],
                app_hash
            );
        }
    }
}
