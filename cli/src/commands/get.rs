use std::path::PathBuf;

use anyhow::{Result, bail};
use serde_json::json;

use crate::{
    bytes::{Spelling, hex},
    locate::Reading,
    output::{No, Output},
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
    spelling: Spelling,
    #[command(flatten)]
    reading: Reading,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let key = self.spelling.parse_key(&self.key)?;
        let view = self.reading.view(&self.db)?;
        let (shown, value) =
            (self.spelling.show_key(&key), view.store(&self.store)?.get(&key)?.map(hex));
        if output.json {
            output.json_line(&json!({ "key": shown, "value": value }))?;
        }
        match value {
            Some(_) if output.json => Ok(()),
            Some(value) => output.line(value),
            None => bail!(No(format!(
                "store {} has no key {shown} at version {}",
                self.store,
                view.version()
            ))),
        }
    }
}
