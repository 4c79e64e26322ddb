//! Lists what an interface has lost since a release. `scripts/check-api.sh` runs it.
//!
//! An interface is reduced to promises, each a line of text. Every released line must still be there.

mod c;
mod rust;

use std::{collections::BTreeSet, env, fs, path::Path, process::ExitCode};

use anyhow::{Context, Result, bail, ensure};

fn main() -> Result<ExitCode> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [language, released, current] = &arguments[..] else {
        bail!("usage: api-diff rust RUSTDOC_DIR RUSTDOC_DIR | api-diff c HEADER HEADER");
    };
    let read = |path: &str| -> Result<BTreeSet<String>> {
        match language.as_str() {
            "rust" => rust::promises(Path::new(path)),
            "c" => c::promises(&fs::read_to_string(path)?),
            _ => bail!("the language is neither rust nor c"),
        }
    };
    let released = read(released).with_context(|| format!("cannot read {released}"))?;
    let current = read(current).with_context(|| format!("cannot read {current}"))?;
    ensure!(!released.is_empty(), "the release has nothing to compare");

    let lost = released.difference(&current).count();
    if lost == 0 {
        println!("all {} promises are kept", released.len());
        return Ok(ExitCode::SUCCESS);
    }
    for line in released.difference(&current) {
        println!("- {line}");
    }
    // The new form of a changed item is among these.
    for line in current.difference(&released) {
        println!("+ {line}");
    }
    println!("{lost} of {} promises are broken; see the lines that start with -", released.len());
    Ok(ExitCode::FAILURE)
}
