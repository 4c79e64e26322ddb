//! Commands that are run by other users than the database's, or where no thread can be started.
//! Only root can act as other users, so for anyone else the tests of owners do nothing.
#![cfg(target_os = "linux")]

use crate::support::*;

const NODE: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";
const COLLEAGUE: &str = "setpriv --reuid=65533 --regid=65534 --clear-groups";

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// A directory in which any user can write, and run the binary as `./memiavl`.
fn open_to_all() -> Shell {
    let shell = Shell::new();
    let copy =
        format!("cp $(command -v memiavl) . && cp {CHAIN} chain && chmod a+rx * && chmod 1777 .");
    shell.script(&copy).ends(0, &[]);
    shell
}

#[track_caller]
fn run_as(shell: &Shell, user: &str, command: &str) -> Outcome {
    shell.script(&format!("{user} ./memiavl {command}"))
}

#[test]
#[ignore = "needs root; `make test` runs it as root"]
fn what_root_writes_belongs_to_the_databases_owner() {
    // The others are volumes that the node's group can write to.
    for prepare in [
        "mkdir db && chown 65534:65534 db",
        "mkdir db && chgrp 65534 db && chmod 775 db",
        "mkdir db && chown 1000:65534 db && chmod 775 db",
    ] {
        let shell = open_to_all();
        shell.script(prepare).ends(0, &[]);
        run_as(&shell, NODE, "apply db chain --to-version 20").ends(0, &[]);
        shell.write("small.toml", "log-segment-bytes = 100");
        let commands = "umask 077 && rm db/LOCK && memiavl snapshot db \
            && memiavl apply db chain --to-version 30 --config small.toml && memiavl snapshot db \
            && memiavl snapshot db --full && memiavl rollback db 25 && memiavl prune db \
            && echo garbage >db/__control && mkdir db/current/stray && memiavl repair db";
        shell.script(commands).ends(0, &[]);
        let strangers =
            shell.script("find db -mindepth 1 ! -uid 65534 -o -mindepth 1 ! -gid 65534");
        assert_eq!(strangers.ends(0, &[]).stdout, "");
        run_as(&shell, NODE, "apply db chain --full-interval 10 --keep-recent 0").ends(0, &[]);
    }
}

#[test]
#[ignore = "needs root; `make test` runs it as root"]
fn database_that_root_restores_into_a_nodes_directory_is_the_nodes() {
    let shell = open_to_all();
    let restore = "mkdir home && chown 65534 home && memiavl apply db chain --to-version 20 \
        && memiavl restore db home/data/memiavl.db";
    shell.script(restore).ends(0, &[]);
    run_as(&shell, NODE, "apply home/data/memiavl.db chain").ends(0, &[]);
}

#[test]
#[ignore = "needs root; `make test` runs it as root"]
fn another_user_with_the_right_to_write_is_refused_and_told_why() {
    let shell = open_to_all();
    run_as(&shell, NODE, "apply db chain --to-version 20").ends(0, &[]);
    shell.script("chmod -R g+w db").ends(0, &[]);
    let before = shell.files("db");
    for command in ["snapshot db", "apply db chain", "rollback db 10", "prune db", "repair db"] {
        run_as(&shell, COLLEAGUE, command).ends(2, &["belongs to user 65534"]);
    }
    assert!(shell.files("db") == before);
    run_as(&shell, COLLEAGUE, "prune db --dry-run").ends(0, &[]);
}

#[test]
#[ignore = "needs root; `make test` runs it as root"]
fn files_of_roots_stop_neither_the_node_nor_the_pruning_of_the_rest() {
    let shell = open_to_all();
    run_as(&shell, NODE, "apply db chain --to-version 20 --incremental-interval 10").ends(0, &[]);
    let roots = format!("chown -R 0:0 {} db/LOCK", snapshot_dir("db", 20));
    shell.script(&roots).ends(0, &[]);
    for last in [40, 60, 80] {
        let apply =
            format!("apply db chain --to-version {last} --full-interval 20 --keep-recent 0");
        run_as(&shell, NODE, &apply).ends(0, &["cannot remove"]);
        assert_eq!(shell.snapshots("db"), [last]);
    }
    run_as(&shell, NODE, "verify db").ends(0, &[]);
}

