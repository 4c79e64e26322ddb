//! The files of a mapped layer.

use std::path::PathBuf;

use snapshot_format::{checksums::LayerChecksums, incremental::LayerId};

/// The names in a store's directory.
pub(crate) mod file {
    pub(crate) const METADATA: &str = "metadata";
    pub(crate) const NODES: &str = "nodes";
    pub(crate) const BRANCHES: &str = "branches";
    pub(crate) const LEAVES: &str = "leaves";
    pub(crate) const KVS: &str = "kvs";
    pub(crate) const INDEX: &str = "index";
    pub(crate) const TOP: &str = "top";
    pub(crate) const CHECKSUMS: &str = "checksums";
}

/// Where a mapped layer comes from.
#[derive(Debug, Clone)]
pub(crate) struct Origin {
    pub dir: PathBuf,
    pub id: LayerId,
    /// Go writes none.
    pub checksums: Option<LayerChecksums>,
}

pub(crate) fn branch_file(is_full: bool) -> &'static str {
    if is_full { file::NODES } else { file::BRANCHES }
}
