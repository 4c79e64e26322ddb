mod divergence;

use std::{collections::BTreeSet, path::PathBuf};

use anyhow::{Context, Result, bail};
use memiavl::{Difference, ExportNode, IavlRules, Store, Version};
use serde_json::{Value, json};

use self::divergence::{Divergence, find_divergence};
use crate::{
    bytes::{KeyFormat, hex},
    locate::{OpenedState, ReadFlags},
    output::{AnswerIsNo, Output, joined},
};

// Longer values are cut in text.
const SHOWN_VALUE_BYTES: usize = 48;
const PAIRS_ARE_EQUAL: &str = "  The pairs are equal. Versions and shape are hashed too: these \
                               were written at other times or in another order.";

/// Show why two app hashes differ
///
/// Names the stores that differ, then their keys. If all pairs are equal, shows which nodes were
/// written at another version or in another order. Exits with 1 if the states differ.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl diff ~/.mychain /mnt/healthy-node --version 1200
  memiavl diff state.db state.db --version-a 1199 --store bank")]
pub struct Args {
    /// A database, a node's home or data directory, or one snapshot-N directory
    a: PathBuf,
    /// The database or snapshot to compare with A; it may be A itself
    b: PathBuf,
    /// The version of A [default: its latest]
    #[arg(long, visible_alias = "height-a", value_name = "N")]
    version_a: Option<Version>,
    /// The version of B [default: its latest]
    #[arg(long, visible_alias = "height-b", value_name = "N")]
    version_b: Option<Version>,
    /// The version of both A and B
    #[arg(long, visible_alias = "height", value_name = "N", conflicts_with_all = ["version_a", "version_b"])]
    version: Option<Version>,
    /// List the keys of this store only
    #[arg(long)]
    store: Option<String>,
    /// List at most N differences of each store
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// The chain's IAVL rules, for Go MemIAVL directories that do not record them
    #[arg(long, value_name = "v0|v1")]
    iavl_rules: Option<IavlRules>,
    #[command(flatten)]
    key_format: KeyFormat,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let open = |path, version: Option<Version>| {
            ReadFlags { version: version.or(self.version), iavl_rules: self.iavl_rules }
                .open_database_or_snapshot(path)
                .with_context(|| format!("cannot read {}", path.display()))
        };
        let (a, b) = (open(&self.a, self.version_a)?, open(&self.b, self.version_b)?);
        if let Some(store) = &self.store {
            a.view.store(store).or(b.view.store(store))?;
        }
        if !output.json {
            let describe = |side: &OpenedState| {
                format!("version {}, app hash {}", side.view.version(), side.view.app_hash())
            };
            output.fields(&[("a", &describe(&a)), ("b", &describe(&b))])?;
        }
        if a.view.app_hash() == b.view.app_hash() {
            return if output.json { Ok(()) } else { output.line("the states are equal") };
        }

