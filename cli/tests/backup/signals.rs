//! A backup or a restore that is told to stop. These tests need the tools of Linux.

use std::{os::unix::process::ExitStatusExt, sync::atomic::Ordering};

use signal_hook::consts::{SIGINT, SIGTERM};

use super::*;

/// Whatever this process has inherited, SIGINT is as `handling` says.
fn start(shell: &Shell, handling: &str, line: &str) -> Child {
    let mut command = Command::new("/usr/bin/env");
    command.args([&format!("--{handling}-signal=INT"), env!("CARGO_BIN_EXE_memiavl")]);
    shell.start_with(command, line)
}

fn send(child: &Child, signal: i32) {
    let kill = format!("kill -{signal} {}", child.id());
    assert!(Command::new("/bin/sh").args(["-c", &kill]).status().unwrap().success());
}

fn with_two_backups(server: &S3Server) -> Shell {
    let shell = Shell::on(server);
    for version in [5, 6] {
        shell.apply(version);
        shell.text("backup db URL");
    }
    shell.apply(7);
    shell
}

#[track_caller]
fn assert_stopped_by(child: Child, signal: i32) -> String {
    let output = child.wait_with_output().unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.signal(), Some(signal), "{stderr}");
    assert!(stderr.contains("stopped by SIG") && output.stdout.is_empty(), "{stderr}");
    stderr
}

#[test]
fn signal_releases_the_lease_while_a_request_hangs() {
    let server = S3Server::start();
    let shell = with_two_backups(&server);
    for signal in [SIGTERM, SIGINT] {
        for (line, words) in [
            ("backup db URL", ["PUT", "/log/"]),
            ("expire URL --keep-last 1", ["GET", "/manifests/"]),
        ] {
            let (held, _) = hold(&server, words);
            let child = start(&shell, "default", line);
            held.recv().unwrap();
            assert_eq!(count(&server, "leases"), 1);
            send(&child, signal);
            assert_stopped_by(child, signal);
            assert_eq!((count(&server, "leases"), count(&server, "manifests")), (0, 2));
        }
    }
}

#[test]
fn signal_ends_the_retries_and_a_release_that_hangs() {
    let server = S3Server::start();
    let shell = with_two_backups(&server);
    server.reply(|request| match request {
        _ if request.contains("?delete") => Reply::HoldUntil(Arc::default()),
        _ if request.contains("/log/") => Reply::Status(503, ""),
        _ => Reply::Serve,
    });
    let mut child = start(&shell, "default", "backup db URL");
    assert!(next_warning(&mut child).contains("503"));
    send(&child, SIGTERM);
    assert!(assert_stopped_by(child, SIGTERM).contains("10 minutes"));
}

#[test]
fn expiry_keeps_its_lease_until_its_deletion_is_answered() {
    let server = S3Server::start();
    let shell = with_two_backups(&server);
    let (held, release) = hold(&server, ["POST", "?delete"]);
    let child = start(&shell, "default", "expire URL --keep-last 1");
    held.recv().unwrap();
    // As `timeout` does.
    send(&child, SIGTERM);
    send(&child, SIGTERM);
    assert!(shell.run("backups URL").0 == 0 && held.try_recv().is_err());
    release.store(true, Ordering::SeqCst);
    child.wait_with_output().unwrap();
    assert_eq!((count(&server, "leases"), count(&server, "manifests")), (0, 1));
}

#[test]
fn second_interrupt_does_not_wait() {
    let server = S3Server::start();
    let shell = with_two_backups(&server);
    let (held, _) = hold(&server, ["POST", "?delete"]);
    let mut child = start(&shell, "default", "expire URL --keep-last 1");
    held.recv().unwrap();
    while child.try_wait().unwrap().is_none() {
        send(&child, SIGINT);
    }
    assert_eq!((child.wait().unwrap().signal(), count(&server, "leases")), (Some(SIGINT), 1));
}

#[test]
fn interrupt_that_was_ignored_stays_so() {
    let server = S3Server::start();
    let shell = with_two_backups(&server);
    let (held, release) = hold(&server, ["PUT", "/log/"]);
    let child = start(&shell, "ignore", "backup db URL");
    held.recv().unwrap();
    send(&child, SIGINT);
    release.store(true, Ordering::SeqCst);
    assert!(child.wait_with_output().unwrap().status.success());
    assert_eq!(count(&server, "manifests"), 3);
}
