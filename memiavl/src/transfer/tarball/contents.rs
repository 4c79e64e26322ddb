//! What a tarball holds besides a database, to tell the user what is missing or left out.

use std::collections::BTreeSet;

use snapshot_format::state_sync::SNAPSHOT_FILE;

use super::layout::FLATKV;
use crate::{Error, wal::ARCHIVE};

/// What a node needs besides its state.
const NODE_PARTS: [&str; 4] = ["blockstore.db", "state.db", "tendermint", "wasm"];

#[derive(Default)]
pub(super) struct Contents {
    first_file: Option<String>,
    /// The last directory of state-sync chunks.
    chunks: Option<String>,
    has_stock_iavl: bool,
    has_flatkv: bool,
    /// Whether an `__archive` is only a link, so that the old log is not there.
    pub has_linked_history: bool,
    node_parts: BTreeSet<&'static str>,
}

impl Contents {
    /// Takes note of a file that is no part of a database.
    pub(super) fn note(&mut self, steps: &[&str]) {
        let Some((&name, above)) = steps.split_last() else { return };
        self.first_file.get_or_insert_with(|| steps.join("/"));
        if name == SNAPSHOT_FILE || name == "0" {
            self.chunks = Some(if above.is_empty() { ".".into() } else { above.join("/") });
        }
        self.has_stock_iavl |= above.contains(&"application.db");
        self.has_flatkv |= above.contains(&FLATKV);
        self.has_linked_history |= name == ARCHIVE;
        self.node_parts.extend(NODE_PARTS.iter().filter(|part| above.contains(part)));
    }

    pub(super) fn has_flatkv(&self) -> bool {
        self.has_flatkv
    }

    pub(super) fn node_parts(&self) -> Vec<&'static str> {
        self.node_parts.iter().copied().collect()
    }

    pub(super) fn why_no_database(&self) -> Error {
        const STOCK: &str =
            "it holds a node with stock IAVL (application.db), which memiavl cannot read";
        Error::unusable_archive(match (&self.chunks, &self.first_file) {
            _ if self.has_flatkv => {
                "it holds Sei's FlatKV store and no memiavl database; memiavl cannot read FlatKV"
                    .into()
            }
            (Some(chunks), _) if self.has_stock_iavl => format!(
                "{STOCK}; unpack it, and `memiavl restore` its state-sync snapshot in {chunks:?}, or a new one from `<app>d snapshots export`"
            ),
            _ if self.has_stock_iavl => format!(
                "{STOCK}; unpack it into a node's home, run `<app>d snapshots export`, and `memiavl restore` the directory data/snapshots/HEIGHT"
            ),
            (Some(chunks), _) => format!(
                "it holds state-sync chunks, but does not start with {SNAPSHOT_FILE}; unpack it and name the directory {chunks:?}"
            ),
            (None, Some(first)) => format!(
                "it holds neither a database with a snapshot-N directory nor a state-sync snapshot; it has files such as {first:?}"
            ),
            (None, None) => {
                "it holds neither a database with a snapshot-N directory nor a state-sync snapshot"
                    .into()
            }
        })
    }
}
