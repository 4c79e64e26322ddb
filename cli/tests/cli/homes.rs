//! A node's home as the source and as the target of a restore.

use crate::support::*;

const DUMP: &str = "testdata/chain-80-3.tar.gz";

fn with_sei_in(place: &str) -> Shell {
    let shell = Shell::new();
    shell.unpack("sei-upgrades", "");
    shell
        .script(&format!("mkdir -p home/data/state_commit; mv committer.db home/data/{place}"))
        .ends(0, &[]);
    shell
}

#[test]
fn seis_new_home_leads_to_its_database() {
    let shell = with_sei_in("state_commit/memiavl");
    let state = shell.state("info home/data/state_commit/memiavl");
    for path in ["home", "home/data", "home/data/state_commit"] {
        let info = shell.run(&format!("info {path} --json")).ends(0, &[]);
        assert_eq!((state_of(&info.json()), &*info.stderr), (state.clone(), ""));
    }
    assert_eq!(shell.state("restore home home/data/memiavl.db"), state);
}

#[test]
fn unfinished_import_is_told_once_by_each_command() {
    let shell = Shell::new();
    shell.run(&format!("restore {DUMP} db")).ends(0, &[]);
    shell.write("db/__importing", "");
    for line in ["info db", "verify db", "restore db copy --archive", "export db out.tar.gz"] {
        let stderr = shell.run(line).ends(0, &[]).stderr;
        assert_eq!(stderr.matches("has not finished").count(), 1, "{line}: {stderr}");
    }
}

#[test]
fn flatkv_beside_a_database_is_told_once_by_each_command() {
    for place in ["committer.db", "state_commit/memiavl"] {
        for flatkv in ["flatkv", "state_commit/flatkv"] {
            let shell = with_sei_in(place);
            std::fs::create_dir(shell.path(format!("home/data/{flatkv}"))).unwrap();
            assert_eq!(
                shell.run("info home").ends(0, &[]).stderr,
                "",
                "an empty one holds no state"
            );
            shell.write(&format!("home/data/{flatkv}/working/account/CURRENT"), "");
            shell.script("tar cf home.tar home").ends(0, &[]);
            for line in [
                "info home",
                "verify home/data",
                "restore home a",
                &format!("restore home/data/{place}/current b"),
                "export home state.tar.gz",
                "scan home bank",
                "info home.tar",
                "verify home.tar",
                "restore home.tar c",
            ] {
                let said = shell.run(line).ends(0, &[]).stderr;
                assert_eq!(said.matches("only a part of the state").count(), 1, "{line}: {said}");
            }
            for line in ["info home", "verify home", "info home.tar", "verify home.tar"] {
                assert!(shell.json(line)["warnings"].to_string().contains("FlatKV"), "{line}");
            }
        }
    }
}

#[test]
fn flatkv_alone_is_not_taken_for_a_database() {
    let (shell, flatkv) = (Shell::new(), "home/data/state_commit/flatkv");
    shell.write(&format!("{}/account/CURRENT", snapshot_dir(flatkv, 5)), "");
    shell.script(&format!("ln -s {} {flatkv}/current", snapshot_dir(".", 5))).ends(0, &[]);
    let before = shell.files("home");
    for line in ["info home", "restore home/data copy", &format!("repair {flatkv}")] {
        shell.run(line).ends(2, &["FlatKV", "cannot read"]);
    }
    assert_eq!(shell.files("home"), before);
}

#[test]
fn restore_into_a_home_or_its_data_goes_where_the_node_looks() {
    for prepare in [
        "mkdir home/config; touch home/config/app.toml",
        "mkdir home/config home/data; touch home/config/genesis.json",
        "mkdir -p home/data/application.db",
        "mkdir home/data; touch home/data/priv_validator_state.json",
    ] {
        for target in ["home", "home/data", "home/data/"] {
            let shell = Shell::new();
            shell.script(&format!("mkdir home; {prepare}")).ends(0, &[]);
            let (restore, before) = (format!("restore {DUMP} {target}"), shell.files("home"));
            shell.run(&format!("{restore} --app-hash {}", chain_at(79).1)).ends(1, &[]);
            shell.run(&format!("apply {target} {CHAIN}")).ends(2, &["data/memiavl.db"]);
            assert_eq!(shell.files("home"), before);

            assert_eq!(shell.json(&restore)["db"], "home/data/memiavl.db");
            assert_eq!(shell.state("info home"), chain_at(80));
            shell.run(&restore).ends(2, &["already holds a database"]);
        }
    }
}

#[test]
fn restore_puts_no_second_database_into_a_home_unasked() {
    let shell = with_sei_in("state_commit/memiavl");
    let before = shell.files("home");
    shell.run(&format!("restore {DUMP} home")).ends(2, &["already holds", "state_commit/memiavl"]);
    assert_eq!(shell.files("home"), before);
}

#[test]
fn database_in_the_data_of_a_home_that_is_yet_to_be_made_is_found() {
    let shell = Shell::new();
    assert_eq!(shell.json(&format!("restore {DUMP} home/data"))["db"], "home/data");
    assert_eq!(shell.state("info home"), chain_at(80));
}
