use std::io;

use crate::support::*;

fn into_closed_pipe(shell: &Shell, line: &str) -> Outcome {
    let (reader, writer) = io::pipe().unwrap();
    drop(reader);
    Outcome::of(shell.command(line).stdout(writer))
}

#[test]
fn closed_pipe_ends_a_command_quietly() {
    let shell = Shell::with_chain();
    shell.write("in", generated(1).to_string());
    shell.text("apply large in");
    for line in [
        "scan large bank",
        "scan large bank --json",
        "info db",
        "verify db --json",
        "changes db",
        "changes db --follow",
        "export db -",
        "completions bash",
        "--help",
        &format!("apply new {CHAIN} --each"),
    ] {
        assert_eq!(into_closed_pipe(&shell, line).ends(0, &[]).stderr, "", "{line}");
    }
    let stopped = shell.state("verify new");
    assert_eq!(stopped, chain_at(stopped.0));
}

#[test]
fn closed_pipe_hides_neither_a_no_nor_an_error() {
    let shell = Shell::with_chain();
    into_closed_pipe(&shell, "get db bank ff --json").ends(1, &["no key"]);
    shell.write("in", "{\"version\":1}\n{\"version\":3}");
    into_closed_pipe(&shell, "apply new in --each --no-sync").ends(2, &["in line 2"]);
}

#[test]
fn closed_stderr_does_not_stop_the_work() {
    let shell = Shell::new();
    let (_, writer) = io::pipe().unwrap();
    let mut apply = shell.command(&format!("apply db {CHAIN} {OFTEN} -vv --json"));
    assert_eq!(state_of(&Outcome::of(apply.stderr(writer)).ends(0, &[]).json()), chain_at(80));
}

#[test]
#[cfg(target_os = "linux")]
fn full_disk_behind_stdout_is_an_error() {
    Shell::with_chain().script("memiavl scan db bank >/dev/full").ends(2, &["stdout", "No space"]);
}
