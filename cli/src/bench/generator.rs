//! What makes the blocks of a workload.

use anyhow::Result;

use crate::input::{Block, Parts};

pub trait Generator {
    fn store_names(&self) -> Vec<String>;

    /// Adds the changes of the block's version, sorted by key as the Cosmos SDK flushes them.
    fn fill(&mut self, block: &mut Block, parts: &mut Parts<'_>) -> Result<()>;
}
