//! An operator's slips are told what to do, and change nothing.

use std::fs;

use crate::support::*;

#[test]
fn wrong_kind_of_path_is_named() {
    let shell = Shell::with_chain();
    shell.write("home/data/application.db/CURRENT", "");
    shell.write("home/data/snapshots/metadata.db/CURRENT", "");
    shell.write("vault/manifests/1-00000000", "");
    shell.text("export db state.tar.gz");
    let before = shell.files("");
    for (line, saying) in [
        (&*format!("apply home/data/application.db {CHAIN}"), "LevelDB"),
        (&format!("apply {CHAIN} db"), "order of the arguments"),
        ("restore db file:///vault", "memiavl backup DB URL"),
        ("restore db -", "memiavl export"),
        ("restore db state.tar.gz", "comes last"),
        ("restore vault new", "file:///absolute/path"),
        ("restore home/data/snapshots new", "HEIGHT/3"),
        ("scan state.tar.gz bank", "memiavl restore"),
        ("verify file:///vault", "backups URL"),
        ("diff db db --version-b 99", "cannot read db"),
    ] {
        shell.run(line).ends(2, &[saying]);
    }
    assert_eq!(shell.files(""), before);
    assert!(!shell.path("new").exists());
}

#[test]
fn likely_slips_get_a_warning() {
    let shell = Shell::with_chain();
    shell.write("above.toml", "keep-recent = 30\n[memiavl]\n");
    shell.write("late.jsonl", r#"{"version":70}"#);
    for (line, saying) in [
        ("apply replica late.jsonl", "`memiavl restore` its state first"),
        ("snapshot db --incremental-trees bnak", r#"no store "bnak""#),
        ("prune db --dry-run --config above.toml", "keep-recent stands above [memiavl]"),
        ("changes db --from 500", "--follow"),
        ("scan db bank --from ff --to 00", "--from is after --to"),
    ] {
        shell.run(line).ends(0, &[saying]);
    }
}

#[test]
fn wrong_config_says_what_belongs_there() {
    let shell = Shell::with_chain();
    for (toml, saying) in [("[memiavel]\n", "under [memiavl]"), ("sync = true", "`every-commit`")] {
        shell.write("config.toml", toml);
        shell.run("snapshot db --config config.toml").ends(2, &[saying]);
    }
}

#[test]
fn damage_points_to_repair() {
    let shell = Shell::with_chain();
    fs::write(shell.path("db/__control"), "junk").unwrap();
    shell.run("info db").ends(2, &["__control", "memiavl repair"]);
    shell.run("verify db").ends(1, &["memiavl repair"]);
}

#[test]
fn hex_takes_one_prefix_and_no_more() {
    let shell = Shell::with_chain();
    let app_hash = shell.json("info db")["app_hash"].as_str().unwrap().to_owned();
    for prefix in ["0x", "0X"] {
        shell.run(&format!("verify db --app-hash {prefix}{app_hash}")).ends(0, &[]);
        shell
            .run(&format!("verify db --app-hash 0x{prefix}{app_hash}"))
            .ends(2, &["64 hex digits"]);
        shell.run(&format!("get db bank {prefix}61")).ends(1, &[]);
        shell.run(&format!("get db bank 0x{prefix}61")).ends(2, &["is not hex"]);
    }
}
