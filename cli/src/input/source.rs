use anyhow::Result;

use super::{block::Block, meter::Meter};

/// Yields blocks in order.
pub trait BlockSource: Send {
    fn next_block(&mut self) -> Result<Option<Block>>;

    /// Tells other threads how much has been read.
    fn meter(&self) -> Meter;
}
