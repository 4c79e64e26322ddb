//! The commands `backup`, `backups`, `expire` and `restore URL`.
#![allow(clippy::unwrap_used)]

#[allow(dead_code)] // Only the library's tests cut connections.
#[path = "../../memiavl/tests/backup/s3_server.rs"]
mod s3_server;

use std::{fs, process::Command};

use s3_server::S3Server;
use serde_json::{Value, json};
use tempfile::TempDir;

const CHAIN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../testdata/histories/chain.jsonl");

struct Shell {
    dir: TempDir,
    url: String,
    environment: Vec<(&'static str, String)>,
}

impl Shell {
    fn local() -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self { url: format!("file://{}/vault", dir.path().display()), dir, environment: Vec::new() }
    }

    /// The exit status, stdout and stderr. `URL` and `CHAIN` stand for themselves.
    fn run_with(&self, mut command: Command, line: &str) -> (i32, String, String) {
        let words = line.split(' ').map(|word| match word {
            "URL" => &self.url,
            "CHAIN" => CHAIN,
            word => word,
        });
        command.args(words).current_dir(&self.dir).env_clear().envs(self.environment.clone());
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
    }

    fn run(&self, line: &str) -> (i32, String, String) {
        self.run_with(Command::new(env!("CARGO_BIN_EXE_memiavl")), line)
    }

    #[track_caller]
    fn text(&self, line: &str) -> String {
        let (status, stdout, stderr) = self.run(line);
        assert_eq!(status, 0, "{line}: {stderr}");
        stdout
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap()
    }

    fn apply(&self, version: u32) {
        let settings = "--full-interval 40 --incremental-interval 10 --no-sync";
        self.text(&format!("apply db CHAIN --to-version {version} {settings}"));
    }
}

/// What Go computed.
fn app_hash(version: usize) -> String {
    let line = fs::read_to_string(CHAIN).unwrap().lines().nth(version - 1).unwrap().to_owned();
    serde_json::from_str::<Value>(&line).unwrap()["app_hash"].as_str().unwrap().to_owned()
}

fn life_cycle(shell: &Shell) {
    assert!(shell.text("backups URL").contains("no backups"));
    shell.apply(35);
    let first = shell.json("backup db URL");
    assert_eq!((&first["version"], &first["app_hash"]), (&json!(35), &json!(app_hash(35))));
    assert!(first["uploaded_bytes"].as_u64().unwrap() > 0);
    assert_eq!(shell.json("backup db URL --verify")["uploaded_bytes"], 0);
    shell.apply(78);
    assert_eq!(shell.json("backup db URL --version 77 --newest-only")["version"], 77);

    let id = first["id"].as_str().unwrap();
    assert_eq!(shell.json("backups URL")["backups"][0]["id"], id);
    let table = shell.text("backups URL");
    assert!(table.contains(id) && table.contains("to 77") && table.contains("UTC"), "{table}");

    assert_eq!(shell.json("restore URL latest")["app_hash"], app_hash(77));
    assert_eq!(shell.json(&format!("restore URL named --backup {id}"))["version"], 35);
    shell.text(&format!("restore URL old --version 33 --app-hash {}", app_hash(33)));
    assert_eq!(shell.json("info old")["snapshots"].as_array().unwrap().len(), 1);
    assert_eq!(shell.json("apply old CHAIN --no-sync")["app_hash"], app_hash(80));

    assert_eq!(shell.json("expire URL --keep-days 1")["expired"], json!([]));
    assert!(shell.text("expire URL --keep-last 1 --dry-run").contains("would drop backups"));
    assert_eq!(shell.json("expire URL --keep-last 1")["expired"], json!([id]));
    assert_eq!(shell.run("restore URL gone --version 33").0, 2);
    assert_eq!(shell.json("restore URL kept")["version"], 77);
}

#[test]
fn backups_live_and_expire_in_a_directory() {
    let shell = Shell::local();
    fs::create_dir(shell.dir.path().join("vault")).unwrap();
    life_cycle(&shell);
}

#[test]
fn backups_live_and_expire_in_s3() {
    let server = S3Server::start();
    life_cycle(&Shell {
        url: S3Server::URL.into(),
        environment: server.settings(1),
        ..Shell::local()
    });
    assert_eq!(fs::read_dir(server.directory().join("manifests")).unwrap().count(), 1);
}

#[test]
#[cfg(target_os = "linux")]
fn missing_certificates_are_named() {
    let server = S3Server::start();
    let mut shell =
        Shell { url: S3Server::URL.into(), environment: server.settings(1), ..Shell::local() };
    fs::write(shell.dir.path().join("none.pem"), "").unwrap();
    shell.environment.push(("SSL_CERT_FILE", "none.pem".into()));
    let (status, _, stderr) = shell.run("backups URL");
    assert!(status == 2 && stderr.contains("CA certificates"), "{stderr}");
    shell.environment.push(("AWS_DISABLE_SYSTEM_CERTIFICATES", "true".into()));
    assert!(shell.text("backups URL").contains("no backups"));
}

#[test]
fn failures_say_what_to_do_and_leave_nothing() {
    let shell = Shell::local();
    shell.apply(5);
    shell.text("backup db URL");
    for (line, expected, advice) in [
        ("backup db vault", 2, "file:///absolute/path"),
        ("backup db URL --version 6", 2, "1 to 5"),
        ("restore URL db", 2, "name a new or empty directory"),
        ("restore URL copy --version 6", 2, "memiavl backups"),
        ("restore URL copy --backup 7-00000000", 2, "memiavl backups"),
        ("restore db copy --backup 7-00000000", 2, "--backup needs"),
        (&format!("restore URL copy --app-hash {}", app_hash(4)), 1, &app_hash(5)),
        ("expire URL", 2, "--keep-last"),
        ("expire URL --keep-last 0", 2, "keep at least one"),
    ] {
        let (status, stdout, stderr) = shell.run(line);
        assert!(
            status == expected && stdout.is_empty() && stderr.contains(advice),
            "{line}: {stderr}"
        );
        assert!(!shell.dir.path().join("copy").exists(), "{line}");
    }
}

#[test]
fn chain_of_many_files_needs_few_descriptors() {
    let shell = Shell::local();
    for version in 1..=20 {
        shell.text(&format!("apply db CHAIN --to-version {version} --no-sync --keep-recent 100"));
        shell.text("snapshot db --incremental");
    }
    for line in ["backup db URL", "restore URL copy"] {
        let mut limited = Command::new("/bin/sh");
        limited.args(["-c", r#"ulimit -n 40 && exec "$0" "$@""#, env!("CARGO_BIN_EXE_memiavl")]);
        let (status, stdout, stderr) = shell.run_with(limited, line);
        assert!(status == 0 && stdout.contains(&app_hash(20)), "{line}: {stderr}");
    }
    assert!(fs::read_dir(shell.dir.path().join("vault/files")).unwrap().count() > 100);
}
