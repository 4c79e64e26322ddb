//! The commands `backup`, `backups`, `expire`, `pull` and `restore URL`.
#![allow(clippy::unwrap_used)]

mod pull;
#[allow(dead_code)] // The library's tests use the rest.
#[path = "../../../memiavl/tests/backup/s3_server.rs"]
mod s3_server;
mod shell;
#[cfg(target_os = "linux")]
mod signals;
#[allow(dead_code)] // The same.
#[path = "../../../memiavl/tests/backup/web_server.rs"]
mod web_server;
#[cfg(target_os = "linux")]
mod without_threads;

use std::{
    fs,
    io::{BufRead, BufReader},
    process::{Child, Command},
    sync::{Arc, atomic::AtomicBool, mpsc},
};

use s3_server::{Reply, S3Server};
use serde_json::{Value, json};
use shell::Shell;

const CHAIN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../testdata/histories/chain.jsonl");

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
fn archive_is_backed_up_and_restored_with_its_history_and_all_that_is_left_out_is_told() {
    let shell = Shell::local();
    let settings = "--incremental-interval 10 --checkpoint-interval 20 --no-sync";
    fs::write(shell.dir.path().join("small.toml"), "log-segment-bytes = 4096").unwrap();
    shell.text(&format!("apply db CHAIN --archive --config small.toml {settings}"));
    let warning = |line: &str| {
        let (status, _, stderr) = shell.run(line);
        assert_eq!(status, 0, "{line}: {stderr}");
        stderr
    };
    assert_eq!(warning("backup db URL"), "");
    for (source, target) in [("URL", "fetched"), ("db", "copied")] {
        let line = format!("restore {source} {target} --archive --app-hash {}", app_hash(80));
        assert_eq!(warning(&line), "");
        assert_eq!(shell.json(&format!("verify {target} --version 3"))["app_hash"], app_hash(3));
    }
    assert!(warning("restore db plain").contains("restore with --archive"));

    let segments = fs::read_dir(shell.dir.path().join("db/__archive")).unwrap();
    fs::remove_file(segments.map(|entry| entry.unwrap().path()).min().unwrap()).unwrap();
    shell.text("repair db");
    assert!(warning("backup db URL").contains("the backup lacks all versions before"));
    assert!(warning("restore URL short --archive").contains("begins at version 1\n"));
    assert!(warning("restore db holed --archive").contains("has lost the blocks 1 to"));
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

#[test]
fn missing_directory_and_one_inside_the_database_are_errors() {
    let mut shell = Shell::local();
    shell.apply(5);
    for line in ["backups URL", "expire URL --keep-last 1 --dry-run", "restore URL copy"] {
        let (status, stdout, stderr) = shell.run(line);
        assert!(
            status == 2 && stdout.is_empty() && stderr.contains(&shell.url),
            "{line}: {stderr}"
        );
    }
    shell.url = format!("file://{}/db/vault", shell.dir.path().display());
    for line in ["backup db URL", "backup ./db/../db/ URL"] {
        let (status, _, stderr) = shell.run(line);
        assert!(status == 2 && stderr.contains("inside the database"), "{line}: {stderr}");
    }
    assert!(!shell.dir.path().join("db/vault").exists());
}

/// The next line that it prints to stderr.
fn next_warning(child: &mut Child) -> String {
    let mut line = String::new();
    BufReader::with_capacity(1, child.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
    line
}

/// Holds the requests that have both words until the flag is set, and tells of each.
fn hold(server: &S3Server, words: [&'static str; 2]) -> (mpsc::Receiver<()>, Arc<AtomicBool>) {
    let ((tell, told), release) = (mpsc::channel(), Arc::<AtomicBool>::default());
    let flag = release.clone();
    server.reply(move |request| {
        if !words.iter().all(|word| request.contains(word)) {
            return Reply::Serve;
        }
        let _ = tell.send(());
        Reply::HoldUntil(flag.clone())
    });
    (told, release)
}

fn count(server: &S3Server, folder: &str) -> usize {
    fs::read_dir(server.directory().join(folder)).into_iter().flatten().count()
}

#[test]
fn refused_connection_is_reported_at_once_and_tried_again() {
    let server = S3Server::start();
    let shell = Shell::on(&server);
    shell.apply(15);
    for line in ["backup db URL", "backups URL", "expire URL --keep-last 1", "restore URL copy"] {
        server.refuse_connections();
        let mut child = shell.start(line);
        let warning = next_warning(&mut child);
        server.accept_connections();
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
        let says = ["refused", "AWS_ENDPOINT_URL", "trying again"];
        assert!(says.iter().all(|words| warning.contains(words)), "{line}: {warning}");
    }
    assert_eq!(shell.json("info copy")["app_hash"], app_hash(15));
}

#[test]
fn killed_restore_leaves_no_database_and_resumes() {
    let server = S3Server::start();
    let mut shell = Shell::on(&server);
    shell.apply(35);
    shell.text("backup db URL");
    let fetched = || {
        let requests = server.take_requests().into_iter();
        Vec::from_iter(requests.filter(|request| request.ends_with(".zst")))
    };
    fetched();
    shell.text("restore URL whole");
    let all = fetched().len();

    let (held, _) = hold(&server, ["GET", "/log/"]);
    let mut child = shell.start("restore URL copy");
    held.recv().unwrap();
    child.kill().unwrap();
    child.wait().unwrap();
    for place in ["copy", "copy/__download-tmp", "copy/__download-tmp/db"] {
        assert_eq!(shell.run(&format!("info {place}")).0, 2, "{place}");
    }

    server.reply(|request| match request.contains("/log/") {
        true => Reply::Status(503, ""),
        false => Reply::Serve,
    });
    shell.set("AWS_MAX_ATTEMPTS", "1");
    let (status, _, stderr) = shell.run("restore URL copy");
    assert!(status == 2 && stderr.contains("bytes are kept in"), "{stderr}");
    assert!(stderr.contains("copy/__download-tmp"), "{stderr}");

    server.reply(|_| Reply::Serve);
    fetched();
    assert_eq!(shell.json("restore URL copy")["app_hash"], app_hash(35));
    assert!(fetched().len() < all, "{all}");
}
