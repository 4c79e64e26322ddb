//! `backup --follow`, and `pull` from a web server.

use std::process::ChildStdout;

use super::*;
use crate::web_server::WebServer;

/// A command that follows, and is killed at the end.
struct Following(Child, std::io::Lines<BufReader<ChildStdout>>);

impl Following {
    fn start(shell: &Shell, line: &str) -> Self {
        let mut child = shell.start(&format!("{line} --follow --json"));
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self(child, lines)
    }

    fn await_version(&mut self, version: usize) {
        let mut printed =
            self.1.by_ref().map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
        assert_eq!(
            printed.find(|it| it["version"] == version).unwrap()["app_hash"],
            app_hash(version)
        );
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

fn served(shell: &mut Shell) -> (WebServer, String) {
    let server = WebServer::serving(&shell.dir.path().join("vault"));
    shell.environment = server.settings();
    let url = server.url();
    (server, url)
}

#[test]
fn replica_keeps_up_while_the_node_the_publisher_and_it_are_restarted() {
    let mut shell = Shell::local();
    let (_server, web) = served(&mut shell);
    // With all of the log at the mirror, the replica keeps the version that the node goes back to.
    shell.text("apply db CHAIN --to-version 5 --keep-recent 9");
    let mut publisher = Following::start(&shell, "backup db URL");
    publisher.await_version(5);
    shell.text(&format!("restore {web} replica"));
    let pull = format!("pull {web} replica --rewind --interval 10");
    let mut replica = Following::start(&shell, &pull);
    for version in [6, 13, 25, 44, 45, 80] {
        match version {
            25 => publisher = Following::start(&shell, (drop(publisher), "backup db URL").1),
            44 => replica = Following::start(&shell, (drop(replica), &pull).1),
            _ => {}
        }
        shell.apply(version as u32);
        publisher.await_version(version);
        replica.await_version(version);
    }
    shell.text("rollback db 77");
    replica.await_version(77);
    assert_eq!(shell.json("verify replica")["app_hash"], app_hash(77));
}

#[test]
fn another_app_hash_is_the_answer_no_and_other_refusals_name_the_way_out() {
    let mut shell = Shell::local();
    let (_server, web) = served(&mut shell);
    shell.apply(5);
    shell.text("restore db copy");
    shell.apply(9);
    shell.text("backup db URL");
    let pull = |flags: &str| shell.run(format!("pull {web} copy {flags}").trim());
    let (status, _, stderr) = pull(&format!("--version 8 --app-hash {}", app_hash(7)));
    assert_eq!((status, &shell.json("info copy")["version"]), (1, &json!(5)), "{stderr}");
    assert!(pull(&format!("--version 8 --app-hash {}", app_hash(8))).1.contains(&app_hash(8)));
    assert!(pull("--follow --version 9").1.contains(&app_hash(9)));

    let refusals = [
        (format!("pull {web} missing"), "`memiavl restore` makes the first copy"),
        (format!("pull {web} copy --follow --app-hash {}", app_hash(9)), "name its version"),
        (format!("pull {web}?key=1 copy"), "it has a ? or a #"),
        (format!("pull copy {web}"), "is not a backup URL"),
        (format!("backup db {web}"), "can only be read"),
        ("backup db URL --follow --version 3".into(), "cannot be used with"),
    ];
    for (line, refusal) in refusals {
        let (status, _, stderr) = shell.run(&line);
        assert!(status == 2 && stderr.contains(refusal), "{line}: {stderr}");
    }
}

#[test]
fn blocks_of_cronos_and_sei_are_pulled_and_called_unverified_unless_a_hash_confirms_them() {
    for name in ["cronos", "sei"] {
        let (shell, testdata) =
            (Shell::local(), concat!(env!("CARGO_MANIFEST_DIR"), "/../testdata"));
        let tarball =
            fs::File::open(format!("{testdata}/directories/{name}-upgrades.tar.gz")).unwrap();
        tar::Archive::new(flate2::read::GzDecoder::new(tarball))
            .unpack(shell.dir.path().join("go"))
            .unwrap();
        let db = fs::read_dir(shell.dir.path().join("go")).unwrap().next().unwrap().unwrap().path();
        fs::rename(db, shell.dir.path().join("db")).unwrap();
        let hash_at =
            |version| shell.json(&format!("info db --version {version}"))["app_hash"].clone();

        Following::start(&shell, "backup db URL").1.next().unwrap().unwrap();
        shell.text("restore URL copy --version 10");
        let confirmed = shell.json(&format!(
            "pull URL copy --version 20 --app-hash {}",
            hash_at(20).as_str().unwrap()
        ));
        assert_eq!(confirmed["unverified_from"], Value::Null);
        let pulled = shell.json("pull URL copy");
        assert_eq!((&pulled["app_hash"], &pulled["unverified_from"]), (&hash_at(40), &json!(21)));
    }
}
