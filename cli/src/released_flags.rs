//! Checks the commands and flags against the list of the last release.

use std::{collections::BTreeSet, env, fs};

use clap::{Arg, Command, CommandFactory};

const LIST: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/released-flags.txt");

fn name_of(arg: &Arg) -> String {
    match (arg.get_index(), arg.get_long()) {
        (Some(position), _) => format!("argument {position}"),
        (None, Some(long)) => format!("--{long}"),
        (None, None) => format!("-{}", arg.get_short().unwrap()),
    }
}

/// One line for each thing that a script may rely on.
fn promises(path: &str, command: &Command) -> BTreeSet<String> {
    let required = command.get_arguments().filter(|arg| arg.is_required_set()).map(name_of);
    let required = Vec::from_iter(required).join(", ");
    let mut lines = BTreeSet::from([format!("{path} requires [{required}]")]);
    for arg in command.get_arguments().filter(|arg| arg.get_id() != "help") {
        let flag = format!("{path} {}", name_of(arg));
        let takes_value = arg.get_action().takes_values();
        lines.insert(format!("{flag} takes {} value", if takes_value { "a" } else { "no" }));
        lines.extend(arg.get_short().map(|short| format!("{flag} is also -{short}")));
        if takes_value {
            for value in arg.get_possible_values() {
                lines.insert(format!("{flag} may be {}", value.get_name()));
            }
        }
    }
    for inner in command.get_subcommands().filter(|inner| inner.get_name() != "help") {
        lines.extend(promises(&format!("{path} {}", inner.get_name()), inner));
    }
    lines
}

#[test]
fn released_commands_and_flags_remain() {
    let mut cli = crate::Cli::command();
    cli.build();
    let current = promises("memiavl", &cli);
    let released = fs::read_to_string(LIST).unwrap();
    let lost: Vec<&str> = released.lines().filter(|&line| !current.contains(line)).collect();
    assert!(lost.is_empty(), "this was released, and no longer holds: {lost:#?}");
    if env::var_os("UPDATE_FLAGS").is_some() {
        fs::write(LIST, String::from_iter(current.into_iter().map(|line| line + "\n"))).unwrap();
    }
    assert!(!released.is_empty(), "{LIST} is empty");
}
