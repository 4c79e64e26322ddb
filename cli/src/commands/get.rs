use std::path::PathBuf;

use anyhow::{Result, bail};
use serde_json::json;

use crate::{
    bytes::{KeyFormat, hex},
    locate::ReadFlags,
    output::{AnswerIsNo, Output},
};

/// Print the value of a key, in hex
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl get state.db bank 0214ab
  memiavl get ~/.mychain ibc --text nextClientSequence --version 1200")]
pub struct Args {
    /// A database, a node's home or data directory, or one snapshot-N directory
    db: PathBuf,
    /// The store
    store: String,
    /// The key, in hex
    key: String,
    #[command(flatten)]
    key_format: KeyFormat,
    #[command(flatten)]
    read_flags: ReadFlags,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let key = self.key_format.parse_key(&self.key)?;
        let view = self.read_flags.view_for_few_reads(&self.db)?;
        let (shown, value) =
            (self.key_format.show_key(&key), view.store(&self.store)?.get(&key)?.map(hex));
        if output.json {
            output.json_line(&json!({ "key": shown, "value": value }))?;
        }
        match value {
            Some(_) if output.json => Ok(()),
            Some(value) => output.line(value),
            None => bail!(AnswerIsNo(format!(
                "store {} has no key {shown} at version {}",
                self.store,
                view.version()
            ))),
        }
    }
}
