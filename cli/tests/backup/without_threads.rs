//! The commands in a process that cannot start a thread.

use std::{
    os::unix::{
        fs::{MetadataExt, PermissionsExt},
        process::CommandExt,
    },
    path::Path,
};

use super::*;

/// The limit does not bind root, so root's tests run a copy of the program as nobody.
fn run(shell: &Shell, line: &str) -> (i32, String, String) {
    let mut program = Path::new(env!("CARGO_BIN_EXE_memiavl")).to_owned();
    let mut command = Command::new("/usr/bin/prlimit");
    if shell.dir.path().metadata().unwrap().uid() == 0 {
        let copy = shell.dir.path().join("memiavl");
        if !copy.exists() {
            // Written by this process, it could be open in another test's child, and not run.
            assert!(Command::new("cp").args([&program, &copy]).status().unwrap().success());
            fs::set_permissions(&shell.dir, fs::Permissions::from_mode(0o777)).unwrap();
        }
        program = copy;
        command.uid(65534).gid(65534);
    }
    command.arg("--nproc=1").arg(program);
    shell.run_with(command, line)
}

fn assert_all_work(shell: &Shell) {
    for version in [25, 35] {
        shell.apply(version);
        let (status, stdout, stderr) = run(shell, "backup db URL");
        assert!(status == 0 && stdout.contains(&app_hash(version as usize)), "{stderr}");
    }
    for (line, says) in [
        ("backups URL", "to 35"),
        ("expire URL --keep-last 1", "dropped"),
        ("restore URL copy", &app_hash(35)),
    ] {
        let (status, stdout, stderr) = run(shell, line);
        assert!(status == 0 && stdout.contains(says), "{line}: {stderr}");
        assert!(!stderr.contains("panicked"), "{line}: {stderr}");
    }
}

#[test]
fn commands_work_on_a_directory() {
    assert_all_work(&Shell::local());
}

#[test]
fn commands_work_on_s3_by_a_host_name() {
    let server = S3Server::start();
    let mut shell = Shell::on(&server);
    let endpoint = shell.environment.iter().find(|(name, _)| *name == "AWS_ENDPOINT_URL");
    shell.set("AWS_ENDPOINT_URL", &endpoint.unwrap().1.replace("127.0.0.1", "localhost"));
    assert!(shell.text("backups URL").contains("no backups"));
    assert_all_work(&shell);
    assert_eq!((count(&server, "leases"), count(&server, "manifests")), (0, 1));
}

#[test]
fn token_file_that_needs_a_thread_is_an_error() {
    let server = S3Server::start();
    server.reply(|request| match request {
        "GET /credentials" => Reply::Status(
            200,
            r#"{"AccessKeyId": "test-key", "SecretAccessKey": "test-secret", "Token": "t",
                "Expiration": "2999-01-01T00:00:00Z"}"#,
        ),
        _ => Reply::Serve,
    });
    let mut shell = Shell::on(&server);
    let endpoint = shell.environment.iter().find(|(name, _)| *name == "AWS_ENDPOINT_URL");
    let endpoint = endpoint.unwrap().1.clone();
    shell.environment.retain(|(name, _)| !name.contains("ACCESS_KEY"));
    fs::write(shell.dir.path().join("token"), "token").unwrap();
    shell.set("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "token");
    shell.set("AWS_CONTAINER_CREDENTIALS_FULL_URI", &format!("{endpoint}/credentials"));
    shell.set("AWS_METADATA_ENDPOINT", &endpoint);
    assert!(shell.text("backups URL").contains("no backups"));
    let (status, _, stderr) = run(&shell, "backups URL");
    assert!(status == 2 && stderr.contains("thread") && !stderr.contains("panic"), "{stderr}");
}
