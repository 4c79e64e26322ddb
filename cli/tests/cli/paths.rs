use std::{
    fs,
    os::unix::{fs::MetadataExt, process::CommandExt},
    process::Command,
};

use crate::support::*;

const READERS: [&str; 5] =
    ["info DB", "verify DB", "scan DB gov", "prune DB --dry-run", "rollback DB 60 --dry-run"];

#[test]
fn node_home_and_data_directory_lead_to_the_database() {
    let shell = Shell::new();
    shell.unpack("cronos-chain", "home/data");
    shell.write("home/config/app.toml", "");
    for path in ["home", "home/data", "home/data/memiavl.db"] {
        assert_eq!(shell.state(&format!("info {path}")), chain_at(80));
        shell.text(&format!("rollback {path} 70"));
        assert_eq!(shell.json(&format!("apply {path} {CHAIN}"))["blocks"], 10);
    }
    shell.unpack("sei-upgrades", "home/data");
    shell.run("info home").ends(2, &["several", "data/memiavl.db", "data/committer.db"]);
}

#[test]
fn path_without_a_database_is_explained_and_left_alone() {
    let shell = Shell::with_chain();
    shell.write("stock/data/application.db/CURRENT", "");
    shell.write("fresh/config/app.toml", "");
    shell.write("other/file", "");
    let before = shell.files("");
    for command in ["info", "verify", "snapshot", "prune"] {
        shell.run(&format!("{command} missing")).ends(2, &["missing does not exist"]);
        shell.run(&format!("{command} other")).ends(2, &["no database in other"]);
        shell.run(&format!("{command} other/file")).ends(2, &["other/file"]);
        shell.run(&format!("{command} stock")).ends(2, &["memiavl restore"]);
    }
    for (db, saying) in [
        ("stock", "memiavl restore"),
        ("fresh", "data/memiavl.db"),
        ("db/current", "is one snapshot"),
        ("other/file", "other/file"),
    ] {
        shell.run(&format!("apply {db} {CHAIN}")).ends(2, &[saying]);
    }
    assert_eq!(shell.files(""), before);
}

#[test]
fn spaces_trailing_slashes_and_links_work() {
    let shell = Shell::new();
    let script = format!(
        "set -e
        cp {CHAIN} 'my blocks.jsonl'
        memiavl apply 'new disk/état 1.db/' 'my blocks.jsonl' --to-version 30 {OFTEN}
        ln -s 'new disk/état 1.db' link
        memiavl apply link/ testdata/changesets/cronos-chain/ --to-version 65
        (cd link && memiavl snapshot . && memiavl prune ./ --keep-recent 1)
        memiavl rollback link 62
        ln -s link/current newest
        memiavl verify newest/
        (cd link/current && memiavl verify .)
        mkdir 'empty dir' && ln -s 'empty dir' target
        memiavl restore newest/ target/
        memiavl restore 'new disk/état 1.db/' 'new disk/copy 2/'
        mv 'new disk/copy 2' copy"
    );
    shell.script(&script).ends(0, &[]);
    assert_eq!(shell.state("verify link"), chain_at(62));
    assert_eq!(shell.state("verify target"), chain_at(60));
    assert_eq!(shell.state("verify copy"), chain_at(62));
    assert!(shell.path("link").is_symlink() && shell.path("target").is_symlink());
}

#[test]
fn read_only_directory_is_read_and_refuses_a_writer() {
    const NOBODY: u32 = 65534;
    let shell = Shell::with_chain();
    // Permissions do not bind root, who hands the work to a user that must reach the binary.
    let is_root = fs::metadata(shell.path("db")).unwrap().uid() == 0;
    let prepare =
        format!("cp '{BINARY}' bin && mkdir -m 777 out && chmod a+rx . bin && chmod -R a=rX db");
    shell.script(&prepare).ends(0, &[]);
    let run = |line: &str| {
        let mut command = Command::new(shell.path("bin"));
        if is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        Outcome::of(command.args(line.split(' ')).current_dir(shell.path("")))
    };
    for line in READERS.into_iter().chain(["restore DB out/copy"]) {
        assert_eq!(run(&line.replace("DB", "db")).ends(0, &[]).stderr, "");
    }
    run("snapshot db --full").ends(2, &["db/LOCK", "ermission denied"]);
    shell.script("chmod -R u+w db").ends(0, &[]);
}

#[test]
fn readers_change_no_file() {
    let shell = Shell::new();
    shell.unpack("cronos-chain", "data");
    let before = shell.files("data");
    for line in READERS {
        shell.text(&line.replace("DB", "data"));
    }
    assert_eq!(shell.files("data"), before);
}
