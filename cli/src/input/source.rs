use anyhow::Result;

use super::{block::Block, meter::Meter, parts::Parts};

/// Yields blocks in order.
pub trait BlockSource: Send {
    /// The block lacks the changes that have gone to `parts`.
    fn next_block(&mut self, parts: &mut Parts<'_>) -> Result<Option<Block>>;

    /// Tells other threads how much has been read.
    fn meter(&self) -> Meter;
}
