use crate::support::*;

fn commands(shell: &Shell) -> Vec<String> {
    let help = shell.text("--help");
    let rows = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let rows = rows.take_while(|row| !row.is_empty()).filter(|row| !row.starts_with("   "));
    let names = rows.map(|row| row.split_whitespace().next().unwrap().to_owned());
    names.filter(|name| name != "help").collect()
}

/// Without the remarks beside them.
fn examples(shell: &Shell, command: &str) -> Vec<String> {
    let help = shell.text(&format!("{command} --help"));
    let lines = help.lines().skip_while(|line| !line.starts_with("Example"));
    let lines = lines.filter(|line| line.starts_with("  ") && line.contains("memiavl "));
    lines.map(|line| line.trim().split("  ").next().unwrap().to_owned()).collect()
}

#[test]
fn every_command_has_examples_of_real_flags_and_is_in_the_manual() {
    let (shell, manual) =
        (Shell::new(), std::fs::read_to_string(testdata("docs/reference/cli.md")).unwrap());
    let commands = commands(&shell);
    assert!(commands.len() > 15, "{commands:?}");
    for command in commands {
        let (help, name) =
            (shell.text(&format!("{command} --help")), format!("memiavl {command} "));
        let (options, _) = help.split_once("\nExample").unwrap();
        let examples = examples(&shell, &command);
        let own: Vec<_> = examples
            .iter()
            .flat_map(|line| line.split(" | "))
            .filter(|part| part.starts_with(&name))
            .collect();
        assert!(!own.is_empty(), "{command}");
        for flag in
            own.iter().flat_map(|part| part.split(' ')).filter(|word| word.starts_with("--"))
        {
            assert!(options.split_whitespace().any(|word| word == flag), "{command} has no {flag}");
        }
        assert!(manual.contains(&format!("`{command} ")), "docs/reference/cli.md lacks {command}");
    }
}

#[test]
fn examples_run_as_they_are_printed() {
    let shell = Shell::new();
    let pair = |key: &[u8]| json!([{ "key": const_hex::encode(key), "value": "01" }]);
    let changes =
        json!({ "bank": pair(b"\x02\x14\xab"), "ibc": pair(b"nextClientSequence"), "gov": [] });
    let blocks = [json!({ "version": 1199, "changes": changes }), json!({ "version": 1200 })];
    shell.write("blocks.jsonl", as_lines(&blocks));
    shell.write("changesets/bank/block-1201", crate::change_sets::change_set(1201, b""));
    shell.write(".local/share/bash-completion/completions/other", "");
    let (_, app_hash) = shell.state("apply reference blocks.jsonl");

    for command in [
        "",
        "verify",
        "apply",
        "snapshot",
        "clone",
        "info",
        "usage",
        "get",
        "scan",
        "history",
        "rollback",
        "prune",
        "repair",
        "completions",
    ] {
        shell.remove(".mychain");
        shell.text("apply .mychain/data/memiavl.db blocks.jsonl");
        for example in examples(&shell, command) {
            let line = example.replace("9f86d0...", &app_hash);
            // Graphviz need not be installed.
            shell.script(line.split(" | dot").next().unwrap()).ends(0, &[]);
        }
    }
}

#[test]
fn completions_name_every_command() {
    let shell = Shell::new();
    for name in ["bash", "zsh", "fish"] {
        let script = shell.text(&format!("completions {name}"));
        assert!(commands(&shell).iter().all(|command| script.contains(command)), "{name}");
    }
}

#[test]
fn misuse_exits_with_2() {
    let shell = Shell::new();
    shell.run("").ends(2, &["Usage"]);
    shell.run("aply").ends(2, &["apply"]);
    shell.run("get db").ends(2, &["<STORE>"]);
    assert_eq!(shell.text("--version"), concat!("memiavl ", env!("CARGO_PKG_VERSION"), "\n"));
}