        let names: BTreeSet<&str> =
            a.view.stores().chain(b.view.stores()).map(|store| store.name()).collect();
        let sides =
            names.into_iter().map(|name| (name, [&a, &b].map(|side| side.view.store(name).ok())));
        let differing: Vec<_> = sides
            .filter(|(_, [a, b])| a.map(|a| a.root_hash()) != b.map(|b| b.root_hash()))
            .collect();
        let summary =
            format!("the states differ in {}", joined(differing.iter().map(|(name, _)| name)));
        if !output.json {
            output.line(&summary)?;
        }
        // It is a hint, and the differences are still worth having without it.
        match find_divergence(&a, &b) {
            Ok(Some(divergence)) => print_divergence(divergence, output)?,
            Ok(None) => {}
            Err(error) => tracing::warn!("cannot find the first version that differs: {error:#}"),
        }
        for (name, sides) in differing
            .into_iter()
            .filter(|(name, _)| self.store.as_deref().is_none_or(|only| only == *name))
        {
            self.print_store(name, sides, output)?;
        }
        bail!(AnswerIsNo(summary))
    }

    fn print_store(
        &self,
        name: &str,
        sides: [Option<Store<'_>>; 2],
        output: &mut Output,
    ) -> Result<()> {
        let [root_a, root_b] = sides.map(|side| side.map(|store| store.root_hash()));
        let [Some(a), Some(b)] = sides else {
            let (kind, side) =
                if root_a.is_some() { ("store_removed", "a") } else { ("store_added", "b") };
            let keys: u64 = sides.iter().flatten().map(|store| store.len()).sum();
            let line = json!({
                "store": name, "key": null, "kind": kind,
                "root_a": root_a, "root_b": root_b, "keys": keys,
            });
            return match output.json {
                true => output.json_line(&line),
                false => output.line(format!("\n{name}: only {side} has it, with {keys} keys")),
            };
        };
        if !output.json {
            output.line(format_args!(
                "\n{name}: root {} in a, {} in b",
                a.root_hash(),
                b.root_hash()
            ))?;
        }
        let (mut differences, mut pairs_differ) = (a.diff(&b), false);
        for difference in differences.by_ref().take(self.limit.unwrap_or(usize::MAX)) {
            let (kind, nodes) = match difference? {
                Difference::Added(b) => ("added", [None, Some(b)]),
                Difference::Removed(a) => ("removed", [Some(a), None]),
                Difference::Changed { a, b, .. } => ("changed", [Some(a), Some(b)]),
                Difference::Version { a, b, .. } => ("version", [Some(a), Some(b)]),
                Difference::Shape { a, b, .. } => ("shape", [Some(a), Some(b)]),
                other => bail!("cannot show {other:?}"),
            };
            pairs_differ |= !["version", "shape"].contains(&kind);
            match output.json {
                true => output.json_line(&self.as_json(name, kind, nodes))?,
                false => output.line(self.as_text(kind, nodes))?,
            }
        }
        match (output.json, differences.next().is_some(), pairs_differ) {
            (false, true, _) => output.line("  ... and more"),
            (false, false, false) => output.line(PAIRS_ARE_EQUAL),
            _ => Ok(()),
        }
    }

    fn key(&self, [a, b]: [Option<ExportNode<'_>>; 2]) -> String {
        self.key_format.show_key(a.or(b).map_or(&[], |node| node.key))
    }

    fn as_json(&self, store: &str, kind: &str, nodes: [Option<ExportNode<'_>>; 2]) -> Value {
        let mut line = json!({ "store": store, "key": self.key(nodes), "kind": kind });
        for (side, node) in ["a", "b"].into_iter().zip(nodes) {
            line[format!("version_{side}")] = json!(node.map(|node| node.version));
            match node.filter(|node| node.value.is_none()) {
                None => {
                    line[format!("value_{side}")] = json!(node.and_then(|leaf| leaf.value).map(hex))
                }
                Some(branch) => {
                    let key = self.key_format.show_key(branch.key);
                    line[format!("branch_{side}")] =
                        json!({ "key": key, "height": branch.height, "keys": branch.size })
                }
            }
        }
        line
    }

    fn as_text(&self, kind: &str, nodes: [Option<ExportNode<'_>>; 2]) -> String {
        let sides = ["a", "b"]
            .into_iter()
            .zip(nodes)
            .filter_map(|(side, node)| Some((side, node?)))
            .map(|(side, node)| {
                let content = match node.value {
                    None => format!(
                        "a branch over {} keys that splits at {}",
                        node.size,
                        self.key_format.show_key(node.key)
                    ),
                    Some([]) => "an empty value".into(),
                    Some(value) if value.len() > SHOWN_VALUE_BYTES => {
                        format!("{}... ({} bytes)", hex(&value[..SHOWN_VALUE_BYTES]), value.len())
                    }
                    Some(value) => hex(value),
                };
                format!("\n      {side}: {content}, written at version {}", node.version)
            });
        format!("  {kind:<7}  {}{}", self.key(nodes), sides.collect::<String>())
    }
}

fn print_divergence(divergence: Divergence, output: &mut Output) -> Result<()> {
    let (kind, version, text) = match divergence {
        Divergence::At(version) => ("parted_at", version, "they part"),
        Divergence::AtOrBefore(version) => (
            "parted_by",
            version,
            "the logs start too late to show the first difference; they differ already",
        ),
        Divergence::NoneThrough(_) if output.json => return Ok(()),
        Divergence::NoneThrough(version) => {
            ("", version, "one side is only ahead of the other; they agree")
        }
    };
    match output.json {
        true => output
            .json_line(&json!({ "store": null, "key": null, "kind": kind, "version": version })),
        false => output.line(format_args!("{text} at version {version}")),
    }
}