#[test]
#[ignore = "needs root; `make test` runs it as root"]
fn leftover_of_roots_does_not_block_the_name_that_it_has() {
    let shell = open_to_all();
    run_as(&shell, NODE, "apply db chain --to-version 20 --incremental-interval 10").ends(0, &[]);
    let staging = format!("{}-tmp", snapshot_dir("db", 20));
    let block_the_name =
        || shell.script(&format!("mkdir -p {staging} && touch {staging}/roots")).ends(0, &[]);
    block_the_name();
    // The snapshot is written, and the prune after it fails.
    run_as(&shell, NODE, "snapshot db --full").ends(2, &["cannot remove", "leftover-1-tmp"]);
    shell.script("test ! -e db/current/incremental_metadata").ends(0, &[]);
    block_the_name();
    run_as(&shell, NODE, "rollback db 15").ends(0, &[]);
    run_as(&shell, NODE, "apply db chain --to-version 20").ends(0, &[]);
    shell.script("memiavl prune db && ! ls db | grep -e -tmp").ends(0, &[]);
    run_as(&shell, NODE, "verify db").ends(0, &[]);
}

#[test]
fn commands_work_on_one_thread_where_no_other_can_be_started() {
    let shell = open_to_all();
    // The limit does not bind root.
    let alone = format!("{} prlimit --nproc=1", if is_root() { NODE } else { "" });
    let hash = chain_at(80).1;
    for command in [
        "apply db chain --incremental-interval 7 --keep-versions 20 --sync background --writer-limit 3",
        "snapshot db --full --writer-limit 3",
        "export db state.tar.gz",
        &format!("verify db --app-hash {hash}"),
        &format!("restore state.tar.gz imported --app-hash {hash}"),
        &format!("restore db copy --app-hash {hash}"),
        "rollback db 75",
        "repair db",
    ] {
        let outcome = run_as(&shell, &alone, command).ends(0, &[]);
        assert!(!outcome.stderr.contains("panicked"), "{command}: {outcome:?}");
    }
    let verified = run_as(&shell, &alone, "verify db");
    assert!(verified.stderr.contains("calling thread"), "the limit does not hold: {verified:?}");
}

#[test]
fn lack_of_descriptors_or_address_space_is_never_taken_for_damage() {
    let shell = Shell::with_chain();
    let refused = |limit: String, lack: &str| {
        let outcome = shell.script(&format!("prlimit {limit} memiavl verify db"));
        let said = format!("{}{}", outcome.stdout, outcome.stderr);
        assert!(outcome.status != Some(1) && !said.contains("older snapshot"), "{limit}: {said}");
        outcome.status == Some(2) && said.contains(lack)
    };
    assert!(
        Vec::from_iter((4..8).map(|files| refused(format!("--nofile={files}"), "open files")))
            .contains(&true)
    );

    // A file that is too large to map, and takes no space.
    let grow = format!("truncate -s 64G {}/bank/kvs", snapshot_dir("db", 10));
    shell.script(&grow).ends(0, &[]);
    assert!(refused("--as=8000000000".into(), "allocate memory"));
}

#[test]
#[ignore = "needs root; `make test` runs it as root"]
fn clone_shares_files_only_with_a_database_of_the_same_owner() {
    let shell = open_to_all();
    run_as(&shell, NODE, &format!("apply db chain --to-version 25 {OFTEN}")).ends(0, &[]);
    shell.script("mkdir same other && chown 65534 same && chown 65533 other").ends(0, &[]);
    assert_eq!(shell.json("clone db same/db")["copied_bytes"], 0);
    assert!(shell.text("clone db other/db").contains("the same owner"));
    let shared = shell.script("find other -type f -links +1 -o ! -uid 65533; find db ! -uid 65534");
    assert_eq!(shared.ends(0, &[]).stdout, "");
    run_as(&shell, NODE, "apply same/db chain").ends(0, &[]);
    run_as(&shell, COLLEAGUE, "apply other/db chain").ends(0, &[]);
}
