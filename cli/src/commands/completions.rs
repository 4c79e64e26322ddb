use std::io::Write;

use anyhow::Result;
use clap_complete::Shell;

use crate::output::Output;

/// Print a completion script for a shell
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  memiavl completions bash > ~/.local/share/bash-completion/completions/memiavl"
)]
pub struct Args {
    /// The shell
    shell: Shell,
}

impl Args {
    pub fn run(self, mut cli: clap::Command, output: &mut Output) -> Result<()> {
        // The generator panics if a write fails.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut cli, "memiavl", &mut script);
        Ok(output.write_all(&script)?)
    }
}
