use std::{ops::Bound, path::PathBuf};

use anyhow::{Context, Result};
use serde_json::json;

use crate::{
    bytes::{KeyFormat, hex},
    locate::ReadFlags,
    output::Output,
};

/// List the pairs of a store in key order
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl scan state.db bank --prefix 0214 --limit 20
  memiavl scan ~/.mychain ibc --text --from channels/ --to clients/ --reverse")]
pub struct Args {
    /// A database, a node's home or data directory, or one snapshot-N directory
    db: PathBuf,
    /// The store
    store: String,
    /// Only keys that start with this
    #[arg(long, value_name = "KEY")]
    prefix: Option<String>,
    /// Only keys from this one on
    #[arg(long, value_name = "KEY")]
    from: Option<String>,
    /// Only keys below this one
    #[arg(long, value_name = "KEY")]
    to: Option<String>,
    /// Largest key first
    #[arg(long)]
    reverse: bool,
    /// At most N pairs
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    #[command(flatten)]
    key_format: KeyFormat,
    #[command(flatten)]
    read_flags: ReadFlags,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let parse = |flag: &'static str, typed: &Option<String>| {
            typed.as_deref().map(|key| self.key_format.parse_key(key)).transpose().context(flag)
        };
        let from = parse("--from", &self.from)?.map_or(Bound::Unbounded, Bound::Included);
        let to = parse("--to", &self.to)?.map_or(Bound::Unbounded, Bound::Excluded);
        if matches!((&from, &to), (Bound::Included(from), Bound::Excluded(to)) if from > to) {
            tracing::warn!(
                "--from is after --to, so no key lies between them; --reverse takes the same bounds"
            );
        }
        let prefix = parse("--prefix", &self.prefix)?.unwrap_or_default();

        let view = self.read_flags.view_for_few_reads(&self.db)?;
        let mut range =
            view.store(&self.store)?.range::<Vec<u8>>((from, to))?.with_prefix(prefix)?;
        let pairs =
            std::iter::from_fn(|| if self.reverse { range.next_back() } else { range.next() });
        for pair in pairs.take(self.limit.unwrap_or(usize::MAX)) {
            let (key, value) = pair?;
            let (key, value) = (self.key_format.show_key(key), hex(value));
            match output.json {
                true => output.json_line(&json!({ "key": key, "value": value }))?,
                false => output.line(format_args!("{key}  {value}"))?,
            }
        }
        Ok(())
    }
}
