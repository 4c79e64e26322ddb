//! Blocks from files: JSON Lines, and the change-set directories of iavl-bench and Cronos.

mod block;
mod cronos;
pub mod iavl_bench;
pub mod json;
mod json_change;
mod jsonl;
mod long_line;
mod meter;
mod parts;
mod read_ahead;
mod source;
pub mod text;

use std::path::Path;

use anyhow::{Result, bail};
pub use block::{Block, Expected};
use memiavl::Version;
pub use parts::Parts;
pub use read_ahead::ReadAhead;
pub use source::BlockSource;

/// Directories carry no hashes to check, so they may leave out the blocks through `committed`.
pub fn open(path: &Path, committed: Version, limits: text::Limits) -> Result<Box<dyn BlockSource>> {
    if path == "-" || !path.is_dir() {
        return Ok(Box::new(jsonl::JsonLines::open(path, limits)?));
    }
    if path.join(iavl_bench::INFO).exists() {
        return Ok(Box::new(iavl_bench::Directory::open(
            path,
            committed,
            limits.max_decompression_ratio,
        )?));
    }
    match cronos::Directory::open(path, committed, limits.max_decompression_ratio)? {
        Some(directory) => Ok(Box::new(directory)),
        None => bail!(
            "{} has neither iavl-bench's {} nor Cronos's STORE/block-N files",
            path.display(),
            iavl_bench::INFO
        ),
    }
}
