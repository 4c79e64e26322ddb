//! What a Cosmos SDK node keeps, read from its app.toml as the node reads it.

use std::path::Path;

use anyhow::{Context, Result, bail};
use memiavl::{Options, Version};
use toml::{Table, Value};

use crate::input::text;

const KEPT_BY_DEFAULT: Version = 362_880;
/// By `pruning = "everything"`. The SDK refuses a custom number below it.
const KEPT_AT_LEAST: Version = 2;

/// Adds the node's settings to `options`. `None` if they make the database an archive.
pub fn of_node(options: Options, app_toml: &Path) -> Result<Option<Options>> {
    let text = text::read_small(app_toml)?;
    read(options, &text).with_context(|| app_toml.display().to_string())
}

/// To a node, the case of a key does not matter, and an empty text is no value.
fn normalized(table: Table) -> Table {
    let set = table.into_iter().filter(|(_, value)| value.as_str() != Some(""));
    set.map(|(key, value)| (key.to_lowercase(), value)).collect()
}

/// A node takes numbers and booleans in quotes too.
fn unquoted(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

fn read(options: Options, text: &str) -> Result<Option<Options>> {
    let mut node = normalized(text.parse()?);
    let own = match node.remove("memiavl") {
        Some(Value::Table(own)) => normalized(own),
        Some(_) => bail!("memiavl must be a table, written [memiavl]"),
        None => Table::new(),
    };
    if own.get("archive").is_some_and(|value| unquoted(value).trim() == "true") {
        return Ok(None);
    }
    let mut keeps = own;
    keeps.retain(|key, _| key.contains("keep"));
    // A node does not go by what the database remembers.
    let options = options.keep_recent(memiavl::SnapshotConfig::default().keep_recent);
    if !keeps.is_empty() {
        let settings = keeps.iter().map(|(key, value)| format!("{key:?} = {value}\n"));
        let table = format!("[memiavl]\n{}", String::from_iter(settings));
        return Ok(Some(options.keep_versions(0).merge_toml(&table)?));
    }
    let setting = |key| node.get(key).map(unquoted);
    let kept = match setting("pruning").map(|it| it.to_lowercase()).as_deref() {
        Some("nothing") => return Ok(None),
        Some("default") | None => KEPT_BY_DEFAULT,
        Some("everything") => KEPT_AT_LEAST,
        Some("custom") => custom(&setting("pruning-keep-recent").unwrap_or_default())?,
        Some(other) => {
            bail!("pruning is {other:?}, and not default, nothing, everything or custom")
        }
    };
    Ok(Some(options.keep_versions(kept)))
}

fn custom(text: &str) -> Result<Version> {
    // The node would read a number with a leading zero as octal.
    let number = text.parse::<u64>().ok().filter(|_| !text.starts_with('0'));
    match number.filter(|&number| number >= KEPT_AT_LEAST.into()) {
        Some(number) => Ok(number.try_into().unwrap_or(Version::MAX)),
        None => bail!(
            "pruning-keep-recent is {text:?}, and must be a plain number of at least {KEPT_AT_LEAST}"
        ),
    }
}
