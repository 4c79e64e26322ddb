//! The promises of a C header, in the plain form that cbindgen writes.

use std::{collections::BTreeSet, env, fs, process::Command};

use anyhow::{Result, ensure};

/// A line for each include, macro, enum value and other declaration. A struct is one line, since
/// any change to its fields changes its layout.
pub fn promises(header: &str) -> Result<BTreeSet<String>> {
    let (includes, rest): (Vec<&str>, Vec<&str>) =
        header.lines().partition(|line| line.starts_with("#include"));
    let text = preprocess(&rest.join("\n"))?;
    let (directives, code): (Vec<&str>, Vec<&str>) =
        text.lines().map(str::trim).partition(|line| line.starts_with('#'));
    let (macros, others): (Vec<&str>, Vec<&str>) =
        directives.into_iter().partition(|line| line.starts_with("#define"));

    let mut promises: BTreeSet<String> = includes.into_iter().map(String::from).collect();
    // Names with a leading underscore are the compiler's.
    promises.extend(macros.iter().filter(|line| !line.starts_with("#define _")).map(|&l| l.into()));
    // Adding `#pragma pack` or `#undef` is no harmless addition.
    promises.insert(format!("the only other directives are {others:?}"));

    for declaration in declarations(&tokens(&code.join(" "))) {
        match declaration.as_slice() {
            ["typedef", "enum", name, "{", values @ .., "}", alias] => {
                promises.insert(format!("typedef enum {name} {alias}"));
                let values = values.split(|&token| token == ",").filter(|value| !value.is_empty());
                for (position, value) in values.enumerate() {
                    promises.insert(match value {
                        [implicit] => format!("enum {name}: {implicit} in position {position}"),
                        explicit => format!("enum {name}: {}", explicit.join(" ")),
                    });
                }
            }
            other => _ = promises.insert(without_parameter_names(other).join(" ")),
        }
    }
    Ok(promises)
}

/// Drops comments and inactive branches, and keeps the definitions of macros.
fn preprocess(header: &str) -> Result<String> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, header)?;
    let output = Command::new(env::var_os("CC").unwrap_or("cc".into()))
        .args(["-E", "-P", "-dD", "-undef", "-x", "c"])
        .arg(file.path())
        .output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

fn is_in_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

fn tokens(code: &str) -> Vec<&str> {
    let (mut tokens, mut rest) = (Vec::new(), code.trim_start());
    while let Some(first) = rest.chars().next() {
        let word_len = rest.find(|c| !is_in_word(c)).unwrap_or(rest.len());
        let (token, after) = rest.split_at(word_len.max(first.len_utf8()));
        tokens.push(token);
        rest = after.trim_start();
    }
    tokens
}

fn declarations<'a>(tokens: &[&'a str]) -> Vec<Vec<&'a str>> {
    let mut depth = 0;
    let is_end = |&token: &&str| {
        depth += i32::from(token == "{") - i32::from(token == "}");
        token == ";" && depth == 0
    };
    tokens.split(is_end).filter(|tokens| !tokens.is_empty()).map(<[&str]>::to_vec).collect()
}

fn without_parameter_names<'a>(tokens: &[&'a str]) -> Vec<&'a str> {
    let is_name = |at: usize| match (&tokens[..at], tokens.get(at + 1)) {
        // `(void)`, and the name of a pointer to a function.
        ([.., "("] | [.., "(", "*"], _) => false,
        (before, Some(&("," | ")"))) => before.contains(&"(") && tokens[at].starts_with(is_in_word),
        _ => false,
    };
    (0..tokens.len()).filter(|&at| !is_name(at)).map(|at| tokens[at]).collect()
}

#[cfg(test)]
mod tests {
    use super::promises;

    const RELEASED: &str = "
#include <stdint.h>
#define FLAG 1
typedef enum Code { OTHER = 1, IO = 2, } Code;
typedef struct Bytes { const uint8_t *data; uint32_t len; } Bytes;
typedef int (*Write)(void *context, struct Bytes bytes);
// Opens.
int open_db(const struct Bytes *dir, uint32_t flags);
";

    fn is_kept(from: &str, to: &str) -> bool {
        assert!(RELEASED.contains(from), "{from}");
        promises(RELEASED).unwrap().is_subset(&promises(&RELEASED.replace(from, to)).unwrap())
    }

    #[test]
    fn removals_and_changes_are_found() {
        for (from, to) in [
            ("FLAG 1", "FLAG 2"),
            ("IO = 2,", "IO = 3,"),
            ("IO = 2,", ""),
            ("uint32_t len;", "uint64_t len;"),
            ("uint32_t len;", "uint32_t len; int more;"),
            ("const uint8_t *data; uint32_t len;", "uint32_t len; const uint8_t *data;"),
            ("typedef struct", "#pragma pack(1)\ntypedef struct"),
            ("(*Write)", "(*Put)"),
            ("void *context", "void **context"),
            ("int open_db", "// int open_db"),
            ("int open_db", "long open_db"),
            ("const struct Bytes *dir", "struct Bytes *dir"),
            ("uint32_t flags", "uint64_t flags"),
        ] {
            assert!(!is_kept(from, to), "{from} -> {to}");
        }
    }

    #[test]
    fn additions_comments_and_parameter_names_are_free() {
        for (from, to) in [
            ("FLAG 1", "FLAG 1\n#define MORE 2"),
            ("IO = 2,", "IO = 2, MORE = 3,"),
            ("// Opens.", "void more(void);"),
            ("*dir, uint32_t flags", "*path,\n    uint32_t mode"),
        ] {
            assert!(is_kept(from, to), "{from} -> {to}");
        }
    }
}
