//! The top of one tree, for `info --tree`.

use anyhow::Result;
use memiavl::{ExportNode, Store};
use serde_json::json;

use crate::{
    bytes::{KeyFormat, hex},
    output::{Align, Output},
};

const SHOWN_KEY_BYTES: usize = 64;

/// The flags that draw a tree.
#[derive(clap::Args)]
#[command(next_help_heading = "Drawing a tree")]
pub struct Drawing {
    /// Draw this store's tree instead, with versions and hashes
    #[arg(long, value_name = "STORE")]
    pub tree: Option<String>,
    /// Draw this many levels
    #[arg(long, value_name = "N", default_value_t = 6, requires = "tree", value_parser = clap::value_parser!(u8).range(1..=16))]
    depth: u8,
    /// Write Graphviz, for `dot -Tsvg`
    #[arg(long, requires = "tree", conflicts_with = "json")]
    dot: bool,
    #[command(flatten)]
    key_format: KeyFormat,
}

impl Drawing {
    pub fn print(&self, store: Store<'_>, output: &mut Output) -> Result<()> {
        let nodes = store.outline(self.depth.into())?;
        if output.json {
            return nodes.iter().try_for_each(|(depth, node)| {
                let ExportNode { key, value, version, height, size, hash, .. } = node;
                let key = self.key_format.show_key(key);
                output.json_line(&json!({
                    "depth": depth, "key": key, "value": value.map(hex), "version": version,
                    "height": height, "keys": size, "hash": hash,
                }))
            });
        }
        if self.dot { self.print_dot(&nodes, output) } else { self.print_text(&nodes, output) }
    }

    /// What it is, its version, the start of its hash, and its key.
    fn describe(&self, node: &ExportNode<'_>) -> [String; 4] {
        let what = if node.value.is_some() { "leaf".into() } else { format!("{} keys", node.size) };
        let cut = if node.key.len() > SHOWN_KEY_BYTES { "..." } else { "" };
        let key = self.key_format.show_key(&node.key[..node.key.len().min(SHOWN_KEY_BYTES)]);
        [what, node.version.to_string(), format!("{:.12}", node.hash), format!("{key}{cut}")]
    }

    fn print_text(&self, nodes: &[(usize, ExportNode<'_>)], output: &mut Output) -> Result<()> {
        // For each ancestor's level, whether its right child is yet to come.
        let mut unfinished: Vec<bool> = Vec::new();
        let rows = nodes.iter().map(|(depth, node)| {
            let is_left = unfinished.len() < *depth;
            unfinished.truncate(depth.saturating_sub(1));
            let lines: String =
                unfinished.iter().map(|&more| if more { "│  " } else { "   " }).collect();
            let joint = [(*depth == 0, ""), (is_left, "├─ ")]
                .iter()
                .find(|(holds, _)| *holds)
                .map_or("└─ ", |(_, joint)| joint);
            unfinished.extend((*depth > 0).then_some(is_left));
            let mut row = self.describe(node);
            row[0] = format!("{lines}{joint}{}", row[0]);
            row
        });
        let header = ["node", "version", "hash", "key"].map(String::from);
        output.table(
            [header].into_iter().chain(rows),
            [Align::Left, Align::Right, Align::Left, Align::Left],
        )
    }

    fn print_dot(&self, nodes: &[(usize, ExportNode<'_>)], output: &mut Output) -> Result<()> {
        output.line("digraph tree {\n  ordering=out;\n  node [fontname=monospace];")?;
        let mut ancestors = Vec::new();
        for (id, (depth, node)) in nodes.iter().enumerate() {
            let [what, version, hash, key] = self.describe(node);
            let key = key.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
            let shape = if node.value.is_some() { "box" } else { "ellipse" };
            output.line(format_args!(
                "  n{id} [shape={shape}, label=\"{key}\\n{what}, version {version}\\n{hash}\"];"
            ))?;
            ancestors.truncate(*depth);
            if let Some(parent) = ancestors.last() {
                output.line(format_args!("  n{parent} -> n{id};"))?;
            }
            ancestors.push(id);
        }
        output.line("}")
    }
}
